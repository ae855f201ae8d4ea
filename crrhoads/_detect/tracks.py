"""
Following straight tracks to their diffuse ends.

In a thick sensor, charge that is freed far from the gates spreads. So one end of a track may be
too wide and faint for any of its pixels to stand out, though its charge per pixel of length stays
the same. That end is tested as a whole.
"""

import numpy as np

from .._arrays import Array
from .._measure.pixels import Residual
from .hits import Events

# A track shows its direction from this length, in pixels, and is followed for at most the second.
_SHORTEST, _FURTHEST = 6, 64
# The pixels across a track at each step. The outer two on either side give the light beneath.
_ACROSS = np.arange(-4, 5)
_ON_TRACK = np.where(abs(_ACROSS) <= 2, 1, -5 / 4)
# The charge of one step stays within this factor of the track's mean, Landau's tail apart.
_STEADY = 2.5
# The recorded FWHM of a track that has not spread.
_UNSPREAD = 1.2


def diffuse_ends(events: Events, k: float) -> tuple[Array, Array]:
    """Return the rows and columns of the pixels by which tracks go on beyond their flags."""
    search = events.found.search
    residual, psf = search.exposure.residual, search.model.psf.sharpest
    start, step, charge = _ends(events)
    going = _is_steady(_sections(residual, start, step, 2)[2], charge[:, None]).all(1)
    # The last flags took only part of the track's width, so it is followed from further back.
    start, step, charge = start[going] - _SHORTEST * step[going], step[going], charge[going]
    places, distance, values = _sections(residual, start, step, _FURTHEST)
    steady = _is_steady(values, charge[:, None])
    steady[:, :_SHORTEST], steady[:, -1] = True, False
    found = [np.zeros((2, 0), np.intp)]
    for n, length in enumerate(steady.argmin(1)):
        # One step more takes in the track's tip.
        own, beyond = np.s_[n, : length + 1], np.s_[n, _SHORTEST : length + 1]
        heights = _ridge(distance[beyond], values[beyond], psf.minor, k)
        lit = np.tensordot(heights, _profiles(distance[own], psf.minor), 1) > 1
        found.append(places[own].transpose(2, 0, 1)[:, lit & np.isfinite(values[own])])
    y, x = np.hstack(found)
    return y, x


def _ends(events: Events) -> tuple[Array, Array, Array]:
    """Return both ends of each straight track, its step of one row or column, and its charge."""
    long = np.bincount(events.labels)[events.labels] >= _SHORTEST
    hits, weight = events.found.hits[long], np.maximum(events.removed[long], 1e-3)
    labels = np.unique(events.labels[long], return_inverse=True)[1]
    total = np.bincount(labels, weight)

    def mean(values: Array) -> Array:
        return np.bincount(labels, weight * values) / total

    centre = np.transpose([mean(hits.y), mean(hits.x)])
    dy, dx = hits.y - centre[labels, 0], hits.x - centre[labels, 1]
    angle = np.arctan2(2 * mean(dy * dx), mean(dx * dx - dy * dy)) / 2
    way = np.transpose([np.sin(angle), np.cos(angle)])
    along = dy * way[labels, 0] + dx * way[labels, 1]
    # An even spread over a length has a twelfth of its square as variance.
    length, width2 = np.sqrt(12 * mean(along**2)), mean(dy * dy + dx * dx - along**2)
    straight = (length >= _SHORTEST) & (width2 < 1)
    reach = np.zeros((2, len(total)))
    np.maximum.at(reach, ((along < 0).astype(np.intp), labels), abs(along))
    stride = 1 / abs(way).max(1, initial=0)
    ends = (centre + way * reach[0, :, None], centre - way * reach[1, :, None])
    steps = way * stride[:, None], -way * stride[:, None]
    charge = (total * stride / length)[straight]
    start, step = (np.vstack([part[straight] for part in pair]) for pair in (ends, steps))
    return start, step, np.tile(charge, 2)


def _sections(
    residual: Residual, start: Array, step: Array, count: int
) -> tuple[Array, Array, Array]:
    """Return, by track, step and offset: the pixel, its distance from the track, and its value."""
    crest = start[:, None] + step[:, None] * np.arange(1, count + 1)[:, None]
    sideways = np.eye(2, dtype=np.intp)[abs(step).argmin(1)]
    places = np.rint(crest).astype(np.intp)[:, :, None] + sideways[:, None, None] * _ACROSS[:, None]
    normal = step[:, ::-1] * [1, -1] / np.hypot(*step.T)[:, None]
    distance = np.einsum("nsoa,na->nso", places - crest[:, :, None], normal)
    y, x = places[..., 0], places[..., 1]
    return places, distance, residual.frame.sample(y, x) / residual.scale


def _is_steady(values: Array, charge: Array) -> Array:
    ratio = (values * _ON_TRACK).sum(-1) / charge
    return (ratio > 1 / _STEADY) & (ratio < _STEADY)


def _profiles(distance: Array, fwhm: float) -> Array:
    return np.array([0.5 ** (4 * (distance / width) ** 2) for width in (_UNSPREAD, fwhm)])


def _ridge(distance: Array, values: Array, fwhm: float, k: float) -> Array:
    """Return the heights of both `_profiles` in sigma, or zeros if the ridge could be light."""
    known, shapes = np.isfinite(values).all(1), _profiles(distance, fwhm)
    # Each step has a level of its own.
    design = (shapes - shapes.mean(-1, keepdims=True))[:, known].reshape(2, -1)
    excess = (values - values.mean(-1, keepdims=True))[known].ravel()
    inverse = np.linalg.pinv(design @ design.T)
    heights = inverse @ design @ excess
    # The scatter about the fit holds the photon noise, and whatever else lies there.
    noise = np.sqrt(max(np.sum((excess - heights @ design) ** 2) / (len(excess) + 1), 1))
    narrow = fwhm > _UNSPREAD and heights[0] > k * noise * np.sqrt(inverse[0, 0])
    return narrow * heights / noise
