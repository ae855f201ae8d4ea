"""
The pixels that DS9's shapes cover. Places on a plane are complex numbers, x + iy.

The regions package is not used for this. It assumes square pixels with no distortion, knows no
physical coordinates, and takes minutes over a catalogue's worth of shapes on the sky.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from .._arrays import Array
from .celestial import frame_of, longitude_and_latitude, pixel_size, quietly, to_pixels, to_sky
from .ds9 import OWN_SKY, SKY_FRAMES, Shape

# A line is sampled this often, so as to skip no pixel. [per pixel]
_LINE_SAMPLES = 4
# Distortion is taken to change the size of a pixel by less than this factor.
_DISTORTION = 1.5
# Pixels are tested this many rows at a time, which bounds the memory.
_ROWS = 128
# A shape that reaches no further than this from its centre may lie between pixels' centres.
_SMALL = 1.5


@dataclass(frozen=True)
class Canvas:
    """An image's shape, any celestial WCS, and a function that gives the number in a card."""

    shape: tuple[int, ...]
    wcs: WCS | None
    number: Callable[[str], float | None]

    @cached_property
    def _matrices(self) -> dict[str, Array]:
        """For each of IRAF's systems of pixels, the matrix that takes physical (x, y, 1) to it."""
        matrices = {prefix: np.eye(3) for prefix in ("LT", "DT", "AT")}
        for prefix, matrix in matrices.items():
            for row, column in np.ndindex(2, 3):
                key = f"M{column + 1}_{row + 1}" if column < 2 else f"V{row + 1}"
                if (value := self.number(prefix + key)) is not None:
                    matrix[row, column] = value
        return matrices

    def to_image(self, system: str) -> Array:
        """Return the matrix that takes (x, y, 1) in some units to the image, counted from 1."""
        if system in ("image", "degree"):
            return np.eye(3) / (self.degrees if system == "degree" else 1)
        prefix = {"detector": "DT", "amplifier": "AT"}.get(system)
        matrix, own = self._matrices["LT"], self._matrices[prefix] if prefix else np.eye(3)
        if not np.linalg.det(matrix @ own):
            raise ValueError(
                f"is in {system} pixels, and the {prefix or 'LT'}M cards make no sense"
            )
        return matrix @ np.linalg.inv(own)

    @cached_property
    def degrees(self) -> float:
        """The side of a pixel on the sky."""
        return pixel_size(self.wcs)

    @cached_property
    def stretch(self) -> float:
        """The most pixels that a length of `degrees` on the sky can span."""
        with quietly():
            return _DISTORTION * self.degrees / proj_plane_pixel_scales(self.wcs).min()


@dataclass(frozen=True)
class _OnSky:
    """A shape's positions, in the image's own sky frame and in its pixels."""

    # Longitudes and latitudes in degrees, with a column for each position.
    world: Array
    pixels: Array
    # The unit vector that the shape's north has on a map of the image's frame, west + i north.
    north: complex
    # The least distance from its first position to the image. [deg]
    distance: float


def _on_map(centre: Array, world: Array) -> Array:
    """Return the degrees west + i north of some places, on a map that keeps distances true."""
    (lon0, lat0), (lon, lat) = np.radians(centre), np.radians(world)
    across, up = np.cos(lat) * np.cos(lon - lon0), np.sin(lat)
    offset = -np.cos(lat) * np.sin(lon - lon0) + 1j * (up * np.cos(lat0) - across * np.sin(lat0))
    distance = np.arctan2(abs(offset), up * np.sin(lat0) + across * np.cos(lat0))
    return np.degrees(distance) * np.exp(1j * np.angle(offset))


def _locate(shapes: Sequence[Shape], canvas: Canvas) -> Iterator[tuple[Shape, _OnSky]]:
    """Transform all the shapes of each sky system at once, which is far quicker than one by one."""
    own, (height, width) = frame_of(canvas.wcs), canvas.shape
    for system in {shape.system for shape in shapes if shape.on_sky}:
        some = [shape for shape in shapes if shape.system == system]
        frame: Any = own if system == OWN_SKY else SKY_FRAMES[system]
        degrees = [
            shape.degrees(hours="ra" in frame.representation_component_names) for shape in some
        ]
        given = SkyCoord(np.vstack(degrees), unit="deg", frame=frame)
        places, beyond = (
            one.transform_to(own, merge_attributes=False)
            for one in (given, given.directional_offset_by(0, 1 * u.arcsec))
        )
        world, pixels = (
            np.array([places.spherical.lon.deg, places.spherical.lat.deg]),
            to_pixels(canvas.wcs, places),
        )
        norths = 1j * np.exp(1j * places.position_angle(beyond).rad)
        middle = to_sky(canvas.wcs, width / 2, height / 2)
        distances = places.separation(middle).deg - canvas.stretch * canvas.degrees * max(
            canvas.shape
        )
        ends = np.cumsum([len(part) for part in degrees])
        for shape, start, end in zip(some, [0, *ends], ends, strict=False):
            yield (
                shape,
                _OnSky(world[:, start:end], pixels[start:end], norths[start], distances[start]),
            )


