"""From a frame to its hits, by either method."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from .._measure.frame import Camera, Frame
from .._measure.mosaic import is_mosaic
from . import extended, paper
from .audit import audited
from .hits import Caution, Doubts, Found, Hits
from .options import Options
from .outcome import Outcome, planes
from .search import Search, prepare

METHODS = {"extended": extended, "paper": paper}
# The thresholds between which ``false_alarms`` is sought.
_THRESHOLDS = (2.0, 30.0)


def run(frame: Frame, camera: Camera, options: Options) -> Outcome:
    """Find the hits in a frame."""
    searches = prepare_planes(frame, camera, options)
    return search_planes(frame, searches, audit=options.method != "paper")


def prepare_planes(frame: Frame, camera: Camera, options: Options) -> list[Search]:
    """Measure a frame. Each colour of a mosaic is an image of its own, with wider pixels."""
    whole = options.method == "paper" or options.kind == "dark" or min(frame.data.shape) < 2
    with np.errstate(all="ignore"):
        if whole or not (camera.mosaic or is_mosaic(frame)):
            return [prepare(frame, camera, options)]
    given = options.psf.grid(frame.data.shape).sharpest.fwhm if options.psf else options.psffwhm
    options = replace(options, psf=None, psffwhm=given and max(given / 2, 0.5))
    return [prepare(frame.part(window), camera, options) for window in planes(4)]


def search_planes(frame: Frame, searches: Sequence[Search], *, audit: bool = False) -> Outcome:
    """Search a frame that has been measured, and perhaps ``audit`` the result."""
    options = searches[0].options
    method, step = METHODS[options.method], 1 if len(searches) == 1 else 2

    def expected(k: float) -> float:
        possible = (search for search in searches if search.possible)
        return float(sum(s.exposure.usable * method.false_alarm_rate(s, k) for s in possible))

    k = options.sigclip if options.false_alarms is None else _solve(expected, options.false_alarms)
    hits, doubts, results = [], [], []
    cautions: list[Caution] = []
    for search, (rows, columns) in zip(searches, planes(len(searches)), strict=True):
        with np.errstate(all="ignore"):
            found = method.find(search, k) if search.possible and options.niter != 0 else None
            found = audited(found) if found and audit else found
        found = found or Found(search, Hits.none(), Doubts.none(), 0)
        residual, own, doubtful = search.exposure.residual, found.hits, found.doubtful
        fill = residual.background(own.y, own.x) + own.fill.astype(float) * residual.scale
        y, x = own.y * step + rows.start, own.x * step + columns.start
        hits.append(Hits(y, x, fill, own.error.astype(float) * residual.scale, own.significance))
        y, x = doubtful.y * step + rows.start, doubtful.x * step + columns.start
        doubts.append(Doubts(y, x, doubtful.charge.astype(float) * residual.scale, doubtful.chance))
        results.append(found)
        cautions += (one.moved(step, rows.start, columns.start) for one in found.cautions)
    joined = hits[0] if step == 1 else Hits.join(hits).distinct(frame.data.shape[1])
    return Outcome(
        **vars(joined),
        values=frame.data[joined.y, joined.x].astype(float),
        doubtful=Doubts.join(doubts),
        frame=frame,
        searches=tuple(found.search for found in results),
        sigclip=k,
        iterations=max(found.rounds for found in results),
        expected_false_alarms=expected(k) if options.niter != 0 else 0.0,
        cautions=tuple({caution.text: caution for caution in cautions}.values()),
    )


def _solve(expected: Callable[[float], float], wanted: float) -> float:
    low, high = _THRESHOLDS
    if expected(low) <= wanted:
        return low
    if expected(high) >= wanted:
        return high
    return float(optimize.brentq(lambda k: expected(k) - wanted, low, high, xtol=1e-6))
