"""The default method: every tile is cleaned, and again if the PSF proves wrong."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, among, in_parallel
from .._measure.pixels import tiles
from .hits import Doubts, Events, Found, Hits
from .light import UNREMARKABLE
from .search import Search
from .second_try import checked
from .settings import LONE_RIM, new_settings, settings_by_psf
from .tiles import clean_tile, fill_plane
from .tracks import diffuse_ends


def find(search: Search, k: float) -> Found:
    """Return the hits at the threshold ``k``."""
    return checked(_sweep(search, k), lambda model: _sweep(replace(search, model=model), k))


def _sweep(search: Search, k: float) -> Events:
    shape, settings = search.exposure.residual.shape, settings_by_psf(search, k)
    windows, workers = tiles(shape, search.model.psf.counts), search.options.workers
    parts = in_parallel(lambda window: clean_tile(search, window, settings), windows, workers)
    hits, doubtful, rounds = zip(*parts, strict=True)
    found = Found(search, Hits.join(hits).distinct(shape[1]), Doubts.join(doubtful), max(rounds))
    return _with_ends(Events(found), k)


def _with_ends(events: Events, k: float) -> Events:
    """Return the events with the diffuse ends of their tracks."""
    found = events.found
    residual = found.search.exposure.residual
    y, x = diffuse_ends(events, k)
    if not len(y):
        return events
    ends = fill_plane(found.search, k, y, x, found.hits)
    excess = residual.frame.sample(ends.y, ends.x) - residual.sky.level.at(ends.y, ends.x)
    excess = excess / residual.scale - ends.fill
    noise = np.sqrt(1 + residual.poisson * np.maximum(ends.fill, 0) + ends.error**2)
    ends = replace(ends, significance=(excess / noise).astype(np.float32))[excess > 0]
    # The old fills took the rest of the track for light.
    others = found.hits[~among(events.index, ends.y * events.stride + ends.x)]
    hits = Hits.join([others, ends]).distinct(residual.shape[1])
    return Events(replace(found, hits=hits))


def fill(search: Search, k: float, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the model's light and its error at some pixels, whose own values are not used."""
    filled, width = fill_plane(search, k, y, x), search.exposure.residual.shape[1]
    order = np.searchsorted(filled.y * width + filled.x, y * width + x)
    return filled.fill[order], filled.error[order]


def false_alarm_rate(search: Search, k: float) -> float:
    """Return the share of blank sky that is flagged: method.rst, equation 10."""
    sigfrac, k = search.options.sigfrac, k * _stiffening(search)
    lone = search.tail(k) * (1 + 8 * search.tail((LONE_RIM if sigfrac is None else sigfrac) * k))
    # Two neighbours pass together if their squares sum to this, both being high.
    return lone + float(np.exp(-(1 + UNREMARKABLE**2) * k * k / 2)) / 2


def _stiffening(search: Search) -> float:
    """Return a pixel's stated error over its true one on blank sky, which has no faint stars."""
    settings = new_settings(search, search.model.psf.sharpest, 1.0)
    y, x = np.mgrid[-3:4, -3:4].reshape(2, -1)
    squares = (y - y[:, None]) ** 2 + (x - x[:, None]) ** 2
    covariance = settings.faint * 0.5 ** (settings.texture * squares) + np.eye(len(y))
    weights = np.linalg.solve(covariance, (y == 0) & (x == 0))
    return float(np.sqrt(weights[len(y) // 2] / (weights @ weights)))
