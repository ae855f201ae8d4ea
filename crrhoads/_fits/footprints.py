"""The pixels that DS9 regions cover in a file's images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from .._api.header import frame_type
from .._arrays import Array
from . import ds9
from .astrometry import celestial_wcs, pixel_size, quietly
from .conventions import exposed_region, inherited
from .disk import FitsFile
from .ds9 import RegionFile, Shape
from .hdu import Hdu
from .images import frames_shape
from .layout import ScienceImage

if TYPE_CHECKING:
    from regions import PixCoord, PixelRegion, Region

# From one plane's x and y to another's, all counted from 0.
Transform = Callable[[Array, Array], Sequence[Array]]
# A line is sampled this often, so as to skip no pixel. [per pixel]
_LINE_SAMPLES = 4
# A region is sought on a grid with this many points a side, and then on a finer one.
_GRID, _GRIDS = 33, 2
# Its pixels are tested this many rows at a time, which bounds the memory.
_ROWS = 128
_NO_PIXELS = np.zeros(0, np.intp)


@dataclass(frozen=True)
class Footprints:
    """Regions, and the flat indices of their pixels by their place in the list and by HDU."""

    shapes: tuple[Shape, ...]
    pixels: dict[tuple[int, int], Array]
    # What a user should be told of lines that may not do what was meant.
    notes: list[str]

    def indices(
        self, number: int, index: int, only: Callable[[Shape], bool] = bool
    ) -> tuple[Array, Array]:
        """Return a frame's pixels in the regions, or in ``only`` some, and in the excluded ones."""
        parts = [_NO_PIXELS], [_NO_PIXELS]
        for order, shape in enumerate(self.shapes):
            meant = {(number, None), (number, index)} & set(shape.scopes or [(number, None)])
            if meant and only(shape):
                parts[shape.excluded].append(self.pixels.get((order, number), _NO_PIXELS))
        return np.unique(np.concatenate(parts[0])), np.unique(np.concatenate(parts[1]))

    def mask(self, image: ScienceImage, index: int) -> Array:
        """Return a frame that is true in the regions, except where an excluded one lies."""
        mask = np.zeros(image.science.shape[1:], bool)
        included, excluded = self.indices(image.number, index)
        mask.flat[included], mask.flat[excluded] = True, False
        return mask


def scope_tag(image: ScienceImage, index: int) -> str:
    """Return the tag that confines a region to one frame of one image."""
    return f"HDU {image.number}" + f" frame {index}" * (image.science.shape[0] > 1)


def place(regions: RegionFile, contents: FitsFile, images: Sequence[ScienceImage]) -> Footprints:
    """Find the pixels of every region, or raise ValueError if any cannot be placed."""
    needs_wcs = any(shape.needs_wcs for shape in regions.shapes)
    systems = {i.number: celestial_wcs(contents, i) if needs_wcs else None for i in images}
    pixels: dict[tuple[int, int], Array] = {}
    idle, everywhere, in_part = [], [], []
    for order, shape in enumerate(regions.shapes):
        meant = [image for image in images if _is_for(shape, image, contents)]
        able = [image for image in meant if systems[image.number] or not shape.needs_wcs]
        try:
            if meant and not able:
                raise ValueError("needs a celestial WCS, and the image has none")
            found = {
                (order, i.number): _pixels(shape, i, systems[i.number], contents) for i in able
            }
        except (ValueError, ArithmeticError) as error:
            raise ValueError(
                f"line {shape.line} of {regions.path} cannot be placed: it {error}"
            ) from None
        pixels |= found
        unconfined = not (shape.scopes or shape.on_sky or shape.tile)
        if len(able) < len(meant):
            in_part.append(shape.line)
        if not any(map(len, found.values())):
            idle.append(shape.line)
        elif unconfined and sum(image.science.shape[0] for image in images) > 1:
            everywhere.append(shape.line)
    remarks = {
        "has no area, and is not used": regions.annotations,
        "covers no pixel that was searched": idle,
        "is not used in the images that have no celestial WCS": in_part,
        f"applies to every frame, having no tag={{{scope_tag(images[0], 0)}}}": everywhere,
    }
    notes = [_remark(regions, lines, text) for text, lines in remarks.items() if lines]
    return Footprints(regions.shapes, pixels, notes)


