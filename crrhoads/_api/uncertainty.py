"""The uncertainty of a repaired frame, in any of astropy's three forms."""

import numpy as np
from astropy import units as u
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty

from .._arrays import Array, in_strips
from .._detect.outcome import Outcome
from .._detect.search import Search
from .._measure.mesh import Window

# The power of the standard deviation that each form holds.
POWERS = {StdDevUncertainty: 1, VarianceUncertainty: 2, InverseVariance: -2}


def power_of(uncertainty: NDUncertainty) -> int:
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


def copy_in(uncertainty: NDUncertainty, unit: u.UnitBase, shape: tuple[int, ...]) -> Array:
    """Return a float copy of an uncertainty's values, for data in ``unit``."""
    values = as_float(np.broadcast_to(uncertainty.array, shape))
    wanted = unit ** power_of(uncertainty)
    if uncertainty.unit is not None and uncertainty.unit != wanted:
        values *= uncertainty.unit.to(wanted)
    return values


def estimate(cleaned: Array, outcome: Outcome) -> Array:
    """Return a standard deviation: the measured sky noise, and the sources' Poisson noise."""
    dtype = np.result_type(cleaned.dtype, np.float32)

    def plane(search: Search, window: Window) -> Array:
        residual, data = search.exposure.residual, cleaned[window]
        deviation = np.zeros(data.shape, dtype)

        def run(rows: slice) -> None:
            if residual.frame.variance is not None:
                deviation[rows] = np.sqrt(residual.frame.variance[rows])
            else:
                deviation[rows] = residual.deviation(rows, data[rows])

        if not residual.sky.blank:
            in_strips(run, data.shape, search.options.workers)
        return deviation

    return outcome.image(plane)
