"""The paper's filter nominates, the network judges, and thresholds turn its odds into events."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..._arrays import Array, among, in_parallel
from ..._groups import connect, greatest_of_each, touching
from ..._measure.mesh import Window
from ..._measure.pixels import Residual, tiles
from ..hits import Doubts, Found, Hits
from ..search import Search
from .context import Hints
from .features import REACH
from .judging import HALO, Judged, conclude, open_tile, summarise
from .nomination import sharp_pixels
from .rounds import DISMISSED

MOST_ITERATIONS = 10
# Unless sigfrac is given, a hit's neighbours are tested at this share of the threshold, and
# at the second share until a second pixel has passed that: a lone pixel has shown no spread.
RIM, LONE_RIM = 0.5, 0.8
# The filter is noisier than the network's fill, so it nominates this many sigma sooner.
FILTER_SLACK = 0.3
# The filter is this much wider than the stars, so that it shows the network the hits on their
# cores. It is never narrower than the second figure, in pixels, which the widest tracks reach.
_WIDER, _WIDEST_HIT = 1.25, 3.0
# The log odds from which a pixel belongs to an event, and from which an event is removed.
_MEMBER, _REMOVED = 0.0, 2.0
# An event of under this many sigma in all needs only even odds, as little light is at stake.
_SLIGHT = 10.0
# A pixel under this many sigma, whose light is known to this many, is left to the threshold.
_FAINT, _KNOWN = 3.5, 0.5
# The true log odds of a hit are this many times the network's, plus this: a logistic fit to 1,900
# events that were left in simulated frames.
_CALIBRATION = (1.23, 0.45)
# Events are listed as doubtful from this chance of being hits.
_DOUBTFUL = 0.05
# Chosen pixels are filled in squares of this side, so that a few of them cost little.
_SQUARE = 128


def find(search: Search, k: float) -> Found:
    """Return the hits at the threshold ``k``."""
    judged, iterations = judge(search, k)
    hits, doubtful = decide(judged, k, search)
    return Found(search, hits, doubtful, iterations)


def judge(search: Search, k: float) -> tuple[Judged, int]:
    """Return the pixels that might be flagged, row by row, and the iterations made."""
    options, model, (residual, summary) = search.options, search.model, _as_seen(search)
    rim = k * min(RIM if options.sigfrac is None else options.sigfrac, 1)
    width = max(_WIDER * options.kernel_scale * model.psf.sharpest.minor, _WIDEST_HIT)
    # A dark has no light to allow for, which a filter as wide as a tile comes to.
    width = width if model.kind != "dark" else _SQUARE

    def in_tile(window: Window) -> tuple[Judged, int]:
        pixels = residual.read(window, HALO)
        sharp = sharp_pixels(pixels, REACH, k - FILTER_SLACK, residual.poisson)
        nominated = sharp.places[sharp.nominated(k - FILTER_SLACK, width, residual.poisson)]
        if not len(nominated):
            return Judged.none(), 1
        tile = open_tile(pixels, residual.poisson, summary)
        tile.look_at(nominated)
        iterations = tile.grow(rim, options.niter or MOST_ITERATIONS)
        judged = conclude(tile, window, len(nominated))
        return judged[judged.significance > rim], iterations

    parts = in_parallel(in_tile, tiles(residual.shape), options.workers)
    judged = Judged.join([part for part, _ in parts])
    order = np.argsort(judged.y * residual.shape[1] + judged.x)
    judged, (y, x) = judged[order], search.exposure.residual.saturated
    spoilt = among(judged.y * residual.shape[1] + judged.x, y * residual.shape[1] + x)
    return judged[~spoilt], max(iterations for _, iterations in parts)


def decide(judged: Judged, k: float, search: Search) -> tuple[Hits, Doubts]:
    """Return the pixels of the events that are removed, and the events that are left in doubt."""
    stride = search.exposure.residual.shape[1] + 2
    index, sigma = judged.y * stride + judged.x, judged.significance

    def events(members: Array) -> tuple[Array, Array, Array]:
        """Return the rows of the touching ``members`` that hold a seed, their labels and odds."""
        rows = np.flatnonzero(members)
        labels = connect(index[rows], stride)
        seeded = np.bincount(labels, (judged.nominated & (sigma > k))[rows])[labels] > 0
        rows, labels = rows[seeded], np.unique(labels[seeded], return_inverse=True)[1]
        # An event goes or stays whole, by the mean of its odds, weighted by the excess.
        odds = np.bincount(labels, (sigma * judged.odds)[rows]) / np.bincount(labels, sigma[rows])
        return rows, labels, odds

    rows, labels, odds = events(judged.odds > _MEMBER)
    removed = (odds > _REMOVED) | (np.bincount(labels, sigma[rows]) < _SLIGHT)
    core = rows[removed[labels]]
    faint = (sigma < _FAINT) & (judged.error < _KNOWN * judged.noise)
    flagged = faint & touching(index, index[core], stride)
    flagged[core] = True
    if search.options.sigfrac is None:
        labels, clear = connect(index[flagged], stride), sigma[flagged] > LONE_RIM * k
        flagged[flagged] = clear | (np.bincount(labels, clear)[labels] > 1)
    hits = judged[flagged]

    rows, labels, odds = events(
        (judged.odds > DISMISSED) & ~touching(index, index[flagged], stride)
    )
    charge, chance = (
        (judged.value - judged.light)[rows],
        special.expit(np.polyval(_CALIBRATION, odds)),
    )
    peaks = judged[rows[greatest_of_each(labels, charge)]]
    doubtful = Doubts(peaks.y, peaks.x, np.bincount(labels, charge), chance)[chance > _DOUBTFUL]
    return Hits(hits.y, hits.x, hits.light, hits.error, hits.significance), doubtful


def false_alarm_rate(search: Search, k: float) -> float:
    """Return the share of blank sky that is flagged: lone pixels, and their rims."""
    sigfrac = search.options.sigfrac
    return search.tail(k) * (1 + 8 * search.tail((LONE_RIM if sigfrac is None else sigfrac) * k))


def fill(search: Search, _: float, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the network's light and its error at some pixels, whose own values are not used."""
    residual, summary = _as_seen(search)
    height, width = residual.shape
    by_row = np.argsort(y, kind="stable")
    rows, columns = y[by_row], x[by_row]

    def in_square(square: int) -> Judged:
        top, left = (_SQUARE * at for at in divmod(square, width))
        window = np.s_[top : min(top + _SQUARE, height), left : min(left + _SQUARE, width)]
        pixels = residual.read(window, HALO)
        near = slice(*np.searchsorted(rows, [top - HALO, window[0].stop + HALO]))
        j, i = rows[near] - top + HALO, columns[near] - left + HALO
        index = (j * pixels.value.shape[1] + i)[(i >= 0) & (i < pixels.value.shape[1])]
        pixels.value.put(index, np.nan)
        tile = open_tile(pixels, residual.poisson, summary)
        tile.look_at(index[tile.unseen.take(index)])
        return conclude(tile, window, 0)

    squares = np.unique(y // _SQUARE * width + x // _SQUARE).tolist()
    filled = Judged.join(in_parallel(in_square, squares, search.options.workers))
    order = np.argsort(index := filled.y * width + filled.x)
    filled = filled[order[np.searchsorted(index, y * width + x, sorter=order)]]
    return filled.light, filled.error


def _as_seen(search: Search) -> tuple[Residual, Array]:
    """Return the frame with its saturated pixels as they were read, and the network's summary."""
    exposure, options, psf = search.exposure, search.options, search.model.psf
    residual = replace(exposure.residual, saturated=np.zeros((2, 0), np.intp))
    # The network is told what the user or the header has said, and no PSF that was measured.
    hints = Hints(options.kind, exposure.gain_known)
    if psf.source in ("given", "camera") and options.kind != "dark":
        area = psf.sharpest.area if options.psf or options.psfbeta else None
        hints = replace(hints, fwhm=psf.sharpest.minor, area=area)
    return residual, summarise(residual, hints, exposure.workers)
