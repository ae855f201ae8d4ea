"""The guide to a spectrum's light: its lines plus its traces, and the errors of that."""

from dataclasses import dataclass

import numpy as np

from ..._measure.mesh import Mesh, Window
from ..._measure.pixels import Residual
from ..guide import Expected
from .directions import measure_directions
from .family import follow_family
from .medians import REACH, SAMPLES, STRIDE, Paths
from .subtracted import is_subtracted, unknown_variance
from .texture import add_texture

# A median of n samples has pi / 2n of the variance of one.
_MEDIAN_VARIANCE = np.pi / 2 / SAMPLES
# The pixels of a frame that is not flat-fielded differ in response by about this share.
_RESPONSE = 0.01
# Beside a gap, some samples were only interpolated across it, and miss this share of a ridge.
_BRIDGED = 0.2


@dataclass(frozen=True)
class SpectrumGuide:
    """Predicts a window from each family of ridges in turn."""

    residual: Residual
    # The axis along which each family runs, and its slopes. The one that holds more comes first.
    families: tuple[tuple[int, Mesh], ...]
    # The recorded FWHM of the narrowest real feature.
    fwhm: float

    @classmethod
    def measure(cls, residual: Residual, fwhm: float, workers: int) -> "SpectrumGuide":
        """Return the guide for a frame."""
        # Along a shorter axis, a hit would be most of the samples that predict it.
        axes = [axis for axis in (0, 1) if residual.shape[axis] >= REACH]
        found = {axis: measure_directions(residual, axis, workers) for axis in axes}
        axes.sort(key=lambda axis: -found[axis][1])
        return cls(residual, tuple((axis, found[axis][0]) for axis in axes), fwhm)

    def __call__(self, window: Window, halo: int) -> Expected:
        """Return the prediction for a window with a margin."""
        margin, poisson = max(halo, REACH), float(self.residual.poisson)
        rest, variance, flags = self.residual.read(window, margin)
        subtracted = self.residual.frame.variance is None and is_subtracted(rest, variance)
        light, error, power, rarity = np.zeros((4, *rest.shape), np.float32)
        for number, (axis, slopes) in enumerate(self.families):
            turned = rest.T if axis else rest
            top, left = (window[n].start - margin for n in (axis, 1 - axis))
            paths = Paths.of(slopes, top, left, turned.shape)
            found = follow_family(turned[::STRIDE], paths, poisson, self.fwhm, second=number > 0)
            part, doubt = (np.ascontiguousarray(m.T) for m in found) if axis else found
            rest -= part
            light += part
            error += doubt
        variance += poisson * np.maximum(light, 0)
        error += _MEDIAN_VARIANCE * variance + (_RESPONSE * light) ** 2
        if flags.any():
            gap = flags > 0
            gap[1:-1] |= gap[2:] | gap[:-2]
            gap[:, 1:-1] |= gap[:, 2:] | gap[:, :-2]
            error += (_BRIDGED * light * gap) ** 2
        if subtracted:
            error += unknown_variance(rest, variance + error)
        # A line's crest can fall 1.7 pixels from the dimmer side of three, where it is tilted.
        flank = min(2 ** (-4 * (1.7 / self.fwhm) ** 2), 0.5)
        # Short lines cross the first family, which is then the orders or the slits.
        along = self.families[0][0] if self.families else 0
        add_texture(rest, variance, along, 1 - along, flank, power)
        inside = np.s_[margin - halo : halo - margin or None]
        return Expected(*(m[inside, inside] for m in (light, error, np.sqrt(power), rarity)))
