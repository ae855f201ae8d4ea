"""The guide that the other exposures make for one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, in_parallel
from .._detect.guide import Expected
from .._measure.mesh import Window
from .._measure.pixels import tiles
from .compare import Own, checked
from .filters import blur, widen
from .reference import Prediction, Reference
from .view import INSIDE, MARGIN, View

# A new source this many sigma high costs as much as in a single exposure. A fainter one costs
# less and a brighter one more, by this many nats for each factor e; without that, the compared
# frames keep a fifth more wrong pixels.
_FAINT, _SLOPE = 12.0, 8.0
# What a source costs, in nats, where the others show blank sky: one in 400 is new.
_NEW = 6.0
# Seeing is worse than ours from this ratio on, which is beyond the error of two FWHMs.
_WIDER = 1.15


@dataclass(frozen=True)
class JointGuide:
    """The maps of `Expected` over a whole plane, and where some other exposure has a say."""

    maps: Array
    informed: Array
    # Whether some other exposure may blend stars that this one shows apart.
    blended: bool

    def __call__(self, window: Window, halo: int) -> Expected:
        """Return the prediction for a window with a margin."""
        result = np.zeros((4, *(p.stop - p.start + 2 * halo for p in window)), np.float32)
        rows, columns = (slice(max(p.start - halo, 0), p.stop + halo) for p in window)
        part = self.maps[:, rows, columns]
        top, left = (max(halo - p.start, 0) for p in window)
        result[:, top : top + part.shape[1], left : left + part.shape[2]] = part
        return Expected(*result)


def _weight(own: Own, prediction: Prediction, useful: Array) -> Array:
    """Weigh a prediction by its error, and by how far it lies from what our pixels allow."""
    light, noise, mismatch, removed = prediction
    outside = (np.minimum(np.maximum(light, own.cleaned), own.raw) - light) * ~own.missing
    error = noise + mismatch + np.square(outside) + np.square(removed / 2)
    # The weights must change more slowly than a star does, or they would reshape it.
    return useful / (blur(blur(error), 2) + 0.01)


def _in_tile(ours: View, references: Sequence[Reference], window: Window) -> tuple[Expected, Array]:
    own = Own.of(ours, window)
    reach = int(ours.plane.search.model.psf.sharpest.major * 0.5 + 1.5)
    total, light, noise, mismatch, unseen = np.zeros((5, *own.raw.shape), np.float32)
    for reference in references:
        prediction, useful = checked(own, reference, window, reach)
        weight = _weight(own, prediction, useful) if len(references) > 1 else useful.astype("f4")
        total += weight
        light += weight * prediction.light
        unseen += weight * (reference.scale / 2) ** 2
        weight *= weight
        noise += weight * prediction.noise
        mismatch += weight * prediction.mismatch
    informed = total > 0
    share = 1 / (total + 1e-18)
    light = np.where(informed, light * share, own.cleaned)
    noise, mismatch = noise * share * share, mismatch * share * share
    blank = informed / (
        1 + np.square(widen(noise + mismatch + unseen * share, 1) / own.variance / 4)
    )
    peak = widen(own.raw - light, 1)
    rarity = np.minimum(
        _NEW * blank,
        _SLOPE * np.log(np.maximum(peak, 3) / _FAINT),
    )
    if not ours.plane.undersampled:
        # The search itself allows for faint stars that are well sampled, and once is enough.
        rarity = np.maximum(rarity, 0)
    # Beside a hit, what looks like a new source is mostly the hit's own thickest part.
    rarity += _NEW * blank * widen(own.raw - own.cleaned > _FAINT, 2)
    if pattern := min(reference.pattern for reference in references):
        noise -= (
            pattern * informed * ours.plane.search.exposure.residual.read(window, MARGIN).variance
        )
    else:
        # What the filter has left of the others' noise is as smooth as their light.
        noise, mismatch = np.zeros_like(noise), noise + mismatch
    maps = light, noise, np.sqrt(mismatch), rarity
    return Expected(*(image[INSIDE] for image in maps)), informed[INSIDE]


def make_guide(ours: View, references: Sequence[Reference]) -> JointGuide:
    """Combine the predictions of some other exposures, on top of a spectrum's own."""
    shape, ridges = ours.plane.shape, ours.ridges
    maps, informed = np.empty((4, *shape), np.float32), np.empty(shape, bool)

    def fill(window: Window) -> None:
        expected, informed[window] = _in_tile(ours, references, window)
        if ridges:
            light, variance, texture, rarity = (image[window] for image in ridges)
            expected = Expected(
                expected.light + light,
                expected.variance + variance,
                np.hypot(expected.texture, texture),
                expected.rarity + rarity,
            )
        for whole, part in zip(maps, expected, strict=True):
            whole[window] = part

    in_parallel(fill, tiles(shape), ours.plane.search.options.workers)
    widths = [
        view.plane.search.model.psf.sharpest.minor for view in (ours, *(r.view for r in references))
    ]
    return JointGuide(maps, informed, max(widths) > _WIDER * widths[0])
