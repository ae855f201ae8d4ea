"""Checking a call's arguments, once, and turning them into plain arrays and numbers."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model
from astropy.nddata import (
    CCDData,
    InverseVariance,
    NDUncertainty,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.utils.exceptions import AstropyDeprecationWarning
from photutils.background import Background2D

from .. import _checks as checks
from .._arrays import Array
from .._detect.fills import CLEANTYPES
from .._detect.options import KINDS, Options
from .._detect.pipeline import METHODS, prepare_planes, run
from .._detect.results import FrameResult
from .._measure.frame import Camera, Frame
from .._measure.psf import GivenPsf, position_names
from .camera import Conversion, parse_camera
from .header import Keywords, implied_kind
from .protection import protected_pixels, warn_if_empty
from .reporting import report, warn

# A frame's level is the median of this many rows by this many columns, which is ample.
_SAMPLE_SIDE = 64
# Saturation levels are quoted with a margin, but a pixel never holds this many times as much.
_MOST_OVER_SATURATION = 2
# In a dark, hits whose charge has diffused can pass for stars: many up to the first FWHM, and now
# and then one up to the second. [pixels]
_SPOT_FWHM, _LONE_HIT_FWHM = 1.6, 3.0
# Log odds of a spectrum that overrule a header's "dark". Real darks can pass 1, and spectra 4.
_CLEAR_SPECTRUM = 2
# A bias exposed for no longer than this is believed, even if its columns look like a spectrum. [s]
_ZERO_EXPOSURE = 1e-3

# The defaults of ccdproc's cosmicray_lacosmic.
SIGCLIP, PSFBETA = 4.5, 4.765
# A smaller box holds too few pixels to measure the sky's noise. [pixels]
_LEAST_BOX = 8
# The power of the standard deviation that each form of uncertainty holds.
POWERS = {StdDevUncertainty: 1, VarianceUncertainty: 2, InverseVariance: -2}


@dataclass(frozen=True)
class Request:
    """One frame, with all that is needed to search it."""

    frame: Frame
    camera: Camera
    options: Options
    unit: u.UnitBase | None
    # How to turn the data into electrons, if a gain was given.
    conversion: Conversion | None
    # What the user should be told about the input, such as a card that the pixels contradict.
    notes: tuple[str, ...]
    # Whether it was given as one 1-D spectrum, which is the frame's only row.
    is_1d: bool = False

    def as_given(self, image: Array) -> Array:
        """Return an image of the frame's shape with as many axes as the frame came with."""
        return image[0] if self.is_1d else image

    def search(self) -> FrameResult:
        """Find the hits, and give no warning."""
        return run(self.frame, self.camera, self.options)

    def run(self, *, verbose: bool = False) -> FrameResult:
        """Find the hits, and warn of any doubt about them."""
        outcome = self.search()
        report(outcome, self.options, verbose=verbose)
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
    defects: Any = None,
    **settings: Any,
) -> Request:
    """Check the arguments of a public function, and warn of any doubt about its frame."""
    data = ccd.data if isinstance(ccd, CCDData) else ccd
    is_1d = isinstance(data, np.ndarray) and data.ndim == 1
    data = checks.image("ccd", data[None] if is_1d else data)
    unit = getattr(ccd, "unit", None)
    options = parse_options(**settings)
    if is_1d and options.kind not in (None, "extracted"):
        raise ValueError(f"ccd must be 2-D for kind={options.kind!r}; a 1-D one is a spectrum.")
    options = replace(options, kind="extracted") if is_1d else options
    pssl = checks.number("pssl", pssl, above=None, unit=unit or u.adu)
    if pssl:
        warn(
            "pssl is deprecated, as in ccdproc. The sky noise is measured, so it can be omitted.",
            AstropyDeprecationWarning,
        )
        if inbkg is not None or invar is not None:
            raise ValueError("Cannot set both pssl and inbkg or invar; omit pssl.")
    background = _parse_map("inbkg", inbkg, data.shape, unit)
    variance = _parse_map("invar", invar, data.shape, unit and unit**2)
    if variance is not None and not np.fmax.reduce(variance, axis=None) > 0:
        raise ValueError("invar has no positive value; give each pixel's variance, or omit it.")
    header, wcs = getattr(ccd, "meta", {}), getattr(ccd, "wcs", None)
    protected = None if protect is None else protected_pixels(protect, data.shape, header, wcs)
    if protected is not None:
        warn_if_empty(protect, protected)
    frame = Frame(data, mask_of(ccd, data.shape), background, variance, protected)
    if options.kind == "extracted":
        frame = replace(frame, stated_variance=_stated_variance(ccd, data.shape))
    if defects is not None:
        known = checks.selection("defects", defects, data.shape)
        # Masked pixels keep their values.
        frame = frame.with_defects(known if frame.mask is None else known & ~frame.mask)
    levels = {"gain": gain, "readnoise": readnoise, "satlevel": satlevel, "pssl": pssl}
    request = make_request(header, frame, unit, options, wcs, **levels)
    for note in request.notes:
        warn(note)
    return replace(request, is_1d=is_1d)


