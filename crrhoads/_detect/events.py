"""Working through a tile's candidates, one cutout at a time."""

import numpy as np

from .._arrays import Array
from .._compile import f32, helper, intp, kernel
from .._measure.fitting import TERMS, Cutout, load
from .._measure.pixels import SATURATED, Pixels
from .._measure.sources import PLANE
from .._measure.strips import UNLIT
from .classify import HIT, Verdict, classify
from .cutouts import dilate
from .envelope import smooth_excess
from .light import fit_light
from .prediction import MOST, Prediction, is_flat, predict, predict_flat
from .settings import CELL, FLAT_ERROR, Settings
from .steps import remove_steps
from .suspects import REACH, find_suspects, list_pixels

# Beside a saturated core, whose star cannot be fitted, the light is known to this share.
_BESIDE_SATURATION = 0.25
# Across a step, such as that between two amplifiers, the response may differ by this share.
_ACROSS_STEP = 0.1
# Noise does not reach this many thresholds, even on a star that is too faint to be fitted.
_FAINT_EVENT = 1.5
# Marks are skipped in runs of this many where none is pending.
_RUN = 32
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
def _load_marks(cut: Cutout, marks: Array, top: int, left: int) -> None:
    """Set the cutout's candidates, the zone about its own, and the suspects about them all."""
    for i in range(cut.count):
        cut.entry[i] = 0
    for j in range(cut.height):
        row, copy = marks[top + j, left:], cut.entry[j * cut.width :]
        for i in range(cut.width):
            copy[i] = row[i]
            row[i] &= np.uint8(255 - OWN)
    for i in range(cut.count):
        cut.candidate[i] = cut.suspect[i] = f32(cut.entry[i] & np.uint32(CANDIDATE) > 0)
        cut.zone[i] = f32(cut.entry[i] & np.uint32(OWN) > 0)
        cut.value[i] = f32(_CERTAIN) if cut.candidate[i] > cut.usable[i] else cut.value[i]
    for _ in range(REACH):
        dilate(cut, cut.zone, cut.zone)
        dilate(cut, cut.suspect, cut.suspect)


@helper
def _drop_unlit(cut: Cutout, value: Array, top: int, left: int, noise: float) -> None:
    """Leave out what lies far under the zone across a step, since no star's light reaches it."""
    level = f32(np.inf)
    for at in range(cut.area):
        cut.near[at] = value[top + int(cut.y[at]), left + int(cut.x[at])] - cut.value[at]
        if cut.zone[at] * cut.candidate[at] * cut.usable[at]:
            level = min(level, cut.near[at])
    for at in range(cut.area):
        if cut.near[at] < level - f32(UNLIT) * noise < np.inf and not cut.candidate[at]:
            cut.usable[at] = 0


@helper
def _load_prior(cut: Cutout, flags: Array, prior: Array, top: int, left: int) -> None:
    """Set what is known of the light beforehand: from a guide, and beside saturated pixels."""
    usable = f32(0)
    for i in range(cut.count):
        cut.texture[i] = cut.rarity[i] = cut.near[i] = 0
        usable += cut.usable[i]
    for at in range(cut.area if prior.size or usable < cut.area else 0):
        y, x = top + int(cut.y[at]), left + int(cut.x[at])
        cut.near[at] = flags[y, x] & SATURATED > 0
        if prior.size:
            cut.texture[at], cut.rarity[at] = prior[0, y, x], prior[1, y, x]
    if usable < cut.area:
        for _ in range(REACH):
            dilate(cut, cut.near, cut.near)
        for i in range(cut.count):
            light = cut.near[i] * cut.usable[i] * max(cut.value[i], f32(0))
            cut.texture[i] += f32(_BESIDE_SATURATION) * light


@helper
def _judge(
    cut: Cutout, table: Array, settings: Settings, light: Prediction, verdict: Verdict, white: float
) -> None:
    """Fit, predict and classify a cutout. If it plainly holds no hit, no pixel is listed."""
    light.context = light.count = 0
    terms = fit_light(cut, table, settings)
    highest = find_suspects(cut, settings) if terms else f32(0)
    if highest > 0:
        faint = settings.faint * f32(highest < f32(_FAINT_EVENT) * settings.k)
        smooth = smooth_excess(cut, settings)
        flat = settings.dark > 0 or (
            terms == PLANE and not smooth and not faint and is_flat(cut, settings)
        )
        list_pixels(light, cut, flat)
        if flat:
            predict_flat(light, cut, settings)
        else:
            predict(light, cut, terms, settings, white, faint)
        classify(light, verdict, settings)


@helper
def _next_pending(marks: Array, start: int) -> int:
    """Return the flat index of the first pending candidate from ``start`` on, or the size."""
    for run in range(start, marks.size, _RUN):
        seen, length = np.uint8(0), min(_RUN, marks.size - run)
        for i in range(length):
            seen |= marks.flat[np.uintp(run + i)]
        for at in range(run, run + length if seen & PENDING else 0):
            if marks.flat[at] & PENDING:
                return at
    return marks.size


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
    value, margin, count, seed = pixels.value, settings.margin, 0, intp(0)
    height, width = value.shape
    while True:
        seed = _next_pending(marks, seed)
        if seed == marks.size:
            return count, True
        if count + MOST + TERMS > len(places):
            return count, False
        top, bottom, left, right = _grow_cell(marks, seed // width, seed % width, verdict.members)
        top, left = max(top - margin, 0), max(left - margin, 0)
        rows, columns = min(bottom + margin, height) - top, min(right + margin, width) - left
        load(cut, pixels, top, left, rows, columns)
        noise, white = np.sqrt(pixels.variance.flat[seed]), f32(FLAT_ERROR)
        for turned in range(2):
            along, across = (left, top) if turned else (top, left)
            if remove_steps(cut, value, along, across, noise, turned):
                white = f32(_ACROSS_STEP)
        _load_marks(cut, marks, top, left)
        if white > f32(FLAT_ERROR):
            _drop_unlit(cut, value, top, left, noise)
        _load_prior(cut, pixels.flags, prior, top, left)
        _judge(cut, table, settings, light, verdict, white)
        for n in range(cut.doubted):
            at = int(cut.doubts[n, 0])
            places[count] = (top + at // columns) * width + left + at % columns
            found[FILL, count], found[CHANCE, count] = cut.doubts[n, 1], cut.doubts[n, 2]
            count += 1
        for n in range(light.context, light.count):
            at = light.index[n]
            if verdict.state[n] != HIT or not cut.zone[at]:
                continue
            y, x = top + int(cut.y[at]), left + int(cut.x[at])
            step = value[y, x] - cut.value[at] if cut.usable[at] else f32(0)
            places[count], found[FILL, count] = y * width + x, verdict.filling[n] + step
            found[ERROR, count], found[CHANCE, count] = verdict.error[n], 0
            found[SIGNIFICANCE, count] = verdict.significance[n]
            count += 1
            # A hit that goes on beyond its candidates is followed in the next round.
            beside = 0
            for j in range(y - 1, y + 2):
                for i in range(x - 1, x + 2):
                    beside |= marks[j, i]
            if verdict.significance[n] > settings.lone_rim and not beside & CANDIDATE:
                marks[y, x] |= NEXT
