"""Steps that run on along a row or a column: warm columns, amplifiers' edges, unlit margins."""

import numpy as np

from .._arrays import Array
from .._compile import f32, helper
from .._measure.fitting import Cutout, select

# Where a step is sampled, in pixels along it. No track runs so far and so true, and the uneven
# spacing keeps a regular row of spots, with any period from 3 to 16, from passing for a line.
_PLACES = (9, 21, 26, 32, 39, 44, 49, 62, 66, 70, 78, 87, 95, 101)
# A step counts from this many times the noise of a pixel.
_LEAST = 1.7
# A lasting step drifts by under this share of its height. A tail in the readout fades by half.
_DRIFT = 0.3
# A step is known to this share of its height, or to the second if it may end within the cutout.
_UNSTEADY, _ENDING = 0.2, 0.5


@helper
def _rise(value: Array, at: int, edge: int, turned: int) -> float:
    """Return the difference across an edge, or 0 if it is part of a slope."""
    row = value[:, at] if turned else value[at, ::1]
    rise = row[edge] - row[edge - 1]
    before = row[edge - 1] - row[max(edge - 2, 0)]
    after = row[min(edge + 1, len(row) - 1)] - row[edge]
    return f32(0) if max(before / rise, after / rise) > 0.5 else rise


@helper
def _step(
    value: Array, at: int, edge: int, turned: int, noise: float, scratch: Array
) -> tuple[float, bool]:
    """Return the lasting rise from the column before ``edge`` to it, and whether that is sure."""
    step, sure = f32(0), True
    for side in range(-1, 2, 2):
        count = agree = seen = 0
        near = f32(0)
        for number in range(len(_PLACES)):
            y = at + side * _PLACES[number]
            if 0 <= y < value.shape[turned]:
                rise = _rise(value, y, edge, turned)
                if rise == rise:
                    scratch[count] = rise
                    agree += int(rise > 0) - int(rise < 0)
                    near += abs(rise)
                    count += 1
                    seen += 1
            # Nearly every edge is dismissed on its first few samples.
            if number == 3 and (near < _LEAST * noise * count or abs(agree) < 2):
                count = 0
                break
        if count < 4 or abs(agree) < 0.6 * count:
            sure &= seen < 4
            continue
        half = count // 2
        near, far = (
            select(scratch, half, half // 2),
            select(scratch[half:], count - half, half // 2),
        )
        rise = select(scratch, count, count // 2)
        # The step may run on from a quiet part of the frame into the usual noise.
        allowed = _DRIFT * abs(rise) + 2 * max(noise, 1)
        # A defect adds the same to every row, and stars or the spots of fibres do not.
        for n in range(count):
            scratch[n] = abs(scratch[n] - rise)
        if select(scratch, count, 2 * count // 3) > allowed:
            continue
        # The tail that a hit leaves in the readout fades. A defect is steady.
        if abs(rise) > _LEAST * noise and abs(near - far) < allowed:
            step = rise
        else:
            sure = False
    return step, sure


@helper
def remove_steps(cut: Cutout, value: Array, top: int, left: int, noise: float, turned: int) -> bool:
    """Take the steps between columns out of a cutout, or those between rows if it is turned."""
    length, count = (cut.width, cut.height) if turned else (cut.height, cut.width)
    along, across = (1, cut.width) if turned else (cut.width, 1)
    # A step that matters shows in the cutout itself, which is far quicker to look at.
    rises, most = cut.padded, f32(2 * _LEAST) * noise
    after, known = cut.value[across:], cut.usable[across:]
    for i in range(cut.count):
        rises[i] = min(max(after[i] - cut.value[i], -most), most) * known[i] * cut.usable[i]
    level, found = f32(0), False
    for edge in range(1, count):
        seen = f32(0)
        for n in range(length):
            seen += rises[np.uint32(n * along + (edge - 1) * across)]
        rise, sure = f32(0), True
        if abs(seen) > f32(_LEAST / 2) * noise * f32(length):
            rise, sure = _step(value, top + length // 2, left + edge, turned, noise, cut.scratch)
        level += rise
        found |= rise != 0
        for n in range(length if found else 0):
            at = n * along + edge * across
            cut.value[at] -= level * cut.usable[at]
            doubt = (f32(_UNSTEADY if sure else _ENDING) * rise) ** 2
            # A median of 14 differences has 0.3 of a pixel's variance.
            doubt += f32(0.3) * noise * noise * (rise != 0)
            cut.variance[at] += doubt
            cut.variance[at - across] += doubt
    return found
