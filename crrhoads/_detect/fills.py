"""Replacing a pixel from those around it, as ccdproc's ``cleantype`` options do."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._measure.frame import Frame

# The offsets of the 5x5 pixels around one.
_Y, _X = np.mgrid[-2:3, -2:3].reshape(2, -1)


def _median(values: Array) -> Array:
    values, count = np.sort(values, axis=1), np.isfinite(values).sum(1, keepdims=True)
    return np.take_along_axis(values, np.hstack([(count - 1) // 2, count // 2]), 1).mean(1)


def _mean(values: Array, weights: Array | float = 1.0) -> Array:
    weights = np.isfinite(values) * weights
    return (np.nan_to_num(values) * weights).sum(1) / weights.sum(1)


def _inverse_distance(values: Array) -> Array:
    return _mean(values, 1 / np.hypot(_Y, _X).clip(1))


# By name: whether other hits are left out of the neighbourhood, and the statistic.
NEIGHBOUR_FILLS: dict[str, tuple[bool, Callable[[Array], Array]]] = {
    "median": (False, _median),
    "medmask": (True, _median),
    "meanmask": (True, _mean),
    "idw": (True, _inverse_distance),
}


def from_neighbours(name: str, frame: Frame, hits: Array, y: Array, x: Array, step: int) -> Array:
    """Return a statistic of 5x5 pixels, ``step`` apart, or NaN where none of them is usable."""
    skip_hits, statistic = NEIGHBOUR_FILLS[name]
    y, x = y[:, None] + step * _Y, x[:, None] + step * _X
    values = frame.sample(y, x, frame.data)
    usable = ~(skip_hits & hits[y.clip(0, len(hits) - 1), x.clip(0, hits.shape[1] - 1)])
    with np.errstate(invalid="ignore"):
        return statistic(np.where(usable, values, np.nan))
