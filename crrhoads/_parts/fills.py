"""Replacing a pixel from those around it, as ccdproc's ``cleantype`` options do."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .squares import Squares

_AROUND = Squares(2)


def _median(values: Array) -> Array:
    values, count = np.sort(values, axis=1), np.isfinite(values).sum(1, keepdims=True)
    return np.take_along_axis(values, np.hstack([(count - 1) // 2, count // 2]), 1).mean(1)


def _mean(values: Array, weights: Array | float = 1.0) -> Array:
    weights = np.isfinite(values) * weights
    return (np.nan_to_num(values) * weights).sum(1) / weights.sum(1)


def _inverse_distance(values: Array) -> Array:
    return _mean(values, 1 / np.hypot(_AROUND.y, _AROUND.x).clip(1))


# By name: whether other hits are left out of the neighbourhood, and the statistic.
NEIGHBOUR_FILLS: dict[str, tuple[bool, Callable[[Array], Array]]] = {
    "median": (False, _median),
    "medmask": (True, _median),
    "meanmask": (True, _mean),
    "idw": (True, _inverse_distance),
}


def from_neighbours(
    name: str, data: Array, mask: Array | None, hits: Array, y: Array, x: Array
) -> Array:
    """Return a statistic of the 5x5 pixels around each (y, x), or NaN where none is usable."""
    skip_hits, statistic = NEIGHBOUR_FILLS[name]
    y, x = y[:, None] + _AROUND.y.astype(np.intp), x[:, None] + _AROUND.x.astype(np.intp)
    at = y.clip(0, data.shape[0] - 1), x.clip(0, data.shape[1] - 1)
    values = data[at].astype(float)
    usable = (at[0] == y) & (at[1] == x) & np.isfinite(values) & ~(skip_hits & hits[at])
    if mask is not None:
        usable &= ~mask[at]
    with np.errstate(invalid="ignore"):
        return statistic(np.where(usable, values, np.nan))
