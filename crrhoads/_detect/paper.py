"""The method as published: section 3 of Rhoads (2000), step by step."""

import numpy as np
from scipy import ndimage

from .._arrays import Array
from .._measure.mesh import Boxes
from .._measure.noise import clipped_variance
from .kernel import Kernel
from .model import FrameModel
from .results import DoubtfulEvents, HitPixels, PlaneResult

# The limit on the iterations, unless ``niter`` is given.
MOST_ITERATIONS = 30
# A pixel this many sigma under the sky is dead.
_DEAD_BELOW = 5.0
# A pixel and its eight neighbours.
_NEIGHBOURHOOD = np.ones((3, 3), np.float32)


def find(model: FrameModel, k: float) -> PlaneResult:
    """Return the hits at the threshold ``k``."""
    options, kernel = model.options, model.kernel(k)
    image, noise = model.exposure.residual.normalised()
    given = model.exposure.residual.frame.variance is not None
    usable = image >= -_DEAD_BELOW
    _interpolate(image, usable)

    parts, spread, flagged = [], None, np.zeros(image.shape, bool)
    for _ in range(options.niter or MOST_ITERATIONS):
        filtered = kernel.apply(image, options.workers)
        spread = spread or (kernel.noise if given else _filtered_noise(filtered, usable, kernel))
        filtered /= spread
        passed = usable & (filtered > k)
        if options.sigfrac is not None:
            beside = ndimage.binary_dilation(flagged | passed, _NEIGHBOURHOOD)
            passed |= usable & beside & (filtered > options.sigfrac * k)
        # A kernel too narrow for the theory turns over, and would mark pixels below the sky.
        y, x = np.nonzero(passed & (image > 0))
        parts.append(HitPixels(y, x, np.zeros(len(y)), noise[y, x], filtered[y, x]))
        if not len(y):
            break
        # Replacing a hit with the sky exposes the neighbours that it shielded.
        image[y, x], usable[y, x], flagged[y, x] = 0, False, True
    return PlaneResult(model, HitPixels.join(parts).in_order(), DoubtfulEvents.none(), len(parts))


def false_alarm_rate(model: FrameModel, k: float) -> float:
    """Return the share of blank sky that is flagged."""
    kernel, sigfrac = model.kernel(k), model.options.sigfrac
    growth = 0 if sigfrac is None else 8 * model.tail(sigfrac * k, kernel)
    return model.tail(k, kernel) * (1 + growth)


def _interpolate(image: Array, usable: Array) -> None:
    """Replace bad pixels with the mean of their good neighbours, or else with the sky."""
    if usable.all():
        return
    image[~usable] = 0
    total, count = (
        ndimage.correlate(values, _NEIGHBOURHOOD, np.float32, mode="constant")[~usable]
        for values in (image, usable.view(np.uint8))
    )
    image[~usable] = total / np.maximum(count, 1)


def _filtered_noise(filtered: Array, usable: Array, kernel: Kernel) -> float:
    """Measure the filtered noise, as the paper does."""
    whole = Boxes((len(filtered), filtered.shape[1]), (1, 1))
    at = np.ix_(whole.samples(0, 64), whole.samples(1, 64))
    samples = filtered[at][usable[at]].astype(float)
    if not samples.size:
        return kernel.noise
    # A frame with no noise at all keeps the token noise that it was scaled by.
    measured = float(np.sqrt(clipped_variance(samples - np.median(samples))[0]))
    return max(measured, kernel.noise / 2)
