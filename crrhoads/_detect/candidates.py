"""The linear filters, which mark the pixels that are sharper than a well-sampled star."""

import numpy as np

from .._arrays import Array
from .._compile import f32, helper, kernel
from .._measure.pixels import DEAD, Pixels, variance_of
from .settings import FLAT_ERROR, Settings

# How far the filters reach, in pixels.
REACH = 4
# Candidates are taken this many sigma under the threshold, since the filters are noisier than
# the model that tests them. The eight line filters ask as much more, as they have more chances.
_SLACK = 0.8
# The noise of a pixel less the mean of two others.
_LINE_NOISE = 1.5**0.5
# A pixel this many sigma under the sky and under both sides is dead.
DEAD_BELOW = 5.0


@kernel
def flag_dead(pixels: Pixels, marks: Array) -> None:
    """Flag, in place, the pixels in dips too narrow to be gaps between stars or a darker sky."""
    value, variance = pixels.value, pixels.variance
    height, width = value.shape
    for y in range(3, height - 3):
        row, noise, count = value[y], variance[y], 0
        for x in range(width):
            count += row[x] * abs(row[x]) < f32(-DEAD_BELOW * DEAD_BELOW) * noise[x]
        for x in range(3, width - 3 if count else 0):
            level = row[x] + f32(DEAD_BELOW) * np.sqrt(noise[x])
            if level < 0:
                for reach in range(1, 4):
                    across = not (row[x - reach] <= level or row[x + reach] <= level)
                    if across or not (value[y - reach, x] <= level or value[y + reach, x] <= level):
                        marks[y, x] = 1
    for y in range(height):
        for x in range(width):
            value[y, x] = f32(np.nan) if marks[y, x] else value[y, x]
            pixels.flags[y, x] |= marks[y, x] * np.uint8(DEAD)
            marks[y, x] = 0


@helper
def _ends(value: Array, y: int, x: int, dy: int, dx: int) -> float:
    """Return the mean of two opposite neighbours, or the one that is not missing."""
    before, after = value[y - dy, x - dx], value[y + dy, x + dx]
    return after if before != before else before if after != after else (before + after) / f32(2)


@helper
def _is_sharp(pixels: Pixels, y: int, x: int, settings: Settings) -> bool:
    """Tell whether a pixel stands above the most that a star could put there: equation 3."""
    value = pixels.value
    centre, inner, outer, count = value[y, x], f32(0), f32(0), f32(0)
    for line in range(8):
        way, step = line % 4, 1 + line // 4
        dy, dx = step * (way > 0), step * (1, 0, 1, -1)[way]
        near, far = _ends(value, y, x, dy, dx), _ends(value, y, x, 2 * dy, 2 * dx)
        if near != near:
            continue
        far = near if far != far else far
        noise = np.sqrt(variance_of(pixels.variance[y, x], near, settings.poisson, f32(FLAT_ERROR)))
        if step == 2:
            # So far out, a neighbour may lie on one end, and the filter magnifies the noise.
            before, after = value[y - 2 * dy, x - 2 * dx], value[y + 2 * dy, x + 2 * dx]
            far = (before if before < far else after if after < far else far) - noise / f32(2)
        star = near + settings.peaks[1 + line] * max(near - far, f32(0))
        if centre - star > f32(_LINE_NOISE) * (settings.k + f32(_SLACK)) * noise:
            return True
        if step == 1:
            inner, outer, count = inner + near, outer + far, count + f32(1)
    if count == 0:
        return centre > settings.k * np.sqrt(pixels.variance[y, x])
    inner, outer = inner / count, outer / count
    noise = np.sqrt(variance_of(pixels.variance[y, x], inner, settings.poisson, f32(0)))
    star = inner + settings.peaks[0] * max(inner - outer, f32(0))
    return centre - star > (settings.k - f32(_SLACK)) * noise


@kernel
def find_candidates(pixels: Pixels, settings: Settings, marks: Array) -> None:
    """Set ``marks`` to 1 at the candidates."""
    value, poisson = pixels.value, settings.poisson
    least, count = (settings.k - f32(_SLACK)) ** 2, value.shape[1] - 2 * REACH
    for y in range(REACH, value.shape[0] - REACH):
        below, row, above = (
            value[y - 1, REACH - 1 :],
            value[y, REACH - 1 :],
            value[y + 1, REACH - 1 :],
        )
        variance, mark = pixels.variance[y, REACH:], marks[y, REACH:]
        # Most pixels do not stand out along any line, which takes only a few operations to see.
        for i in range(count):
            centre = row[i + 1]
            across, down = row[i] + row[i + 2], below[i + 1] + above[i + 1]
            rising, falling = below[i] + above[i + 2], below[i + 2] + above[i]
            lowest = across if across < down else down
            lowest = lowest if lowest < rising else rising
            lowest = f32(0.5) * (lowest if lowest < falling else falling)
            height, total = centre - lowest, across + down + rising + falling
            noise = variance_of(variance[i], lowest, poisson, f32(0))
            mark[i] = (height * abs(height) > least * noise) | (
                (total != total) & (centre == centre)
            )
        for i in range(count):
            if mark[i]:
                mark[i] = _is_sharp(pixels, y, REACH + i, settings)
