"""Working through a tile's candidates, one cutout at a time."""

import numpy as np

from .._arrays import Array
from .._compile import f32, helper, kernel
from .._measure.fitting import TERMS, Cutout, load
from .._measure.pixels import SATURATED, Pixels, variance_of
from .classify import HIT, Verdict, classify
from .light import fit_light, smooth_excess
from .prediction import MOST, Prediction, predict
from .settings import Settings
from .steps import remove_steps

# Candidates are judged together in cells of up to this side; a long track takes several.
CELL = 9
# A hit reaches this many pixels beyond its candidates.
_RIM = 2
# The bits of a tile's marks.
CANDIDATE, PENDING, OWN, NEXT = 1, 2, 4, 8
# The rows of the result. A doubtful event has a chance over zero, and its light as its fill.
FILL, ERROR, SIGNIFICANCE, CHANCE = range(4)
# The value, in sigma, of a pixel that is to be filled whatever the model.
_CERTAIN = 1e7


@helper
def _grow_cell(marks: Array, y: int, x: int, queue: Array) -> tuple[int, int, int, int]:
    """Take the pending candidates near one, as far as fit in a cell, and return their bounds."""
    top, bottom, left, right, size, done = y, y, x, x, 1, 0
    queue[0], queue[1] = y, x
    marks[y, x] ^= PENDING | OWN
    while done < size:
        y, x = queue[2 * done], queue[2 * done + 1]
        done += 1
        for j in range(y - 2, y + 3):
            for i in range(x - 2, x + 3):
                if (
                    marks[j, i] & PENDING
                    and max(max(bottom, j) - min(top, j), max(right, i) - min(left, i)) < CELL
                ):
                    top, bottom, left, right = (
                        min(top, j),
                        max(bottom, j),
                        min(left, i),
                        max(right, i),
                    )
                    marks[j, i] ^= PENDING | OWN
                    queue[2 * size], queue[2 * size + 1] = j, i
                    size += 1
    return top, bottom + 1, left, right + 1


@helper
def _spread(cut: Cutout, source: Array, target: Array) -> None:
    """Set each pixel of ``target`` to the greatest of ``source`` within one step."""
    width, count, across = cut.width, cut.count, cut.padded
    for i in range(width):
        across[i] = across[count + width + i] = 0
    middle, last = across[width:], f32(width - 1)
    middle[0], middle[count - 1] = (
        max(source[0], source[1]),
        max(source[count - 1], source[count - 2]),
    )
    inner, x, after, centre = middle[1:], cut.x[1:], source[2:], source[1:]
    for i in range(count - 2):
        inner[i] = max(centre[i], max(source[i] * f32(x[i] > 0), after[i] * f32(x[i] < last)))
    below = across[2 * width :]
    for i in range(count):
        target[i] = max(middle[i], max(across[i], below[i]))


@helper
def _choose(light: Prediction, cut: Cutout, settings: Settings) -> bool:
    """List the pixels to predict: the sound ones nearby, then the suspects. Tell if any is high."""
    high, margin = cut.scratch, f32(settings.margin - _RIM)
    for i in range(cut.count):
        variance = variance_of(
            cut.variance[i], cut.model[i], settings.poisson, settings.tolerance / f32(2)
        )
        high[i] = (
            max(cut.usable[i], cut.candidate[i]) * (cut.value[i] - cut.model[i]) / np.sqrt(variance)
        )
    # The suspects are the candidates that are still high, and the high pixels that they touch.
    least, suspect, near = min(settings.rim, f32(2)), cut.suspect, cut.near
    for i in range(cut.count):
        suspect[i] = cut.candidate[i] * f32(high[i] > least)
    for _ in range(_RIM):
        _spread(cut, suspect, near)
        for i in range(cut.count):
            suspect[i] = near[i] * f32(high[i] > least)
    highest, bottom, right = f32(0), f32(cut.height) - margin, f32(cut.width) - margin
    for i in range(cut.count):
        inside = (
            (cut.y[i] >= margin) & (cut.y[i] < bottom) & (cut.x[i] >= margin) & (cut.x[i] < right)
        )
        cut.zone[i] *= suspect[i] * f32(inside)
        cut.weight[i] = cut.usable[i] * (f32(1) - suspect[i])
        highest = max(highest, cut.zone[i] * high[i])
    if highest < settings.k * f32(0.67):
        return False
    _spread(cut, cut.zone, near)
    _spread(cut, near, high)
    _spread(cut, high, high)
    count = 0
    for i in range(cut.count):
        count += (high[i] > 0) & ((cut.usable[i] * near[i] > 0) | (suspect[i] > 0))
    room, light.context = MOST - count, 0
    for i in range(cut.count):
        if high[i] > 0 and cut.weight[i] > near[i] and light.context < room:
            light.index[light.context] = i
            light.context += 1
    light.count = light.context
    for i in range(cut.count):
        if high[i] > 0 and (cut.usable[i] * near[i] > 0 or suspect[i] > 0) and light.count < MOST:
            light.index[light.count] = i
            light.count += 1
    return True