def mask_of(ccd: Any, shape: tuple[int, ...]) -> Array | None:
    """Return the mask that a frame carries, if it has one."""
    mask = getattr(ccd, "mask", None)
    if mask is None or mask is np.ma.nomask:
        return None
    if np.shape(mask) not in ((), shape, np.shape(ccd)):
        raise ValueError(f"The mask must have the frame's shape {shape}, not {np.shape(mask)}.")
    return np.broadcast_to(np.asarray(mask, dtype=bool), shape)


def _stated_variance(ccd: Any, shape: tuple[int, ...]) -> Array | None:
    """Return the variance that a frame's uncertainty gives, if it has one of a known form."""
    for form, power in POWERS.items():
        if isinstance(getattr(ccd, "uncertainty", None), form):
            with np.errstate(all="ignore"):
                return np.broadcast_to(ccd.uncertainty.array.astype(float) ** (2 / power), shape)
    return None


def _parse_map(
    name: str, value: Any, shape: tuple[int, ...], unit: u.UnitBase | None
) -> Array | None:
    """Return ``inbkg`` or ``invar`` as a plain array in ``unit``, or None if it is unset."""
    if value is None:
        return None
    if name == "inbkg" and isinstance(value, Background2D):
        value = value.background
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


def make_request(
    header: Mapping[str, Any],
    frame: Frame,
    unit: u.UnitBase | None,
    options: Options,
    wcs: object = None,
    **levels: Any,
) -> Request:
    """
    Complete a frame's settings from its header, and check the header against the pixels.

    This serves both for a CCDData and for a file. ``levels`` are the arguments of `parse_camera`.
    The ``wcs`` is needed since a CCDData keeps the names of its axes there, and not in its header.
    """
    camera, conversion = parse_camera(unit, header, data=frame.data, **levels)
    notes = []
    full = camera.saturation_in_data if levels.get("satlevel") is None else None
    if full and (level := _typical_level(frame)) >= full:
        wrong = level > _MOST_OVER_SATURATION * full
        camera = replace(camera, saturation_in_data=None) if wrong else camera
        notes.append(
            f"Most of the frame is over the header's saturation level ({full:.6g}), so "
            + ("that level was not believed." if wrong else "it was not searched there.")
            + " If the level is wrong, give satlevel."
        )
    axes = getattr(getattr(wcs, "wcs", None), "ctype", ())
    kind = options.kind or implied_kind(header, axes)
    seconds = Keywords(header).number("EXPTIME")
    in_doubt = kind == "dark" and not options.kind and (seconds is None or seconds > _ZERO_EXPOSURE)
    if in_doubt and _shows_light(frame, camera, options.workers):
        kind = None
        notes.append(
            "The header says that this is a dark or a bias, but the frame shows stars or a "
            "spectrum, which were kept. If it holds no light, set kind to dark."
        )
    return Request(frame, camera, replace(options, kind=kind), unit, conversion, tuple(notes))


