"""Telling a colour mosaic from its pixels."""

import numpy as np

from .._arrays import Array
from .frame import Frame
from .noise import SIGNIFICANT

# About this many 2x2 blocks are sampled, in whole rows, so that some fall on stars.
_BLOCKS = 1 << 16
# A pattern counts if this share more of the blocks have its sign than the opposite one.
# That is a median of 0.4 sigma, under which the pattern is lost in the noise.
_MAJORITY = 0.3


def is_mosaic(frame: Frame) -> bool:
    """Tell whether the pixels have a 2x2 pattern, on the sky or on the sources."""
    height, width = (length // 2 * 2 for length in frame.data.shape)
    if min(height, width) < 16:
        return False
    step = 2 * (height * width // (4 * _BLOCKS) + 1)
    a, b, c, d, e, f = (
        frame.data[j : height - 2 + j : step, i:width:2].astype(np.float32).ravel()
        for j in (0, 1, 2)
        for i in (0, 1)
    )
    # Odd and even columns, or rows, often differ in a plain CCD. This difference is blind to that.
    pattern = np.sign(np.nan_to_num((a - b) - (c - d)))
    dimmest = np.nan_to_num(np.minimum(np.minimum(a, b), np.minimum(c, d)), nan=-np.inf)
    lit = np.argpartition(dimmest[:-1], -len(a) // 100)[-len(a) // 100 :]
    # A mosaic's pattern changes sign one column on, and one row on. A line's keeps it along one.
    across = np.sign(np.nan_to_num((b[lit] - a[lit + 1]) - (d[lit] - c[lit + 1])))
    down = np.sign(np.nan_to_num((c[lit] - d[lit]) - (e[lit] - f[lit])))
    on_sources = ((pattern[lit] - shifted) / 2 for shifted in (across, down))
    return _prevails(pattern) or all(map(_prevails, on_sources))


def _prevails(signs: Array) -> bool:
    return bool(abs(signs.mean()) > _MAJORITY + SIGNIFICANT / np.sqrt(len(signs)))
