"""The mean of the light in a cutout: a plane, and as many sources as pay for themselves."""

import numpy as np

from .._arrays import Array
from .._compile import f32, helper
from .._measure.fitting import TERMS, Cutout, cost, gaussian, quick_log, select
from .._measure.pixels import variance_of
from .._measure.sources import (
    LOG_WIDTH,
    PEAK,
    PLANE,
    X,
    Y,
    add_up,
    draw_plane,
    draw_source,
    improve,
)
from .settings import Settings

_MISSING = 1e30
_MOST_TRIES = 10
# A source that is this many nats likelier than a hit has under a 5% chance of being one.
_BEYOND_DOUBT = 3.0


_PAD = 4


@helper
def _pad_residual(cut: Cutout, slack: float) -> None:
    """Copy the residual, and a share of the sources' light, into a frame of missing pixels."""
    height, width, stride, wide = cut.height, cut.width, cut.width + 2 * _PAD, cut.padded
    for i in range((height + 2 * _PAD) * stride):
        wide[i] = _MISSING
    for j in range(height):
        row = wide[(j + _PAD) * stride + _PAD :]
        for i in range(width):
            at = np.uint32(j * width + i)
            excess = cut.value[at] - cut.model[at] + slack * (cut.model[at] - cut.plane[at])
            row[i] = excess if cut.usable[at] else f32(_MISSING)


