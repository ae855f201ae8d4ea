"""
A check on the fitted PSF. A hit's charge does not depend on the light beneath it.

So if what was removed grows with the sources, the model of the light is wrong. That hits merely
fall on sources proves nothing.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._measure.psf import Psf
from .hits import Caution, Doubts, Events, Found
from .models import LightModel

# A trend counts from this many sigma, which chance gives in one frame of 5,000.
_TREND = 3.5
# A second try has stars this much narrower, and known this much less well.
_SHARPER, _LOOSER = 0.85, 2.5
# An event lies on a source if the light beneath it is this many sigma, and this share of its own.
_LIT, _BENEATH = 10.0, 0.1
# Given this many hits on blank sky, and no more on sources, few frames have a hit on a source
# with over this many times the greatest charge of those on the sky.
_SKY_HITS, _OUTSIZED = 20, 5.0


def checked(events: Events, again: Callable[[LightModel], Events]) -> Found:
    """Return the result if it passes, or else a second try, less any flags that fail again."""
    model = events.found.search.model
    if model.kind == "dark" or not len(events.labels):
        return events.found
    guilty = _follow_the_sources(events)
    if guilty.any() and model.psf.source != "given":
        events = again(replace(model, psf=model.psf.map(_more_cautious)))
        guilty = _follow_the_sources(events)
    # In a spectrum every long track crosses a line, so those on blank sky are no fair sample.
    return _without(events, guilty if model.kind == "spectrum" else guilty | _outsized(events))


def _more_cautious(psf: Psf) -> Psf:
    narrower = psf.with_fwhm(_SHARPER * psf.fwhm)
    speckle = _LOOSER * max(psf.speckle, psf.misfit / 2)
    return replace(narrower, misfit=_LOOSER * psf.misfit, speckle=speckle, spread=1 - _SHARPER)


def _follow_the_sources(events: Events) -> Array:
    """Tell which events lie on the cores of sources, if the brighter sources lose more."""
    exposure, guilty = events.found.search.exposure, np.zeros(len(events.charge), bool)
    stars = exposure.objects.y, exposure.objects.x, exposure.objects.peak
    y, x, peak = (values[exposure.real > 0.5] for values in stars)
    if not len(guilty) or len(peak) < 2:
        return guilty
    reach = int(np.clip(events.found.search.model.psf.sharpest.major, 2, 8))
    dy, dx = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    cores = (
        (np.rint(y) * events.stride + np.rint(x)).astype(np.intp)[:, None] + dy * events.stride + dx
    )
    rows = np.searchsorted(events.index, cores).clip(max=len(events.index) - 1)
    flagged = events.index[rows] == cores
    loss = np.where(flagged, events.removed[rows], 0).sum(1)
    # A hit on a source adds to its peak, so only the light that is left can stand for it.
    light = np.maximum(peak - np.where(flagged, events.removed[rows], 0).max(1), 0)
    if _trend(light, loss) > _TREND:
        guilty[events.labels[rows[flagged]]] = True
    return guilty


def _outsized(events: Events) -> Array:
    """Tell which events on sources are far greater than any hit on blank sky."""
    fill = events.found.hits.fill
    lit, beneath = np.bincount(events.labels, fill > _LIT) > 0, np.bincount(events.labels, fill)
    on_sky = events.charge[~lit]
    if len(on_sky) < max(_SKY_HITS, lit.sum()):
        return np.zeros(len(events.charge), bool)
    on_source = lit & (beneath > _BENEATH * events.charge)
    return on_source & (events.charge > _OUTSIZED * on_sky.max())


def _without(events: Events, guilty: Array) -> Found:
    """Return the result with some events withdrawn, listed as doubtful, and warned of."""
    found, withdrawn = events.found, guilty[events.labels]
    if not withdrawn.any():
        return found
    order = np.flatnonzero(withdrawn)[np.argsort(-events.removed[withdrawn], kind="stable")]
    peaks = found.hits[order[np.unique(events.labels[order], return_index=True)[1]]]
    doubts = Doubts(peaks.y, peaks.x, events.charge[guilty], np.full(len(peaks), 0.5))
    caution = (
        f"Events on bright sources were left in ({len(peaks)}), since what they would remove "
        "grows with the sources' light: they may be parts of the sources that the PSF does "
        "not describe. Any real hits among them remain; see Detection.doubtful. Give psfk or "
        "satlevel, or clean several exposures together with cosmicray_joint."
    )
    return replace(
        found,
        hits=found.hits[~withdrawn],
        doubtful=Doubts.join([found.doubtful, doubts]),
        cautions=(*found.cautions, Caution(caution)),
    )


def _trend(light: Array, loss: Array) -> float:
    """Return Kendall's rank correlation, in sigma; sources that lost nothing are ties."""
    order = np.sign(loss[:, None] - loss).astype(np.int8)
    agreement = np.sum(order * np.sign(light[:, None] - light).astype(np.int8), dtype=np.intp) / 2
    count, ties = len(loss), np.count_nonzero(loss == 0)
    variance = (count * (count - 1) * (2 * count + 5) - ties * (ties - 1) * (2 * ties + 5)) / 18
    return float(agreement / np.sqrt(max(variance, 1)))