def _typical_level(frame: Frame) -> float:
    """Return the median of the usable pixels, or 0 if there are none."""
    y, x = (np.arange(0, length, length // _SAMPLE_SIDE + 1) for length in frame.data.shape)
    values = frame.sample(y[:, None], x, frame.data)
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else 0.0


def _shows_light(frame: Frame, camera: Camera, workers: int) -> bool:
    """Tell whether a frame, measured as if nothing were known of it, has stars or a spectrum."""
    for model in prepare_planes(frame, camera, Options(workers=workers)):
        sources = model.sources
        widths = sources.stars.minor if sources.stars else np.zeros(0)
        has_stars = np.sum(widths > _SPOT_FWHM) > 1 or np.any(widths > _LONE_HIT_FWHM)
        if model.searchable and (has_stars or sources.spectrum_odds > _CLEAR_SPECTRUM):
            return True
    return False


def parse_options(
    *,
    sigclip: Any = SIGCLIP,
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
    grow: Any = 0,
    workers: Any = None,
    objlim: Any = None,
    sepmed: Any = None,
    fsmode: Any = None,
    psfsize: Any = None,
    **unknown: Any,
) -> Options:
    """Check the settings that do not depend on the frame, and warn of any that have no effect."""
    if unknown:
        raise TypeError(
            f"{', '.join(unknown)} is not an option here; check the spelling, or omit it."
        )
    for name, value in {"objlim": objlim, "sepmed": sepmed, "fsmode": fsmode}.items():
        if value is not None:
            warn(f"{name} belongs to L.A.Cosmic and has no effect here; remove it.")
    if psfsize is not None:
        warn("psfsize has no effect, as the kernel's size follows from the FWHM; remove it.")
    if false_alarms is not None and sigclip != SIGCLIP:
        warn("sigclip has no effect when false_alarms is given; remove one of them.")
    psf, psffwhm, psfbeta = _parse_psf(psfmodel, psffwhm, psfk, psfbeta)
    return Options(
        method=checks.choice("method", method, METHODS),
        kind=None if kind is None else checks.choice("kind", kind, KINDS),
        sigclip=checks.number("sigclip", sigclip),
        sigfrac=None if sigfrac is None else checks.number("sigfrac", sigfrac, or_zero=True),
        false_alarms=None if false_alarms is None else checks.number("false_alarms", false_alarms),
        niter=None if niter is None else checks.count("niter", niter, 0),
        cleantype=None if cleantype is None else checks.choice("cleantype", cleantype, CLEANTYPES),
        psf=psf,
        psffwhm=psffwhm,
        psfbeta=psfbeta,
        kernel_scale=checks.number("kernel_scale", kernel_scale, above=0.1, most=2),
        box_size=None if box_size is None else _parse_box(box_size),
        grow=checks.count("grow", grow, 0),
        workers=_cores() if workers is None else checks.count("workers", workers),
    )


def _cores() -> int:
    """Return the number of cores that this process may use."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return available or 1


def _parse_box(box_size: Any) -> tuple[int, int]:
    sides = list(box_size) if np.ndim(box_size) == 1 else [box_size] * 2
    if len(sides) != 2:
        raise ValueError(f"box_size must be one number or (rows, columns), not {box_size!r}.")
    rows, columns = (checks.count("box_size", side, _LEAST_BOX) for side in sides)
    return rows, columns


def _parse_psf(
    model: Any, fwhm: Any, kernel: Any, beta: Any
) -> tuple[GivenPsf | None, float | None, float | None]:
    """Return the given PSF, FWHM and Moffat index. Each is None if it is to be measured."""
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
    """Check ``psfk``, which is an image of a star or a photutils model."""
    if isinstance(star, Model):
        if not set(position_names(star)) <= set(star.param_names):
            raise TypeError(
                "A model given as psfk must have the parameters x_0 and y_0; make it with "
                "photutils.psf.make_psf_model."
            )
        return GivenPsf(star)
    image = checks.image("psfk", star).astype(float)
    if not (np.isfinite(image).all() and image.max() > 0):
        raise ValueError("psfk must be a finite image of a star, with a positive peak.")
    return GivenPsf(image)
