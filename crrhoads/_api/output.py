"""Giving back a repaired frame in the form in which it came, with its mask and uncertainty."""

from collections.abc import Mapping
from copy import deepcopy

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, NDUncertainty, StdDevUncertainty, UnknownUncertainty
from astropy.utils.masked import Masked

from .._arrays import Array, in_strips
from .._detect.fills import replaced_pixels
from .._detect.model import FrameModel
from .._detect.results import FrameResult, HitPixels
from .._measure.mesh import Window
from .arguments import POWERS, Request
from .reporting import header_cards


def package(
    ccd: CCDData | np.ndarray,
    request: Request,
    outcome: FrameResult,
    gain_apply: bool,
    keywords: Mapping[str, object] | None,
) -> CCDData | tuple[Array, Array]:
    """
    Return a repaired CCDData for a CCDData, and ``(cleaned, crmask)`` for an array.

    ``keywords`` are added to a header. If they are None, the cards that record the result are.
    """
    conversion = request.conversion if gain_apply else None
    factor, unit = (conversion.factor, conversion.unit) if conversion else (1.0, request.unit)
    if isinstance(ccd, CCDData):
        result = _as_ccddata(ccd, request, outcome, factor, unit)
        cards = header_cards(outcome, request.options, factor) if keywords is None else {}
        for key, card in cards.items():
            result.meta[key] = card if isinstance(result.meta, fits.Header) else card[0]
        result.meta.update(keywords or {})
        return result
    cleaned = request.as_given(repaired(request, outcome)[0])
    if factor != 1:
        cleaned *= factor
    if request.unit is not None:
        cleaned = cleaned << unit
    if isinstance(ccd, np.ma.MaskedArray):
        cleaned = np.ma.MaskedArray(cleaned, ccd.mask.copy(), fill_value=ccd.fill_value)
    elif isinstance(ccd, Masked):
        cleaned = Masked(cleaned, ccd.mask.copy())
    return cleaned, request.as_given(outcome.mask())


def repaired(request: Request, outcome: FrameResult) -> tuple[Array, HitPixels]:
    """Return a repaired copy of the data, and the pixels that were replaced in it."""
    cleaned = as_float(request.frame.data, request.options.workers)
    changed = replaced_pixels(outcome, request.options.cleantype)
    cleaned[changed.y, changed.x] = changed.fill
    return cleaned, changed


def _as_ccddata(
    ccd: CCDData, request: Request, outcome: FrameResult, factor: float, unit: u.UnitBase
) -> CCDData:
    """Return a repaired copy in ``unit``, whose data and uncertainty are scaled by ``factor``."""
    (cleaned, changed), mask = repaired(request, outcome), outcome.mask()
    if ccd.uncertainty is None or isinstance(ccd.uncertainty, UnknownUncertainty):
        form, power = StdDevUncertainty, 1
        uncertainty = _estimate_uncertainty(cleaned, outcome)
    else:
        form, power = type(ccd.uncertainty), _power_of(ccd.uncertainty)
        uncertainty = as_float(np.broadcast_to(ccd.uncertainty.array, cleaned.shape))
        if ccd.uncertainty.unit not in (None, ccd.unit**power):
            uncertainty *= ccd.uncertainty.unit.to(ccd.unit**power)
    # A frame with no noise gives its fills no error, and they must not get an infinite weight.
    changed = changed[changed.error > 0]
    uncertainty[changed.y, changed.x] = changed.error**power
    if request.frame.mask is not None:
        mask |= request.frame.mask
    if factor != 1:
        cleaned *= factor
        uncertainty *= factor**power
    result = type(ccd)(
        request.as_given(cleaned),
        unit=unit,
        mask=request.as_given(mask),
        uncertainty=form(request.as_given(uncertainty), unit=unit**power, copy=False),
        **{name: deepcopy(getattr(ccd, name)) for name in ("meta", "wcs", "psf", "flags")},
    )
    if unit != ccd.unit and "BUNIT" in result.meta:
        result.meta["BUNIT"] = unit.to_string()
    return result


def _power_of(uncertainty: NDUncertainty) -> int:
    """Return the power of the standard deviation that an uncertainty holds."""
    for form, power in POWERS.items():
        if isinstance(uncertainty, form):
            return power
    names = ", ".join(form.__name__ for form in POWERS)
    raise TypeError(f"The uncertainty of ccd must be one of {names}.")


def as_float(array: Array, workers: int = 1) -> Array:
    """Return a copy in the array's own float type, or in one that holds its integers exactly."""
    kind = array.dtype if array.dtype.kind == "f" else np.result_type(array.dtype, np.float32)
    copy = np.empty(array.shape, kind)
    in_strips(lambda rows: np.copyto(copy[rows], array[rows]), array.shape, workers)
    return copy


def _estimate_uncertainty(cleaned: Array, outcome: FrameResult) -> Array:
    """Return a standard deviation: the measured sky noise, and the sources' Poisson noise."""
    dtype = np.result_type(cleaned.dtype, np.float32)

    def plane(model: FrameModel, window: Window) -> Array:
        residual, data = model.exposure.residual, cleaned[window]
        deviation = np.zeros(data.shape, dtype)

        def run(rows: slice) -> None:
            if residual.frame.variance is not None:
                deviation[rows] = np.sqrt(residual.frame.variance[rows])
            else:
                deviation[rows] = residual.deviation(rows, data[rows])

        if not residual.sky.blank:
            in_strips(run, data.shape, model.options.workers)
        return deviation

    return outcome.image(plane)
