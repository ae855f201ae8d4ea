"""The light that one exposure predicts for another, and how well it does so."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._arrays import Array
from .._measure.mesh import Window
from .filters import blur, blur_along, resample, widen
from .register import Registration, inside
from .stars import Stars, draw_stars
from .view import MARGIN, UNKNOWN, T, View, padded

# The match is measured on squares of this radius about this many peaks.
_RADIUS, _SAMPLES = 7, 100


class Prediction(NamedTuple):
    """Maps in the units of the exposure that is predicted."""

    light: Array
    # The variance from the other's noise, and that from the mismatch.
    noise: Array
    mismatch: Array
    # The charge that the other took for hits.
    removed: Array


def _parts(stars: Array, rest: Array) -> list[Array]:
    """Return the images whose weighted sum is the prediction: joint.rst, equation 2."""
    parts = [stars, rest]
    for step in (1, 2, 4):
        down = blur_along(rest, 0, step)
        both = blur_along(down, 1, step)
        parts += [rest - down, down - both]
        rest = both
    return [*parts, stars - blur(stars)]


def _roughness(parts: list[Array]) -> list[Array]:
    """Return the images whose weighted sum is the variance of the mismatch: equation 3."""
    stars = np.square(parts[0])
    fine, coarse = (blur(np.square(parts[n]) + np.square(parts[n + 1])) for n in (2, 4))
    return [stars, blur(stars), fine, coarse]


@dataclass(frozen=True)
class Reference:
    """Another exposure, as seen from ours."""

    view: View
    registration: Registration
    # Its stars, drawn with our PSF on our pixels.
    stars: Array
    weights: Array
    errors: Array

    def predict(self, window: Window) -> Prediction:
        """Return the prediction for a window and a `MARGIN`, of which half is of use."""
        y, x = (np.arange(part.start - MARGIN, part.stop + MARGIN) for part in window)
        places = (mesh.grid(y, x) + MARGIN for mesh in (self.registration.y, self.registration.x))
        rest, noise, removed = resample(self.view.maps, *places)
        parts, scale = _parts(self.stars[padded(window, MARGIN)], rest), self.weights[1]
        return Prediction(
            _weighted(parts, self.weights),
            noise * scale**2,
            _weighted(_roughness(parts), self.errors),
            removed * scale,
        )


def _weighted(images: list[Array], weights: Array) -> Array:
    total = images[0] * weights[0]
    for image, weight in zip(images[1:], weights[1:], strict=True):
        total += image * weight
    return total


def make_reference(ours: View, theirs: View, registration: Registration) -> Reference:
    """Match another exposure's throughput and PSF to ours, around its brightest peaks."""
    search, shape = ours.plane.search, ours.plane.shape
    places = registration.inverse(theirs.stars.x + 1j * theirs.stars.y)
    stars = Stars(places.imag, places.real, theirs.stars.flux)[inside(places, shape, MARGIN)]
    drawn = draw_stars(stars, search.model.psf, shape, MARGIN)

    places = registration.inverse(
        theirs.peaks[1, : 20 * _SAMPLES] + 1j * theirs.peaks[0, : 20 * _SAMPLES]
    )
    places = places[inside(places, shape, -1)]
    places = places[
        np.unique(
            (
                np.linspace(0, 1, _SAMPLES, endpoint=False) ** 2 * min(len(places), 4 * _SAMPLES)
            ).astype(int)
        )[: len(places)]
    ]
    steps = np.arange(1 - MARGIN, MARGIN)
    y, x = np.broadcast_arrays(
        np.rint(places.imag).astype(np.intp)[:, None, None] + steps[:, None],
        np.rint(places.real).astype(np.intp)[:, None, None] + steps,
    )
    # Where the sky sets the noise, the light in sigma goes as the noise in electrons.
    scale = search.exposure.electrons / theirs.plane.search.exposure.electrons
    weights = np.array([scale, scale, *[0] * 7])
    errors = scale**2 * np.array([0.3, 0.3, 1, 1]) ** 2
    if len(places) >= 3:
        y, x = y.reshape(-1, len(steps)), x.reshape(-1, len(steps))
        there = registration(x + 1j * y) + MARGIN * (1 + 1j)
        rest, noise, removed = resample(theirs.maps, there.imag, there.real)
        at = y + MARGIN, x + MARGIN
        parts = _parts(drawn[at], rest)
        spoilt = widen((removed > 0) | ~(noise < UNKNOWN / 1e9), 1) | (ours.removed[at] > 0)
        images = [
            ours.light[at],
            np.where(spoilt, UNKNOWN, ours.variance[at]),
            np.where(spoilt, 0, noise),
        ]
        core = slice(MARGIN - 1 - _RADIUS, MARGIN + _RADIUS)
        samples = np.array(
            [
                i.reshape(len(places), len(steps), -1)[:, core, core]
                for i in (*images, *parts, *_roughness(parts))
            ],
            float,
        ).reshape(-1, len(places), (2 * _RADIUS + 1) ** 2)
        weights, errors = _calibrate(*samples[:3], samples[3:-4], samples[-4:], weights, errors)
    if T.get("v"):
        print(len(places), weights.round(2), np.sqrt(errors).round(3))
    return Reference(theirs, registration, drawn, weights.astype("f4"), errors.astype("f4"))


