"""The default method: the filter nominates, the network judges pixels, and then whole events."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, among, in_parallel, quantile, ring
from .._measure.mesh import Window
from .._measure.pixels import Pixels, tiles, within
from .events import Events
from .learned.candidates import sharp_pixels
from .learned.features import REACH
from .learned.rounds import HALO, PixelOdds, open_tile, run_later_rounds
from .lines import along_lines
from .lookalikes import with_better_fills
from .model import FrameModel
from .options import LONE_RIM
from .results import DoubtfulEvents, HitPixels, PlaneResult
from .verdict import Verdicts, judge_events

MOST_ITERATIONS = 10
# The filter is noisier than the network's fill, so it nominates this many sigma sooner.
FILTER_SLACK = 0.3
# The filter is this much wider than the stars, so that it shows the network the hits on their
# cores.
_WIDER = 1.25
# Least FWHM of the filter, which the widest tracks reach. [pixels]
_WIDEST_HIT = 3
# The filter adds at most this to the log odds.
_MOST_GAIN = 10
# A filter of this FWHM allows for no light at all, as suits a dark.
_NO_STARS_FWHM = 100
# Chosen pixels are filled in squares of this side, so that a few of them cost little.
_SQUARE = 128
# An event that stays is listed as doubtful from this chance of being a hit.
DOUBTFUL = 0.05


def find(model: FrameModel, k: float) -> PlaneResult:
    """Return the hits at the threshold ``k``."""
    judged, iterations = judge_pixels(model, k)
    events = Events.among(judged, k, model.exposure.residual.shape[1])
    return remove_events(model, k, events, judge_events(model, events), iterations)


def judge_pixels(model: FrameModel, k: float) -> tuple[PixelOdds, int]:
    """Return the pixels that might be flagged, row by row, and the iterations made."""
    options, sources, residual = model.options, model.sources, model.exposure.residual
    width = max(_WIDER * options.kernel_scale * sources.psf.recorded, _WIDEST_HIT)
    width = _NO_STARS_FWHM if sources.kind == "dark" else width

    def in_tile(window: Window) -> tuple[PixelOdds, int]:
        pixels = residual.read(window, HALO)
        judged, iterations = _judge_tile(model, k, width, pixels, window, sources.least_width)
        if sources.kind == "dark":
            judged = _with_all_excess(judged, pixels, window, k, options.rim * k)
        return judged, iterations

    parts, iterations = zip(
        *in_parallel(in_tile, tiles(residual.shape), options.workers), strict=True
    )
    return _drop_saturated(model, PixelOdds.join(parts)), max(iterations)


def _judge_tile(
    model: FrameModel, k: float, width: float, pixels: Pixels, window: Window, least: float
) -> tuple[PixelOdds, int]:
    """
    Return the pixels of a window that might be flagged, and the iterations made.

    ``pixels`` has a `HALO`, and ``width`` is the FWHM of the filter. If no light is narrower than
    the FWHM ``least``, what is sharper than that along both axes gains in its odds.
    """
    options, poisson = model.options, model.exposure.residual.poisson
    sharp = sharp_pixels(pixels, REACH, k - FILTER_SLACK, poisson)
    nominated = sharp.places[sharp.nominated(k - FILTER_SLACK, width, poisson)]
    if not len(nominated):
        return PixelOdds.none(), 1
    tile = open_tile(pixels, poisson, model.sources.summary)
    tile.look_at(nominated)
    iterations = tile.grow(options.rim * k, options.niter or MOST_ITERATIONS)
    judged = run_later_rounds(tile, window, len(nominated))
    if least:
        gain = np.zeros(pixels.value.shape, np.float32)
        sigma = np.fmax(np.fmin(*sharp.sharpness(least, poisson)[:2]), 0)
        gain.put(sharp.places, np.minimum(sigma**2 / 2, _MOST_GAIN))
        at = judged.y - window[0].start + HALO, judged.x - window[1].start + HALO
        judged = replace(judged, odds=judged.odds + gain[at], too_sharp=gain[at])
    return judged[judged.significance > options.rim * k], iterations


def _drop_saturated(model: FrameModel, judged: PixelOdds) -> PixelOdds:
    """Return the pixels row by row, without those of saturated stars."""
    index = judged.y * model.exposure.residual.shape[1] + judged.x
    order = np.argsort(index)
    return judged[order[~among(index[order], model.exposure.saturated)]]


def remove_events(
    model: FrameModel,
    k: float,
    events: Events,
    verdicts: Verdicts,
    iterations: int,
) -> PlaneResult:
    """Fill the events that are worth removing, and list those that are left in doubt."""
    removed, peaks = verdicts.worth > 0, events.peaks
    flagged = events.flagged(removed, k, trim=model.options.sigfrac is None)
    hits = HitPixels(flagged.y, flagged.x, flagged.light, flagged.error, flagged.significance)
    hits = _refilled(model, hits)
    doubtful = DoubtfulEvents(peaks.y, peaks.x, events.charge, verdicts.chance)
    risks = DoubtfulEvents(peaks.y, peaks.x, events.charge, verdicts.risk)[removed]
    left = doubtful[~removed & (verdicts.chance > DOUBTFUL)]
    return PlaneResult(model, hits, left, iterations, risks, events.judged)


def _refilled(model: FrameModel, hits: HitPixels) -> HitPixels:
    """Improve the network's fills of some pixels, sorted row by row, from the rest of the frame."""
    residual, workers = model.exposure.residual, model.options.workers
    hits = with_better_fills(residual, hits, workers)
    return along_lines(residual, hits, workers) if model.sources.kind == "spectrum" else hits


