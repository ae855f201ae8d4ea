"""Finding which stars of two lists are the same. Places are complex numbers, x + iy."""

from itertools import combinations

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from .._arrays import Array

# Two measurements of one star agree to this many pixels.
RADIUS = 1.5
# Trial transformations come from this many of the brightest stars, and as many are tested.
_BRIGHTEST, _TRIALS = 100, 300
# Each star makes triangles with this many neighbours.
_NEIGHBOURS = 5
# A match is accepted if chance would give one as good this seldom.
_CHANCE = 1e-4


def _tree(places: Array) -> KDTree:
    return KDTree(_columns(places))


def _columns(places: Array) -> Array:
    return np.stack([places.real, places.imag], -1)


def pair_up(ours: Array, theirs: Array, radius: float = RADIUS) -> tuple[Array, Array]:
    """Return the indices of the stars that lie at the same place in both lists."""
    distance, nearest = _tree(theirs).query(_columns(ours), distance_upper_bound=radius)
    found = np.flatnonzero(np.isfinite(distance))
    return found, nearest[found]


def _best(trials: Array, theirs: Array, known: int, area: float, freedom: float) -> int | None:
    """Return the row of trial places that matches best, if better than chance could."""
    if not len(trials):
        return None
    distance = _tree(theirs).query(_columns(trials), distance_upper_bound=RADIUS)[1]
    # Each of their stars counts once, or a trial that shrinks the field to a point would win.
    nearest = np.sort(distance, axis=1)
    counts = (np.diff(nearest, axis=1, append=len(theirs)) > 0).sum(1)
    best, expected = int(counts.argmax()), trials.shape[1] * len(theirs) * np.pi * RADIUS**2 / area
    extra = counts[best] - known
    return best if extra > 0 and freedom * special.gammainc(extra, expected) < _CHANCE else None


def by_shift(ours: Array, theirs: Array, area: float, reach: float) -> Array | None:
    """Return our places moved onto theirs by a shift of at most ``reach``, if one fits."""
    shifts = (theirs[:_BRIGHTEST] - ours[:_BRIGHTEST, None]).ravel()
    shifts = shifts[abs(shifts) < reach]
    if not len(shifts):
        return None
    votes = _tree(shifts).query_ball_point(_columns(shifts), RADIUS, return_length=True)
    shift = np.median(_columns(shifts[abs(shifts - shifts[votes.argmax()]) < RADIUS]), axis=0)
    moved = ours + complex(*shift)
    return None if _best(moved[None], theirs, 1, area, len(shifts)) is None else moved


def _triangles(places: Array) -> tuple[Array, Array]:
    """Return triangles of nearby stars, longest side first, and each one's shape as one number."""
    places = places[:_BRIGHTEST]
    count = min(_NEIGHBOURS + 1, len(places))
    near = _tree(places).query(_columns(places), count)[1]
    corners = near[:, list(combinations(range(count), 3))].reshape(-1, 3)
    corners = places[np.unique(np.sort(corners, axis=1), axis=0)]
    opposite = abs(np.roll(corners, 1, 1) - np.roll(corners, -1, 1))
    corners = np.take_along_axis(corners, np.argsort(opposite, axis=1), 1)
    corners = corners[abs(corners[:, 1] - corners[:, 0]) > 4 * RADIUS]
    return corners, (corners[:, 2] - corners[:, 0]) / (corners[:, 1] - corners[:, 0])


def by_triangles(ours: Array, theirs: Array, area: float) -> Array | None:
    """Return our places moved onto theirs by any shift, turn, scale and mirror, if one fits."""
    if min(len(ours), len(theirs)) < 4:
        return None
    targets, shapes = _triangles(theirs)
    for places in (ours, ours.conj()):
        corners, own = _triangles(places)
        if not len(corners) or not len(targets):
            return None
        distance, nearest = _tree(shapes).query(_columns(own))
        likest = np.argsort(distance * abs(corners[:, 1] - corners[:, 0]) ** 0.5)[:_TRIALS]
        start, end = corners[likest], targets[nearest[likest]]
        factor = (end[:, 1] - end[:, 0]) / (start[:, 1] - start[:, 0])
        trials = end[:, :1] + factor[:, None] * (places - start[:, :1])
        best = _best(trials[:, :_BRIGHTEST], theirs, 3, area, len(trials))
        if best is not None:
            return trials[best]
    return None
