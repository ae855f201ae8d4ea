"""What one exposure, cleaned alone, has to tell the others."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, in_parallel
from .._detect.candidates import flag_dead
from .._detect.search import Search
from .._measure.mesh import Window
from .._measure.pixels import tiles
from .filters import blur, widen
from .stars import Stars, draw_stars, fit_stars

# The maps reach this many pixels beyond the frame, which is as far as any filter or star does.
MARGIN = 16
# The variance of a pixel that holds no measurement.
UNKNOWN = np.float32(1e20)
# The variance of white noise in the two finest bands of `bands`, and in what they leave.
_NOISE = 0.641, 0.072, 0.030
# A peak counts from this many sigma of the band that it stands out in.
_PEAK = 4.0
import json
import os

T = json.loads(os.environ.get("J", "{}"))


@dataclass(frozen=True)
class Plane:
    """A plane of pixels and the hits that it shows alone, in the units of its residual."""

    search: Search
    y: Array
    x: Array
    fill: Array
    error: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns."""
        return self.search.exposure.residual.shape


@dataclass(frozen=True)
class View:
    """Maps with a `MARGIN`, in units of the sky noise, less what the plane's own guide predicts."""

    plane: Plane
    # The cleaned pixels and their variance.
    light: Array
    variance: Array
    # The point sources, and the brightest peaks of any shape.
    stars: Stars
    peaks: Array
    # The light less the stars and the noise, the variance of that, and the charge taken out.
    maps: Array

    @property
    def removed(self) -> Array:
        """The charge that was taken for hits."""
        return self.maps[2]


def padded(window: Window, halo: int = 0) -> Window:
    """Return where a window of the frame, with a halo, lies in the maps."""
    rows, columns = (slice(p.start + MARGIN - halo, p.stop + MARGIN + halo) for p in window)
    return rows, columns


def bands(image: Array) -> tuple[Array, Array, Array]:
    """Split an image into structure of about 2 pixels, that of about 4, and the rest."""
    once = blur(image)
    twice = blur(once, 2)
    return image - once, once - twice, twice


def make_view(plane: Plane) -> View:
    """Read a plane, and split its light into stars and the rest."""
    search, shape = plane.search, plane.shape
    residual, model, workers = search.exposure.residual, search.model, search.options.workers
    size = np.add(shape, 2 * MARGIN)
    light, variance, maps = np.zeros(size, "f4"), np.full(size, UNKNOWN), np.zeros((3, *size), "f4")
    maps[1], inside = UNKNOWN, np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]

    def read(window: Window) -> None:
        pixels, (rows, columns) = residual.read(window, MARGIN), window
        flag_dead(pixels, np.zeros(pixels.value.shape, np.uint8))
        value, here = pixels.value[inside], padded(window)
        own = np.arange(*np.searchsorted(plane.y, [rows.start, rows.stop]))
        own = own[(plane.x[own] >= columns.start) & (plane.x[own] < columns.stop)]
        hits = plane.y[own] - rows.start, plane.x[own] - columns.start
        maps[2][here][hits] = np.fmax(value[hits] - plane.fill[own], 0)
        value[hits] = plane.fill[own]
        noise = pixels.variance[inside] + np.float32(residual.poisson) * np.maximum(value, 0)
        noise[hits] += np.square(plane.error[own])
        if model.guide:
            value -= model.guide(window, MARGIN).light[inside]
        missing = np.isnan(value)
        value[missing], noise[missing] = 0, UNKNOWN
        light[here], variance[here] = value, noise

    def find(window: Window) -> Array:
        around = padded(window, MARGIN)
        fine, coarse, _ = bands(light[around])
        height = coarse + fine * np.float32(model.psf.sharpest.minor < 2) / 3
        height_noise = np.float32(
            _PEAK**2 * (_NOISE[1] * (3 if model.psf.sharpest.minor < 2 else 1))
        )
        top = (height == widen(height, 1)) & (
            height * abs(height) > height_noise * variance[around]
        )
        y, x = np.nonzero(top[inside])
        return np.array([y + window[0].start, x + window[1].start, height[inside][y, x]])

    def denoise(window: Window) -> None:
        around, here = padded(window, MARGIN), padded(window)
        noise = variance[around]
        *details, rest = bands(light[around] - drawn[around])
        known = np.where(noise < UNKNOWN, noise, 0)
        share = np.float32(_NOISE[2])
        for step, (detail, white) in enumerate(zip(details, _NOISE, strict=False)):
            power = blur(np.square(detail), 1 + step) + np.float32(1e-9)
            kept = np.maximum(1 - np.float32(T.get("shr", 2) * white) * known / power, 0)
            rest += kept * detail
            share = share + kept * np.float32(white * T.get("wn", 1.4))
        share = share + T.get("sn", 0.5) * drawn[around] ** 2 / (drawn[around] ** 2 + 4 * noise)
        maps[0][here] = rest[inside]
        maps[1][here] = np.where(noise < UNKNOWN, share * noise, UNKNOWN)[inside]

    windows = tiles(shape)
    in_parallel(read, windows, workers)
    peaks = np.hstack(in_parallel(find, windows, workers))
    peaks = peaks[:2, np.argsort(-peaks[2], kind="stable")].astype(np.intp)
    y, x = (
        peaks
        if model.kind == "image" and model.psf.source != "fallback" and T.get("stars", 1)
        else peaks[:, :0]
    )
    stars = fit_stars(light, variance, y, x, model.psf, MARGIN)
    drawn = draw_stars(stars, model.psf, shape, MARGIN)
    in_parallel(denoise, windows, workers)
    maps[1][plane.y + MARGIN, plane.x + MARGIN] += np.square(plane.error) * T.get("fe", 1)
    return View(plane, light, variance, stars, peaks, maps)