def false_alarm_rate(model: FrameModel, k: float) -> float:
    """Return the share of blank sky that is flagged: lone pixels, and their rims."""
    sigfrac = model.options.sigfrac
    return model.tail(k) * (1 + 8 * model.tail((LONE_RIM if sigfrac is None else sigfrac) * k))


def fill(model: FrameModel, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the network's light and its error at some pixels, whose own values are not used."""
    residual, summary = model.exposure.residual, model.sources.summary
    height, width = residual.shape
    by_row = np.lexsort((x, y))
    rows, columns = y[by_row], x[by_row]

    def in_square(square: int) -> PixelOdds:
        top, left = (_SQUARE * at for at in divmod(square, width))
        window = np.s_[top : min(top + _SQUARE, height), left : min(left + _SQUARE, width)]
        pixels = residual.read(window, HALO)
        index = np.ravel_multi_index(within(rows, columns, window, HALO)[1], pixels.value.shape)
        pixels.value.put(index, np.nan)
        tile = open_tile(pixels, residual.poisson, summary)
        tile.look_at(index[tile.unseen.take(index)])
        return run_later_rounds(tile, window, 0)

    squares = np.unique(y // _SQUARE * width + x // _SQUARE).tolist()
    filled = PixelOdds.join(in_parallel(in_square, squares, model.options.workers))
    order = np.argsort(index := filled.y * width + filled.x)
    filled = filled[order[np.searchsorted(index, rows * width + columns, sorter=order)]]
    hits = HitPixels(rows, columns, filled.light, filled.error, np.zeros(len(y)))
    better = _refilled(model, hits)[np.argsort(by_row)]
    return better.fill, better.error


# The offsets at which a dark's level is read, beyond the widest blob.
_DARK_AROUND = ring(9, 3)
# The distances at which a row's or a column's level is read, beyond most tracks.
_DARK_ALONG = np.arange(12, HALO + 1, 3)
# A row or a column is warm if it is this many sigma over that level.
_WARM = 1.5
# The error of that level, in sigma.
_ERROR = 0.3
# Log odds that leave no doubt of a hit.
_SURE = 20


def _with_all_excess(
    judged: PixelOdds, pixels: Pixels, window: Window, k: float, rim: float
) -> PixelOdds:
    """
    Add to the hits in a window every pixel that is ``rim`` sigma over the level around it.

    A dark holds no light, so whatever the network leaves standing in one is a hit too.
    """
    value, width = pixels.value, pixels.value.shape[1]
    top, left = (part.start - HALO for part in window)
    raised = np.zeros(value.shape, bool)
    inside = np.s_[HALO:-HALO, HALO:-HALO]
    raised[inside] = value[inside] > rim * np.sqrt(pixels.variance[inside])
    judged = judged[judged.odds > 0]
    index = np.flatnonzero(raised)

    def median(steps: Array) -> Array:
        return np.nan_to_num(quantile(value.take(index[:, None] + steps), 0.5))

    level, noise = median(_DARK_AROUND @ (width, 1)), np.sqrt(pixels.variance.take(index))
    line = np.maximum(*(median(np.append(_DARK_ALONG, -_DARK_ALONG) * step) for step in (1, width)))
    warm = line > level + _WARM * noise
    own, (y, x) = value.take(index), np.divmod(index, width)
    odds, seeds = np.full(len(own), _SURE, "f4"), own > level + k * noise
    rest = PixelOdds(y + top, x + left, own, level, _ERROR * noise, noise, odds, seeds, 0 * odds)
    # The level replaces the network's fill too, which may allow for a star under the hit.
    plain = ~warm & (rest.significance > rim)
    others = ~among((judged.y - top) * width + judged.x - left, index[plain])
    return PixelOdds.join([judged[others], rest[plain]])
