"""
The audit of a result. A hit's charge does not depend on the light beneath it.

So if what was removed grows with the sources, the model of the light is wrong. That hits merely
fall on sources proves nothing.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._groups import connect
from .._measure.psf import Psf
from .hits import Doubts, Found
from .models import LightModel

# A trend counts from this many sigma, which chance gives in one frame of 5,000.
_TREND = 3.5
# A second try has stars this much narrower, and known this much less well.
_SHARPER, _LOOSER = 0.85, 2.5
# An event lies on a source if the light beneath it is this many sigma, and this share of its own.
_LIT, _BENEATH = 10.0, 0.1
# Given this many hits on blank sky, and no more on sources, few frames have a hit on a source
# with over this many times the greatest charge of those on the sky.
_SKY_HITS, _OUTSIZED = 20, 3.0


def audited(found: Found, again: Callable[[LightModel], Found]) -> Found:
    """Return the result if it passes, or else a second try, less any flags that fail again."""
    model = found.search.model
    if model.kind == "dark" or not len(found.hits):
        return found
    events = _Events(found)
    if events.follow_the_sources().any() and model.psf.source != "given":
        found = again(replace(model, psf=model.psf.map(_more_cautious)))
        events = _Events(found)
    return events.without(events.follow_the_sources() | events.outsized())


def _more_cautious(psf: Psf) -> Psf:
    narrower = psf.with_fwhm(_SHARPER * psf.fwhm)
    speckle = _LOOSER * max(psf.speckle, psf.misfit / 2)
    return replace(narrower, misfit=_LOOSER * psf.misfit, speckle=speckle, spread=1 - _SHARPER)


class _Events:
    """The groups of touching flagged pixels, and what was removed from each."""

    def __init__(self, found: Found):
        self.found, hits, residual = found, found.hits, found.search.exposure.residual
        self.stride = residual.shape[1] + 2
        self.index = hits.y * self.stride + hits.x
        self.labels = connect(self.index, self.stride)
        level = residual.sky.level.at(hits.y, hits.x)
        self.removed = (residual.frame.sample(hits.y, hits.x) - level) / residual.scale - hits.fill
        self.charge = np.bincount(self.labels, self.removed)
        self.beneath = np.bincount(self.labels, hits.fill)
        self.lit = np.bincount(self.labels, hits.fill > _LIT) > 0

    def follow_the_sources(self) -> Array:
        """Tell which events lie on the cores of sources, if the brighter sources lose more."""
        exposure, guilty = self.found.search.exposure, np.zeros(len(self.charge), bool)
        stars = exposure.objects.y, exposure.objects.x, exposure.objects.peak
        y, x, peak = (values[exposure.real > 0.5] for values in stars)
        if not len(guilty) or len(peak) < 2:
            return guilty
        reach = int(np.clip(self.found.search.model.psf.sharpest.major, 2, 8))
        dy, dx = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
        cores = (
            (np.rint(y) * self.stride + np.rint(x)).astype(np.intp)[:, None] + dy * self.stride + dx
        )
        rows = np.searchsorted(self.index, cores).clip(max=len(self.index) - 1)
        flagged = self.index[rows] == cores
        loss = np.where(flagged, self.removed[rows], 0).sum(1)
        # A hit on a source adds to its peak, so only the light that is left can stand for it.
        light = np.maximum(peak - np.where(flagged, self.removed[rows], 0).max(1), 0)
        if _trend(light, loss) > _TREND:
            guilty[self.labels[rows[flagged]]] = True
        return guilty

    def outsized(self) -> Array:
        """Tell which events on sources are far greater than any hit on blank sky."""
        on_sky = self.charge[~self.lit]
        if len(on_sky) < max(_SKY_HITS, self.lit.sum()):
            return np.zeros(len(self.charge), bool)
        on_source = self.lit & (self.beneath > _BENEATH * self.charge)
        return on_source & (self.charge > _OUTSIZED * on_sky.max())

    def without(self, guilty: Array) -> Found:
        """Return the result with some events withdrawn, listed as doubtful, and warned of."""
        found, withdrawn = self.found, guilty[self.labels]
        if not withdrawn.any():
            return found
        order = np.flatnonzero(withdrawn)[np.argsort(-self.removed[withdrawn], kind="stable")]
        peaks = found.hits[order[np.unique(self.labels[order], return_index=True)[1]]]
        doubts = Doubts(peaks.y, peaks.x, self.charge[guilty], np.full(len(peaks), 0.5))
        caution = (
            f"{len(peaks)} events on bright sources were left in, since what they would remove "
            "grows with the sources' light: they may be parts of the sources that the PSF does "
            "not describe. Any real hits among them remain; see Detection.doubtful. Give psfk or "
            "satlevel, or clean several exposures together with cosmicray_joint."
        )
        return replace(
            found,
            hits=found.hits[~withdrawn],
            doubtful=Doubts.join([found.doubtful, doubts]),
            cautions=(*found.cautions, caution),
        )


def _trend(light: Array, loss: Array) -> float:
    """Return Kendall's rank correlation, in sigma; sources that lost nothing are ties."""
    order = np.sign(loss[:, None] - loss).astype(np.int8)
    agreement = np.sum(order * np.sign(light[:, None] - light).astype(np.int8), dtype=np.intp) / 2
    count, ties = len(loss), np.count_nonzero(loss == 0)
    variance = (count * (count - 1) * (2 * count + 5) - ties * (ties - 1) * (2 * ties + 5)) / 18
    return float(agreement / np.sqrt(max(variance, 1)))
