"""
No hit runs on across the frame, so an event that does is a piece of a line or of a warm column.

Each function takes the flagged pixels, the event that each is in, and the charge that each lost
in units of the sky's noise.
"""

import numpy as np

from .._arrays import CACHE_PIXELS, Array, in_pieces, quantile
from .._measure.pixels import Residual
from .hits import Hits

# An event of this many pixels may be a piece of a line or a trace. Every so many are followed, at
# these slopes to either axis, to these distances.
_LARGE, _EVERY = 30, 3
_SLOPES, _ALONG = np.linspace(-0.09, 0.09, 7), np.array([-48, -36, -24, -12, 12, 24, 36, 48])
# A pixel is on such a ridge if the light there matches its own to this share of what was removed,
# and stands that much over the light this many pixels to one side.
_MATCH, _FLANK = 0.3, 4
# A row or a column is followed to these distances on either side of an event, which few tracks
# reach. Its height there is taken over the pixels this far to its sides.
_DISTANCES, _ASIDE = np.array([16, 28, 40, 52, 64, 76, 88, 100]), 2
# It is warm if this many of them are in the frame, and this share of those have one height, to this
# share and this many sigma, which the decaying tail of a hit has not.
_FEWEST_PLACES, _MOST_PLACES, _STEADY, _SCATTER = 3, 0.8, 0.15, 3
# It explains a pixel if this share of what that lost lies under that height.
_RUNS_ON = 0.6


def pieces_of_lines(
    residual: Residual, hits: Hits, labels: Array, removed: Array, wide: Array
) -> Array:
    """Tell which large and ``wide`` events are mostly as bright as a ridge that they lie along."""
    size = np.bincount(labels)
    tried = np.flatnonzero(((size >= _LARGE) & wide)[labels])[::_EVERY]
    across = np.rint(np.outer(_SLOPES, _ALONG)).astype(np.intp)
    along = np.broadcast_to(_ALONG, across.shape)
    dy, dx = np.vstack([along, across]), np.vstack([across, along])
    upright = np.arange(len(dy)) < len(across)

    def runs_on(some: slice) -> Array:
        y, x, least = hits.y[tried[some]], hits.x[tried[some]], _MATCH * removed[tried[some]]
        far = quantile(residual.frame.sample(y[:, None, None] + dy, x[:, None, None] + dx), 0.5)
        gap = abs(far - residual.frame.sample(y, x)[:, None]) / residual.scale
        pixel, way = np.nonzero(gap < least[:, None])
        aside = np.array([-_FLANK, _FLANK])[:, None, None]
        flanks = residual.frame.sample(
            y[pixel, None] + dy[way] + aside * ~upright[way, None],
            x[pixel, None] + dx[way] + aside * upright[way, None],
        )
        height = (far[pixel, way] - np.fmin(*quantile(flanks, 0.5))) / residual.scale
        return np.bincount(pixel, height > least[pixel], len(y)) > 0

    on_ridge = np.concatenate(in_pieces(runs_on, len(tried), CACHE_PIXELS // dy.size))
    return np.bincount(labels[tried], removed[tried] * (on_ridge - 0.5), len(size)) > 0


def pieces_of_columns(residual: Residual, hits: Hits, labels: Array, removed: Array) -> Array:
    """Tell which events are mostly the charge of a column, or a row, that is raised far beyond."""
    explained = np.zeros(len(hits), bool)
    for step in (1, 0), (-1, 0), (0, 1), (0, -1):
        nearest = _heights(residual, hits, step, _DISTANCES[:1])[:, 0]
        rows = np.flatnonzero(nearest > _RUNS_ON * removed)
        heights = _heights(residual, hits[rows], step, _DISTANCES)
        usual, known = quantile(heights, 0.5)[:, None], np.isfinite(heights).sum(1)
        steady = np.sum(abs(heights - usual) < _STEADY * usual + _SCATTER, 1) > _MOST_PLACES * known
        beyond = _heights(residual, hits[rows], step, np.zeros(1, int)) - usual
        high = np.minimum(usual, removed[rows, None] - beyond)[:, 0] > _RUNS_ON * removed[rows]
        explained[rows] |= steady & high & (known >= _FEWEST_PLACES)
    return np.bincount(labels, removed * explained) > np.bincount(labels, removed) / 2


def _heights(residual: Residual, hits: Hits, step: tuple[int, int], distances: Array) -> Array:
    """Return how far each pixel's row or column stands over its sides, at some steps from it."""
    (dy, dx), aside = step, np.array([0, -_ASIDE, _ASIDE])[:, None, None]
    y, x = hits.y[:, None] + dy * distances, hits.x[:, None] + dx * distances
    middle, *sides = residual.frame.sample(y + dx * aside, x + dy * aside)
    return (middle - np.fmax(*sides)) / residual.scale