def covered_pixels(shapes: Sequence[Shape], canvas: Canvas) -> list[tuple[Array, Array]]:
    """Return the rows and columns of the pixels that are centred in each of some shapes."""
    found = []
    with quietly():
        on_sky = dict(_locate(shapes, canvas))
        for shape in shapes:
            try:
                pixels = _covered(shape, canvas, on_sky.get(shape))
            except ValueError as error:
                raise ValueError(f"line {shape.line} cannot be placed: it {error}") from None
            y, x = pixels.imag, pixels.real
            inside = (y >= 0) & (y < canvas.shape[0]) & (x >= 0) & (x < canvas.shape[1])
            found.append((y[inside].astype(np.intp), x[inside].astype(np.intp)))
    return found


def _covered(shape: Shape, canvas: Canvas, sky: _OnSky | None) -> Array:
    """Return the pixels of one shape, counted from 0. Some may be outside the image."""
    if sky:
        anchors = sky.pixels
    else:
        given = np.array(shape.positions, float).reshape(-1, 2)
        anchors = (
            np.column_stack([given, np.ones(len(given))]) @ canvas.to_image(shape.system).T
        ) @ (1, 1j, -1 - 1j)
    if shape.word in ("point", "line"):
        length = np.fmin(abs(anchors[-1] - anchors[0]), sum(canvas.shape))
        return np.linspace(anchors[0], anchors[-1], int(_LINE_SAMPLES * length) + 2).round()

    # The outline is drawn around its first position, in pixels or else on a flat map of the sky.
    mapped = None if shape.angle_in_pixels else sky

    def on_plane(pixels: Array) -> Array:
        if not mapped:
            return pixels - anchors[0]
        world = longitude_and_latitude(canvas.wcs, pixels.real, pixels.imag)
        return _on_map(mapped.world[:, 0], world) / canvas.degrees

    corners = (
        _on_map(sky.world[:, 0], sky.world) / canvas.degrees
        if sky and mapped
        else anchors - anchors[0]
    )
    sizes, turn = (
        _sizes(shape, canvas),
        np.exp(1j * shape.angle) * (mapped.north / 1j if mapped else 1),
    )
    reach = max(abs(corners).max(), abs(sizes).max(initial=0))
    found = [np.zeros(0, complex)]
    if sky is None or sky.distance < reach * canvas.degrees:
        for pixels in _around(anchors[0], reach * (canvas.stretch if mapped else 1), canvas.shape):
            places = on_plane(pixels)
            inside = (
                _in_outline(shape.word, places / turn, sizes)
                if len(sizes)
                else _in_polygon(places, corners)
            )
            found.append(pixels[inside])
    pixels = np.concatenate(found)
    return pixels if len(pixels) or reach > _SMALL else anchors[:1].round()


def _sizes(shape: Shape, canvas: Canvas) -> Array:
    """Return half the width + i half the height of each outline, in pixels, the inner one first."""
    columns = [size * abs(canvas.to_image(unit)[:2, :2]) for size, unit in shape.sizes]
    if shape.word in ("box", "ellipse"):
        pairs = zip(columns[::2], columns[1::2], strict=True)
        sizes = np.array([complex(*wide[:, 0] + high[:, 1]) for wide, high in pairs])
        return sizes / 2 if shape.word == "box" else sizes
    # DS9 scales a radius by the factor along y alone.
    return np.array([np.hypot(*radius[:, 1]) * (1 + 1j) for radius in columns])


def _around(centre: complex, reach: float, shape: tuple[int, ...]) -> Iterator[Array]:
    """Yield the image's pixels within some reach of a centre, or all of them if it is NaN."""
    rows, columns = (
        np.arange(np.fmax(np.floor(at - reach), 0), np.fmin(at + reach + 1, length))
        for at, length in zip(
            (centre.imag, centre.real) if centre == centre else (np.nan,) * 2, shape, strict=True
        )
    )
    for start in range(0, len(rows) * bool(len(columns)), _ROWS):
        yield (columns + 1j * rows[start : start + _ROWS, None]).ravel()


def _in_outline(word: str, places: Array, sizes: Array) -> Array:
    """Tell which places are in the last of one or two outlines, and not in any before it."""
    x, y = abs(places.real) / sizes.real[:, None], abs(places.imag) / sizes.imag[:, None]
    inside = (np.maximum if word == "box" else np.hypot)(x, y) < 1
    return inside[-1] & ~inside[:-1].any(0)


def _in_polygon(places: Array, corners: Array) -> Array:
    """Tell which places have an odd number of the sides crossing the row to their right."""
    inside = np.zeros(len(places), bool)
    for start, end in zip(corners, np.roll(corners, 1), strict=True):
        share = (places.imag - start.imag) / (end.imag - start.imag)
        crosses = (start.imag > places.imag) != (end.imag > places.imag)
        inside ^= crosses & (places.real < start.real + share * (end.real - start.real))
    return inside
