"""Holding another exposure's prediction against our own pixels, before it is believed."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._measure.mesh import Mesh, Window
from .filters import blur, expand, widen
from .reference import Prediction, Reference
from .view import MARGIN, View, is_missing, padded

# The skies are compared in blocks of this side, at this many pixels along each.
_BLOCK, _SAMPLES = 16, 5
# A block's median has an error of 0.25 sigma, so it counts only beyond this.
_LEVEL = 0.5
# Two events are one source if 2ab / (a ** 2 + b ** 2) is over this: a factor of two apart.
_ALIKE = 0.8
# The light of such a source is known to this share, since no PSF describes it.
_UNMODELLED = 0.15
# The sky has changed where a few pixels are this many sigma too low, as a root mean square. The
# change goes on as far as they are half as many too high, up to the spare half of the `MARGIN`.
_CHANGED = 3.0
# A prediction that is this many times as noisy as our pixel would hide more hits than it shows.
_SHALLOW = 2.0
# An amount that may be anything from none to all has this root mean square.
_LOST = 3**-0.5


class Own(NamedTuple):
    """Our own window: as it was cleaned alone, as it was read, and its variance."""

    cleaned: Array
    raw: Array
    variance: Array
    missing: Array

    @classmethod
    def of(cls, view: View, window: Window) -> "Own":
        """Cut a window and a `MARGIN` from a view."""
        around = padded(window, MARGIN)
        light, variance = view.light[around].copy(), view.variance[around].copy()
        return cls(light, light + view.removed[around], variance, is_missing(variance))


def _level(own: Own, light: Array, missing: Array) -> None:
    """Add to ``light`` the smooth difference that the two skies' meshes leave."""
    counts = [length // _BLOCK for length in light.shape]
    y, x = (
        ((np.arange(_SAMPLES * count) + 0.5) * length / (_SAMPLES * count)).astype(np.intp)
        for count, length in zip(counts, light.shape, strict=True)
    )
    at = y[:, None] * light.shape[1] + x
    samples = (own.cleaned.take(at) - light.take(at)) * ~(missing.take(at) | own.missing.take(at))
    blocks = samples.reshape(counts[0], _SAMPLES, -1, _SAMPLES).swapaxes(1, 2).reshape(*counts, -1)
    level = np.sort(blocks, axis=-1)[..., _SAMPLES**2 // 2]
    level -= level.clip(-_LEVEL, _LEVEL)
    light += expand(Mesh(level, light.shape), *map(np.arange, light.shape))


def _recurring(excess: Array, removed: Array) -> Array:
    """Tell where the other's hits are matched by our excess, in height and in shape."""
    at, steps = np.flatnonzero(removed > 0), np.arange(-2, 3)
    around = at[:, None] + (steps[:, None] * removed.shape[1] + steps).ravel()
    weights = np.exp(-(steps[:, None] ** 2 + steps**2) / 2).ravel().astype(np.float32)
    ours, theirs = (image.take(around, mode="clip") for image in (excess, removed))
    again = np.zeros(removed.shape, bool)
    again.put(at, 2 * (ours * theirs) @ weights > _ALIKE * (ours**2 + theirs**2) @ weights)
    return again


def checked(own: Own, reference: Reference, window: Window, reach: int) -> tuple[Prediction, Array]:
    """Return another exposure's prediction for a window, and where it is of use."""
    light, noise, mismatch, removed = reference.predict(window)
    missing = is_missing(noise)
    noise[missing] = 0
    _level(own, light, missing)
    # A dip in the other exposure is its own defect or the error of its model, and is not light.
    np.maximum(light, np.minimum(own.cleaned, 0) - 1, out=light)

    # What both took for a hit, at one place on the sky, is light.
    shared = reference.registration.shared
    excess = own.raw - light
    again = _recurring(excess, removed)
    if shared:
        # One pixel is enough, whatever hits lie beside it, if the two agree within their noise.
        again |= np.square(excess - removed) < _CHANGED**2 * (own.variance + noise) + np.square(
            _UNMODELLED * removed
        )
    restored = removed * (again if shared else widen(again, 2))
    light += restored
    removed -= restored
    noise += np.square(_UNMODELLED * restored)

    if reference.view.plane.undersampled:
        # What we show over the prediction may be a star that the other lost with a hit of its own.
        mismatch += np.square(_LOST * np.minimum(np.maximum(own.cleaned - light, 0), removed))

    # Hits only add charge, so where we have less than the prediction, the sky has changed.
    scale = 1 / np.sqrt(own.variance + noise + mismatch)
    lacking = blur(np.square(np.minimum(own.raw - light, 0) * scale)) > _CHANGED**2
    if not reference.pattern:
        lacking |= noise > _SHALLOW**2 * own.variance
    if not reference.measured:
        lacking |= mismatch > own.variance
    useless = widen(missing, 1 if shared else 2) | widen(lacking, reach)
    if useless.any():
        # A source that has moved must not be cut in two.
        unexplained = blur((own.cleaned - light) * scale) > _CHANGED / 2
        for _ in range(MARGIN // 2):
            useless |= widen(useless, 1) & unexplained
        useless |= widen(useless & unexplained, 1)
        # Even there, a pixel that we took for a hit is light if it holds as much in both.
        if shared and reference.measured:
            useless &= (
                (own.raw == own.cleaned) | missing | (abs(own.raw - light) * scale > _CHANGED)
            )
    return Prediction(light, noise, mismatch, removed), ~useless
