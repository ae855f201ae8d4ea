"""Saturated stars and their bleed trails, whose pixels hold no valid measurement."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, among, distinct, in_strips
from .._groups import connect
from .objects import RADIUS, Objects
from .pixels import Residual

# Charge spills this many pixels beyond those that are full.
_SPILL = 2
# A masked pixel may be saturated from this many sigma; a full well is seldom less.
_BRIGHT = 1000.0


def saturated_pixels(
    residual: Residual, objects: Objects, level: float | None, workers: int
) -> Array:
    """Return the rows and columns of the pixels that saturated stars have spoilt."""
    frame, (height, width) = residual.frame, residual.shape
    levels = [found for found in (level, _plateau(residual, objects)) if found is not None]
    if not levels and frame.mask is None:
        return np.zeros((2, 0), np.intp)
    # A margin keeps the neighbours of one row's last pixel apart from the next row's first.
    stride, least = width + 2 * _SPILL + 1, np.float64(min(levels, default=np.inf))
    # A pipeline may have masked the saturated pixels, and their flat tops with them.
    bright, unmasked = (
        residual.sky.level.values.max() + _BRIGHT * residual.scale,
        replace(frame, mask=None),
    )

    def full_in(rows: slice) -> Array:
        if not np.fmax.reduce(frame.data[rows], axis=None) >= (
            least if frame.mask is None else min(least, bright)
        ):
            return np.zeros(0, np.intp)
        full = frame.data[rows] >= least
        if frame.mask is not None:
            full |= frame.mask[rows] & (frame.data[rows] >= bright)
        y, x = np.divmod(np.flatnonzero(full), width)
        return (y + rows.start) * stride + x

    def light(index: Array) -> Array:
        y, x = np.divmod(index, stride)
        sky = residual.sky.level.at(y.clip(0, height - 1), x.clip(0, width - 1))
        return (unmasked.sample(y, x) - sky) / residual.scale

    def around(index: Array, reach: int) -> Array:
        steps = np.arange(-reach, reach + 1)[:, None]
        return distinct(distinct(index + steps) + steps * stride)

    full = np.concatenate(in_strips(full_in, residual.shape, workers))
    full = full[np.isfinite(light(full))]
    labels = connect(full, stride, reach=2)
    # A star that saturates is still bright two pixels further out. A hit is not.
    ring = np.setdiff1d(around(np.zeros(1, np.intp), 2), around(np.zeros(1, np.intp), 1))
    edge = ~among(full + np.array([[1], [-1], [stride], [-stride]]), full).all(0)
    outer, owners = (
        full[edge] + ring[:, None],
        np.broadcast_to(labels[edge], (len(ring), edge.sum())),
    )
    lit = light(outer) > np.maximum(0.02 * light(full[edge]), 5)
    lit &= ~among(outer, around(full[edge], 1)) & ~among(outer, full)
    votes = np.bincount(
        owners[lit][np.unique(outer[lit], return_index=True)[1]], minlength=len(full)
    )
    # Nor does a hit saturate a patch five pixels across, as a star with no wings can.
    cross = np.array([[2], [-2], [2 * stride], [-2 * stride]])
    measured = np.isfinite(frame.sample(*np.divmod(full, stride)))
    votes[labels[among(full + cross, full).all(0) & measured]] = len(ring)
    y, x = np.divmod(around(full[votes[labels] >= len(ring) // 2], _SPILL), stride)
    return np.array([y, x])[:, (y >= 0) & (y < height) & (x < width)]


def _plateau(residual: Residual, objects: Objects) -> float | None:
    """Return a level a little under the flat tops of the brightest stars, if they have them."""
    if not len(objects):
        return None
    # The median of nine pixels is high on a star and low on most hits.
    core = np.s_[:, RADIUS - 1 : RADIUS + 2, RADIUS - 1 : RADIUS + 2]
    solid = np.sort(np.nan_to_num(objects.value[core]).reshape(-1, 9))[:, 5]
    bright = objects[(solid >= 0.7 * solid.max()) & (solid > 50)]
    top = bright.value[:, RADIUS, RADIUS]
    share = bright.value / top[:, None, None]
    flat, half, skirt = ((abs(share - 1) < reach).sum((1, 2)) for reach in (0.03, 0.5, 0.9))
    # A star has 4% of its half-maximum area within 3% of its peak. A flat hit has no flanks.
    clipped = (flat >= 4 + 0.16 * half) & (skirt >= flat + 4) & ((share > 1.1).sum((1, 2)) <= 2)
    # The crest of a sky line or of a satellite's trail is level too, but a bleed is level across.
    broad = flat > np.maximum(half / 2, 4 * (2 * RADIUS + 1))
    clipped &= (bright.major < 2 * bright.minor) | broad
    if not clipped.any():
        return None
    y, x = (
        np.rint(at - offset).astype(np.intp)
        for at, offset in ((bright.y, bright.dy), (bright.x, bright.dx))
    )
    # Flat-fielding leaves the saturation level uneven.
    levels = residual.frame.data[y, x] - 0.2 * top * residual.scale
    return float(np.median(levels[clipped]))
