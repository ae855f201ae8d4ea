"""What is known of the camera, from the arguments, the unit and the header."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u

from .. import _checks as checks
from .._arrays import Array
from .._measure.frame import Camera
from . import instruments
from .header import Keywords, exposure_time, stated_gain, stated_readnoise, stated_saturation
from .reporting import warn

_COUNTS = (u.adu, u.count, u.DN)
_ELECTRONS = (u.electron, u.photon)
# Few converters are coarser than this; WFPC2's coarsest setting is 15. [electron / adu]
_HIGHEST_USUAL_GAIN = 20.0


@dataclass(frozen=True)
class Conversion:
    """The factor that a given gain applies to the data, and the unit that results."""

    factor: float
    unit: u.UnitBase


def _split_unit(unit: u.UnitBase | None) -> tuple[u.UnitBase | None, u.UnitBase]:
    """Split a unit into adu or electron, if it is either, and any division by seconds."""
    for per in (u.one, u.s**-1):
        for base, names in ((u.adu, _COUNTS), (u.electron, _ELECTRONS)):
            if any(unit == name * per for name in names):
                return base, per
    return None, u.one


def _is_per_count(gain: float, detector_gain: float | None, seconds: float | None) -> bool:
    """
    Tell whether a gain with no unit, given for data in counts per second, is per count.

    ccdproc's users give the detector's gain. The other meaning is electrons per unit of the data,
    which is greater by the exposure time. Whichever is nearer to the header's gain is chosen.
    """
    if detector_gain and seconds:
        ratio = gain / detector_gain
        return abs(math.log(ratio)) <= abs(math.log(ratio / seconds))
    return gain <= _HIGHEST_USUAL_GAIN


def plain_gain(gain: Any) -> Any:
    """Return the Quantity that a `ccdproc.Keyword` holds, or any other gain as it is."""
    return gain.value if hasattr(gain, "value_from") else gain


def _parse_gain(
    gain: Any, unit: u.UnitBase | None, detector_gain: float | None, seconds: float | None
) -> Conversion:
    """Check a given gain against the data's unit, and return the conversion to electrons."""
    base, per = _split_unit(unit)
    gain = plain_gain(gain)
    if isinstance(gain, u.Quantity) and gain.unit != u.one:
        for charge in _ELECTRONS:
            if unit is not None and (gain.unit * unit).is_equivalent(charge):
                return Conversion(checks.number("gain", gain * unit, unit=charge), charge)
        known = [(c, n) for c in _ELECTRONS for n in _COUNTS if gain.unit.is_equivalent(c / n)]
        if not known or (unit is not None and base is None):
            raise ValueError(
                f"Inconsistent units for gain ({gain.unit}) and ccd ({unit or u.adu}): "
                "give the gain in electrons per unit of the data."
            )
        charge, count = known[0]
        factor = checks.number("gain", gain, unit=charge / count)
    else:
        charge, factor = u.electron, checks.number("gain", gain)
        if per != u.one and not _is_per_count(factor, detector_gain, seconds):
            return Conversion(factor, charge)
    if base == u.electron and factor != 1:
        warn("Image unit is electron but gain is not 1, so it may be applied twice; omit gain.")
    return Conversion(factor, charge * per)


def _parse_level(name: str, value: Any, **limits: Any) -> tuple[float, bool]:
    """Return a level given in electrons, photons or counts, and whether it is in counts."""
    units = (*_ELECTRONS, *_COUNTS) if isinstance(value, u.Quantity) else ()
    unit = next((unit for unit in units if value.unit.is_equivalent(unit)), u.electron)
    return checks.number(name, value, unit=unit, **limits), unit in _COUNTS


def parse_camera(
    unit: u.UnitBase | None,
    header: Mapping[str, Any],
    *,
    gain: Any = None,
    readnoise: Any = None,
    satlevel: Any = None,
    pssl: float = 0.0,
    data: Array | None = None,
) -> tuple[Camera, Conversion | None]:
    """
    Return what is known of the camera, and the conversion to electrons if a gain is given.

    The ``data`` serve only to show that a header's gain is for another bit depth.
    """
    cards, (base, per) = Keywords(header), _split_unit(unit)
    stated = stated_gain(cards, data)
    # GAIN stays in a header after it has been applied, so the unit has the last word.
    detector_gain = {u.electron: 1.0, u.adu: stated}.get(base)
    # The noise of a rate follows from the electrons of the whole exposure.
    seconds = 1.0 if per == u.one else exposure_time(cards)
    conversion = None if gain is None else _parse_gain(gain, unit, detector_gain, seconds)

    # Electrons per unit of the data, which are either trusted or still to be checked against the
    # noise, and electrons per count.
    given, inferred, per_count = None, None, stated
    if conversion is None:
        inferred = detector_gain and seconds and detector_gain * seconds
    elif conversion.unit in _ELECTRONS:
        given = conversion.factor
    elif seconds:
        given = conversion.factor * seconds
    else:
        # With no exposure time, only the frame's noise can say whether this gain is enough.
        inferred = conversion.factor
    if given and seconds and base != u.electron:
        per_count = given / seconds

    if readnoise is None:
        readnoise = stated_readnoise(cards, per_count)
    else:
        readnoise, in_counts = _parse_level("readnoise", readnoise, or_zero=True)
        if in_counts:
            readnoise = per_count and readnoise * per_count

    saturation_in_data = stated_saturation(cards)
    if satlevel is not None:
        satlevel, in_counts = _parse_level("satlevel", satlevel, most=np.inf)
        if in_counts:
            saturation_in_data, satlevel = satlevel, None
    if (unit is not None and base is None) or per != u.one:
        saturation_in_data = None
    elif saturation_in_data and base == u.electron:
        saturation_in_data *= stated or 1
    camera = Camera(given, inferred, readnoise, satlevel, saturation_in_data, pssl)
    return with_optics(camera, header), conversion


def with_optics(camera: Camera, header: Mapping[str, Any]) -> Camera:
    """Return the camera with its usual FWHM and any colour mosaic, if the header gives them."""
    cards = Keywords(header)
    name = "/".join(cards.text(key).lower() for key in ("TELESCOP", "INSTRUME", "DETECTOR"))
    fwhm = next(
        (fwhm for pattern, fwhm in instruments.CAMERAS.items() if re.fullmatch(pattern, name)), None
    )
    patterns = (cards.text(key).lower() for key in ("BAYERPAT", "COLORTYP"))
    mosaic = any(re.fullmatch("[rgbcmy]{4}", pattern) for pattern in patterns)
    return replace(camera, fwhm=fwhm, mosaic=mosaic)
