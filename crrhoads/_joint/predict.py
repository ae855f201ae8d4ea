"""The light that all the other exposures predict for a window of ours."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, quantile
from .._measure.mesh import Mesh, Window
from .filters import blur, widen
from .reference import Prediction, Reference
from .view import Cleaned

# The two skies are compared in blocks of this side, at this many pixels along each.
_BLOCK, _SAMPLES = 16, 5
# A block's median has an error of 0.25 sigma, so it counts only beyond this.
_LEVEL = 0.5
# Two events are one source if 2ab / (a ** 2 + b ** 2) is over this: a factor of two apart.
_ALIKE = 0.8
# The light of such a source is known to this share, since neither exposure has matched it.
_UNMATCHED = 0.25
# A source's brightness is expected to change by this share. It is measured over this many pixels.
_VARIES, _AREA = 0.2, 50
# The sky has changed where a few pixels are this many sigma too low, as a root mean square, and
# up to this many pixels from there.
_CHANGED, _FURTHEST = 3, 10


def _level(difference: Array) -> Array:
    """Return the smooth part of a difference, which the two skies' meshes leave."""
    counts = [length // _BLOCK for length in difference.shape]
    y, x = (
        (2 * np.arange(_SAMPLES * count) + 1) * length // (2 * _SAMPLES * count)
        for count, length in zip(counts, difference.shape, strict=True)
    )
    blocks = difference[y[:, None], x].reshape(counts[0], _SAMPLES, -1, _SAMPLES).swapaxes(1, 2)
    level = np.nan_to_num(quantile(blocks.reshape(*counts, -1), 0.5))
    level -= level.clip(-_LEVEL, _LEVEL)
    if not level.any():
        return np.zeros((), np.float32)
    return Mesh(level, difference.shape).grid(*map(np.arange, difference.shape)).astype(np.float32)


def _brightness(own: Cleaned, light: Array, variance: Array) -> Array:
    """Return the factor by which each source has changed, from our unflagged pixels."""
    # A pixel that is far too bright for that holds a hit that our exposure alone has missed.
    spread = own.variance + variance
    odd = np.square(np.fmax(own.light - light, 0)) / (spread + np.square(_VARIES * light))
    weight = np.nan_to_num(
        (own.raw == own.light) * light / spread / (1 + np.square(odd / _CHANGED**2))
    )
    gain, power = (
        blur(blur(blur(values), 2), 2)
        for values in (weight * np.nan_to_num(own.light - light), weight * light)
    )
    return 1 + gain / (power + 1 / (_AREA * _VARIES**2))


def _has_moved(own: Cleaned, prediction: Prediction, slack: Array) -> Array:
    """Tell where the sky has changed. Hits only add charge, so that is near any lack of light."""
    scale = 1 / np.sqrt(own.variance + prediction.variance)
    excess = np.nan_to_num((own.light - prediction.light) * scale)
    lack = np.fmin((own.raw + slack - prediction.light) * scale, 0)
    moved = widen(blur(lack**2) > _CHANGED**2, 2)
    if moved.any():
        # A source that has moved must not be cut in two.
        unexplained = abs(blur(excess)) > _CHANGED / 2
        for _ in range(_FURTHEST):
            moved |= widen(moved, 1) & unexplained
    return moved


def _from_one(own: Cleaned, reference: Reference, places: Array) -> tuple[Prediction, Array]:
    """Return another exposure's prediction, and its weight among several."""
    light, variance, filtered, noise, removed, _ = reference.predict(places)
    light += _level(np.where(np.isinf(variance), np.nan, own.light - light))

    change = light * (_brightness(own, light, variance) - 1)
    light += change

    # What the other took for a hit is light if we show the same, in height and in shape. Blurring
    # allows for where in its pixel a sharp star falls.
    ours, theirs = blur(np.fmax(own.raw - light, 0)), blur(removed)
    again = widen(2 * blur(ours * theirs) > _ALIKE * blur(ours**2 + theirs**2), 1)
    if reference.pattern.correlation:
        # On shared pixels each speaks for itself, whatever hits lie beside it.
        allowed = _CHANGED**2 * (own.variance + variance) + (_UNMATCHED * removed) ** 2
        again = (own.raw - light - removed) ** 2 < allowed
    restored = removed * again
    unmatched = np.square(
        _UNMATCHED * (restored / 4 if reference.pattern.correlation else widen(restored, 1))
    )
    removed = removed - restored
    # The fill of a hit is wrong by about a quarter of its charge, at worst.
    noise = noise + unmatched + (removed / 4) ** 2
    prediction = Prediction(
        light + restored, variance + unmatched, filtered + unmatched, noise, removed - change
    )

    # A prediction counts for less where it lies outside what our own pixels allow, and where the
    # other was hit. The weights must change more slowly than a star, or they would reshape it.
    outside = np.fmin(np.fmax(prediction.light, own.light), own.raw) - prediction.light
    doubt = np.nan_to_num(prediction.variance, posinf=0) + outside**2 + removed**2
    useful = np.isfinite(variance) & ~_has_moved(own, prediction, np.fmax(change, 0))
    return prediction, useful / (blur(blur(np.nan_to_num(doubt)), 2) + 1)


def predict(own: Cleaned, references: Sequence[Reference], window: Window, halo: int) -> Prediction:
    """Return the weighted mean of some exposures' predictions for a window and its halo."""
    y, x = (np.arange(part.start - halo, part.stop + halo) for part in window)
    total, light, removed, *variances = np.zeros((6, len(y), len(x)), np.float32)
    for reference in references:
        prediction, weight = _from_one(own, reference, reference.registration.grid(y, x))
        total += weight
        light += weight * prediction.light
        removed += weight * prediction.removed
        for summed, variance in zip(variances, prediction[1:4], strict=True):
            summed += np.nan_to_num(weight**2 * variance)
    variances = [np.where(total > 0, summed / total**2, np.inf) for summed in variances]
    variance, filtered, noise = variances
    shared = all(reference.pattern.correlation for reference in references)
    light, removed = (np.where(total > 0, summed / total, np.nan) for summed in (light, removed))
    return Prediction(light, variance, filtered, noise, removed, shared)
