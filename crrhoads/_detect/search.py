"""The search of one plane of pixels: all that it rests on, and its threshold."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm

from .. import theory
from .._measure.exposure import Exposure, measure
from .._measure.frame import Camera, Frame
from .._measure.pixels import Residual, tiles
from .kernel import Kernel
from .models import LightModel, choose_model
from .options import Options

# Fewer pixels than this, or a side under three, cannot show their own noise.
_TINY = 100
# A model of the background is dropped if this share of the pixels lie this many sigma under it.
_MOST_DIPS, _DIP = 5e-4, 6


@dataclass(frozen=True)
class Search:
    """An exposure, the model of its light, and the settings. Nothing in it changes."""

    exposure: Exposure
    model: LightModel
    options: Options

    @cached_property
    def possible(self) -> bool:
        """Whether the frame has enough pixels and noise to be searched."""
        residual = self.exposure.residual
        enough = self.exposure.usable >= _TINY and min(residual.shape) >= 3
        return enough and not residual.sky.blank

    def kernel(self, k: float) -> Kernel:
        """Return the paper's filter for the threshold ``k``."""
        xi = self.options.kernel_scale * self.model.psf.fwhm / gaussian_sigma_to_fwhm
        return Kernel.solve(xi, k / self.exposure.electrons)

    def tail(self, k: float, kernel: Kernel | None = None) -> float:
        """Return the chance that blank sky exceeds ``k`` sigma, filtered by any ``kernel``."""
        skew = self.exposure.skew * (kernel.skew if kernel else 1)
        return float(theory.false_alarm_probability(k, skew))


def _dips_under(residual: Residual) -> bool:
    """Tell whether a given background is too rough to use. Hits make no dips, but its errors do."""
    windows = map(residual.read, tiles(residual.shape))
    dips = sum(np.count_nonzero(value < -_DIP * np.sqrt(variance)) for value, variance in windows)
    return bool(dips > _MOST_DIPS * np.prod(residual.shape))


def prepare(frame: Frame, camera: Camera, options: Options) -> Search:
    """Measure a frame, and choose the model of its light."""
    published = options.method == "paper"
    with np.errstate(all="ignore"):
        exposure = measure(frame, camera, options.box_size, options.workers, as_published=published)
        if frame.background is not None and not published and _dips_under(exposure.residual):
            return prepare(replace(frame, background=None), camera, options)
        return Search(exposure, choose_model(exposure, camera, options), options)
