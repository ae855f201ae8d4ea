"""Everything that is learnt about a frame before any hit is sought."""

from dataclasses import dataclass

import numpy as np

from .. import theory
from .._parts.arrays import Array
from .._parts.canvas import Canvas
from .._parts.kernel import FWHM_PER_SIGMA, Kernel
from .._parts.psf import Psf
from .._parts.seeing import Seeing, measure_seeing
from .options import Camera, Options
from .sky import Sky

# With no stars to measure, assume the sharpest seeing that the method handles well.
FALLBACK_FWHM = 2.5
# With no gain, assume a sky this quiet, in electrons. Stars are then taken to be noisier
# than they are on any brighter sky, and the choice ignores the frame's offset and scale.
CAUTIOUS_NOISE = 10.0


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

    def photon(self, y: Array, x: Array) -> Array:
        """Return the variance that a unit of light adds, all in units of the sky noise."""
        return (1 / (self.gain * self.sky.noise.at(y, x))).astype(np.float32)

    def kernel(self, options: Options, k: float) -> Kernel:
        """Return the paper's filter for the threshold ``k``."""
        xi = options.kernel_scale * self.psf.fwhm / FWHM_PER_SIGMA
        return Kernel.solve(xi, k / (self.gain * self.sky.typical_noise))

    def false_alarm_rate(self, kernel: Kernel, k: float) -> float:
        """Return the chance that the filter marks a pixel of blank sky."""
        return float(theory.false_alarm_probability(k, self.skew * kernel.skew))


def survey(sky: Sky, canvas: Canvas, camera: Camera, options: Options) -> Survey:
    """Settle the gain and the PSF; ``canvas`` is the residual from ``sky``."""
    known = camera.gain or _believable_gain(sky, camera)
    gain = known or CAUTIOUS_NOISE / sky.typical_noise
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
        saturation = camera.satlevel / (known or 1.0) - camera.subtracted_sky
    usable = int(np.count_nonzero(canvas.padded == canvas.padded))
    psf = _choose_psf(seeing, options)
    return Survey(sky, gain, bool(known), saturation, float(np.clip(skew, 0, 0.5)), seeing, psf, usable)


def _believable_gain(sky: Sky, camera: Camera) -> float | None:
    if not camera.header_gain:
        return None
    noise = camera.header_gain * sky.typical_noise
    level = camera.header_gain * (float(np.median(sky.level.values)) + camera.subtracted_sky)
    # Sky that is still in the frame must explain the noise. Any bias only adds to the level.
    readnoise = max(camera.readnoise or 0, 20)
    too_high = level > 3 * noise and noise**2 > 3 * (level + readnoise**2)
    return None if too_high or noise < 1.5 else camera.header_gain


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
