"""The light that one exposure predicts for another, and how well it does so."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._measure.mesh import Window
from .calibrate import Match, fit_match, weighted
from .filters import blur, blur_along, expand, resample, widen
from .matching import pair_up
from .register import Registration, inside
from .stars import Stars, describes_stars, draw_stars
from .view import MARGIN, UNKNOWN, View, is_missing, padded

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
    parts = [stars + rest]
    for step in (1, 2):
        down = blur_along(rest, 0, step)
        both = blur_along(down, 1, step)
        parts += [rest - down, down - both]
        rest = both
    return parts


def _roughness(stars: Array, parts: list[Array]) -> list[Array]:
    """Return the images whose weighted sum is the variance of its error: equation 3."""
    square = np.square(stars)
    fine, coarse = (blur(np.square(parts[n]) + np.square(parts[n + 1])) for n in (1, 3))
    return [square, blur(square), fine, coarse]


@dataclass(frozen=True)
class Reference:
    """Another exposure, as seen from ours."""

    view: View
    registration: Registration
    # Its stars, drawn with our PSF on our pixels.
    stars: Array
    match: Match
    # Whether the match was measured, and not only assumed.
    measured: bool
    # The share of the sky's variance that is fixed on the detector, if the pixels are shared.
    pattern: float = 0.0
    # With a pattern, what its view took for noise.
    grain: Array | None = None

    @property
    def scale(self) -> float:
        """Our signal over theirs, each in units of its sky noise."""
        return float(self.match.weights[0])

    def predict(self, window: Window) -> Prediction:
        """Return the prediction for a window and a `MARGIN`, of which half is of use."""
        y, x = (np.arange(part.start - MARGIN, part.stop + MARGIN) for part in window)
        places = (
            expand(mesh, y, x) + MARGIN for mesh in (self.registration.y, self.registration.x)
        )
        rest, noise, removed = resample(self.view.rest, self.view.noise, self.view.removed, *places)
        around = padded(window, MARGIN)
        stars = self.stars[around]
        parts = _parts(stars, rest)
        light = weighted(parts, self.match.weights)
        mismatch = weighted(_roughness(stars, parts), self.match.errors)
        if self.grain is not None:
            variance, removed = self.view.variance[around], self.view.removed[around]
            light += self.scale * self.grain[around]
            # A fill lacks the pattern, which then counts as noise on both sides.
            common = self.pattern * np.minimum(variance, 1)
            noise = variance + np.where(removed > 0, common, -common)
        return Prediction(light, noise * self.scale**2, mismatch, removed * self.scale)


def _squares(places: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Return the rows and columns of squares about some peaks, one square above another."""
    places = places[inside(places, shape, -1)]
    # Most are among the brightest, which show the errors, and a few are faint.
    ranks = np.linspace(0, 1, _SAMPLES, endpoint=False) ** 2 * min(len(places), 4 * _SAMPLES)
    places = places[np.unique(ranks.astype(int))[: len(places)]].round()[:, None, None]
    steps = np.arange(1 - MARGIN, MARGIN)
    places = (places + steps + 1j * steps[:, None]).reshape(-1, len(steps))
    return places.imag.astype(np.intp), places.real.astype(np.intp)


def _cores(images: Sequence[Array]) -> Array:
    """Return the middle of each square, with the axes image, square and pixel."""
    side, core = 2 * MARGIN - 1, slice(MARGIN - 1 - _RADIUS, MARGIN + _RADIUS)
    squares = np.array([image.reshape(-1, side, side)[:, core, core] for image in images], float)
    return squares.reshape(len(images), -1, (2 * _RADIUS + 1) ** 2)


def _pattern(ours: View, theirs: View, scale: float) -> float:
    """Return the share of the sky's variance that recurs, if subtracting it lowers the noise."""
    if ours.plane.shape != theirs.plane.shape:
        return 0.0
    step = max(len(ours.light) // 128, 1)
    own, other = (np.diff(view.light[::step], axis=1) for view in (ours, theirs))
    known = ~is_missing(ours.variance[::step, 1:] + theirs.variance[::step, 1:])
    if not known.any():
        return 0.0
    before, after = (np.median(abs(image[known])) for image in (own, own - scale * other))
    # The median of the absolute difference of two pixels is 0.954 of the noise of one.
    random = (after / 0.954) ** 2 / (1 + scale**2)
    return float(np.clip(1 - random, 0, 0.95)) if after < before else 0.0


def make_reference(ours: View, theirs: View, registration: Registration) -> Reference:
    """Match another exposure's throughput and PSF to ours, around its brightest peaks."""
    search, other, shape = ours.plane.search, theirs.plane.search, ours.plane.shape
    places = registration.inverse(theirs.stars.x + 1j * theirs.stars.y)
    stars = Stars(places.imag, places.real, theirs.stars.flux)[inside(places, shape, MARGIN)]
    psf = search.model.psf if describes_stars(search.model.psf) else other.model.psf
    drawn = draw_stars(stars, psf, shape, MARGIN)

    # Where the sky sets the noise, the light in sigma goes as the noise in electrons.
    known = search.exposure.gain_known and other.exposure.gain_known
    scale = search.exposure.electrons / other.exposure.electrons if known else 1.0
    match = Match(np.array([scale, 0, 0, 0, 0]), (scale * np.array([0.3, 0.3, 1, 1])) ** 2)
    own, others = ours.peaks, theirs.peaks
    prior = match
    if len(own) and len(others):
        own = own[pair_up(registration(own), others)[0]]
    y, x = _squares(own[: len(others)], shape)
    if len(y):
        there, at = registration(x + 1j * y) + MARGIN * (1 + 1j), (y + MARGIN, x + MARGIN)
        rest, noise, removed = resample(
            theirs.rest, theirs.noise, theirs.removed, there.imag, there.real
        )
        spoilt = widen((removed > 0) | is_missing(noise), 1) | (ours.removed[at] > 0)
        given = (
            ours.light[at],
            np.where(spoilt, UNKNOWN, ours.variance[at]),
            np.where(spoilt, 0, noise),
        )
        parts = _parts(drawn[at], rest)
        light, variance, noise = _cores(given)
        rough = _cores(_roughness(drawn[at], parts))
        match = fit_match(light, variance, noise, _cores(parts), rough, prior) or prior
    pattern = _pattern(ours, theirs, match.weights[0]) if registration.shared else 0.0
    if not pattern:
        return Reference(theirs, registration, drawn, match, match is not prior)
    own_stars = draw_stars(theirs.stars, other.model.psf, shape, MARGIN)
    return Reference(
        theirs,
        registration,
        drawn,
        match,
        match is not prior,
        pattern,
        theirs.light - theirs.rest - own_stars,
    )
