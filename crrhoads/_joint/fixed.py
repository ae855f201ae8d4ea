"""
Detect the hits that a detector's fixed pattern hides, in exposures that share their pixels.

Alone, an exposure takes that pattern for noise. It cancels in the difference, so the noise is
measured again there, and the pixels are put to a plain test.
"""

import numpy as np
from scipy import ndimage, special

from .._arrays import Array, quantile
from .._detect.model import FrameModel
from .._detect.results import HitPixels
from .._measure.psf import UNDERSAMPLED
from .cleaned import CleanedWindow
from .predict import MeanPrediction
from .smoothing import blur, widen

# The noise of the difference is measured at this many levels of light.
_LEVELS = 16
# Pixels are sampled at this step, which is prime so that it follows no pattern.
_STEP = 7
# Fewer samples at each level than this would not give the noise to 10%.
_FEWEST_SAMPLES = 100
# The noise is read from this quantile, so that it errs high if the errors have tails.
_QUANTILE = 0.9
# The test is made where the difference has under this share of the exposure's own variance.
_QUIETER = 0.5
# Light that has moved or blurred changes a pixel by a share of the step to its neighbours. That
# share is measured where the step is over this many times the noise.
_STEEP = 30
# If too few pixels are so steep, it is taken to be this.
_UNMEASURED_SHARE = 0.2
# Along some axis, a hit's neighbours hold under this share of it. Those of a sampled star do not.
_SHARP = 0.35


def _noise_by_level(difference: Array, light: Array) -> Array:
    """Return at each pixel the noise that a difference has wherever the light is as bright."""
    known = np.flatnonzero(np.isfinite(difference))[::_STEP]
    if len(known) < _LEVELS * _FEWEST_SAMPLES:
        return np.full_like(light, np.nan)
    known = known[np.argsort(light.take(known))][: len(known) // _LEVELS * _LEVELS]
    sizes, levels = (image.take(known).reshape(_LEVELS, -1) for image in (abs(difference), light))
    noise = quantile(sizes, _QUANTILE) / special.ndtri(0.5 + _QUANTILE / 2)
    levels = quantile(levels, 0.5)
    # Sources may be far brighter than the last level, so nothing is said of them.
    return np.where(light < 2 * levels[-1] - levels[0], np.interp(light, levels, noise), np.nan)


def find_hidden_hits(
    model: FrameModel, k: float, own: CleanedWindow, others: MeanPrediction
) -> HitPixels:
    """Return the sharp pixels of a tile that stand ``k`` sigma over what the others hold."""
    psf = model.sources.psf
    if psf.source != "fallback" and psf.fwhm < UNDERSAMPLED and model.options.transients:
        return HitPixels.none()
    smooth = blur(np.nan_to_num(others.matched))
    unhit = (own.raw == own.light) & (others.as_read == others.light)
    difference = np.where(unhit, own.raw - others.matched, np.nan)
    noise = _noise_by_level(difference, smooth)
    noise[noise**2 > _QUIETER * own.variance] = np.nan
    steps = np.maximum(widen(smooth, 1) - smooth, smooth + widen(-smooth, 1))
    shares = abs(difference / steps)[(steps > _STEEP * noise) & unhit]
    share = quantile(shares, _QUANTILE) if len(shares) > _FEWEST_SAMPLES else _UNMEASURED_SHARE
    excess = own.raw - others.matched - (others.as_read - others.light)
    sigma = excess / np.hypot(noise, share * np.fmax(steps - np.sqrt(own.sky_variance), 0))
    sides = [np.roll(excess, 1, axis) + np.roll(excess, -1, axis) for axis in (0, 1)]
    sharp = (np.minimum(*sides) / 2 < _SHARP * excess) | (model.sources.kind == "dark")
    seeds = sharp & (sigma > k + 1)
    y, x = np.nonzero(ndimage.binary_dilation(seeds, np.ones((3, 3))) & (sigma > k))
    return HitPixels(y, x, others.matched[y, x], noise[y, x], sigma[y, x])
