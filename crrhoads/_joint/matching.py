"""Finding which stars of two lists are the same. Places are complex numbers, x + iy."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from .._arrays import Array

# Two measurements of one star agree to this many pixels.
RADIUS = 1.5
# Trials are made from this many of the brightest stars, and this many triangles are tried.
_BRIGHTEST, _TRIANGLES = 100, 300
# Each star makes triangles with this many neighbours.
_NEIGHBOURS = 5
# A match is accepted if chance would give one as good this seldom, over all the trials.
_CHANCE = 1e-5
# Stars cluster, so chance is measured by moving a trial off by these offsets.
_OFFSETS = 4 * RADIUS * 1j ** np.arange(4)


def _columns(places: Array) -> Array:
    return np.stack([places.real, places.imag], -1)


def _tree(places: Array) -> KDTree:
    return KDTree(_columns(places))


def pair_up(ours: Array, theirs: Array, radius: float = RADIUS) -> tuple[Array, Array]:
    """Return the indices of the stars that lie at the same place in both lists."""
    distance, nearest = _tree(theirs).query(_columns(ours), distance_upper_bound=radius)
    found = np.flatnonzero(np.isfinite(distance))
    return found, nearest[found]


def _count(trials: Array, theirs: KDTree) -> Array:
    """Count their stars that each row of places meets; once each, or shrinking would pay."""
    nearest = np.sort(theirs.query(_columns(trials), distance_upper_bound=RADIUS)[1], axis=1)
    return (np.diff(nearest, axis=1, append=theirs.n) > 0).sum(1)


def _triangles(places: Array) -> tuple[Array, Array]:
    """Return triangles of nearby stars, and each one's shape as a complex number."""
    count = min(_NEIGHBOURS + 1, len(places))
    near = _tree(places).query(_columns(places), count)[1]
    corners = near[:, list(combinations(range(count), 3))].reshape(-1, 3)
    corners = places[np.unique(np.sort(corners, axis=1), axis=0)]
    # The longest side runs from the first corner to the second.
    opposite = abs(np.roll(corners, 1, 1) - np.roll(corners, -1, 1))
    corners = np.take_along_axis(corners, np.argsort(opposite, axis=1), 1)
    corners = corners[abs(corners[:, 1] - corners[:, 0]) > 4 * RADIUS]
    return corners, (corners[:, 2] - corners[:, 0]) / (corners[:, 1] - corners[:, 0])


def _trials(ours: Array, theirs: Array) -> Iterator[tuple[Array, int, int]]:
    """Yield sets of our places moved, the stars that each was made to fit, and the choices made."""
    own, others = ours[:_BRIGHTEST], theirs[:_BRIGHTEST]
    shifts = (others - own[:, None]).ravel()
    votes = _tree(shifts).query_ball_point(_columns(shifts), RADIUS, return_length=True)
    agreeing = _columns(shifts[abs(shifts - shifts[votes.argmax()]) < RADIUS])
    yield ours[None] + complex(*np.median(agreeing, axis=0)), 1, len(shifts)
    if min(len(own), len(others)) < 4:
        return
    targets, shapes = _triangles(others)
    for places in (ours, ours.conj()):
        corners, like = _triangles(places[:_BRIGHTEST])
        if len(corners) and len(targets):
            distance, nearest = _tree(shapes).query(_columns(like))
            likest = np.argsort(distance, kind="stable")[:_TRIANGLES]
            start, end = corners[likest], targets[nearest[likest]]
            factor = (end[:, 1] - end[:, 0]) / (start[:, 1] - start[:, 0])
            yield end[:, :1] + factor[:, None] * (places - start[:, :1]), 3, len(likest)


def match(ours: Array, theirs: Array, area: float) -> Array | None:
    """Return our places moved onto theirs by a shift, turn, scale and mirror, if any fits."""
    if not len(ours) or not len(theirs):
        return None
    tree, best, most = _tree(theirs), None, 0
    for trials, fitted, choices in _trials(ours, theirs):
        moved = trials[_count(trials[:, :_BRIGHTEST], tree).argmax()]
        count, *astray = _count(moved + np.append(0, _OFFSETS)[:, None], tree)
        chance = max(np.mean(astray), len(ours) * len(theirs) * np.pi * RADIUS**2 / area)
        # Neighbours are matched together, so the counts scatter more than Poisson's.
        rejected = count <= max(fitted, 3 * chance, most)
        if not rejected and choices * special.gammainc(count - fitted, chance) < _CHANCE:
            best, most = moved, count
        if most > min(len(ours), len(theirs)) / 3:
            break
    return best
