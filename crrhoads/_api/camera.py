"""The gain, read noise and saturation level, from arguments, units and headers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io.fits import VerifyError

from .. import _checks as checks
from .._method.options import Camera
from .warning import warn

_COUNTS = (u.adu, u.count, u.DN)
_ELECTRONS = (u.electron, u.photon)
GAIN_KEYS = ("EGAIN", "CCDGAIN", "GAIN", "ATODGAIN")
READNOISE_KEYS = ("RDNOISE", "READNOIS", "READNSE", "RON", "ENOISE")
SATURATION_KEYS = ("SATURATE", "SATLEVEL")
EXPOSURE_KEYS = ("EXPTIME", "EXPOSURE")


@dataclass(frozen=True)
class Conversion:
    """The factor that a given gain applies to the data, and the unit that results."""

    factor: float
    unit: u.UnitBase


def header_number(header: Mapping[str, Any], keys: tuple[str, ...]) -> float | None:
    """Return the first positive number under any of ``keys``, even if written as text."""
    for key in keys:
        try:
            value = header.get(key, header.get(key.lower()))
            words = str(getattr(value, "value", value)).replace("D", "E").split()
            number = float(words[0])
        except (ValueError, IndexError, VerifyError):
            continue
        if 0 < number < np.inf:
            return number
    return None


def _kind(unit: u.UnitBase | None) -> tuple[u.UnitBase | None, u.UnitBase]:
    """Split a unit into adu or electron, if it is either, and any division by seconds."""
    for per in (u.one, 1 / u.s):
        per = u.Unit(per)
        for kind, names in ((u.adu, _COUNTS), (u.electron, _ELECTRONS)):
            if any(unit == name * per for name in names):
                return kind, per
    return None, u.one


def _parse_gain(gain: Any, unit: u.UnitBase | None) -> Conversion:
    kind, per = _kind(unit)
    # ccdproc.Keyword holds its Quantity in ``value``.
    gain = gain.value if hasattr(gain, "value_from") else gain
    if isinstance(gain, u.Quantity) and gain.unit != u.one:
        if unit is not None and (gain.unit * unit).is_equivalent(u.electron):
            return Conversion(checks.number("gain", gain * unit, unit=u.electron), u.electron)
        known = [name for name in _COUNTS if gain.unit.is_equivalent(u.electron / name)]
        if not known or (unit is not None and kind is None):
            raise ValueError(
                f"Inconsistent units for gain ({gain.unit}) and ccd ({unit or u.adu}): "
                "give the gain in electrons per unit of the data."
            )
        gain = gain.to_value(u.electron / known[0])
    factor = checks.number("gain", gain)
    if kind == u.electron and factor != 1:
        warn("Image unit is electron but gain is not 1, so it may be applied twice; omit gain.")
    return Conversion(factor, u.electron * per)


def parse_camera(
    unit: u.UnitBase | None,
    header: Mapping[str, Any],
    *,
    gain: Any = None,
    readnoise: Any = None,
    satlevel: Any = None,
    pssl: float = 0.0,
) -> tuple[Camera, Conversion | None]:
    """Return what is known of the camera, and the conversion to electrons if a gain is given."""
    kind, per = _kind(unit)
    conversion = None if gain is None else _parse_gain(gain, unit)
    stated_gain = header_number(header, GAIN_KEYS)
    # GAIN stays in a header after it has been applied, so the unit has the last word.
    gain = conversion.factor if conversion else {u.electron: 1.0, u.adu: stated_gain}.get(kind)
    full_well = header_number(header, SATURATION_KEYS)
    if kind is None or per != u.one:
        full_well = None
    elif full_well and kind == u.electron:
        full_well *= stated_gain or 1
    if conversion and conversion.unit == u.electron:
        seconds: float | None = 1.0
    else:
        seconds = 1.0 if per == u.one else header_number(header, EXPOSURE_KEYS)
    # The noise of a rate follows from the electrons of the whole exposure.
    gain = gain * seconds if gain and seconds else None

    if readnoise is None:
        readnoise = header_number(header, READNOISE_KEYS)
    else:
        readnoise = checks.number("readnoise", readnoise, above=-1e-300, unit=u.electron)
    if satlevel is not None:
        satlevel = checks.number("satlevel", satlevel, unit=u.electron, most=np.inf)
    given, inferred = (gain, None) if conversion else (None, gain)
    return Camera(given, inferred, readnoise, satlevel, full_well, pssl), conversion
