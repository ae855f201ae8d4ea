"""Everything that is measured in a frame before any hit is sought, such as its gain."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, in_strips
from .background import measure_sky
from .detector import noisy_strips, saturated_pixels
from .frame import Camera, Frame
from .noise import MEDIAN_DEVIATION
from .pixels import Pixels, Residual, tiles


@dataclass(frozen=True)
class Exposure:
    """A frame with its sky, its noise and its camera. Nothing in it changes."""

    residual: Residual
    # Electrons per unit of the data, and whether that is more than a cautious guess.
    gain: float
    gain_known: bool
    skew: float
    # The sorted flat indices of the pixels that saturated stars have spoilt.
    saturated: Array
    workers: int

    @cached_property
    def usable(self) -> int:
        """The number of pixels that hold a measurement: not masked, padding or dead."""
        data, mask = self.residual.frame.data, self.residual.frame.mask
        padding, strips = self.residual.sky.padding, self.residual.strips

        def count(rows: slice) -> int:
            good = np.isfinite(data[rows])
            if padding is not None:
                good &= data[rows] != padding
            if strips:
                good[strips[0][rows] == 0] = good[:, strips[1] == 0] = False
            return int(np.count_nonzero(good if mask is None else good & ~mask[rows]))

        return sum(in_strips(count, data.shape, self.workers))

    def with_frame(self, frame: Frame) -> "Exposure":
        """Return the same measurements for other pixels."""
        return replace(self, residual=replace(self.residual, frame=frame))

    @property
    def electrons(self) -> float:
        """The typical sky noise in electrons."""
        return self.gain * self.residual.scale


def measure_residual(
    frame: Frame, camera: Camera, box_size: tuple[int, int] | None, *, as_published: bool
) -> tuple[Residual, float, bool]:
    """Return a frame with its sky and noise, its gain, and whether that is more than a guess."""
    sky = measure_sky(frame, box_size, as_published=as_published)
    gain, known = _find_gain(Residual(frame, sky), camera)
    residual = Residual(frame, sky, 1 / (gain * sky.typical_noise))
    if not as_published:
        residual = replace(residual, strips=noisy_strips(residual))
    return residual, gain, known


def measure(
    frame: Frame,
    camera: Camera,
    box_size: tuple[int, int] | None,
    workers: int,
    *,
    as_published: bool,
) -> Exposure:
    """Measure a frame."""
    residual, gain, known = measure_residual(frame, camera, box_size, as_published=as_published)
    sky, noise = residual.sky, gain * residual.scale
    level = camera.saturation_in_data
    if camera.satlevel is not None:
        level = camera.satlevel / (gain if known else 1.0) - camera.subtracted_sky
    saturated = saturated_pixels(residual, level, workers)
    skew = sky.skew
    if known and camera.readnoise is not None:
        # The measurement only overrules the camera's figures where it clearly must.
        skew = min((1 - (camera.readnoise / noise) ** 2) / noise, skew + 2.5 * sky.skew_error)
    elif skew < 2 * sky.skew_error:
        skew = 0.0
    skew = float(np.clip(skew, 0, 1))
    return Exposure(residual, gain, known, skew, saturated, workers)


# A fourth difference along both axes passes noise, and almost nothing of a sampled star.
_DIFFERENCE = np.outer([1, -4, 6, -4, 1], [1, -4, 6, -4, 1]).ravel() / 70
# With no gain and no sources to measure one on, assume a sky this quiet, in electrons.
# Stars are then taken to be noisier than they are on any brighter sky.
_CAUTIOUS_NOISE = 10.0
# Light in this range, in sky sigmas, adds photon noise but no flat-field error to speak of.
_FAINTEST, _BRIGHTEST = 8, 100
# This many patches of a tile measure the gain to 5%.
_MOST_PATCHES = 4000


def _find_gain(residual: Residual, camera: Camera) -> tuple[float, bool]:
    """Return the electrons per unit, and whether that is more than a cautious estimate."""
    if camera.gain:
        return camera.gain, True
    sky, poisson = residual.sky, _measure_poisson(residual)
    if stated := camera.header_gain:
        noise = stated * sky.typical_noise
        level = stated * (float(np.median(sky.level.values)) + camera.subtracted_sky)
        # Sky that is still in the frame must explain the noise. A bias only adds to the level.
        readnoise = max(camera.readnoise or 0, 20)
        too_high = level > 3 * noise and noise**2 > 3 * (level + readnoise**2)
        # Too low a gain is only cautious. The measurement errs high, by much on sharp stars.
        if noise >= 1.5 and not too_high and (poisson is None or poisson * noise < 6):
            return stated, True
    # A smoothed or resampled frame would make stars look noiseless.
    trusted = poisson and not sky.correlated
    noise = float(np.clip(1 / poisson, 3, 300)) if poisson and trusted else _CAUTIOUS_NOISE
    return noise / sky.typical_noise, False


def _lit_patches(pixels: Pixels) -> Array:
    """Return a row for each patch of smooth light: its values, then the sky's variance."""
    value = pixels.value
    y, x = np.nonzero((value[2:-2, 2:-2] > _FAINTEST) & (value[2:-2, 2:-2] < _BRIGHTEST))
    y, x = (at[:: len(at) // _MOST_PATCHES + 1] for at in (y, x))
    patches = np.lib.stride_tricks.sliding_window_view(value, (5, 5))[y, x]
    # Hits are not smooth.
    smooth = patches[:, 1:4, 1:4].min((1, 2), initial=np.inf) > 0.2 * patches.max((1, 2), initial=0)
    return np.column_stack([patches.reshape(-1, 25), pixels.variance[y + 2, x + 2]])[smooth]


def _measure_poisson(residual: Residual) -> float | None:
    """
    Return one over the sky noise in electrons, erring high.

    It does not depend on the frame's offset or scale. The result is None if there is too
    little smooth light to tell.
    """
    windows = tiles(residual.shape)
    windows = windows[:: len(windows) // 4 + 1]
    patches = np.vstack([_lit_patches(residual.read(window, 2)) for window in windows])
    patches, sky = patches[:, :-1], patches[:, -1]
    light = np.einsum("np,p->n", patches, _DIFFERENCE**2)
    squares = np.square(np.einsum("np,p->n", patches, _DIFFERENCE))
    if len(light) < 200:
        return None
    poisson = np.median(squares) / MEDIAN_DEVIATION**2 / np.median(light)
    for _ in range(3):
        variance = sky + poisson * light
        weight = (squares < 12 * variance) * light / variance**2
        poisson = max(np.sum(weight * (squares - sky)) / np.sum(weight * light), 0)
    # Overlapping patches leave about a fifth of the samples independent.
    return float(poisson + 1.5 * np.sqrt(10 / np.sum(weight * light)))
