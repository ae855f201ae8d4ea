"""The light that all the other exposures predict for a window of ours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, quantile
from .._measure.mesh import Mesh, Window
from .cleaned import CleanedWindow
from .reference import MOST_SHARED, Reference
from .smoothing import blur

# The side of the blocks in which the two skies are compared. [pixels]
_BLOCK = 16
# The samples along each side of a block.
_SAMPLES = 5
# A block's median has an error of 0.25 sigma, so only what exceeds this is corrected. [sigma]
_MIN_SKY_OFFSET = 0.5
# The share by which a source's brightness is expected to change.
_VARIABILITY = 0.2
# The area over which that change is measured. [pixels]
_SOURCE_AREA = 50
# A pixel has half its weight in that measurement if it is this many sigma too bright.
_HALF_WEIGHT_SIGMA = 3


class MeanPrediction(NamedTuple):
    """What the other exposures show, in our units. Where none covers us, the light is NaN."""

    # The weighted mean of their cleaned light, and its errors as in a `Prediction`.
    light: Array
    variance: Array
    denoised_variance: Array
    photon_variance: Array
    # The same mean with their hits left in, and the lowest that any of them shows so.
    as_read: Array
    lowest: Array
    # The light after each source has been brought to its brightness in our exposure.
    matched: Array
    # How many of them cover each pixel.
    coverage: Array


def _sky_offset(difference: Array) -> Array:
    """Return the smooth part of a difference image, which comes from errors in the two skies."""
    counts = [length // _BLOCK for length in difference.shape]
    y, x = (
        (2 * np.arange(_SAMPLES * count) + 1) * length // (2 * _SAMPLES * count)
        for count, length in zip(counts, difference.shape, strict=True)
    )
    blocks = difference[y[:, None], x].reshape(counts[0], _SAMPLES, -1, _SAMPLES).swapaxes(1, 2)
    level = np.nan_to_num(quantile(blocks.reshape(*counts, -1), 0.5))
    level -= level.clip(-_MIN_SKY_OFFSET, _MIN_SKY_OFFSET)
    if not level.any():
        return np.zeros((), np.float32)
    return Mesh(level, difference.shape).grid(*map(np.arange, difference.shape)).astype(np.float32)


def _brightness_ratio(own: CleanedWindow, light: Array, variance: Array) -> Array:
    """Return the factor by which each source has changed, from our unflagged pixels."""
    spread, change = own.variance + variance, own.light - light
    # A pixel that is far too bright for that holds a hit that our exposure alone has missed.
    odd = np.square(np.fmax(change, 0)) / (spread + np.square(_VARIABILITY * light))
    weight = light / (spread * (1 + np.square(odd / _HALF_WEIGHT_SIGMA**2)))
    usable = (own.raw == own.light) & np.isfinite(light)
    gain, power = (
        blur(blur(blur(np.where(usable, weight * values, 0)), 2), 2) for values in (change, light)
    )
    return 1 + gain / (power + 1 / (_SOURCE_AREA * _VARIABILITY**2))


def predict(
    own: CleanedWindow, references: Sequence[Reference], window: Window, halo: int
) -> MeanPrediction:
    """Return the weighted mean of some exposures' predictions for a window and its halo."""
    y, x = (np.arange(part.start - halo, part.stop + halo) for part in window)
    total, count, light, removed, *variances = np.zeros((7, len(y), len(x)), np.float32)
    lowest = np.full_like(total, np.inf)
    for reference in references:
        one = reference.predict(reference.registration.grid(y, x))
        covered = np.isfinite(one.variance)
        theirs = one.light + _sky_offset(np.where(covered, own.light - one.light, np.nan))
        # A prediction counts for less where it lies outside what our own pixels allow, and where
        # the other was hit. The weights must change more slowly than a star, or they reshape it.
        outside = np.fmin(np.fmax(theirs, own.light), own.raw) - theirs
        doubt = np.where(covered, one.variance + outside**2 + one.removed**2, 0)
        weight = covered / (blur(blur(doubt), 2) + 1)
        total += weight
        count += covered
        light += weight * theirs
        removed += weight * one.removed
        np.minimum(lowest, theirs + one.removed, out=lowest, where=covered)
        weight *= weight
        for summed, part in zip(
            variances, (one.variance, one.denoised_variance, one.photon_variance), strict=True
        ):
            np.add(summed, weight * part, out=summed, where=covered)
    variance, filtered, noise = (np.where(count, summed / total**2, np.inf) for summed in variances)
    # On shared pixels a share of the sky's variance is predicted too, whatever that is locally.
    filtered = np.where(filtered < 0, filtered.clip(-MOST_SHARED) * own.sky_variance, filtered)
    light /= total
    as_read, matched = light + removed / total, light * _brightness_ratio(own, light, variance)
    return MeanPrediction(light, variance, filtered, noise, as_read, lowest, matched, count)
