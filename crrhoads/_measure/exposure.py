"""Everything that is measured in a frame before any hit is sought, such as its gain."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, in_strips
from .background import measure_sky
from .detector import noisy_strips, saturated_pixels
from .frame import Camera, Frame
from .gain import find_gain
from .pixels import Residual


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
        """Return the same sky, noise and gain with another frame's pixels, of the same shape."""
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
    gain, known = find_gain(Residual(frame, sky), camera)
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
    """Measure a frame's sky, noise, gain, skewness and saturated stars."""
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
