"""Checking a call's arguments, once, and turning them into plain arrays and numbers."""

import os
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model
from astropy.nddata import CCDData, NDUncertainty, VarianceUncertainty
from astropy.utils.exceptions import AstropyDeprecationWarning
from photutils.background import Background2D

from .. import _checks as checks
from .._arrays import Array
from .._detect.cautions import cautions
from .._detect.options import KINDS, Options
from .._detect.outcome import Outcome
from .._detect.repair import CLEANTYPES
from .._detect.run import METHODS, prepare_planes, run
from .._measure.frame import Camera, Frame
from .._measure.psf import GivenPsf
from .camera import Conversion, parse_camera, with_optics
from .header import Keywords, implied_kind
from .reporting import warn, warn_of

# The median of this many rows by this many columns is a frame's level.
_SAMPLE_SIDE = 64
# Saturation levels are quoted with a margin, but a pixel never holds this many times as much.
_MOST_OVER_FULL = 2
# A dark's spots of diffused charge may pass for stars under this FWHM, and now and then one of its
# larger hits does up to the second. [pixels]
_SPOT_FWHM, _LONE_HIT_FWHM = 1.6, 3.0
# A bias that was exposed no longer than this is believed, however like a spectrum its columns. [s]
_NO_TIME = 1e-3

PSFBETA = 4.765


@dataclass(frozen=True)
class Request:
    """A frame and its settings, checked."""

    frame: Frame
    camera: Camera
    options: Options
    unit: u.UnitBase | None
    conversion: Conversion | None

    def run(self) -> Outcome:
        """Find the hits, and warn of any doubt about them."""
        outcome = run(self.frame, self.camera, self.options)
        warn_of(cautions(outcome, self.options))
        return outcome


def parse_request(
    ccd: Any,
    *,
    gain: Any = None,
    readnoise: Any = None,
    satlevel: Any = None,
    pssl: Any = 0.0,
    inbkg: Any = None,
    invar: Any = None,
    protect: Any = None,
    **settings: Any,
) -> Request:
    """Check every argument, once."""
    data = checks.image("ccd", ccd.data if isinstance(ccd, CCDData) else ccd)
    unit = getattr(ccd, "unit", None)
    options = parse_options(**settings)
    pssl = checks.number("pssl", pssl, above=None, unit=unit or u.adu)
    if pssl:
        warn(
            "pssl is deprecated, as in ccdproc. The sky noise is measured, so it can be omitted.",
            AstropyDeprecationWarning,
        )
        if inbkg is not None or invar is not None:
            raise ValueError("Cannot set both pssl and inbkg or invar; omit pssl.")
    inbkg = inbkg.background if isinstance(inbkg, Background2D) else inbkg
    background = _map("inbkg", inbkg, data.shape, unit)
    variance = _map("invar", invar, data.shape, unit and unit**2)
    if variance is not None and not np.fmax.reduce(variance, axis=None) > 0:
        raise ValueError("invar has no positive value; give each pixel's variance, or omit it.")
    protected = None if protect is None else checks.selection("protect", protect, data.shape)
    frame = Frame(data, mask_of(ccd, data.shape), background, variance, protected)
    header, wcs = getattr(ccd, "meta", {}), getattr(ccd, "wcs", None)
    levels = {"gain": gain, "readnoise": readnoise, "satlevel": satlevel, "pssl": pssl}
    own = interpret(header, frame, unit, options, wcs, **levels)
    for doubt in own.doubts:
        warn(doubt)
    return Request(frame, own.camera, own.options, unit, own.conversion)


def mask_of(ccd: object, shape: tuple[int, ...]) -> Array | None:
    """Return the mask that a frame carries, if it has one."""
    mask = getattr(ccd, "mask", None)
    if mask is None or mask is np.ma.nomask:
        return None
    if np.shape(mask) not in ((), shape):
        raise ValueError(f"The mask must have the frame's shape {shape}, not {np.shape(mask)}.")
    return np.broadcast_to(np.asarray(mask, dtype=bool), shape)


