"""The mean of the light in a cutout: a plane, and as many sources as pay for themselves."""

import numpy as np

from .._arrays import Array
from .._compile import f32, helper, intp
from .._measure.fitting import TERMS, Cutout, cost, quick_log, scatter, select
from .._measure.pixels import variance_of
from .._measure.sources import LOG_WIDTH, PLANE, add_up, draw_plane, draw_source, improve
from .cutouts import dilate
from .envelope import is_surely_light, propose
from .settings import FLAT_ERROR, Settings

# Under this share of the threshold, a pixel is no evidence of a hit.
UNREMARKABLE = 0.67
# A cutout holds at most seven sources, so this leaves room for a few failures.
_MOST_TRIES = 10
# A blend or a galaxy follows a fit only to this share of its light, and costs this many nats.
_LOOSE, _LOOSE_COST = 0.25, 6.0
# A fit takes this many steps at that tolerance, and then at most as many as it narrows.
_STEPS = 3
# A step of this share of a source's peak or width has converged.
_CONVERGED = 0.1
# A source that is wider than a star costs at most this many nats more; galaxies are common.
_EXTENDED_COST = 3.0
# A source that is this many nats likelier than a hit has under a 5% chance of being one.
_BEYOND_DOUBT = 3.0


@helper
def excess(cut: Cutout, at: int, settings: Settings) -> float:
    """Return how far a pixel lies over the fit, in sigma, allowing for a rough misfit."""
    misfit = settings.roughness * (cut.model[at] - cut.plane[at])
    variance = variance_of(
        cut.variance[at] + misfit * misfit, cut.model[at], settings.poisson, f32(FLAT_ERROR)
    )
    # A candidate with no value is one that must be filled.
    present = max(cut.usable[at], cut.candidate[at])
    return present * (cut.value[at] - cut.model[at]) / np.sqrt(variance)


@helper
def _is_settled(cut: Cutout, settings: Settings) -> bool:
    """Tell whether the fit leaves nothing in the zone that could be a hit."""
    high = f32(0)
    for i in range(cut.count):
        high += cut.zone[i] * f32(excess(cut, i, settings) > f32(UNREMARKABLE) * settings.k)
    return high == 0


@helper
def _gain_on_rims(cut: Cutout, term: int) -> float:
    """Return what a source that a hit outshines has gained on the rims of hits."""
    shape, peak, over = cut.jacobian[term], f32(cut.parameters[term]), f32(0)
    for i in range(cut.count):
        cut.near[i] = max(cut.value[i] - cut.model[i], f32(0)) * cut.usable[i]
        over += f32((cut.near[i] > peak) & (shape[i] > 0.05))
    if over == 0:
        return f32(0)
    dilate(cut, cut.near, cut.near)
    gain = f32(0)
    for i in range(cut.count):
        # A rim holds under a quarter of its neighbour's charge.
        rim = cut.near[i] > f32(4) * max(cut.value[i] - cut.plane[i], f32(2))
        saved = cut.before[i] - cut.after[i]
        gain += cut.suspect[i] * saved * f32(rim & (saved > 0.5))
    return gain


@helper
def _source_cost(cut: Cutout, settings: Settings, term: int, place: int) -> float:
    """Return minus the log of a source's prior and of its Occam factor: equation 6."""
    peak, width = cut.parameters[term], cut.parameters[term + LOG_WIDTH]
    noise = np.sqrt(cut.variance[place] + peak * (settings.poisson + settings.tolerance**2 * peak))
    unlike = 0.5 * (width / settings.spread) ** 2
    unlike = min(unlike, _EXTENDED_COST) if width > 0 else unlike
    return settings.source_cost + cut.rarity[place] + 3 * quick_log(f32(1 + peak / noise)) + unlike


@helper
def _explains(cut: Cutout, settings: Settings, place: int) -> bool:
    """Tell whether a pixel was a suspect, and nothing around it is now over the threshold."""
    y, x, left = cut.y[place], cut.x[place], f32(0)
    for i in range(cut.count):
        noise = np.sqrt(scatter(cut, i, settings.poisson, settings.tolerance))
        high = cut.usable[i] * (cut.value[i] - cut.model[i]) > settings.k * noise
        left += f32(high & (abs(cut.y[i] - y) < 3) & (abs(cut.x[i] - x) < 3))
    return left == 0 and cut.suspect[place] > 0


@helper
def _copy(source: Array, target: Array, count: int) -> None:
    for n in range(count):
        target[n] = source[n]


@helper
def _restore(cut: Cutout, table: Array, settings: Settings, kept: Array, terms: int) -> None:
    _copy(kept, cut.parameters, terms)
    for term in range(PLANE, terms, 4):
        draw_source(cut, table, settings.oversampling, term)
    add_up(cut, terms)


