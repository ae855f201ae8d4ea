"""One verdict on each pixel, from how sharp it is and from whether it recurs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._arrays import Array, Batch, among, in_parallel
from .._detect.audit import audited
from .._detect.extended import NO_STARS_FWHM, choose_hits, judge_tile
from .._detect.hits import Doubts, Found, Hits
from .._detect.learned.judging import HALO, Judged
from .._detect.learned.nomination import sharp_pixels
from .._detect.learned.rounds import DISMISSED
from .._detect.models import MARGIN
from .._detect.search import Search
from .._groups import touching
from .._measure.mesh import Window
from .._measure.pixels import Pixels, tiles
from .filters import blur, widen
from .novelties import novelties
from .predict import predict
from .reference import Prediction, Reference
from .view import Cleaned, read_cleaned, within

# The most that the other exposures add to the log odds of a hit: one source in 20 may be new.
_NEW = 3.0
# An excess recurs where they favour light by these log odds, and is then never flagged.
_RECURS = 1.0
# On a source, the odds from the difference may exceed those from our own pixels by this much.
_SUSPICION = 2
# That limit is lifted where our pixels are sharper than a star by this many sigma.
_SHARP = 3
# Stars of under this FWHM, in pixels, are undersampled.
_NYQUIST = 1.8
# Blurred twice, noise falls to 0.27 of a pixel's, so this is a flux of 4 sigma.
_CLEAR = 1.1
# Such an excess also recurs if the fluxes of the raw pixels differ by under this share of it.
_SAME_FLUX = 0.4


def search_together(first: Found, k: float, references: Sequence[Reference]) -> Found:
    """Return the hits of a plane, given what it shows alone and some other exposures."""
    search = first.search
    shape = search.exposure.residual.shape
    guide = Pixels(*np.empty((2, *shape), np.float32))

    def in_tile(window: Window) -> tuple[Judged, Hits, Doubts]:
        own = read_cleaned(first, window, HALO)
        prediction = predict(own, references, window, HALO)
        guide.value[window], guide.variance[window] = (
            image[HALO:-HALO, HALO:-HALO] for image in (prediction.light, prediction.noise)
        )
        alone = first.judged[within(first.judged, window, 0)[0]]
        judged = _combined(search, k, own, prediction, window, alone)
        return judged, *novelties(search, k, own, prediction, window, judged)

    judged, hits, doubts = zip(
        *in_parallel(in_tile, tiles(shape), search.options.workers), strict=True
    )
    found = audited(choose_hits(search, k, Judged.join(judged), first.rounds, guide))
    extra, flagged = Hits.join(hits), found.hits.y * shape[1] + found.hits.x
    index = extra.y * shape[1] + extra.x
    extra = extra[~among(index, search.exposure.saturated) & ~among(index, flagged)]
    all_hits, new, stride = (
        Hits.join([found.hits, extra]).distinct(shape[1]),
        Doubts.join(doubts),
        shape[1] + 2,
    )

    def apart(events: Doubts, others: Batch) -> Doubts:
        y, x = (vars(others)[name] for name in "yx")
        return events[~touching(events.y * stride + events.x, np.sort(y * stride + x), stride)]

    doubtful = Doubts.join([found.doubtful, apart(new, found.doubtful)])
    return replace(found, hits=all_hits, doubtful=apart(doubtful, all_hits))


def _combined(
    search: Search, k: float, own: Cleaned, prediction: Prediction, window: Window, alone: Judged
) -> Judged:
    """Judge a window less its prediction, and merge that with the verdicts on the window alone."""
    poisson, expected = search.exposure.residual.poisson, prediction.light
    variance = own.sky_variance + np.float32(poisson) * np.fmax(expected, 0)
    # On blank sky the prediction has no noise. On a source, the others' noise may hide its core.
    blank = widen(np.nan_to_num(expected), 1) < 1
    error = np.where(blank | prediction.shared, prediction.filtered, prediction.variance)
    difference = Pixels(own.raw - expected, np.nan_to_num(variance + error, posinf=1))
    compared = judge_tile(search, k, NO_STARS_FWHM, difference, window)[0]

    def flat(judged: Judged) -> Array:
        y, x = judged.y - window[0].start + HALO, judged.x - window[1].start + HALO
        return y * own.raw.shape[1] + x

    # On a source, the difference may hold nothing but the source's own changes. So a flag there
    # needs our own pixels to be sharper than a star, or to have raised the network's suspicion.
    at, most = flat(compared), np.where(blank, np.inf, DISMISSED).astype(np.float32)
    sharp = sharp_pixels(Pixels(own.raw, own.sky_variance), HALO, k, poisson)
    width = MARGIN * search.model.psf.recorded
    # The cores of undersampled stars are as sharp as hits, so there neither counts for anything.
    sampled = search.model.psf.fwhm > _NYQUIST
    most.put(flat(alone), np.maximum(most.take(flat(alone)), alone.odds + sampled * _SUSPICION))
    most.put(
        sharp.places[sampled & (np.fmax.reduce(sharp.sharpness(width, poisson)) > _SHARP)], np.inf
    )
    compared = replace(
        compared,
        value=own.raw.take(at),
        light=compared.light + expected.take(at),
        error=np.sqrt(compared.error**2 + abs(error.take(at))),
        odds=np.minimum(compared.odds, widen(most, 1).take(at)),
    )
    new = difference.value - prediction.removed
    alone, compared = (
        _with_repetition(judged, flat(judged), prediction, variance, new)
        for judged in (alone, compared)
    )

    # Where the difference showed nothing, the prediction is still a second estimate of the light.
    predicted = replace(
        alone,
        light=expected.take(flat(alone)),
        error=np.sqrt(prediction.variance.take(flat(alone))),
        odds=np.full_like(alone.odds, -np.inf),
    )
    _, first, second = np.intersect1d(flat(alone), at, return_indices=True)
    only, rest = (
        np.delete(np.arange(len(alone)), first),
        np.delete(np.arange(len(compared)), second),
    )
    both = _merged(alone[first], compared[second])
    merged = Judged.join([both, _merged(alone[only], predicted[only]), compared[rest]])
    return merged[merged.significance > search.options.rim * k]


def _with_repetition(
    judged: Judged, at: Array, prediction: Prediction, variance: Array, new: Array
) -> Judged:
    """
    Note the log odds that the other exposures give: joint.rst, equation 3.

    ``new`` is our raw pixels less theirs, and ``variance`` is that of ours.
    """
    expected, excess = prediction.light.take(at), judged.value - judged.light
    as_read, as_filled = (judged.value - expected) ** 2, (judged.light - expected) ** 2
    odds = (as_read - as_filled) / (2 * (variance.take(at) + prediction.variance.take(at)))
    odds = np.nan_to_num(odds).clip(-_NEW, _NEW)
    if not prediction.shared:
        # Neighbours share their verdict, by their excess, since interpolation moves light about.
        weight, total = np.zeros((2, *variance.shape), np.float32)
        weight.put(at, excess)
        total.put(at, excess * odds)
        odds = blur(total).take(at) / blur(weight).take(at)
        # A sharp star changes its shape with its place in a pixel, but not its flux.
        gap, flux = (blur(blur(np.nan_to_num(image))).take(at) for image in (new, weight))
        clear = flux > _CLEAR * np.sqrt(variance.take(at) + prediction.noise.take(at))
        same = clear & (abs(gap) < _SAME_FLUX * flux) & np.isfinite(expected)
        # Where two tracks only cross, most of each does not recur.
        events = ndimage.label(weight > 0, np.ones((3, 3)))[0].take(at)
        odds[(2 * np.bincount(events, excess * same) > np.bincount(events, excess))[events]] = -_NEW
    recurs = odds < -_RECURS
    return replace(judged, odds=np.where(recurs, -np.inf, judged.odds), repetition=odds.clip(0))


def _merged(alone: Judged, compared: Judged) -> Judged:
    """Merge two verdicts on the same pixels. The light is their mean, weighted by its errors."""
    # A hit can hide a source whole, so our own fill is no surer than the others let it be.
    gap = np.nan_to_num(compared.light - alone.light)
    variance, surer = alone.error**2 + (gap / 2) ** 2, compared.odds > alone.odds
    share = np.nan_to_num(variance / (variance + compared.error**2))
    return replace(
        alone,
        light=alone.light + share * gap,
        error=np.fmin(np.sqrt(variance), compared.error),
        noise=np.where(
            surer & (alone.odds < 0), compared.noise, np.minimum(alone.noise, compared.noise)
        ),
        odds=np.maximum(alone.odds, compared.odds),
        repetition=np.where(surer, compared.repetition, alone.repetition),
        nominated=alone.nominated & (alone.odds > DISMISSED) | compared.nominated & surer,
    )