@helper
def _room_under(cut: Cutout, at: int, falls: Array, noise: float) -> tuple[float, float, float]:
    """Return the peak of the brightest star that fits under a pixel, and the least light 1 and 2 steps off."""
    stride, wide = cut.width + 2 * _PAD, cut.padded
    here = (int(cut.y[at]) + _PAD) * stride + int(cut.x[at]) + _PAD
    most = near = far = wide[here]
    for line in range(12):
        step = (1, stride, stride + 1, stride - 1)[line % 4] << (line // 4)
        ends = (wide[here - step] + wide[here + step]) / f32(2)
        most = min(most, (ends + noise) / falls[line])
        if line < 4:
            near = min(near, ends)
        elif line < 8:
            far = min(far, ends)
    return most, near, far


@helper
def _is_sheer(cut: Cutout, at: int, noise: float) -> bool:
    """Tell whether the residual about a pixel falls faster than a Gaussian along most lines."""
    stride, wide, sheer = cut.width + 2 * _PAD, cut.padded, 0
    here = (int(cut.y[at]) + _PAD) * stride + int(cut.x[at]) + _PAD
    for line in range(4):
        step, found = (1, stride, stride + 1, stride - 1)[line], False
        for reach in (step, 2 * step):
            near = (wide[here - reach] + wide[here + reach]) / f32(2)
            far = (wide[here - 2 * reach] + wide[here + 2 * reach]) / f32(2)
            share = max(near - noise, f32(0)) / (wide[here] + noise)
            found |= share < 1 and far + 2 * noise < f32(0.5) * wide[here] * share**4
        sheer += found
    return sheer > 2


@helper
def smooth_excess(cut: Cutout, settings: Settings) -> None:
    """Note what the model has left that is too wide for a hit, and so is light after all."""
    _pad_residual(cut, f32(0))
    top, highest = 0, f32(0)
    for i in range(cut.count):
        cut.smooth[i] = 0
        excess = cut.suspect[i] * cut.usable[i] * (cut.value[i] - cut.model[i])
        top, highest = (i, excess) if excess > highest else (top, highest)
    noise = np.sqrt(variance_of(cut.variance[top], cut.model[top], settings.poisson, cut.tolerance))
    if settings.dark or _is_sheer(cut, top, noise):
        return
    for at in range(cut.count):
        if not cut.suspect[at]:
            continue
        noise = np.sqrt(variance_of(cut.variance[at], cut.model[at], settings.poisson, f32(0)))
        most, near, _ = _room_under(cut, at, settings.wide_falls, noise)
        if min(most, 2 * near) > settings.u[7] * noise:
            highest = most
            for i in range(cut.count):
                r2 = (cut.y[i] - cut.y[at]) ** 2 + (cut.x[i] - cut.x[at]) ** 2
                cut.scratch[i] = gaussian(r2 * settings.wide)
                highest = max(highest, (cut.value[i] - cut.model[i]) * cut.usable[i] * f32(r2 < 3))
            level = most * (most / highest) ** 2
            for i in range(cut.count):
                cut.smooth[i] = max(cut.smooth[i], level * cut.scratch[i])


@helper
def _propose(cut: Cutout, settings: Settings, term: int) -> tuple[int, bool]:
    """Guess at the brightest star that fits under the residual. Return its pixel, and if it is sure."""
    _pad_residual(cut, settings.t[11])
    best, place, sure = f32(4), -1, False
    for at in range(cut.count):
        excess = (cut.value[at] - cut.model[at]) * cut.usable[at]
        if excess < best or cut.tried[at]:
            continue
        noise = np.sqrt(
            variance_of(cut.variance[at], cut.model[at], settings.poisson, settings.tolerance)
        )
        most, near, far = _room_under(cut, at, settings.falls, f32(1.5) * noise)
        most = min(most, excess)
        if most > best and most > 3.5 * noise and (most > excess / 2 or near > 2 * noise):
            best, place = most, at
    if place >= 0:
        source, stride, wide = cut.parameters[term:], cut.width + 2 * _PAD, cut.padded
        here = (int(cut.y[place]) + _PAD) * stride + int(cut.x[place]) + _PAD
        source[PEAK], source[Y], source[X], source[LOG_WIDTH] = best, cut.y[place], cut.x[place], 0
        for axis in range(2):
            step = stride if axis == 0 else 1
            before, after = (
                min(max(wide[here - step], f32(0)), best),
                min(max(wide[here + step], f32(0)), best),
            )
            source[Y + axis] += (after - before) / (before + after + best)
        _pad_residual(cut, f32(0))
        noise = np.sqrt(variance_of(cut.variance[place], cut.model[place], settings.poisson, f32(0)))
        most, _, _ = _room_under(cut, place, settings.falls, noise)
        far = outer = f32(_MISSING)
        for step in (1, -1, stride, -stride):
            turned = step * stride if abs(step) == 1 else -step // stride
            far = min(far, wide[here + 2 * step], wide[here + 2 * (step + turned)])
            outer = min(outer, wide[here + 4 * step])
        sure = term == PLANE or best > settings.u[4] * cut.parameters[PLANE]
        sure &= most > wide[here] / 2 and far > settings.t[12] * noise and outer > settings.u[6] * noise and not _is_sheer(cut, place, noise)
    return place, sure


@helper
def _on_rims(cut: Cutout, term: int, ratio: float) -> float:
    """Return what the last source gained on the rims of hits that it does not explain."""
    _pad_residual(cut, f32(0))
    stride, wide, gain = cut.width + 2 * _PAD, cut.padded, f32(0)
    shape, over = cut.jacobian[term], f32(0)
    for at in range(cut.count):
        over = max(over, (cut.value[at] - cut.model[at]) * cut.usable[at] * f32(shape[at] > 0.05))
    for at in range(cut.count if over > ratio * cut.parameters[term] else 0):
        if cut.suspect[at] and cut.before[at] > cut.after[at] + f32(0.5):
            here, brightest = (int(cut.y[at]) + _PAD) * stride + int(cut.x[at]) + _PAD, f32(0)
            for j in range(here - stride, here + stride + 1, stride):
                for i in range(j - 1, j + 2):
                    brightest = max(brightest, wide[i] if wide[i] < f32(_MISSING) else f32(0))
            if brightest > 4 * max(cut.value[at] - cut.plane[at], f32(2)):
                gain += cut.before[at] - cut.after[at]
    return gain


@helper
def _source_cost(cut: Cutout, settings: Settings, term: int, place: int) -> float:
    """Return minus the log of a source's prior and of its Occam factor: equation 6."""
    peak, width = cut.parameters[term], cut.parameters[term + LOG_WIDTH]
    noise = np.sqrt(
        variance_of(cut.variance[place], f32(peak), settings.poisson, settings.tolerance)
    )
    unlike = 0.5 * (width / settings.spread) ** 2
    return (
        settings.source_cost
        + cut.rarity[place]
        + 3 * quick_log(f32(1 + peak / noise))
        + (min(unlike, 3.0) if width > 0 else unlike)
    )


@helper
def _explained(cut: Cutout, settings: Settings, place: int) -> bool:
    """Tell whether a pixel was a suspect, and nothing around it is now over the threshold."""
    y, x = place // cut.width, place % cut.width
    for j in range(max(y - 2, 0), min(y + 3, cut.height)):
        for at in range(j * cut.width + max(x - 2, 0), j * cut.width + min(x + 3, cut.width)):
            variance = variance_of(
                cut.variance[at], cut.model[at], settings.poisson, settings.tolerance
            )
            if cut.usable[at] * (cut.value[at] - cut.model[at]) > settings.k * np.sqrt(variance):
                return False
    return cut.suspect[place] > 0


@helper
def fit_light(cut: Cutout, table: Array, settings: Settings) -> int:
    """Set the cutout's model, and return the number of its parameters."""
    poisson, tolerance, spread = settings.poisson, settings.tolerance, settings.spread
    oversampling, count = settings.oversampling, 0
    for i in range(0, cut.count, 3):
        cut.scratch[count] = cut.value[i]
        count += cut.usable[i] > cut.suspect[i]
    for i in range(cut.count):
        cut.tried[i] = 0
    cut.parameters[0] = select(cut.scratch, count, 2 * count // 5) if count > 3 else 0
    cut.parameters[1] = cut.parameters[2] = 0
    terms, cut.speckle = np.intp(PLANE), 0
    draw_plane(cut)
    add_up(cut, terms)
    for _ in range(2):
        improve(cut, table, oversampling, np.intp(0), terms, poisson, tolerance, f32(0), spread)
    cut.tolerance, cut.doubted = tolerance, 0
    for i in range(3):
        cut.costs[i] = settings.t[8 + i]
    for _ in range(0 if settings.dark else _MOST_TRIES):
        place, sure = _propose(cut, settings, terms) if terms + 4 <= TERMS else (-1, False)
        if place < 0:
            break
        if terms == PLANE:
            cut.speckle = 0
        lowest = cost(cut, poisson, cut.tolerance) + (
            settings.t[7] if cut.tolerance > tolerance else 0
        )
        for i in range(cut.count):
            cut.before[i] = cut.after[i]
        for term in range(terms):
            cut.saved[term] = cut.parameters[term]
        draw_source(cut, table, oversampling, terms)
        add_up(cut, terms + 4)
        if terms == PLANE:
            cut.speckle = settings.speckle * f32(cut.parameters[terms])
        # The tolerance starts wide, so that a poor guess does not make outliers of the star.
        guess, joint, loose = f32(cut.parameters[terms]), terms == PLANE, f32(np.inf)
        for step in range(9):
            wide = settings.t[6] * f32(0.5 ** max(step - 3, 0))
            floor = (settings.t[4] * f32(0.3 * 0.4**step) * guess) ** 2
            moved = improve(
                cut,
                table,
                oversampling,
                0 if joint else terms,
                terms + 4,
                poisson,
                max(wide, tolerance),
                floor,
                spread,
            )
            joint |= step > 0
            if step == 3:
                loose = cost(cut, poisson, wide) + settings.t[7]
                for term in range(terms + 4):
                    cut.loose[term] = cut.parameters[term]
            if step > 4 and moved < 0.05:
                break
        total, chosen = cost(cut, poisson, tolerance), tolerance
        price = _source_cost(cut, settings, terms, place)
        if loose < total or (sure and lowest - total < price):
            total, chosen = loose, settings.t[6]
            for term in range(terms + 4):
                cut.parameters[term] = cut.loose[term]
            for term in range(PLANE, terms + 4, 4):
                draw_source(cut, table, oversampling, term)
            add_up(cut, terms + 4)
            cost(cut, poisson, chosen)
        gain = lowest - total - _source_cost(cut, settings, terms, place)
        if total < lowest and _explained(cut, settings, place):
            gain += settings.event_cost
            if 0 < gain < _BEYOND_DOUBT and not sure:
                charge = f32(0)
                for i in range(cut.count):
                    charge += cut.jacobian[terms, i] * f32(cut.parameters[terms])
                doubt = cut.doubts[cut.doubted]
                doubt[0], doubt[1], doubt[2] = place, charge, 1 / (1 + np.exp(gain))
                cut.doubted += 1
        elif gain > 0:
            gain -= settings.t[13] * _on_rims(cut, terms, settings.u[2])
        if gain > 0 or sure:
            terms, cut.tolerance = terms + 4, chosen
            continue
        for j in range(max(place // cut.width - 1, 0), min(place // cut.width + 2, cut.height)):
            for i in range(max(place % cut.width - 1, 0), min(place % cut.width + 2, cut.width)):
                cut.tried[j * cut.width + i] = 1
        for term in range(terms):
            cut.parameters[term] = cut.saved[term]
        for term in range(PLANE, terms, 4):
            draw_source(cut, table, oversampling, term)
        add_up(cut, terms)
    return terms