def _map(name: str, value: Any, shape: tuple[int, ...], unit: u.UnitBase | None) -> Array | None:
    if value is None:
        return None
    if isinstance(value, NDUncertainty):
        value = value.represent_as(VarianceUncertainty)
        value = value.array if value.unit is None else value.quantity
    array = checks.image(name, value.data if isinstance(value, CCDData) else value, shape)
    own = getattr(value, "unit", None)
    if unit is None or own is None or own == unit:
        return array
    if not own.is_equivalent(unit):
        raise ValueError(f"Inconsistent units: give {name} in {unit}, not in {own}.")
    return array * own.to(unit)


@dataclass(frozen=True)
class FrameSettings:
    """The arguments for one frame, completed from its header."""

    camera: Camera
    conversion: Conversion | None
    options: Options
    # A message for each card that the pixels contradict.
    doubts: tuple[str, ...]


def interpret(
    header: Mapping[str, Any],
    frame: Frame,
    unit: u.UnitBase | None,
    options: Options,
    wcs: Any = None,
    **levels: Any,
) -> FrameSettings:
    """
    Return the camera and the kind of a frame, wherever the arguments leave them open.

    The ``levels`` are the arguments of `parse_camera`. A CCDData keeps the names of its axes in
    its ``wcs``, and not in its header.
    """
    camera, conversion = parse_camera(unit, header, data=frame.data, **levels)
    camera, doubts = with_optics(camera, header), []
    full = camera.full_well if levels.get("satlevel") is None else None
    if full and (level := _typical_level(frame)) >= full:
        wrong = level > _MOST_OVER_FULL * full
        camera = replace(camera, full_well=None) if wrong else camera
        doubts.append(
            f"Most of the frame is over the header's saturation level ({full:.6g}), so "
            + ("that level was not believed." if wrong else "it was not searched there.")
            + " If the level is wrong, give satlevel."
        )
    names = getattr(getattr(wcs, "wcs", None), "ctype", ())
    axes = {f"CTYPE{number}": name for number, name in enumerate(names, 1)}
    kind = options.kind or implied_kind(ChainMap(header, axes) if axes else header)  # type: ignore[arg-type]
    seconds = Keywords(header).number("EXPTIME")
    in_doubt = kind == "dark" and not options.kind and (seconds is None or seconds > _NO_TIME)
    if in_doubt and _shows_light(frame, camera, options.workers):
        kind = None
        doubts.append(
            "The header says that this is a dark or a bias, but the frame shows stars or a "
            "spectrum, which were kept. If it holds no light, set kind to dark."
        )
    return FrameSettings(camera, conversion, replace(options, kind=kind), tuple(doubts))


