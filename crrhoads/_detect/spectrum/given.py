"""A spectrum with a given model of its sky, which is used except where the frame refutes it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._measure.exposure import Exposure
from ..._measure.mesh import Window
from ..guide import Expected, Guide
from .light import SpectrumGuide

# Over boxes of this side, the pixels under a right model have a mean square of 0.5 sigma squared,
# give or take 0.22. A dead pixel counts as the second figure, and the third refutes the model.
_BOX, _DEEPEST, _REFUTED = 5, 9.0, 2.0


@dataclass(frozen=True)
class CheckedGuide:
    """
    Does without the given model in a window with a dip, which neither light nor a hit can make.

    What an imperfect model leaves of a line is narrower than light, and would pass for a track.
    """

    given: SpectrumGuide
    bare: SpectrumGuide

    def __call__(self, window: Window, halo: int) -> Expected:
        """Return the prediction for a window with a margin, above the given model."""
        value, variance, _ = self.given.residual.read(window, halo)
        dips = np.minimum(np.fmin(value, 0) ** 2 / variance, _DEEPEST)
        if ndimage.uniform_filter(dips, _BOX).max() <= _REFUTED:
            return self.given(window, halo)
        bare = self.bare(window, halo)
        unit = np.float32(self.bare.residual.scale / self.given.residual.scale)
        rest = (self.bare.residual.read(window, halo).value - bare.light) * unit
        light = np.nan_to_num(value - rest)
        return Expected(light, bare.variance * unit**2, bare.texture * unit, bare.rarity)


def guide_for(exposure: Exposure, bare: Exposure, fwhm: float) -> Guide:
    """Return the guide to a spectrum, which ``bare`` shows without any given model."""
    guide = SpectrumGuide.measure(bare.residual, fwhm, bare.workers)
    if exposure.residual.frame.background is None:
        return guide
    return CheckedGuide(SpectrumGuide.measure(exposure.residual, fwhm, bare.workers), guide)