def protection(
    regions: RegionFile, contents: FitsFile, images: Sequence[ScienceImage]
) -> Footprints:
    """Place the regions that are protected for a whole night, as `place` does."""
    types = {frame_type(inherited(i.science.hdu, contents.hdus[0])) for i in images}
    # A dark or a lamp has no sky to protect. Any other frame must not go unprotected.
    if not types & {"object", None} and not any(celestial_wcs(contents, i) for i in images):
        regions = replace(regions, shapes=tuple(s for s in regions.shapes if not s.needs_wcs))
    placed = place(regions, contents, images)
    # In edits a minus sign means "leave this alone", and here it means the opposite.
    astray = [
        regions.shapes[order].line
        for (order, number), index in placed.pixels.items()
        if regions.shapes[order].excluded
        and len(index)
        and not np.isin(index, placed.indices(number, 0)[0]).any()
    ]
    if astray:
        placed.notes.append(_remark(regions, astray, "is excluded, and so protects nothing"))
    return placed


def _remark(regions: RegionFile, lines: Sequence[int], text: str) -> str:
    """Return a sentence about some lines of a file, with each run of them as a range."""
    numbers = np.unique(lines)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    listed = ", ".join(f"{run[0]}" + f"-{run[-1]}" * (len(run) > 1) for run in runs)
    subject = "Line" if len(numbers) == 1 else "Each of the lines"
    return f"{subject} {listed} of {regions.path.name} {text}."


def _is_for(shape: Shape, image: ScienceImage, contents: FitsFile) -> bool:
    """Tell whether a region's tags, or else its tile, let it apply to an image."""
    if shape.scopes:
        frames = image.science.shape[0]
        return any(hdu == image.number and (frame or 0) < frames for hdu, frame in shape.scopes)
    if shape.tile is None or shape.on_sky:
        return True
    # DS9 makes a tile of every image in a file, whatever it holds.
    return shape.tile == sum(bool(frames_shape(h)) for h in contents.hdus[: image.number + 1])


def _pixels(shape: Shape, image: ScienceImage, wcs: WCS | None, contents: FitsFile) -> Array:
    """Return the flat indices of an image's exposed pixels whose centres are in a region."""
    hdu, (height, width) = image.science.hdu, image.science.shape[1:]
    used = {shape.system, *(unit for _, unit in shape.sizes)} & set(ds9.PIXEL_SYSTEMS)
    matrices = {system: _to_image(system, hdu) for system in used}
    lengths = {system: abs(np.linalg.det(matrix)) ** 0.5 for system, matrix in matrices.items()}
    lengths |= {"degree": 1 / pixel_size(wcs)} if wcs else {}
    with quietly():
        if shape.on_sky:
            charted = _on_chart(shape, lengths, wcs)
        else:
            matrix = matrices[shape.system]
            charted = shape.region(lengths), _affine(np.linalg.inv(matrix)), _affine(matrix)
        x, y = _covered(*charted, np.array([width, height]))
    rows, columns = exposed_region(hdu, contents.hdus[0], (height, width))
    inside = (x >= columns.start) & (x < columns.stop) & (y >= rows.start) & (y < rows.stop)
    return np.unique(y[inside].astype(np.intp) * width + x[inside].astype(np.intp))


def _to_image(system: str, hdu: Hdu) -> Array:
    """Return the matrix that takes (x, y, 1) in a system of pixels to the image, counted from 1."""

    def from_physical(prefix: str) -> Array:
        # IRAF's cards, with the order and the defaults that DS9 gives them.
        matrix = np.eye(3)
        for row in (0, 1):
            keys = f"{prefix}M1_{row + 1}", f"{prefix}M2_{row + 1}", f"{prefix}V{row + 1}"
            for column, key in enumerate(keys):
                if type(hdu.get(key)) in (int, float):
                    matrix[row, column] = hdu[key]
        if not np.linalg.det(matrix):
            raise ValueError(f"is in {system} pixels, and the {prefix}M cards make no sense")
        return matrix

    if system == "image":
        return np.eye(3)
    prefix = {"detector": "DT", "amplifier": "AT"}.get(system)
    return from_physical("LT") @ (np.linalg.inv(from_physical(prefix)) if prefix else np.eye(3))


