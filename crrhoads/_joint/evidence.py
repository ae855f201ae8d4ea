"""Find the hits in one exposure, given the light that the others predict for it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import ndimage, special

from .._arrays import Array, among, in_parallel
from .._detect.events import Events
from .._detect.extended import DOUBTFUL
from .._detect.learned.rounds import LAPLACE_TO_SIGMA, PixelOdds, corrected_noise
from .._detect.lookalikes import with_better_fills
from .._detect.results import DoubtfulEvents, HitPixels, PlaneResult
from .._measure.mesh import Window
from .._measure.pixels import Pixels, tiles
from .cleaned import CleanedWindow, LightMaps, read_cleaned
from .comparison import MARGIN, PASSES, compare, trained, weigh
from .difference import BLANK, find_broad_hits
from .fixed import find_hidden_hits
from .predict import MeanPrediction, predict
from .reference import Reference
from .shapes import SourceShape
from .smoothing import blur, widen

Placed = TypeVar("Placed", HitPixels, DoubtfulEvents)

# The network is shown the single frame's log odds, but trusts them too little, so this share of
# them is added.
_OWN_SHARE = 0.4
# They are first cut to these limits. The upper is the smaller, as it may take a star for a hit.
_OWN_LIMITS = (-4, 3)
# The sums of significances of an event that is barely over the threshold, and of a clear one.
_EXCESSES = (5, 10)
# The log odds that each needs to be removed. Marginal events go readily, as in a single frame.
_ODDS_TO_REMOVE = (-2, 1.5)
# On blank sky, any shortfall of the single frame's log odds below these is subtracted.
_SURE_ALONE = 0.7
# An excess recurs if the raw fluxes of the exposures differ by under this share of it.
_SAME_FLUX = 0.4
# Blurred twice, noise falls to 0.27 of a pixel's, so this is a flux of 4 sigma.
_CLEAR = 1.1


def search_together(maps: LightMaps, k: float, references: Sequence[Reference]) -> PlaneResult:
    """Return the hits of a plane, given what it shows alone and some other exposures."""
    single, shape = maps.single, SourceShape.measure(maps, references[0])
    model, residual = single.model, single.model.exposure.residual
    shared = all(reference.pattern.correlation for reference in references)
    predicted = Pixels(*np.empty((2, *residual.shape), np.float32))

    def in_tile(window: Window) -> tuple[HitPixels, DoubtfulEvents]:
        own = read_cleaned(single, window, MARGIN)
        others = predict(own, references, window, MARGIN)
        inside = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
        predicted.value[window] = others.matched[inside]
        predicted.variance[window] = others.photon_variance[inside]
        hits, doubts = _search_tile(single, k, own, others, window, shape, shared)
        top, left = (part.start - MARGIN for part in window)
        hits, doubts = _within(hits, own, MARGIN), _within(doubts, own, MARGIN)
        return _moved(hits, top, left), _moved(doubts, top, left)

    found, doubts = zip(
        *in_parallel(in_tile, tiles(residual.shape), model.options.workers), strict=True
    )
    hits = HitPixels.join(found).in_order()
    hits = hits[~among(hits.y * residual.shape[1] + hits.x, model.exposure.saturated)]
    hits = with_better_fills(residual, hits, model.options.workers, predicted)
    flagged, risks = hits.y * residual.shape[1] + hits.x, single.risks
    risks = risks[np.isnan(predicted.value[risks.y, risks.x])]
    left = DoubtfulEvents.join(doubts)
    left = left[~among(left.y * residual.shape[1] + left.x, flagged)]
    return replace(single, hits=hits, doubtful=left, risks=risks)


def _moved(some: Placed, down: int, across: int) -> Placed:
    return replace(some, y=some.y + down, x=some.x + across)


def _within(some: Placed, tile: CleanedWindow, border: int) -> Placed:
    """Return those that lie in a tile, and not in a border of it."""
    (height, width), y, x = tile.raw.shape, some.y, some.x
    return some[(np.minimum(y, x) >= border) & (y < height - border) & (x < width - border)]


def _search_tile(
    single: PlaneResult,
    k: float,
    own: CleanedWindow,
    others: MeanPrediction,
    window: Window,
    shape: SourceShape,
    shared: bool,
) -> tuple[HitPixels, DoubtfulEvents]:
    """Return the hits and the doubtful events, in the pixels of a window with a `MARGIN`."""
    options, (top, left) = single.model.options, (part.start - MARGIN for part in window)
    alone = _within(_moved(single.hits, -top, -left), own, 0)
    unsure = _within(_moved(single.doubtful, -top, -left), own, 0)
    chance = np.zeros_like(own.raw)
    chance[unsure.y, unsure.x], chance[alone.y, alone.x] = unsure.chance, 1
    events = Events.among(
        _judge_pixels(single, k, own, others, window, shared), k, own.raw.shape[1]
    )
    odds, peaks = _event_odds(events, chance, others, options.transients), events.peaks
    removed = odds > np.interp(events.excess, _EXCESSES, _ODDS_TO_REMOVE)
    sharp = events.flagged(removed, k, trim=options.sigfrac is None)
    doubts = DoubtfulEvents(peaks.y, peaks.x, events.charge, special.expit(odds))

    # The single frame decides where no other covers it. In a dark, nothing that it found is light.
    compared, edge = np.zeros(own.raw.shape, bool), MARGIN - PASSES
    compared[edge:-edge, edge:-edge] = others.coverage[edge:-edge, edge:-edge] > 0
    alone = alone if single.model.sources.kind == "dark" else alone[~compared[alone.y, alone.x]]
    found = [HitPixels(sharp.y, sharp.x, sharp.light, sharp.error, sharp.significance), alone]
    light = own.raw.copy()
    if options.transients:
        # A new source may be hit too, so it is what the fills leave that must have its shape.
        for hits in found:
            light[hits.y, hits.x] = hits.fill
    broad, transients = find_broad_hits(single.model, k, own, others, light, shape)
    hidden = find_hidden_hits(single.model, k, own, others) if shared else HitPixels.none()
    hits = HitPixels.join([broad, *found, hidden])
    hits = hits[np.unique(hits.y * light.shape[1] + hits.x, return_index=True)[1]]
    doubts = doubts[~removed & (doubts.chance > DOUBTFUL)]
    listed = np.zeros_like(compared)
    listed[doubts.y, doubts.x] = True
    transients = transients[~widen(listed, 1)[transients.y, transients.x]]
    return hits, DoubtfulEvents.join([doubts, transients, unsure[~compared[unsure.y, unsure.x]]])


def _event_odds(events: Events, chance: Array, others: MeanPrediction, transients: bool) -> Array:
    """
    Return the log odds that each event is a hit.

    A transient, like a hit, is absent from the others. So on blank sky the single frame's verdict
    counts too, as it has compared the event with real sources. ``chance`` is an image of it.
    """
    odds, peaks = events.mean(events.pixels.odds), events.peaks
    own = events.greatest(chance[events.pixels.y, events.pixels.x]).clip(DOUBTFUL, 1)
    new = (others.matched[peaks.y, peaks.x] < peaks.value / 2) & transients
    return odds + np.minimum(special.logit(own) - _SURE_ALONE, 0) * new


def _judge_pixels(
    single: PlaneResult,
    k: float,
    own: CleanedWindow,
    others: MeanPrediction,
    window: Window,
    shared: bool,
) -> PixelOdds:
    """Return the network's odds and fills, for the pixels of a tile that might be flagged."""
    if not len(seen := compare(single, k, own, others, window)):
        return PixelOdds.none()
    output = weigh(trained(), seen)
    odds = output.odds + _OWN_SHARE * seen.own_odds.clip(*_OWN_LIMITS)
    value, theirs = own.raw.take(seen.index), widen(np.nan_to_num(others.as_read), 1)
    # Where the others show blank sky, they can say nothing against a hit.
    upheld = (seen.own_odds > 0) & (theirs.take(seen.index) < BLANK * value)
    judged = PixelOdds(
        *np.divmod(seen.index, own.raw.shape[1]),
        value,
        seen.expected + output.light * seen.noise,
        LAPLACE_TO_SIGMA * np.exp(output.log_error) * seen.noise,
        corrected_noise(seen.noise, output.log_noise),
        np.where(upheld, np.maximum(odds, seen.own_odds), odds),
        seen.nominated,
        np.zeros_like(odds),
    )
    # On shared pixels the network sees an exact repeat, and equal fluxes may be two hits.
    if not shared:
        judged = judged[~_recurs(judged, seen.index, own, others)]
    return judged[judged.significance > single.model.options.rim * k]


def _recurs(judged: PixelOdds, index: Array, own: CleanedWindow, others: MeanPrediction) -> Array:
    """
    Tell which pixels are in events that the others show too, with the same flux.

    ``index`` is where each judged pixel lies in the images.
    """
    excess = np.fmax(judged.value - judged.light, 0) * (judged.odds > 0)
    removed = np.zeros_like(own.raw)
    removed.put(index, excess)
    # A sky line that was brighter in the others would cancel a hit upon it. So the fluxes must
    # also agree once the light beneath has been brought to our brightness.
    difference = own.raw - others.as_read
    images = removed, difference, difference + others.light - others.matched
    # The sign is dropped between the blurs, so that two hits side by side do not cancel.
    flux, *gaps = (blur(abs(blur(np.nan_to_num(image)))).take(index) for image in images)
    same = (flux > _CLEAR * judged.noise) & (np.maximum(*gaps) < _SAME_FLUX * flux)
    # Where two tracks only cross, most of each does not recur.
    events = ndimage.label(removed > 0, np.ones((3, 3)))[0].take(index)
    return (2 * np.bincount(events, excess * same) > np.bincount(events, excess))[events]
