"""
What light could lie under a cutout's residual.

A hit only adds charge. So a source can be no brighter than the faintest of its sides allows.
"""

import numpy as np

from .._arrays import Array
from .._compile import f32, helper
from .._measure.fitting import Cutout, gaussian, scatter
from .._measure.sources import LOG_WIDTH, PEAK, X, Y
from .settings import Settings

# The sides are looked at this many steps away at most, and read as `_MISSING` where there are none.
_PAD, _MISSING = 4, 1e30
# A source is tried from this many sigma. Fainter light is left to the texture.
_FAINTEST_SOURCE = 3.5
# The sides are allowed this many sigma of noise.
_SIDE_NOISE = 1.5
# A fitted source has taken about this share of its light from any close companion.
_TAKEN = 0.15
# A source is surely light if it is this many sigma all round at two steps, and the second at four.
_SURE_CORE, _SURE_WINGS = 5.0, 2.0
# A source under a hit is fitted if the pixels around already give this many of the nats it costs.
_SHOWN = 4.0
# Wide light that the fit has left counts from this many sigma.
_FAINTEST_SMOOTH = 2.3


@helper
def _pad_residual(cut: Cutout, taken: float) -> None:
    """Copy the residual, and a share of the sources' light, into a frame of missing pixels."""
    width, stride = cut.width, cut.width + 2 * _PAD
    for i in range(cut.count):
        excess = cut.value[i] - cut.model[i] + taken * (cut.model[i] - cut.plane[i])
        cut.scratch[i] = excess if cut.usable[i] else f32(_MISSING)
    for i in range((cut.height + 2 * _PAD) * stride):
        cut.padded[i] = _MISSING
    for j in range(cut.height):
        row, excesses = cut.padded[(j + _PAD) * stride + _PAD :], cut.scratch[j * width :]
        for i in range(width):
            row[i] = excesses[i]


@helper
def _place(cut: Cutout, at: int) -> int:
    return (int(cut.y[at]) + _PAD) * (cut.width + 2 * _PAD) + int(cut.x[at]) + _PAD


@helper
def _pair(cut: Cutout, here: int, line: int) -> tuple[float, float]:
    """Return the residual on either side of a place, along a line of `Psf.sides`."""
    stride = cut.width + 2 * _PAD
    step = (1, stride, stride + 1, stride - 1)[line & 3] << (line >> 2)
    return cut.padded[np.uint32(here - step)], cut.padded[np.uint32(here + step)]


@helper
def _sides(cut: Cutout, here: int, line: int) -> float:
    before, after = _pair(cut, here, line)
    # No light is negative, so a low side is only noise.
    return max((before + after) * f32(0.5), f32(0))


@helper
def _room_under(cut: Cutout, here: int, steepest: Array, noise: float, least: float) -> float:
    """Return the peak of the brightest source that fits under a place, or any under ``least``."""
    most = cut.padded[here]
    for line in range(12):
        most = min(most, (_sides(cut, here, line) + noise) * steepest[line])
        if most <= least:
            break
    return most


@helper
def _is_sheer(cut: Cutout, here: int, noise: float) -> bool:
    """Tell whether the residual falls faster than any Gaussian, along most lines: equation 4."""
    peak, sheer = cut.padded[here], 0
    for line in range(4):
        found = False
        for inner in range(line, 8, 4):
            share = max(_sides(cut, here, inner) - noise, f32(0)) / (peak + noise)
            found |= share < 1 and _sides(cut, here, inner + 4) + 2 * noise < peak / 2 * share**4
        sheer += found
    return sheer > 2


@helper
def _shows(cut: Cutout, here: int, peak: float, noise: float, settings: Settings) -> bool:
    """Tell whether no hit outshines a source, or else it is seen in the pixels clear of the hit."""
    stride, gain, covered = cut.width + 2 * _PAD, f32(0), False
    for j in range(-3, 4):
        for i in range(-3, 4):
            at = np.uint32(here + j * stride + i)
            value, light = cut.padded[at], peak * settings.star[j + 3, i + 3]
            if value >= _MISSING:
                continue
            covered |= value > 2 * peak and abs(j) < 3 and abs(i) < 3
            highest = value
            for step in (np.uint32(1), np.uint32(stride)):
                for other in (cut.padded[at - step], cut.padded[at + step]):
                    highest = max(highest, other if other < _MISSING else f32(0))
            if highest < 2 * peak + 3 * noise:
                gain += light * (min(value, light + 2 * noise) - light / 2)
    return (not covered) | (gain > _SHOWN * noise * noise)


@helper
def _is_buried(cut: Cutout, here: int, peak: float, noise: float, settings: Settings) -> bool:
    """Tell whether a source would lie under a hit, with no light showing beyond the hit's rim."""
    covered, shown = cut.padded[here] > 2 * peak, 0
    for line in range(4):
        before, after = _pair(cut, here, line)
        highest = max(before, after)
        if highest < _MISSING:
            track = (before + after) / 2 > (settings.shallowest[line] + 0.25) * peak + 2 * noise
            covered |= track or highest > 2 * peak
        shown += _sides(cut, here, line + 4) > noise
    # The room under a pixel is more than the source's peak, by the noise that it allows.
    return (covered and shown < 3) or not _shows(cut, here, f32(0.8) * peak, noise, settings)


