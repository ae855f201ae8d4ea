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


@helper
def _is_track(here: Array, base: Array, lumps: float, wings: float, excess: Array) -> bool:
    """Tell whether a profile's excess over ``base`` is tall, narrow and lumpy."""
    ridge = dip = f32(0)
    for i in range(len(base)):
        excess[i], ridge = max(here[i] - base[i], f32(0)), max(ridge, base[i])
        dip = max(dip, base[i] - here[i])
    peak = excess[SIDE]
    crest = peak >= max(excess[SIDE - 1], excess[SIDE + 1])
    narrow = excess[SIDE - 2] + excess[SIDE + 2] < 2 * wings * peak
    # A ridge that has only moved sideways leaves a dip as deep as its excess.
    return crest and narrow and max(f32(_TALL) * ridge, 2 * dip) < peak < lumps / f32(_LUMPY)


@kernel
def _lower_tracks(
    median: Array, scatter: Array, slope: Array, wings: float, room: Array, out: Array
) -> None:
    """Lower ``out``, a copy of ``median``. Light has ``wings`` of its peak two pixels out."""
    base, excess = room[0], room[1]
    for knot in range(len(median)):
        row, lumps = median[knot], scatter[knot]
        for x in range(PAD, len(row) - PAD):
            if lumps[x] <= 0 or 2 * row[x] - row[x - 2] - row[x + 2] < lumps[x]:
                continue
            here, lowered = row[x - SIDE :], out[knot, x - SIDE :]
            seen = _read_far(median, slope, knot, x, base, excess)
            if seen and _is_track(here, base, lumps[x], wings, excess):
                # All of the excess goes, so that what is left of real light is not narrow.
                for i in range(len(base)):
                    lowered[i] = min(lowered[i], base[i])
                continue
            # A track may be longer still, and must then be narrow even over the darker side.
            for i in range(len(base)):
                base[i] = min(here[0], here[2 * SIDE])
            # On its darker side a line has `wings ** 1.56`, and the track must not hide one.
            track = _is_track(here, base, lumps[x], wings, excess)
            if track and min(excess[SIDE - 2], excess[SIDE + 2]) < wings**2 * excess[SIDE]:
                for i in range(-1, 2):
                    bridge = (row[x - 2] * (2 - i) + row[x + 2] * (2 + i)) / 4
                    lowered[SIDE + i] = min(lowered[SIDE + i], bridge)


def without_tracks(median: Array, scatter: Array, slope: Array, fwhm: float) -> Array:
    """Return the medians at the knots, less what is lumpy and too narrow for light."""
    # The PSF's width is 5% uncertain.
    wings, out = 2 ** (-16 / (0.95 * fwhm) ** 2), median.copy()
    _lower_tracks(median, scatter, slope, wings, np.empty((2, 2 * SIDE + 1), np.float32), out)
    return out
