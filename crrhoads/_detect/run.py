"""From a frame to its hits, by either method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from .._groups import connect, greatest_of_each
from .._locks import one_blas_thread
from .._measure.frame import Camera, Frame
from .._measure.mosaic import is_mosaic
from .._measure.psf import NARROWEST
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


@one_blas_thread()
def prepare_planes(frame: Frame, camera: Camera, options: Options) -> list[Search]:
    """Measure a frame. Each colour of a mosaic is an image of its own, with wider pixels."""
    whole = options.method == "paper" or options.kind == "dark" or min(frame.data.shape) < 2
    with np.errstate(all="ignore"):
        if whole or not (camera.mosaic or is_mosaic(frame)):
            return [prepare(frame, replace(camera, mosaic=False), options)]
    given = options.psf.sharpest(frame.data.shape).fwhm if options.psf else options.psffwhm
    options = replace(options, psf=None, psffwhm=given and max(given / 2, NARROWEST))
    camera = replace(camera, mosaic=True)
    return [prepare(frame.part(window), camera, options) for window in planes(4)]


def search_planes(frame: Frame, searches: Sequence[Search], *, audit: bool = False) -> Outcome:
    """Search a frame that has been measured, and perhaps ``audit`` the result."""
    k = threshold(searches)
    return gather(frame, [search_plane(search, k, audit=audit) for search in searches], k)


@one_blas_thread()
def search_plane(search: Search, k: float, *, audit: bool) -> Found:
    """Search one plane at the threshold ``k``."""
    if not search.possible or search.options.niter == 0:
        return Found(search, Hits.none(), Doubts.none(), 0)
    with np.errstate(all="ignore"):
        found = METHODS[search.options.method].find(search, k)
        return audited(found) if audit else found


def _false_alarms(searches: Sequence[Search], k: float) -> float:
    """Return how many pixels noise alone would get flagged."""
    rate = METHODS[searches[0].options.method].false_alarm_rate
    return float(sum(one.exposure.usable * rate(one, k) for one in searches if one.possible))


def threshold(searches: Sequence[Search]) -> float:
    """Return ``sigclip``, or the threshold that gives ``false_alarms``."""
    options, (low, high) = searches[0].options, _THRESHOLDS
    if (wanted := options.false_alarms) is None:
        return options.sigclip
    if _false_alarms(searches, low) <= wanted:
        return low
    if _false_alarms(searches, high) >= wanted:
        return high
    return optimize.brentq(lambda k: _false_alarms(searches, k) - wanted, low, high, xtol=1e-6)


def gather(frame: Frame, results: Sequence[Found], k: float) -> Outcome:
    """Put the results for a frame's planes together, in the frame's own pixels and units."""
    step, searches = 1 if len(results) == 1 else 2, tuple(found.search for found in results)
    hits, doubts = [], []
    cautions: list[Caution] = []
    for found, (rows, columns) in zip(results, planes(len(results)), strict=True):
        residual, own, doubtful = found.search.exposure.residual, found.hits, found.doubtful
        fill = residual.background(own.y, own.x) + own.fill.astype(float) * residual.scale
        y, x = own.y * step + rows.start, own.x * step + columns.start
        hits.append(Hits(y, x, fill, own.error.astype(float) * residual.scale, own.significance))
        y, x = doubtful.y * step + rows.start, doubtful.x * step + columns.start
        doubts.append(Doubts(y, x, doubtful.charge.astype(float) * residual.scale, doubtful.chance))
        cautions += (one.moved(step, rows.start, columns.start) for one in found.cautions)
    joined = hits[0] if step == 1 else Hits.join(hits).distinct(frame.data.shape[1])
    if frame.protected is not None:
        spared = frame.protected[joined.y, joined.x]
        doubts.append(_as_doubts(frame, joined[spared]))
        joined = joined[~spared]
    return Outcome(
        **vars(joined),
        values=frame.data[joined.y, joined.x].astype(float),
        doubtful=Doubts.join(doubts),
        frame=frame,
        searches=searches,
        sigclip=k,
        iterations=max(found.rounds for found in results),
        expected_false_alarms=_false_alarms(searches, k) if searches[0].options.niter != 0 else 0.0,
        cautions=tuple({caution.text: caution for caution in cautions}.values()),
    )


def _as_doubts(frame: Frame, hits: Hits) -> Doubts:
    """Return a row for each event among some hits that have to stay in the frame."""
    stride = frame.data.shape[1] + 2
    labels, charge = (
        connect(hits.y * stride + hits.x, stride),
        frame.data[hits.y, hits.x] - hits.fill,
    )
    peaks = hits[greatest_of_each(labels, charge)]
    return Doubts(peaks.y, peaks.x, np.bincount(labels, charge), np.ones(len(peaks)))
