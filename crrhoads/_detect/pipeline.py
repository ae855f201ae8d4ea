"""From a frame to its hits, by either method."""

from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType

import numpy as np
from scipy import optimize

from .._arrays import connect, greatest_of_each
from .._locks import one_blas_thread
from .._measure.frame import Camera, Frame
from .._measure.patterns import is_mosaic
from .._measure.psf import NARROWEST
from . import extended, extracted, paper
from .additions import with_additions
from .model import FrameModel, prepare
from .options import Options
from .results import DoubtfulEvents, FrameResult, HitPixels, PlaneResult, planes

METHODS = {"extended": extended, "paper": paper}
# The thresholds between which ``false_alarms`` is sought.
_THRESHOLDS = (2.0, 30.0)


@one_blas_thread()
def run(frame: Frame, camera: Camera, options: Options) -> FrameResult:
    """Find the hits in a frame."""
    models = prepare_planes(frame, camera, options)
    return with_additions(search_planes(frame, models), options.grow)


@one_blas_thread()
def prepare_planes(frame: Frame, camera: Camera, options: Options) -> list[FrameModel]:
    """Measure a frame. Each colour of a mosaic is an image of its own, with wider pixels."""
    whole = options.method == "paper" or options.kind == "dark" or min(frame.data.shape) < 2
    with np.errstate(all="ignore"):
        if options.kind == "extracted":
            return [extracted.prepare(frame, camera, options)]
        if whole or not (camera.mosaic or is_mosaic(frame)):
            return [prepare(frame, replace(camera, mosaic=False), options)]
    given = options.psf.sharpest(frame.data.shape).fwhm if options.psf else options.psffwhm
    options = replace(options, psf=None, psffwhm=given and max(given / 2, NARROWEST))
    camera = replace(camera, mosaic=True)
    return [prepare(frame.part(window), camera, options) for window in planes(4)]


def search_planes(frame: Frame, models: Sequence[FrameModel]) -> FrameResult:
    """Search a frame that has been measured."""
    k = threshold(models)
    return gather(frame, [search_plane(model, k) for model in models], k)


@one_blas_thread()
def search_plane(model: FrameModel, k: float) -> PlaneResult:
    """Search one plane at the threshold ``k``."""
    if not model.searchable or model.options.niter == 0:
        return PlaneResult(model, HitPixels.none(), DoubtfulEvents.none(), 0)
    with np.errstate(all="ignore"):
        return _method(model).find(model, k)


def _method(model: FrameModel) -> ModuleType:
    return extracted if model.sources.kind == "extracted" else METHODS[model.options.method]


def _false_alarms(models: Sequence[FrameModel], k: float) -> float:
    """Return how many pixels noise alone would get flagged."""
    rate = _method(models[0]).false_alarm_rate
    return float(sum(one.exposure.usable * rate(one, k) for one in models if one.searchable))


def threshold(models: Sequence[FrameModel]) -> float:
    """Return ``sigclip``, or the threshold that gives ``false_alarms``."""
    options, (low, high) = models[0].options, _THRESHOLDS
    if (wanted := options.false_alarms) is None:
        return options.sigclip
    if _false_alarms(models, low) <= wanted:
        return low
    if _false_alarms(models, high) >= wanted:
        return high
    return optimize.brentq(lambda k: _false_alarms(models, k) - wanted, low, high, xtol=1e-6)


def gather(frame: Frame, results: Sequence[PlaneResult], k: float) -> FrameResult:
    """Put the results for a frame's planes together, in the frame's own pixels and units."""
    step, models = 1 if len(results) == 1 else 2, tuple(found.model for found in results)
    hits: list[HitPixels] = []
    doubts: list[DoubtfulEvents] = []
    risks: list[DoubtfulEvents] = []
    for found, (rows, columns) in zip(results, planes(len(results)), strict=True):
        residual, own = found.model.exposure.residual, found.hits
        fill = residual.background(own.y, own.x) + own.fill.astype(float) * residual.scale
        y, x = own.y * step + rows.start, own.x * step + columns.start
        hits.append(
            HitPixels(y, x, fill, own.error.astype(float) * residual.scale, own.significance)
        )
        for listed, events in (doubts, found.doubtful), (risks, found.risks):
            y, x = events.y * step + rows.start, events.x * step + columns.start
            charge = events.charge.astype(float) * residual.scale
            listed.append(DoubtfulEvents(y, x, charge, events.chance))
    joined = hits[0] if step == 1 else HitPixels.join(hits).in_order()
    if frame.protected is not None:
        spared = frame.protected[joined.y, joined.x]
        doubts.append(_as_doubts(frame, joined[spared]))
        joined = joined[~spared]
        risks = [some[~frame.protected[some.y, some.x]] for some in risks]
    return FrameResult(
        **vars(joined),
        values=frame.data[joined.y, joined.x].astype(float),
        doubtful=DoubtfulEvents.join(doubts),
        risks=DoubtfulEvents.join(risks),
        frame=frame,
        models=models,
        sigclip=k,
        iterations=max(found.iterations for found in results),
        expected_false_alarms=_false_alarms(models, k) if models[0].options.niter != 0 else 0.0,
    )


def _as_doubts(frame: Frame, hits: HitPixels) -> DoubtfulEvents:
    """Return a row for each event among some hits that have to stay in the frame."""
    stride = frame.data.shape[1] + 2
    labels = connect(hits.y * stride + hits.x, stride)
    charge = frame.data[hits.y, hits.x] - hits.fill
    peaks = hits[greatest_of_each(labels, charge)]
    return DoubtfulEvents(peaks.y, peaks.x, np.bincount(labels, charge), np.ones(len(peaks)))