def _affine(matrix: Array) -> Transform:
    return lambda x, y: [a * (x + 1) + b * (y + 1) + c - 1 for a, b, c in matrix[:2]]


def _anchors(region: "Region") -> "dict[str, PixCoord | SkyCoord]":
    """Return the positions that define a region, by the names of its attributes."""
    names = "center", "vertices", "start", "end"
    return {name: getattr(region, name) for name in names if hasattr(region, name)}


def _on_chart(
    shape: Shape, lengths: dict[str, float], wcs: WCS
) -> "tuple[PixelRegion, Transform, Transform]":
    """
    Draw a region on a chart of the sky around it, and return the ways to there and back.

    The regions package takes an image to have square pixels and no distortion, and the chart is
    so. Its axes follow the region's own coordinates, since angles are measured from those.
    """
    own = wcs_to_celestial_frame(wcs)
    region = shape.region(lengths, own_sky=own.name)
    anchors = _anchors(region)
    first = next(iter(anchors.values())).reshape(-1)[0]
    frame = own if shape.system == ds9.OWN_SKY else first.frame.replicate_without_data()
    chart = WCS(naxis=2)
    chart.wcs.ctype, chart.wcs.crval = ["RA---ARC", "DEC--ARC"], _degrees(first)
    chart.wcs.cdelt = np.array([-1, 1]) / lengths["degree"]

    def there(x: Array, y: Array) -> Sequence[Array]:
        return chart.world_to_pixel_values(*_degrees(wcs.pixel_to_world(x, y).transform_to(frame)))

    def back(x: Array, y: Array) -> Sequence[Array]:
        return wcs.world_to_pixel(
            SkyCoord(*chart.pixel_to_world_values(x, y), unit="deg", frame=frame)
        )

    relabelled = {name: SkyCoord(*_degrees(place), unit="deg") for name, place in anchors.items()}
    return region.copy(**relabelled).to_pixel(chart), there, back


def _degrees(place: SkyCoord) -> tuple[Array, Array]:
    return place.spherical.lon.deg, place.spherical.lat.deg


def _covered(region: "PixelRegion", there: Transform, back: Transform, size: Array) -> Array:
    """Return the columns and rows of an image of some ``size`` that lie in a region."""
    from regions import PixCoord

    if not hasattr(region, "start"):
        found = [np.zeros((2, 0), int)]
        columns, rows = _window(region, there, size)
        for start in range(0, len(rows), _ROWS):
            grid = np.array(np.meshgrid(columns, rows[start : start + _ROWS])).reshape(2, -1)
            found.append(grid[:, region.contains(PixCoord(*there(*grid)))])
        if (inside := np.hstack(found)).size or max(region.bounding_box.shape) > 2:
            return inside
    # A point, or a region that lies between the centres, means the pixel that it is in.
    anchors = np.array([np.reshape(at.xy, (2, -1))[:, 0] for at in _anchors(region).values()]).T
    ends = np.array(back(*anchors))
    # Far from the image a distortion has no inverse, and may seem to put a point anywhere.
    if not np.allclose(there(*ends), anchors, rtol=0, atol=1):
        return np.zeros((2, 0))
    length = min(np.ptp(ends, axis=1).max(), size.sum())
    return np.rint(np.linspace(ends[:, 0], ends[:, -1], int(_LINE_SAMPLES * length) + 2)).T


def _window(region: "PixelRegion", there: Transform, size: Array) -> list[Array]:
    """Return the columns and the rows to which a region is confined, with no use of an inverse."""
    left, right, bottom, top = region.bounding_box.extent
    low, high = np.zeros(2), size - 1.0
    for _ in range(_GRIDS):
        grid = np.array(np.meshgrid(*np.linspace(low, high, _GRID).T))
        u, v = there(*grid)
        reach = max(np.nan_to_num(np.hypot(*np.diff([u, v], axis=n))).max() for n in (1, 2))
        near = (u > left - reach) & (u < right + reach) & (v > bottom - reach) & (v < top + reach)
        if not near.any():
            return [_NO_PIXELS] * 2
        step = (high - low) / (_GRID - 1)
        low, high = (grid[:, near].min(1) - step).clip(0), grid[:, near].max(1) + step
        high = np.minimum(high, size - 1)
    return [np.arange(int(a), int(np.ceil(b)) + 1) for a, b in zip(low, high, strict=True)]
