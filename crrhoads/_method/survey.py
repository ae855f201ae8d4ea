"""Everything that is learnt about a frame before any hit is sought."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import theory
from .._arrays import Array
from .._parts.canvas import MARGIN, Canvas
from .._parts.gain import measure_photon
from .._parts.kernel import FWHM_PER_SIGMA, Kernel
from .._parts.psf import Psf
from .._parts.seeing import Seeing, measure_seeing
from .options import Camera, Options
from .sky import Sky

# With no stars to measure, assume the sharpest seeing that the method handles well.
FALLBACK_FWHM = 2.5
# With no gain and no sources to measure one on, assume a sky this quiet, in electrons.
# Stars are then taken to be noisier than they are on any brighter sky.
_CAUTIOUS_NOISE = 10.0
# The noise is as good as constant over this many pixels.
_TILE = 16


@dataclass(frozen=True)
class Survey:
    """The sky, the camera and the stars of a frame, and the filter that follows from them."""

    sky: Sky
    # Electrons per unit of the data, and whether that is more than a cautious guess.
    gain: float
    gain_known: bool
    saturation: float | None
    skew: float
    seeing: Seeing | None
    psf: Psf
    usable_pixels: int
    variance: Canvas | None

    @property
    def electrons(self) -> float:
        """The typical sky noise in electrons."""
        return self.gain * self.sky.typical_noise

    def sky_variance(self, index: Array) -> Array | float:
        """Return the sky's variance at some pixels of a canvas: 1, unless a map was given."""
        return 1.0 if self.variance is None else self.variance.flat[index]

    @cached_property
    def _photons(self) -> Array:
        y, x = (
            (np.arange(0, length + 2 * MARGIN, _TILE) + _TILE // 2 - MARGIN).clip(0, length - 1)
            for length in self.sky.level.shape
        )
        return (1 / (self.gain * self.sky.noise.at(y[:, None], x))).astype(np.float32)

    def photon(self, index: Array) -> Array:
        """Return the variance that a unit of light adds at some pixels of a canvas."""
        stride = self.sky.level.shape[1] + 2 * MARGIN
        y = index // stride
        return self._photons[y // _TILE, (index - y * stride) // _TILE]

    def kernel(self, options: Options, k: float) -> Kernel:
        """Return the paper's filter for the threshold ``k``."""
        xi = options.kernel_scale * self.psf.fwhm / FWHM_PER_SIGMA
        return Kernel.solve(xi, k / self.electrons)

    def tail(self, k: float, kernel: Kernel | None = None) -> float:
        """Return the chance that blank sky exceeds ``k`` sigma, filtered by any ``kernel``."""
        return float(theory.false_alarm_probability(k, self.skew * (kernel.skew if kernel else 1)))


def survey_frame(sky: Sky, canvas: Canvas, camera: Camera, options: Options) -> Survey:
    """Settle the gain and the PSF; ``canvas`` is the residual from ``sky``."""
    gain, known = (camera.gain, True) if camera.gain else _find_gain(sky, canvas, camera)
    noise = gain * sky.typical_noise
    seeing = measure_seeing(canvas, 1 / noise)
    skew = sky.skew
    if known and camera.readnoise is not None:
        # The measurement only overrules the camera's figures where it clearly must.
        skew = min((1 - (camera.readnoise / noise) ** 2) / noise, skew + 2.5 * sky.skew_error)
    elif skew < 2 * sky.skew_error:
        skew = 0.0
    saturation = camera.full_well
    if camera.satlevel is not None:
        saturation = camera.satlevel / (gain if known else 1.0) - camera.subtracted_sky
    return Survey(
        sky=sky,
        gain=gain,
        gain_known=known,
        saturation=saturation,
        skew=float(np.clip(skew, 0, 1)),
        seeing=seeing,
        psf=_choose_psf(seeing, options),
        usable_pixels=canvas.count_finite(),
        variance=sky.relative_variance(gain, options.workers),
    )


def _find_gain(sky: Sky, canvas: Canvas, camera: Camera) -> tuple[float, bool]:
    """Return the header's gain if the noise bears it out, or else a cautious estimate."""
    photon = measure_photon(canvas)
    if stated := camera.header_gain:
        noise = stated * sky.typical_noise
        level = stated * (float(np.median(sky.level.values)) + camera.subtracted_sky)
        # Sky that is still in the frame must explain the noise. A bias only adds to the level.
        readnoise = max(camera.readnoise or 0, 20)
        too_high = level > 3 * noise and noise**2 > 3 * (level + readnoise**2)
        # Too low a gain is only cautious. The measurement errs high, by much on sharp stars.
        if noise >= 1.5 and not too_high and (photon is None or photon * noise < 6):
            return stated, True
    # The limits keep a smoothed or resampled frame from making stars look noiseless.
    noise = float(np.clip(1 / photon, 3, 25)) if photon else _CAUTIOUS_NOISE
    return noise / sky.typical_noise, False


def _choose_psf(seeing: Seeing | None, options: Options) -> Psf:
    measured = seeing.psf if seeing else Psf.circular(FALLBACK_FWHM, 0.2)
    psf = options.psf or measured
    if options.psf and options.wings is None and seeing:
        # A bare FWHM says nothing of wings or elongation, and the repair needs both.
        scale = psf.minor / measured.minor
        if 0.75 < scale < 1.25:
            psf = Psf(psf.minor, max(measured.major, psf.minor), measured.angle, measured.wings)
    wings = psf.wings if options.wings is None else options.wings
    return Psf(psf.minor, psf.major, psf.angle, wings)