@helper
def _fit_source(cut: Cutout, table: Array, settings: Settings, term: int) -> tuple[float, float]:
    """Fit a source. Return its cost at the loose tolerance, whose fit is kept, and the usual."""
    poisson, terms, guess = settings.poisson, term + 4, f32(cut.parameters[term])
    draw_source(cut, table, settings.oversampling, term)
    add_up(cut, terms)
    loose = f32(np.inf)
    for step in range(2 * _STEPS):
        # The tolerance starts wide, so that a poor guess does not make outliers of the star.
        tolerance = max(f32(_LOOSE * 0.4 ** max(step + 1 - _STEPS, 0)), settings.tolerance)
        floor = (f32(_LOOSE / 5 * 0.3**step) * guess) ** 2
        first = term if step < _STEPS - 1 else PLANE
        moved = improve(
            cut,
            table,
            settings.oversampling,
            first,
            terms,
            poisson,
            tolerance,
            floor,
            settings.spread,
        )
        if step == _STEPS - 1:
            loose = cost(cut, poisson, f32(_LOOSE)) + f32(_LOOSE_COST)
            _copy(cut.parameters, cut.loose, terms)
        if step >= _STEPS - 1 and moved < _CONVERGED and (step > _STEPS or tolerance * guess < 3):
            break
    return loose, cost(cut, poisson, settings.tolerance)


@helper
def _note_doubt(cut: Cutout, term: int, place: int, gain: float) -> None:
    charge = f32(0)
    for i in range(cut.area):
        charge += cut.jacobian[term, i] * f32(cut.parameters[term])
    doubt = cut.doubts[cut.doubted]
    doubt[0], doubt[1], doubt[2] = place, charge, 1 / (1 + np.exp(gain))
    cut.doubted += 1


@helper
def _fit_plane(cut: Cutout, table: Array, settings: Settings) -> None:
    count, terms = 0, intp(PLANE)
    for i in range(0, cut.area, 5):
        cut.scratch[count] = cut.value[i]
        count += cut.usable[i] > cut.suspect[i]
    cut.parameters[0] = select(cut.scratch, count, 2 * count // 5) if count > 3 else 0
    cut.parameters[1] = cut.parameters[2] = 0
    draw_plane(cut)
    add_up(cut, terms)
    for _ in range(2):
        poisson, tolerance, spread = settings.poisson, settings.tolerance, settings.spread
        improve(cut, table, settings.oversampling, terms, terms, poisson, tolerance, f32(0), spread)


@helper
def fit_light(cut: Cutout, table: Array, settings: Settings) -> int:
    """Set the cutout's model. Return the number of its parameters, or 0 if it leaves no hit."""
    _fit_plane(cut, table, settings)
    terms, cut.tolerance, cut.doubted = intp(PLANE), settings.tolerance, 0
    for i in range(cut.count):
        cut.tried[i] = 0
    for _ in range(0 if settings.dark else _MOST_TRIES):
        if _is_settled(cut, settings):
            return 0
        if terms + 4 > TERMS:
            # More light may be wanting than there is room for, so the fit is only a loose one.
            cut.tolerance = f32(_LOOSE)
            break
        place = propose(cut, table, settings, terms)
        if place < 0:
            break
        peak = f32(cut.parameters[terms])
        sure = terms == PLANE and is_surely_light(cut, settings, place, peak)
        flaggable = (
            cut.zone[place] * cut.candidate[place] * excess(cut, place, settings) > settings.k
        )
        before = cost(cut, settings.poisson, cut.tolerance)
        before += _LOOSE_COST * (cut.tolerance > settings.tolerance)
        for i in range(cut.count):
            cut.before[i] = cut.after[i]
        _copy(cut.parameters, cut.saved, terms)
        cut.speckle = settings.speckle * peak if terms == PLANE else cut.speckle
        loose, total = _fit_source(cut, table, settings, terms)
        tolerance = settings.tolerance
        if loose < total or (sure and before - total < _source_cost(cut, settings, terms, place)):
            total, tolerance = loose, f32(_LOOSE)
            _restore(cut, table, settings, cut.loose, terms + 4)
            cost(cut, settings.poisson, tolerance)
        gain = before - total - _source_cost(cut, settings, terms, place)
        if total < before and _explains(cut, settings, place):
            gain += settings.event_cost
            if 0 < gain < _BEYOND_DOUBT and flaggable and not sure:
                _note_doubt(cut, terms, place, gain)
        elif gain > 0:
            gain -= _gain_on_rims(cut, terms)
        if gain > 0 or sure:
            terms, cut.tolerance = terms + 4, tolerance
            continue
        y, x = cut.y[place], cut.x[place]
        for i in range(cut.count):
            cut.tried[i] = max(cut.tried[i], f32((abs(cut.y[i] - y) < 2) & (abs(cut.x[i] - x) < 2)))
        _restore(cut, table, settings, cut.saved, terms)
    return terms
