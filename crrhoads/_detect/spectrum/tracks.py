"""Tracks that lie along a ridge for so long that they are part of its median."""

import numpy as np

from ..._arrays import Array
from ..._compile import f32, helper, kernel
from .medians import BLOCK, KNOT, PAD, REACH, add_shifted

# A median is compared with those this many knots away, which share none of its samples.
FAR = 2 * REACH // KNOT
# Profiles are compared out to this many pixels from a crest, where a track has ended.
SIDE = 3
# A track's charge varies along it, so its quartiles lie at least this share from its median.
_LUMPY = 0.1
# An error in the slope leaves an excess too, but of under this share of the ridge.
_TALL = 0.3


@helper
def _read_far(median: Array, slope: Array, knot: int, x: int, far: Array, room: Array) -> bool:
    """Set ``far`` to the higher of the profiles on either side along a ridge, if there is any."""
    block, seen = (x - PAD) // BLOCK, False
    for way in range(-1, 2, 2):
        if not 0 <= knot + way * FAR < len(median):
            continue
        place = float(x)
        for n in range(knot, knot + way * FAR, way):
            place += way * KNOT * (slope[n, block] + slope[n + way, block]) / 2
        if not PAD <= place < median.shape[1] - PAD:
            continue
        for i in range(len(room)):
            room[i] = 0
        add_shifted(median[knot + way * FAR], place - SIDE, 1.0, room, len(room))
        for i in range(len(room)):
            far[i] = max(far[i], room[i]) if seen else room[i]
        seen = True
    return seen


@kernel
def _lower_tracks(
    median: Array, scatter: Array, slope: Array, wings: float, room: Array, out: Array
) -> None:
    """Lower ``out``, a copy of ``median``. Light has ``wings`` of its peak two pixels out."""
    far, excess = room[0], room[1]
    for knot in range(len(median)):
        row, lumps = median[knot], scatter[knot]
        for x in range(PAD, len(row) - PAD):
            if lumps[x] <= 0 or 2 * row[x] - row[x - 2] - row[x + 2] < lumps[x]:
                continue
            if not _read_far(median, slope, knot, x, far, excess):
                continue
            ridge = f32(0)
            for i in range(2 * SIDE + 1):
                excess[i], ridge = max(row[x - SIDE + i] - far[i], f32(0)), max(ridge, far[i])
            peak = excess[SIDE]
            crest = peak >= max(excess[SIDE - 1], excess[SIDE + 1])
            narrow = excess[SIDE - 2] + excess[SIDE + 2] < 2 * wings * peak
            if crest and narrow and f32(_TALL) * ridge < peak < lumps[x] / f32(_LUMPY):
                # All of the excess goes, so that what is left of real light is not narrow.
                for i in range(2 * SIDE + 1):
                    out[knot, x - SIDE + i] = min(out[knot, x - SIDE + i], far[i])


def without_tracks(median: Array, scatter: Array, slope: Array, fwhm: float) -> Array:
    """Return the medians at the knots, less what is lumpy, too narrow, and gone further on."""
    # The PSF's width is 5% uncertain.
    wings, out = 2 ** (-16 / (0.95 * fwhm) ** 2), median.copy()
    _lower_tracks(median, scatter, slope, wings, np.empty((2, 2 * SIDE + 1), np.float32), out)
    return out