@kernel
def judge_candidates(
    pixels: Pixels,
    prior: Array,
    marks: Array,
    table: Array,
    settings: Settings,
    cut: Cutout,
    light: Prediction,
    verdict: Verdict,
    found: Array,
    places: Array,
) -> tuple[int, bool]:
    """List the hits, perhaps more than once. Return their number, and whether that is all."""
    value, margin, count = pixels.value, settings.margin, 0
    height, width = value.shape
    for y in range(margin, height - margin):
        row = marks[y]
        for x in range(margin, width - margin):
            if not row[x] & PENDING:
                continue
            if count + MOST + TERMS > len(places):
                return count, False
            top, bottom, left, right = _grow_cell(marks, y, x, light.index)
            top, left = max(top - margin, 0), max(left - margin, 0)
            rows, columns = min(bottom + margin, height) - top, min(right + margin, width) - left
            load(cut, pixels, top, left, rows, columns)
            noise = np.sqrt(variance_of(pixels.variance[y, x], f32(0), settings.poisson, f32(0)))
            stepped = remove_steps(cut, value, top, left, noise, False)
            stepped |= remove_steps(cut, value.T, left, top, noise, True)
            full = False
            for j in range(rows):
                for i in range(columns):
                    cut.candidate[j * columns + i] = marks[top + j, left + i] & CANDIDATE
                    cut.near[j * columns + i] = (pixels.flags[top + j, left + i] & SATURATED) > 0
                    full |= cut.near[j * columns + i] > 0
                    cut.zone[j * columns + i] = (marks[top + j, left + i] & OWN) > 0
                    marks[top + j, left + i] &= 255 - OWN
                    guided = prior.size > 0
                    cut.texture[j * columns + i] = prior[0, top + j, left + i] if guided else 0
                    cut.rarity[j * columns + i] = prior[1, top + j, left + i] if guided else 0
            for i in range(cut.count):
                cut.value[i] = f32(_CERTAIN) if cut.candidate[i] > cut.usable[i] else cut.value[i]
            _spread(cut, cut.zone, cut.zone)
            _spread(cut, cut.zone, cut.zone)
            if full:
                _spread(cut, cut.near, cut.near)
                _spread(cut, cut.near, cut.near)
                for i in range(cut.count):
                    cut.texture[i] += settings.u[5] * cut.near[i] * cut.usable[i] * max(cut.value[i], f32(0))
            _spread(cut, cut.candidate, cut.suspect)
            _spread(cut, cut.suspect, cut.suspect)
            terms = fit_light(cut, table, settings)
            for n in range(cut.doubted):
                at = int(cut.doubts[n, 0])
                if cut.zone[at] and cut.candidate[at]:
                    places[count] = (top + at // columns) * width + left + at % columns
                    found[FILL, count], found[CHANCE, count] = cut.doubts[n, 1], cut.doubts[n, 2]
                    count += 1
            if not _choose(light, cut, settings):
                continue
            smooth_excess(cut, settings)
            predict(light, cut, terms, settings, f32(0.1) if stepped else settings.t[2])
            classify(light, verdict, settings)
            for n in range(light.context, light.count):
                at = light.index[n]
                j, i = at // columns, at % columns
                if verdict.state[n] != HIT or not cut.zone[at]:
                    continue
                j, i = top + j, left + i
                places[count] = j * width + i
                found[FILL, count] = verdict.fill[n] + (
                    value[j, i] - cut.value[at] if cut.usable[at] else 0
                )
                found[CHANCE, count] = 0
                found[ERROR, count], found[SIGNIFICANCE, count] = (
                    verdict.error[n],
                    verdict.significance[n],
                )
                count += 1
                # A hit that goes on beyond its candidates is followed in the next round.
                beside = 0
                for dy in range(-1, 2):
                    for dx in range(-1, 2):
                        beside |= marks[j + dy, i + dx]
                if verdict.significance[n] > settings.lone_rim and not beside & CANDIDATE:
                    marks[j, i] |= NEXT
    return count, True
