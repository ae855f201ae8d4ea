"""The median of an image along tilted, curved ridges that run down its columns."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._compile import f32, helper, kernel
from ..._measure.mesh import Mesh
from .ridges import STEEPEST

# The median is taken at every so many rows, of this many samples that are two rows apart. A track
# must stay on one ridge for half of their span before it can predict itself.
KNOT, SAMPLES, STRIDE = 8, 32, 2
# This many columns share one slope.
BLOCK = 128
# Rows are shifted with a Lanczos kernel of this half width, tabulated at this many phases.
_TAPS, _PHASES = 3, 128
# How far the samples reach along a ridge, and the room to either side for the steepest one.
REACH = SAMPLES * STRIDE // 2
PAD = REACH + _TAPS + 1


def _lanczos() -> Array:
    offsets = np.arange(1 - _TAPS, _TAPS + 1) - np.arange(_PHASES)[:, None] / _PHASES
    weights = np.sinc(offsets) * np.sinc(offsets / _TAPS)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def _sorting_network(size: int) -> Array:
    """Return the pairs that Batcher's odd-even merge sort compares."""
    pairs = []
    for run in 2 ** np.arange(size.bit_length() - 1):
        for gap in run >> np.arange(int(run).bit_length()):
            for start in range(gap % run, size - gap, 2 * gap):
                low = (
                    n for n in range(start, start + gap) if n // (2 * run) == (n + gap) // (2 * run)
                )
                pairs += [(n, n + gap) for n in low]
    return np.array(pairs)


_WEIGHTS, _NETWORK = _lanczos(), _sorting_network(SAMPLES)


@helper
def add_shifted(row: Array, start: float, share: float, target: Array, count: int) -> None:
    """Add a share of ``row``, from a fractional ``start`` on, to ``target``."""
    whole, phase = divmod(int(start * _PHASES + 0.5), _PHASES)
    w, source = _WEIGHTS[phase], row[whole + 1 - _TAPS :]
    a, b, c, d, e, f = w[0], w[1], w[2], w[3], w[4], w[5]
    for i in range(count):
        near = c * source[i + 2] + d * source[i + 3]
        far = a * source[i] + b * source[i + 1] + e * source[i + 4] + f * source[i + 5]
        target[i] += f32(share) * (near + far)


@helper
def _bridge(row: Array) -> bool:
    """Fill a row's gaps in place, straight across, and level at its ends. Tell if it has data."""
    last = -1
    for i in range(len(row) + 1):
        if i < len(row) and row[i] != row[i]:
            continue
        if i > last + 1 and (last >= 0 or i < len(row)):
            before, after = row[last if last >= 0 else i], row[i if i < len(row) else last]
            for j in range(last + 1, i):
                row[j] = before + (after - before) * f32(j - last) / f32(i - last)
        last = i
    return row[0] == row[0]


@helper
def _sort_columns(room: Array) -> None:
    for pair in range(len(_NETWORK)):
        low, high = room[_NETWORK[pair, 0]], room[_NETWORK[pair, 1]]
        for i in range(BLOCK):
            a, b = low[i], high[i]
            low[i], high[i] = a if a < b else b, b if a < b else a