def _calibrate(
    light: Array,
    variance: Array,
    noise: Array,
    parts: Array,
    rough: Array,
    weights: Array,
    errors: Array,
) -> tuple[Array, Array]:
    """Fit the weights of the parts and of the errors, robustly. Axes are part, square, pixel."""
    known = variance < UNKNOWN / 2

    def levelled(images: Array, weight: Array) -> Array:
        return images - (images * weight).sum(-1, keepdims=True) / (
            weight.sum(-1, keepdims=True) + 1e-30
        )

    # The throughput is the median over the squares, which a variable star does not move.
    whole = levelled(parts[0] + parts[1], known) * known
    wide = whole.clip(0) ** 0.5
    ratios = (levelled(light, known) * (wide - levelled(wide, known) * 0) * known).sum(1) / (
        (whole * wide).sum(1) + 1e-30
    )
    scale = np.median(ratios)
    if not (scale > 0 and (abs(np.log(ratios.clip(1e-30) / scale)) < 0.5).sum() >= 3):
        return weights, errors
    prior, least = weights * scale / weights[0], errors * (scale / weights[0]) ** 2
    weights, errors, square = prior, least, np.zeros(light.shape)
    for _ in range(5):
        base = variance + noise * weights[1] ** 2
        spread = base + np.tensordot(errors, rough, 1)
        share = np.minimum(1, 2 / ((square * rough[1]).sum(1) / (rough[1].sum(1) + 1e-30) + 1e-9))[
            :, None
        ]
        weight = share / spread / (1 + square / 4)
        design, target = levelled(parts, weight), levelled(light, weight)
        flat, stiffness = design.reshape(len(parts), -1), np.eye(len(parts)) * (3 / scale) ** 2
        weighted = flat * weight.ravel()
        weights = np.linalg.solve(
            weighted @ flat.T + stiffness, weighted @ target.ravel() + stiffness @ prior
        )
        excess = (target - np.tensordot(weights, design, 1)) ** 2
        for _ in range(2):
            spread = base + np.tensordot(errors, rough, 1)
            square = excess / spread * known
            good = known & (square < 16) & (np.tensordot(least, rough, 1) > base)
            if good.any():
                errors = optimize.nnls(
                    (rough[:, good] / spread[good]).T,
                    (np.minimum(excess, 4 * spread) * 1.08 - base)[good] / spread[good],
                )[0]
            errors = errors + least / len(light) ** 1.5
    return weights, errors
