"""One decision on each pixel, from how sharp it is and from whether it recurs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._arrays import Array, Batch, among, in_parallel, touching
from .._detect.audit import audited
from .._detect.events import frame_odds
from .._detect.extended import choose_hits, searched
from .._detect.learned.rounds import LAPLACE_TO_SIGMA, PixelOdds, corrected_noise
from .._detect.results import DoubtfulEvents, HitPixels, PlaneResult
from .._measure.mesh import Window
from .._measure.pixels import Pixels, tiles, within
from .cleaned import CleanedWindow, read_cleaned
from .comparison import MARGIN, compare, trained, weigh
from .predict import MeanPrediction, predict
from .reference import Reference
from .smoothing import blur, widen
from .wide_events import BLANK, find_wide_events

# A flag needs evidence in the exposure's own pixels. So this share of the single frame's log odds
# is added, within these limits. They count for less in favour, as it may have erased a sharp star.
_OWN_SHARE, _OWN_LIMITS = 0.4, (-4, 3)
# An excess recurs if the raw fluxes of the exposures differ by under this share of it.
_SAME_FLUX = 0.4
# Blurred twice, noise falls to 0.27 of a pixel's, so this is a flux of 4 sigma.
_CLEAR = 1.1


def search_together(single: PlaneResult, k: float, references: Sequence[Reference]) -> PlaneResult:
    """Return the hits of a plane, given what it shows alone and some other exposures."""
    residual, sources = single.model.exposure.residual, single.model.sources
    shape = residual.shape
    # A hot pixel recurs, but must not stand for what a star looks like.
    struck = among(
        sources.peaks[0] * shape[1] + sources.peaks[1], single.hits.y * shape[1] + single.hits.x
    )
    model = replace(single.model, sources=replace(sources, peaks=sources.peaks[:, ~struck]))
    shared = all(reference.pattern.correlation for reference in references)
    predicted = Pixels(*np.empty((2, *shape), np.float32))

    def in_tile(window: Window) -> tuple[PixelOdds, HitPixels, DoubtfulEvents]:
        own = read_cleaned(single, window, MARGIN)
        others = predict(own, references, window, MARGIN)
        predicted.value[window], predicted.variance[window] = (
            image[MARGIN:-MARGIN, MARGIN:-MARGIN]
            for image in (others.matched, others.photon_variance)
        )
        judged = _judge_together(single, k, own, others, window, shared)
        return judged, *find_wide_events(model, k, own, others, window, judged)

    judged, hits, doubts = zip(
        *in_parallel(in_tile, tiles(shape), model.options.workers), strict=True
    )
    pixels, prior = searched(model, PixelOdds.join(judged)), frame_odds(single.judged, single.model)
    result = choose_hits(model, k, pixels, single.iterations, prior, predicted)
    result = audited(result, residual.frame.data - residual.scale * np.nan_to_num(predicted.value))
    extra, flagged = HitPixels.join(hits), result.hits.y * shape[1] + result.hits.x
    index = extra.y * shape[1] + extra.x
    extra = extra[~among(index, model.exposure.saturated) & ~among(index, flagged)]
    all_hits, new, stride = (
        HitPixels.join([result.hits, extra]).in_order(),
        DoubtfulEvents.join(doubts),
        shape[1] + 2,
    )

    def apart(events: DoubtfulEvents, others: Batch) -> DoubtfulEvents:
        y, x = (vars(others)[name] for name in "yx")
        return events[~touching(events.y * stride + events.x, np.sort(y * stride + x), stride)]

    doubtful = DoubtfulEvents.join([result.doubtful, apart(new, result.doubtful)])
    return replace(result, hits=all_hits, doubtful=apart(doubtful, all_hits))


def _judge_together(
    single: PlaneResult,
    k: float,
    own: CleanedWindow,
    others: MeanPrediction,
    window: Window,
    shared: bool,
) -> PixelOdds:
    """Return the odds and fills in a window: the single frame's, where no other covers it."""
    rows, (y, x) = within(single.judged.y, single.judged.x, window, 0)
    alone = single.judged[rows[others.coverage[y + MARGIN, x + MARGIN] == 0]]
    if not len(seen := compare(single, k, own, others, window)):
        return alone
    output, (y, x) = weigh(trained(), seen), np.divmod(seen.index, own.raw.shape[1])
    judged = PixelOdds(
        y + window[0].start - MARGIN,
        x + window[1].start - MARGIN,
        own.raw.take(seen.index),
        seen.expected + output.light * seen.noise,
        LAPLACE_TO_SIGMA * np.exp(output.log_error) * seen.noise,
        corrected_noise(seen.noise, output.log_noise),
        output.odds,
        seen.nominated,
    )
    odds = judged.odds + _OWN_SHARE * seen.own_odds.clip(*_OWN_LIMITS)
    theirs = widen(np.nan_to_num(others.as_read), 1).take(seen.index)
    # Where the others show blank sky, they can say nothing against a hit.
    upheld = (seen.own_odds > 0) & (theirs < BLANK * judged.value)
    odds = np.where(upheld, np.maximum(odds, seen.own_odds), odds)
    # On shared pixels the network sees an exact repeat, and equal fluxes may be two hits.
    if not shared:
        odds = np.where(_recurs(judged, seen.index, own, others), -np.inf, odds)
    judged = replace(judged, odds=odds)
    judged = judged[within(judged.y, judged.x, window, 0)[0]]
    return PixelOdds.join([alone, judged[judged.significance > single.model.options.rim * k]])


def _recurs(judged: PixelOdds, index: Array, own: CleanedWindow, others: MeanPrediction) -> Array:
    """
    Tell which pixels are in events that the others took for hits too, and show with the same flux.

    ``index`` is where each judged pixel lies in the images.
    """
    excess, removed = (
        np.fmax(judged.value - judged.light, 0) * (judged.odds > 0),
        np.zeros_like(own.raw),
    )
    removed.put(index, excess)
    images = removed, own.raw - others.as_read, others.as_read - others.light
    # The sign is dropped between the blurs, so that two hits side by side do not cancel.
    flux, gap, theirs = (blur(abs(blur(np.nan_to_num(image)))).take(index) for image in images)
    same = (flux > _CLEAR * judged.noise) & (gap < _SAME_FLUX * flux) & (theirs > flux / 4)
    # Where two tracks only cross, most of each does not recur.
    events = ndimage.label(removed > 0, np.ones((3, 3)))[0].take(index)
    return (2 * np.bincount(events, excess * same) > np.bincount(events, excess))[events]
