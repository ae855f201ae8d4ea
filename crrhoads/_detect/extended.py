"""The paper's filter nominates, the network judges, and thresholds turn its odds into events."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, among, in_parallel
from .._measure.mesh import Window
from .._measure.pixels import Pixels, tiles
from .darks import with_all_excess
from .events import decide
from .hits import Found, Hits
from .learned.features import REACH
from .learned.judging import HALO, Judged, conclude, open_tile
from .learned.nomination import sharp_pixels
from .lookalikes import with_better_fills
from .options import LONE_RIM
from .search import Search

MOST_ITERATIONS = 10
# The filter is noisier than the network's fill, so it nominates this many sigma sooner.
FILTER_SLACK = 0.3
# The filter is this much wider than the stars, so that it shows the network the hits on their
# cores. It is never narrower than the second figure, in pixels, which the widest tracks reach.
_WIDER, _WIDEST_HIT = 1.25, 3
# The filter adds at most this to the log odds.
_MOST_GAIN = 10
# A filter of this FWHM allows for no light at all, as suits a dark.
NO_STARS_FWHM = 100
# Chosen pixels are filled in squares of this side, so that a few of them cost little.
_SQUARE = 128


def find(search: Search, k: float) -> Found:
    """Return the hits at the threshold ``k``."""
    return choose_hits(search, k, *judge(search, k))


def judge(search: Search, k: float) -> tuple[Judged, int]:
    """Return the pixels that might be flagged, and the iterations made."""
    options, model, residual = search.options, search.model, search.exposure.residual
    width = max(_WIDER * options.kernel_scale * model.psf.recorded, _WIDEST_HIT)
    width = NO_STARS_FWHM if model.kind == "dark" else width

    def in_tile(window: Window) -> tuple[Judged, int]:
        pixels = residual.read(window, HALO)
        judged, iterations = judge_tile(search, k, width, pixels, window, model.least_width)
        if model.kind == "dark":
            judged = with_all_excess(judged, pixels, window, k, options.rim * k)
        return judged, iterations

    parts, iterations = zip(
        *in_parallel(in_tile, tiles(residual.shape), options.workers), strict=True
    )
    return Judged.join(parts), max(iterations)


def judge_tile(
    search: Search, k: float, width: float, pixels: Pixels, window: Window, least: float = 0
) -> tuple[Judged, int]:
    """
    Return the pixels of a window that might be flagged, and the iterations made.

    ``pixels`` has a `HALO`, and ``width`` is the FWHM of the filter. If no light is narrower than
    the FWHM ``least``, what is sharper than that along both axes gains in its odds.
    """
    options, poisson = search.options, search.exposure.residual.poisson
    sharp = sharp_pixels(pixels, REACH, k - FILTER_SLACK, poisson)
    nominated = sharp.places[sharp.nominated(k - FILTER_SLACK, width, poisson)]
    if not len(nominated):
        return Judged.none(), 1
    tile = open_tile(pixels, poisson, search.model.summary)
    tile.look_at(nominated)
    iterations = tile.grow(options.rim * k, options.niter or MOST_ITERATIONS)
    judged = conclude(tile, window, len(nominated))
    if least:
        gain = np.zeros(pixels.value.shape, np.float32)
        sigma = np.fmax(np.fmin(*sharp.sharpness(least, poisson)[:2]), 0)
        gain.put(sharp.places, np.minimum(sigma**2 / 2, _MOST_GAIN))
        at = judged.y - window[0].start + HALO, judged.x - window[1].start + HALO
        judged = replace(judged, odds=judged.odds + gain[at])
    return judged[judged.significance > options.rim * k], iterations


def choose_hits(
    search: Search, k: float, judged: Judged, iterations: int, guide: Pixels | None = None
) -> Found:
    """Return the result for some judged pixels. Joint cleaning gives a ``guide`` to the fills."""
    index = judged.y * search.exposure.residual.shape[1] + judged.x
    order = np.argsort(index)
    # Saturated stars are spared.
    judged = judged[order[~among(index[order], search.exposure.saturated)]]
    hits, doubtful = decide(judged, k, search, jointly=guide is not None)
    hits = with_better_fills(search.exposure.residual, hits, search.options.workers, guide)
    return Found(search, hits, doubtful, iterations, judged=judged)


def false_alarm_rate(search: Search, k: float) -> float:
    """Return the share of blank sky that is flagged: lone pixels, and their rims."""
    sigfrac = search.options.sigfrac
    return search.tail(k) * (1 + 8 * search.tail((LONE_RIM if sigfrac is None else sigfrac) * k))


def fill(search: Search, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the network's light and its error at some pixels, whose own values are not used."""
    residual, summary = search.exposure.residual, search.model.summary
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
    better = with_better_fills(
        residual, Hits(y, x, filled.light, filled.error, np.zeros(len(y))), search.options.workers
    )
    return better.fill, better.error
