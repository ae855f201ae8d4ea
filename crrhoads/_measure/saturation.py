"""Saturated stars and their bleed trails, whose pixels are never flagged."""

import numpy as np

from .._arrays import Array, among, distinct, in_strips, ring
from .._groups import connect
from .pixels import Residual

# Charge spills this many pixels beyond those that are full.
_SPILL = 2
# Just beyond that, a star that saturates still has this share of its light, and this many sigma.
_WINGS, _LIT = 0.02, 5


def saturated_pixels(residual: Residual, level: float | None, workers: int) -> Array:
    """Return the sorted flat indices of the pixels on and around stars that reach some level."""
    if level is None:
        return np.zeros(0, np.intp)
    frame, (height, width) = residual.frame, residual.shape
    # A margin keeps the neighbours of one row's last pixel apart from the next row's first.
    stride = width + 2 * _SPILL + 1

    def full_in(rows: slice) -> Array:
        y, x = np.divmod(np.flatnonzero(frame.data[rows] >= np.float64(level)), width)
        return (y + rows.start) * stride + x

    def light(index: Array) -> Array:
        y, x = np.divmod(index, stride)
        sky = residual.sky.level.at(y.clip(0, height - 1), x.clip(0, width - 1))
        return (frame.sample(y, x) - sky) / residual.scale

    def around(index: Array, reach: int) -> Array:
        steps = np.arange(-reach, reach + 1)[:, None]
        return distinct(distinct(index + steps) + steps * stride)

    full = np.concatenate(in_strips(full_in, residual.shape, workers))
    labels, cross = connect(full, stride, _SPILL), np.array([[1], [-1], [stride], [-stride]])
    # A hit can fill a pixel too. But a star is still bright on half of a ring around its edge.
    edge, circle = ~among(full + cross, full).all(0), ring(_SPILL) @ (stride, 1)
    outer, owners = np.broadcast_arrays(full[edge] + circle[:, None], labels[edge])
    lit = light(outer) > np.maximum(_WINGS * light(full[edge]), _LIT)
    lit &= ~among(outer, around(full[edge], 1)) & ~among(outer, full)
    once = np.unique(outer[lit], return_index=True)[1]
    is_star = np.bincount(owners[lit][once], minlength=len(full)) >= len(circle) // 2
    # Nor does a hit fill a patch five pixels across, as a star with no wings can.
    is_star[labels[among(full + _SPILL * cross, full).all(0)]] = True
    y, x = np.divmod(around(full[is_star[labels]], _SPILL), stride)
    return (y * width + x)[(y >= 0) & (y < height) & (x < width)]
