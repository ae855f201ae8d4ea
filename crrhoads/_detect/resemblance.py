"""How much an event looks like the real sources of its own frame. Stars repeat, and hits do not."""

import numpy as np

from .._arrays import Array, among, in_pieces, ring
from .._measure.pixels import Residual

# An event's middle 5x5 pixels are compared with this many sources. The likest few make the model.
_PATCH = np.vstack([ring(radius) for radius in range(3)])
_MOST_SOURCES, _USED = 600, 12
# Sources of one shape agree to this share in each pixel. The model is free by these shares of the
# scatter of the likest and of their height, and by this many sigma in its level.
_AGREEMENT, _SCATTER, _HEIGHT, _LEVEL = 0.02, 1.5, 0.3, 10


def _patches(residual: Residual, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the pixels around some places, and their weights, which are 0 if they are missing."""
    sky, noise = residual.sky.level.at(y, x), residual.sky.noise.at(y, x) / residual.scale
    values = residual.frame.sample(y[:, None] + _PATCH[:, 0], x[:, None] + _PATCH[:, 1])
    values = (values - sky[:, None]) / residual.scale
    variance = noise[:, None] ** 2 + residual.poisson * values.clip(0) + (_AGREEMENT * values) ** 2
    return np.nan_to_num(values), np.nan_to_num(1 / variance)


def _misfit(values: Array, weight: Array, sources: Array) -> Array:
    """Return the chi-squared of some patches about the sources that are most like each."""
    share = weight / weight.sum(1, keepdims=True)
    values = values - (share * values).sum(1, keepdims=True)
    covariance, power = (
        (share * values) @ sources.T,
        share @ sources.T**2 - (share @ sources.T) ** 2,
    )
    order = np.argpartition(-covariance * abs(covariance) / power, min(_USED, len(sources) - 1))[
        :, :_USED
    ]
    likest = sources[order] - sources[order] @ share[..., None]
    likest *= np.take_along_axis(covariance / power, order, 1)[..., None]
    mean = likest.mean(1, keepdims=True)
    spreads = (
        (likest - mean) * _SCATTER / np.sqrt(order.shape[1]),
        _HEIGHT * mean,
        _LEVEL + 0 * mean,
    )
    root = np.sqrt(weight)
    basis, left = (
        np.nan_to_num(np.concatenate(spreads, 1)) * root[:, None],
        (values - mean[:, 0]) * root,
    )
    covariance = basis.swapaxes(1, 2) @ basis + np.eye(len(_PATCH))
    return (left * np.linalg.solve(covariance, left[..., None])[..., 0]).sum(1)


def unlikeness(residual: Residual, peaks: Array, suspect: Array, events: Array) -> Array:
    """
    Return each event's chi-squared, over 25 pixels, about the real sources; with none, infinity.

    Each argument is a row of y and a row of x: the frame's local maxima with the highest first,
    the pixels that may be hit in order, and the events' peaks.
    """
    steps = np.array([residual.shape[1] + 2, 1])
    clear = ~among((steps @ peaks)[:, None] + _PATCH @ steps, steps @ suspect).any(1)
    sources, weight = _patches(residual, *peaks[:, clear][:, :_MOST_SOURCES])
    if not len(sources := sources[weight.all(1)]):
        return np.full(events.shape[1], np.inf)
    values, weight = _patches(residual, *events)
    parts = in_pieces(lambda some: _misfit(values[some], weight[some], sources), len(values), 256)
    return np.nan_to_num(np.concatenate(parts), nan=np.inf)
