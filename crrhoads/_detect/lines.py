"""
Carrying a spectrum's faint lines and traces through large hits.

The network sees too few pixels to notice a line of a sigma or two, and would fill it with sky. But
such light is a function of the row plus a function of the column. So a pixel holds what its column
holds in another row, plus what its row holds in another column, less what lies where those cross.
"""

from dataclasses import replace

import numpy as np

from .._arrays import Array, connect, in_pieces, quantile
from .._measure.pixels import Residual
from .results import HitPixels

# A hit of fewer pixels than this leaves no gap that would show in a faint line.
_MIN_HIT_PIXELS = 10
# The network and the look-alike patches see a line of more sigma than this. Such light may be
# curved, as an echelle's orders are, so neither a brighter fill nor a larger change is made here.
_FAINT = 8
# The other rows and columns are at these distances. Over them a usual tilt moves a line by under
# half of its width, and to opposite sides.
_DISTANCES = np.r_[-24:-1, 2:25]
# With fewer estimates than this, as at an edge or among many hits, the network's fill stands.
_FEWEST = 16
# Estimates are clipped at this many times the noise of one, since some hold a source.
_CLIP_SIGMA = 3
# A difference from the network's fill counts beyond this many times its error.
_SIGNIFICANT = 1.5
# This many pixels are worked on at a time, which keeps the work in the cache.
_CHUNK = 1024


def along_lines(residual: Residual, hits: HitPixels, workers: int) -> HitPixels:
    """Return hits that are sorted row by row, with fills that follow any lines through them."""
    frame, stride = residual.frame, residual.shape[1] + 2
    labels = connect(hits.y * stride + hits.x, stride)
    large = np.flatnonzero((np.bincount(labels)[labels] >= _MIN_HIT_PIXELS) & (hits.fill < _FAINT))
    fill, error = hits.fill.copy(), hits.error.copy()
    hidden = np.zeros(residual.shape, bool) if frame.mask is None else frame.mask.copy()
    hidden[hits.y, hits.x] = True
    unhit = replace(frame, mask=hidden)

    def light(y: Array, x: Array) -> Array:
        return unhit.sample(y, x) / residual.scale

    def mend(some: slice) -> None:
        rows = large[some]
        y, x = hits.y[rows, None], hits.x[rows, None]
        estimates = light(y + _DISTANCES, x) + light(y, x + _DISTANCES)
        estimates -= light(y + _DISTANCES, x + _DISTANCES)
        estimates -= residual.sky.level.at(y, x) / residual.scale + fill[rows, None]
        # Each estimate has the noise of three pixels.
        noise = 3 * (residual.sky.noise.at(y, x)[:, 0] / residual.scale) ** 2
        noise += 2 * residual.poisson * np.maximum(fill[rows], 0)
        deviations = estimates - quantile(estimates, 0.5)[:, None]
        kept = deviations**2 < _CLIP_SIGMA**2 * noise[:, None]
        count = kept.sum(1)
        gap = np.where(kept, estimates, 0).sum(1) / count
        # Where the light is not of that form, the estimates scatter by more than their noise.
        scatter = np.nansum(np.minimum(deviations**2, _CLIP_SIGMA**4 * noise[:, None]), 1) / count
        variance = noise / count + np.maximum(
            scatter - noise * (1 + _SIGNIFICANT * np.sqrt(2 / count)), 0
        )
        sound = (count >= _FEWEST) & (abs(gap) < _FAINT)
        share = np.nan_to_num(1 - _SIGNIFICANT**2 * variance / gap**2).clip(0) * sound
        fill[rows] += np.nan_to_num(share * gap)
        doubt = np.nan_to_num(np.minimum(variance, gap**2)) * (sound & (variance < noise / 3))
        error[rows] = np.sqrt((1 - share) * error[rows] ** 2 + doubt)

    in_pieces(mend, len(large), _CHUNK, workers)
    return replace(hits, fill=fill, error=error)
