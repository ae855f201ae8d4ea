"""The guide that the other exposures make for one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, in_parallel
from .._detect.guide import Expected, Guide
from .._measure.mesh import Mesh, Window
from .._measure.pixels import tiles
from .filters import blur, widen
from .reference import Reference
from .view import MARGIN, UNKNOWN, T, View, padded

_BLOCK = 16
_INSIDE = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]


@dataclass(frozen=True)
class JointGuide:
    """The maps of `Expected` over a whole plane, on top of the plane's own guide."""

    maps: Array
    # Where some other exposure has a say.
    informed: Array
    own: Guide | None

    def __call__(self, window: Window, halo: int) -> Expected:
        """Return the prediction for a window with a margin."""
        result = np.zeros((4, *(p.stop - p.start + 2 * halo for p in window)), np.float32)
        rows, columns = (slice(max(p.start - halo, 0), p.stop + halo) for p in window)
        part = self.maps[:, rows, columns]
        top, left = (max(halo - p.start, 0) for p in window)
        result[:, top : top + part.shape[1], left : left + part.shape[2]] = part
        light, variance, texture, rarity = result
        if self.own is None:
            return Expected(light, variance, texture, rarity)
        own = self.own(window, halo)
        return Expected(
            light + own.light,
            variance + own.variance,
            np.hypot(texture, own.texture),
            rarity + own.rarity,
        )


def _offset(difference: Array) -> Array:
    """Return the smooth part of a difference, which the two skies' meshes leave."""
    counts = [length // _BLOCK for length in difference.shape]
    y, x = (
        ((np.arange(5 * n) + 0.5) * size / (5 * n)).astype(int)
        for n, size in zip(counts, difference.shape, strict=True)
    )
    samples = (
        difference[y][:, x].reshape(counts[0], 5, counts[1], 5).swapaxes(1, 2).reshape(*counts, 25)
    )
    level = np.sort(samples, axis=-1)[..., 12]
    level = np.sign(level) * np.maximum(abs(level) - 0.5, 0)
    return Mesh(level, difference.shape).grid(*map(np.arange, difference.shape)).astype("f4")


def _in_tile(ours: View, references: Sequence[Reference], window: Window) -> tuple[Array, Array]:
    around = padded(window, MARGIN)
    own, own_variance, own_removed = ours.light[around], ours.variance[around], ours.removed[around]
    reach = int(ours.plane.search.model.psf.sharpest.major * T.get("reach", 1) + 1.5)
    sums = np.zeros((7, *own.shape), np.float32)
    sky = np.minimum(own_variance, 1e10)
    for reference in references:
        light, noise, mismatch, removed = reference.predict(window)
        missing = widen(~(noise < UNKNOWN / 1e9), 2)
        noise[missing] = 0
        light += _offset(np.where(missing | (own_variance >= UNKNOWN), 0, own - light))
        excess = own + own_removed - light
        alike = (
            2 * blur(blur(excess * removed))
            > T.get("alike", 0.8) * blur(blur(excess**2 + removed**2))
        ) & (removed > 0)
        light += alike * removed
        mismatch += blur(alike * removed**2) * np.float32(T.get("am", 0.3))
        mismatch *= np.float32(T.get("mis", 1))
        error = noise + mismatch
        z = (own - light) / np.sqrt(own_variance + error)
        z = blur(z.clip(-20, 1)) < -T.get("con", 2.0)
        usable = ~(missing | widen(z, reach))
        weight = usable / (error + np.float32(0.01))
        hidden = blur(removed) * T.get("hid", 1)
        blank = (
            1
            / (1 + np.square(widen(error + hidden**2, 1) / sky / T.get("bl", 2)))
            / (1 + (reference.weights[1] / 2.5) ** 4)
        )
        sums[0] += weight
        sums[1] += weight * light
        sums[2] += weight**2 * noise
        sums[3] += weight * np.sqrt(mismatch)
        sums[4] = np.maximum(sums[4], usable * blank)
        sums[5] += weight**2 * mismatch
        sums[6] += weight * reference.stars[around] * reference.weights[0]
    informed = sums[0] > 0
    weight = sums[0] + np.float32(1e-18)
    light = np.where(informed, sums[1] / weight, own)
    noise, texture = sums[2] / weight**2, np.sqrt(sums[5]) / weight
    stars = sums[6] / weight
    centre = (stars == widen(stars, 1)) & (stars > 3)
    rarity = np.where(centre, T.get("var", 0), T.get("pen", 4) * sums[4])
    w = T.get("white", 0.1)
    maps = np.array(
        [
            light,
            noise * T.get("nw", 0.5) + w * texture**2,
            np.sqrt(texture**2 + noise * T.get("nt", 0.5)),
            rarity,
        ],
        np.float32,
    )
    return maps[:, MARGIN:-MARGIN, MARGIN:-MARGIN], informed[_INSIDE]


def make_guide(ours: View, references: Sequence[Reference]) -> JointGuide:
    """Combine the predictions of some other exposures."""
    search, shape = ours.plane.search, ours.plane.shape
    maps, informed = np.empty((4, *shape), np.float32), np.empty(shape, bool)

    def fill(window: Window) -> None:
        maps[:, window[0], window[1]], informed[window] = _in_tile(ours, references, window)

    in_parallel(fill, tiles(shape), search.options.workers)
    return JointGuide(maps, informed, search.model.guide)