def _typical_level(frame: Frame) -> float:
    """Return the median of the usable pixels, or 0 if there are none."""
    y, x = (np.arange(0, length, length // _SAMPLE_SIDE + 1) for length in frame.data.shape)
    values = frame.sample(y[:, None], x, frame.data)
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else 0.0


def _shows_light(frame: Frame, camera: Camera, workers: int) -> bool:
    """Tell whether a frame, measured as if nothing were known of it, has stars or a spectrum."""
    for search in prepare_planes(frame, camera, Options(workers=workers)):
        model = search.model
        widths = model.stars.minor if model.stars else np.zeros(0)
        has_stars = np.sum(widths > _SPOT_FWHM) > 1 or np.any(widths > _LONE_HIT_FWHM)
        if search.possible and (has_stars or model.kind == "spectrum"):
            return True
    return False


def parse_options(
    *,
    sigclip: Any = 4.5,
    sigfrac: Any = None,
    niter: Any = None,
    cleantype: Any = None,
    psfmodel: Any = "gauss",
    psffwhm: Any = None,
    psfk: Any = None,
    psfbeta: Any = PSFBETA,
    method: Any = "extended",
    kind: Any = None,
    kernel_scale: Any = 0.9,
    false_alarms: Any = None,
    box_size: Any = None,
    workers: Any = None,
    objlim: Any = None,
    sepmed: Any = None,
    fsmode: Any = None,
    psfsize: Any = None,
    **unknown: Any,
) -> Options:
    """Check the settings that do not depend on the frame."""
    if unknown:
        raise TypeError(
            f"{', '.join(unknown)} is not an option here; check the spelling, or omit it."
        )
    for name, value in {"objlim": objlim, "sepmed": sepmed, "fsmode": fsmode}.items():
        if value is not None:
            warn(f"{name} belongs to L.A.Cosmic and has no effect here; remove it.")
    if psfsize is not None:
        warn("psfsize has no effect, as the kernel's size follows from the FWHM; remove it.")
    if false_alarms is not None and sigclip != 4.5:
        warn("sigclip has no effect when false_alarms is given; remove one of them.")
    psf, psffwhm, psfbeta = _parse_psf(psfmodel, psffwhm, psfk, psfbeta)
    return Options(
        method=checks.choice("method", method, METHODS),
        kind=None if kind is None else checks.choice("kind", kind, KINDS),
        sigclip=checks.number("sigclip", sigclip),
        sigfrac=None if sigfrac is None else checks.number("sigfrac", sigfrac, above=-1e-300),
        false_alarms=None if false_alarms is None else checks.number("false_alarms", false_alarms),
        niter=None if niter is None else checks.count("niter", niter, 0),
        cleantype=None if cleantype is None else checks.choice("cleantype", cleantype, CLEANTYPES),
        psf=psf,
        psffwhm=psffwhm,
        psfbeta=psfbeta,
        kernel_scale=checks.number("kernel_scale", kernel_scale, above=0.1, most=2),
        box_size=None if box_size is None else _parse_box(box_size),
        workers=_cores() if workers is None else checks.count("workers", workers),
    )


def _cores() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return available or 1


def _parse_box(box_size: Any) -> tuple[int, int]:
    sides = list(box_size) if np.ndim(box_size) == 1 else [box_size] * 2
    if len(sides) != 2:
        raise ValueError(f"box_size must be one number or (rows, columns), not {box_size!r}.")
    return checks.count("box_size", sides[0], 8), checks.count("box_size", sides[1], 8)


def _parse_psf(
    model: Any, fwhm: Any, kernel: Any, beta: Any
) -> tuple[GivenPsf | None, float | None, float | None]:
    model = checks.choice("psfmodel", model, ("gauss", "moffat", "gaussx", "gaussy"))
    beta = checks.number("psfbeta", beta)
    if model in ("gaussx", "gaussy"):
        warn(f"psfmodel={model!r} has no effect; a spectrum is recognised without it.")
    if beta != PSFBETA and model != "moffat":
        warn("psfbeta has no effect unless psfmodel='moffat'.")
    if kernel is not None:
        if fwhm is not None or model == "moffat":
            warn("psffwhm and psfmodel have no effect when psfk is given.")
        return _parse_star(kernel), None, None
    if fwhm is not None:
        fwhm = checks.number("psffwhm", fwhm, above=0.5, unit=u.pixel, most=100)
    # Under 1, a Moffat profile holds infinite light.
    return None, fwhm, max(beta, 1.0) if model == "moffat" else None


def _parse_star(star: Any) -> GivenPsf:
    if isinstance(star, Model):
        if not {"x_0", "y_0"} <= set(star.param_names):
            raise TypeError("A model given as psfk must have the parameters x_0 and y_0.")
        return GivenPsf(star)
    image = checks.image("psfk", star).astype(float)
    if not (np.isfinite(image).all() and image.max() > 0):
        raise ValueError("psfk must be a finite image of a star, with a positive peak.")
    return GivenPsf(image)
