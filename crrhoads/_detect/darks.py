"""A dark holds no light, so whatever the network leaves standing in one is a hit too."""

import numpy as np

from .._arrays import Array, quantile, ring
from .._measure.mesh import Window
from .._measure.pixels import Pixels
from .learned.judging import HALO, Judged

# The level is read this far from a pixel, which is beyond the widest blob, and along its row and
# column at these distances, which are beyond most tracks.
_AROUND, _ALONG = ring(9, 3), np.arange(12, HALO + 1, 3)
# A row or a column is warm if it is this many sigma over that level.
_WARM = 1.5
# The error of the level in sigma, and log odds that leave no doubt.
_ERROR, _SURE = 0.3, 20


def with_all_excess(judged: Judged, pixels: Pixels, window: Window, k: float, rim: float) -> Judged:
    """Add to the hits in a window every pixel that is ``rim`` sigma over the level around it."""
    value, width = pixels.value, pixels.value.shape[1]
    top, left = (part.start - HALO for part in window)
    raised = np.zeros(value.shape, bool)
    raised[HALO:-HALO, HALO:-HALO] = (value > rim * np.sqrt(pixels.variance))[
        HALO:-HALO, HALO:-HALO
    ]
    judged = judged[judged.odds > 0]
    raised[judged.y - top, judged.x - left] = False
    index = np.flatnonzero(raised)

    def median(steps: Array) -> Array:
        return np.nan_to_num(quantile(value.take(index[:, None] + steps), 0.5))

    level, noise = median(_AROUND @ (width, 1)), np.sqrt(pixels.variance.take(index))
    line = np.maximum(*(median(np.append(_ALONG, -_ALONG) * step) for step in (1, width)))
    warm = line > level + _WARM * noise
    own, (y, x) = value.take(index), np.divmod(index, width)
    odds, seeds = np.full(len(own), _SURE, "f4"), own > level + k * noise
    rest = Judged(y + top, x + left, own, level, _ERROR * noise, noise, odds, seeds)
    return Judged.join([judged, rest[~warm & (rest.significance > rim)]])
