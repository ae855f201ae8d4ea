"""Unwrapping whatever holds the frame, so that the methods see only plain arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import CCDData, NDUncertainty, VarianceUncertainty
from astropy.utils.exceptions import AstropyDeprecationWarning
from photutils.background import Background2D

from .. import _checks as checks
from .._arrays import Array
from .._detect.cautions import cautions
from .._detect.options import Options
from .._detect.outcome import Outcome
from .._detect.run import run
from .._measure.frame import Camera, Frame
from .camera import Conversion
from .header import interpret
from .options import parse_options
from .warning import warn, warn_of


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
