"""The default method: every tile is cleaned, and the result is audited."""

from dataclasses import replace

from .._arrays import in_parallel
from .._measure.pixels import tiles
from .audit import audited
from .hits import Doubts, Found, Hits
from .search import Search
from .settings import LONE_RIM, new_settings
from .tiles import clean_tile


def find(search: Search, k: float) -> Found:
    """Return the hits at the threshold ``k``."""
    return audited(_sweep(search, k), lambda model: _sweep(replace(search, model=model), k))


def _sweep(search: Search, k: float) -> Found:
    shape, grid = search.exposure.residual.shape, search.model.psf
    settings = {psf: new_settings(search, psf, k) for row in grid.cells for psf in row}
    parts = in_parallel(
        lambda window: clean_tile(search, window, settings),
        tiles(shape, grid.counts),
        search.options.workers,
    )
    hits, doubtful, rounds = zip(*parts, strict=True)
    return Found(search, Hits.join(hits).distinct(shape[1]), Doubts.join(doubtful), max(rounds))


def false_alarm_rate(search: Search, k: float) -> float:
    """Return the share of blank sky that is flagged: a pixel over ``k``, and any rim."""
    sigfrac = search.options.sigfrac
    return search.tail(k) * (1 + 8 * search.tail((LONE_RIM if sigfrac is None else sigfrac) * k))