@kernel
def _sort_along(rows: Array, slope: Array, bend: Array, room: Array, quartiles: Array) -> None:
    """Set the three quartiles of the samples along the ridge through each pixel of each knot."""
    width, first, last = quartiles.shape[2] - 2 * PAD, len(rows), -1
    for n in range(len(rows)):
        if _bridge(rows[n]):
            first, last = min(first, n), n
    for knot in range(len(slope)):
        middle = knot * KNOT // STRIDE
        # Near the frame's edge a lopsided span would move a slit's end, and a short one could be
        # filled by a track. Either raises the median, so both are taken and the lower is kept.
        reach = max(min(middle - first, last - middle), SAMPLES // 4)
        at_edge = reach < SAMPLES // 2 and (
            first > 0 if 2 * middle < first + last else last < len(rows) - 1
        )
        start, stop = middle - reach, middle + reach + 1
        if reach >= SAMPLES // 2:
            start, stop = middle - SAMPLES // 2, middle + SAMPLES // 2
        for lopsided in range(1 + at_edge):
            if lopsided:
                start = first if 2 * middle < first + last else last + 1 - SAMPLES
                stop = start + SAMPLES
            for block in range(slope.shape[1]):
                left, count = block * BLOCK, 0
                size = min(BLOCK, width - left)
                for row in range(max(start, first), min(stop, last + 1)):
                    if rows[row, 0] == rows[row, 0]:
                        step, sample = (row - middle) * STRIDE, room[count]
                        shift = step * (slope[knot, block] + bend[knot, block] * step)
                        shift = min(max(shift, -REACH), REACH)
                        for i in range(BLOCK):
                            sample[i] = 0
                        add_shifted(rows[row], PAD + left + shift, 1.0, sample, size)
                        count += 1
                for n in range(count, SAMPLES):
                    for i in range(BLOCK):
                        room[n, i] = np.inf
                _sort_columns(room)
                for n in range(3 if count else 0):
                    rank = (n + 1) * (count - 1)
                    low, high = room[rank // 4], room[(rank + 3) // 4]
                    target = quartiles[n, knot, PAD + left :]
                    for i in range(size):
                        value = (low[i] + high[i]) * f32(0.5)
                        target[i] = min(target[i], value) if lopsided else value


@kernel
def _between_knots(knots: Array, slope: Array, bend: Array, out: Array) -> None:
    """Add to each row the two nearest knots, moved along the ridges and weighted linearly."""
    height, width = out.shape
    for y in range(height):
        for knot in range(y // KNOT, y // KNOT + 2):
            step = y - knot * KNOT
            for block in range(slope.shape[1]):
                left = block * BLOCK
                shift = step * (slope[knot, block] + bend[knot, block] * step)
                size, share = min(BLOCK, width - left), 1 - abs(step) / KNOT
                add_shifted(knots[knot], PAD + left - shift, share, out[y, left:], size)


@dataclass(frozen=True)
class Paths:
    """Ridges that move sideways by ``slope * n + bend * n**2`` in n rows, by knot and block."""

    shape: tuple[int, int]
    slope: Array
    bend: Array

    @classmethod
    def of(cls, slopes: Mesh, top: int, left: int, shape: tuple[int, int]) -> "Paths":
        """Return the paths in a window of a map of slopes."""
        starts = np.arange(0, shape[1], BLOCK)
        y = top + np.arange(-REACH // 2, shape[0] + KNOT + REACH // 2, KNOT)
        x = left + (starts + np.minimum(starts + BLOCK, shape[1])) / 2
        grid = np.ascontiguousarray(slopes.grid(y, x).clip(-STEEPEST, STEEPEST))
        before, after = grid[: -REACH // KNOT], grid[REACH // KNOT :]
        return cls(shape, (before + after) / 2, (after - before) / (2 * REACH))

    def quartiles(self, rows: Array) -> Array:
        """Return the running quartiles at the knots, from every `STRIDE`-th row. NaN is skipped."""
        padded = np.full((len(rows), self.shape[1] + 2 * PAD), np.nan, np.float32)
        padded[:, PAD:-PAD] = rows
        result = np.zeros((3, len(self.slope), padded.shape[1]), np.float32)
        _sort_along(padded, self.slope, self.bend, np.empty((SAMPLES, BLOCK), np.float32), result)
        result[..., :PAD], result[..., -PAD:] = result[..., PAD, None], result[..., -PAD - 1, None]
        return result

    def interpolate(self, knots: Array) -> Array:
        """Return an image from its values at the knots, as `quartiles` lays them out."""
        image = np.zeros(self.shape, np.float32)
        _between_knots(knots, self.slope, self.bend, image)
        return image

    def nearest(self, knots: Array) -> Array:
        """Return the nearest knot to each row, which is enough for a map of errors."""
        return knots[(np.arange(self.shape[0]) + KNOT // 2) // KNOT, PAD:-PAD]
