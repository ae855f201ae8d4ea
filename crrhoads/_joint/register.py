"""Where each pixel of one exposure lies in another."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from .._arrays import Array
from .._measure.mesh import Mesh
from . import matching
from .view import MARGIN, View

# A function of our places that returns theirs, as x + iy.
Guess = Callable[[Array], Array]
# The mapping is tabulated this many pixels apart, which follows HST's distortion to 0.01 pixel.
_SPACING = 32
# The brightest peaks that are matched.
_MOST = 400
# How far a header's pointing may be off, in pixels, if only a few stars are there to show it.
_POINTING = 10.0
# A polynomial gets a term for each so many stars.
_STARS_PER_TERM = 5
# With this many peaks in common ground, two exposures of one field would have matched.
_PLENTY = 12
# Correlations over this are not chance.
_ALIKE = 0.25


@dataclass(frozen=True)
class Registration:
    """Their row and column at each of our pixels."""

    y: Mesh
    x: Mesh
    # Whether the light itself has confirmed it, and not only the headers.
    checked: bool = True

    @classmethod
    def of(cls, guess: Guess, shape: tuple[int, int], checked: bool = True) -> "Registration":
        """Tabulate a mapping."""
        counts = [max(length // _SPACING, 2) for length in shape]
        y, x = (
            (np.arange(n) + 0.5) * size / n - 0.5 for n, size in zip(counts, shape, strict=True)
        )
        places = guess((x + 1j * y[:, None]).ravel()).reshape(counts)
        return cls(Mesh(places.imag, shape, True), Mesh(places.real, shape, True), checked)

    def __call__(self, places: Array) -> Array:
        """Return their places for some of ours."""
        return self.x.at(places.imag, places.real) + 1j * self.y.at(places.imag, places.real)

    def inverse(self, places: Array) -> Array:
        """Return our places for some of theirs, by Newton's method."""
        middle = complex(*self.y.shape[::-1]) / 2
        centre, along, up = self(middle + np.array([0, 1, 1j]))
        along, up = along - centre, up - centre
        result = np.full(len(places), middle)
        for _ in range(6):
            miss = places - self(result)
            step = (miss.conj() * up).imag + 1j * (along.conj() * miss).imag
            result += step / (along.conj() * up).imag
        return result

    def overlap(self, shape: tuple[int, int]) -> float:
        """Return the share of our pixels that lie in their frame."""
        return float(inside(self.x.values + 1j * self.y.values, shape).mean())


def inside(places: Array, shape: tuple[int, ...], margin: float = 0) -> Array:
    """Tell which places lie in a frame, or within a margin of it."""
    y, x = places.imag + margin, places.real + margin
    return (y > -1) & (y < shape[0] + 2 * margin) & (x > -1) & (x < shape[1] + 2 * margin)


def _landmarks(view: View) -> Array:
    """Return the places of the brightest sources."""
    if len(view.stars):
        stars = view.stars[np.argsort(-view.stars.flux, kind="stable")[:_MOST]]
        return stars.x + 1j * stars.y
    y, x = view.peaks[:, :_MOST]
    steps = np.arange(-1, 2)
    light = view.light[
        y[:, None, None] + MARGIN + steps[:, None], x[:, None, None] + MARGIN + steps
    ]
    light = light - light.min((1, 2), keepdims=True) + 1e-6
    return x + 1j * y + (light * (steps + 1j * steps[:, None])).sum((1, 2)) / light.sum((1, 2))


def _refined(guess: Guess, ours: Array, moved: Array, theirs: Array, size: float) -> Guess:
    """Correct a mapping by a polynomial, of as high an order as the matched stars bear."""

    def terms(places: Array) -> Array:
        z = places / size
        return np.stack([z**0, z, z.conj(), z**2, abs(z) ** 2, z.conj() ** 2], -1)

    start, basis = guess(ours), terms(ours)
    # What took the guess to the match is linear, whether or not the stars could measure that.
    solution = np.zeros(6, complex)
    linear = 1 if np.allclose(moved - start, (moved - start)[0]) else 3
    solution[:linear] = np.linalg.lstsq(basis[:, :linear], moved - start)[0]
    for scatter in matching.RADIUS * 0.6 ** np.arange(5):
        own, other = matching.pair_up(start + basis @ solution, theirs)
        miss = theirs[other] - start[own] - basis[own] @ solution
        count = max(n for n in (1, 3, 6) if n == 1 or len(own) >= _STARS_PER_TERM * n * (n // 3))
        weight = 1 / np.hypot(scatter, abs(miss))
        solution[:count] += np.linalg.lstsq(basis[own, :count] * weight[:, None], miss * weight)[0]
    return lambda places: guess(places) + terms(places) @ solution


def _by_correlation(ours: View, theirs: View) -> complex | None:
    """Return the shift at which the two are most alike, if they are alike at all."""
    size = [
        fft.next_fast_len(n, real=True) for n in np.maximum(ours.light.shape, theirs.light.shape)
    ]
    # The root keeps one bright feature, or one hit that was missed, from deciding it.
    images = [np.sqrt(np.maximum(view.maps[0] - 1, 0)) for view in (ours, theirs)]
    first, second = (fft.rfft2(image, size) for image in images)
    y, x = np.ix_(np.fft.fftfreq(size[0]).astype("f4"), np.fft.rfftfreq(size[1]).astype("f4"))
    sharp = (y**2 + x**2) / (y**2 + x**2 + np.float32(0.03**2))
    power = np.sqrt(np.prod([(abs(f) ** 2 * sharp).sum(dtype=float) for f in (first, second)]))
    score = fft.irfft2(first.conj() * second * sharp, size)
    j, i = np.unravel_index(score.argmax(), score.shape)
    if not score[j, i] * score.size / 2 > _ALIKE * power > 0:
        return None
    shift = []
    for line, at in ((score[j], i), (score[:, i], j)):
        before, peak, after = line.take([at - 1, at, at + 1], mode="wrap")
        place = at + (after - before) / (2 * (2 * peak - before - after) + 1e-30)
        shift.append((place + len(line) / 2) % len(line) - len(line) / 2)
    return complex(*shift)


def register(ours: View, theirs: View, headers: Guess | None) -> Registration | None:
    """Return the registration that the light shows, or None if the two have nothing in common."""
    shape, other = ours.plane.shape, theirs.plane.shape
    own, others, area = _landmarks(ours), _landmarks(theirs), float(np.prod(other))
    spectrum = ours.plane.search.model.kind == "spectrum"
    stated = Registration.of(headers, shape, checked=False) if headers and not spectrum else None
    if stated and not np.isfinite([stated.y.values, stated.x.values]).all():
        stated = None
    guess: Guess = stated or (lambda places: places)
    if len(own) and len(others) and not spectrum:
        near = own[inside(guess(own), other, _POINTING)]
        for places, moved in (
            (near, lambda: matching.by_shift(guess(near), others, area, _POINTING)),
            (own, lambda: matching.by_triangles(guess(own), others, area)),
            (own, lambda: matching.by_shift(guess(own), others, area, np.inf)),
        ):
            if (found := moved()) is not None:
                return Registration.of(_refined(guess, places, found, others, max(shape)), shape)
    if stated:
        common = inside(stated(own), other).sum(), inside(stated.inverse(others), shape).sum()
        return stated if min(common) < _PLENTY and stated.overlap(other) else None
    shift = _by_correlation(ours, theirs)
    return None if shift is None else Registration.of(lambda places: places + shift, shape)