@helper
def _align(cut: Cutout, table: Array, settings: Settings, source: Array, place: int) -> None:
    """Centre a ring or a trail where it covers most of the residual, with its crest on a pixel."""
    y, x, step, middle = (
        int(cut.y[place]),
        int(cut.x[place]),
        settings.oversampling,
        len(table) // 2,
    )
    reach, height, best = settings.crest, source[PEAK], -np.inf
    for y0 in range(y - reach, y + reach + 1):
        for x0 in range(x - reach, x + reach + 1):
            crest = table[middle + (y - y0) * step, middle + (x - x0) * step]
            if crest < 0.5:
                continue
            gain, peak = 0.0, height / crest
            for j in range(max(y0 - reach - 1, 0), min(y0 + reach + 2, cut.height)):
                for i in range(max(x0 - reach - 1, 0), min(x0 + reach + 2, cut.width)):
                    at = j * cut.width + i
                    excess = cut.value[at] - cut.model[at]
                    light = peak * table[middle + (j - y0) * step, middle + (i - x0) * step]
                    gain += cut.usable[at] * (abs(excess) - abs(excess - light))
            if gain > best:
                best, source[PEAK], source[Y], source[X] = gain, peak, y0, x0


@helper
def propose(cut: Cutout, table: Array, settings: Settings, term: int) -> int:
    """Guess at the brightest star that fits under the residual, and return its pixel or -1."""
    for i in range(cut.count):
        cut.scale[i] = np.sqrt(scatter(cut, i, settings.poisson, settings.tolerance))
        excess = (cut.value[i] - cut.model[i]) * cut.usable[i] * (f32(1) - cut.tried[i])
        cut.near[i] = excess * f32(excess > f32(_FAINTEST_SOURCE) * cut.scale[i])
    _pad_residual(cut, f32(_TAKEN))
    best, place = f32(0), -1
    for at in range(cut.area):
        if cut.near[at] > best:
            here, noise = _place(cut, at), cut.scale[at]
            least = max(best, f32(_FAINTEST_SOURCE) * noise)
            most = _room_under(cut, here, settings.steepest, f32(_SIDE_NOISE) * noise, least)
            if most > least and not _is_buried(cut, here, min(most, cut.near[at]), noise, settings):
                best, place = min(most, cut.near[at]), at
    if place >= 0:
        source = cut.parameters[term:]
        source[PEAK], source[LOG_WIDTH] = best, 0
        source[Y], source[X] = cut.y[place], cut.x[place]
        for line in range(2):
            before, after = _pair(cut, _place(cut, place), line)
            before, after = min(max(before, f32(0)), best), min(max(after, f32(0)), best)
            source[X - line] += (after - before) / (before + after + best)
        if settings.crest:
            _align(cut, table, settings, source, place)
    return place


@helper
def is_surely_light(cut: Cutout, settings: Settings, at: int, peak: float) -> bool:
    """Tell whether a source is most of its pixel, and has wings on every side as no hit has."""
    here, noise = _place(cut, at), cut.scale[at]
    if peak < cut.padded[here] / 2:
        return False
    for line in range(4, 10):
        before, after = _pair(cut, here, line)
        if min(before, after) < (_SURE_CORE if line < 8 else _SURE_WINGS) * noise:
            return False
    return not _is_sheer(cut, here, noise)


@helper
def smooth_excess(cut: Cutout, settings: Settings) -> bool:
    """Note what the fit has left that is too wide for a hit, and tell whether there is any."""
    top = 0
    for i in range(cut.count):
        cut.smooth[i], cut.scale[i] = 0, np.sqrt(scatter(cut, i, settings.poisson, f32(0)))
        cut.near[i] = cut.suspect[i] * cut.usable[i] * (cut.value[i] - cut.model[i])
    if settings.dark:
        return False
    _pad_residual(cut, f32(0))
    found = False
    for at in range(cut.area):
        least = f32(_FAINTEST_SMOOTH) * cut.scale[at]
        if cut.near[at] <= least:
            continue
        here, noise = _place(cut, at), cut.scale[at]
        most = _room_under(cut, here, settings.wide_steepest, noise, least)
        top = at if cut.near[at] > cut.near[top] else top
        highest, lowest = cut.near[at], most
        for line in range(4 if most > least else 0):
            before, after = _pair(cut, here, line)
            if min(before, after) < _MISSING:
                before, after = before * f32(before < _MISSING), after * f32(after < _MISSING)
                lowest, highest = min(lowest, before + after), max(highest, before, after)
        # What fits under a much brighter pixel is more likely that pixel's own rim.
        level = most * (most / highest) ** 2
        if lowest > least and level > max(noise, cut.smooth[at]):
            found, y, x = True, cut.y[at], cut.x[at]
            for i in range(cut.count):
                r2 = (cut.y[i] - y) ** 2 + (cut.x[i] - x) ** 2
                cut.smooth[i] = max(cut.smooth[i], level * gaussian(r2 * settings.wide))
    if found and _is_sheer(cut, _place(cut, top), cut.scale[top]):
        for i in range(cut.count):
            cut.smooth[i] = 0
        return False
    return found
