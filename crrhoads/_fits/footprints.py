"""The pixels that DS9 regions cover in a file's images."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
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
from .disk import FitsFile
from .ds9 import RegionFile, Shape
from .hdu import Hdu
from .images import frames_shape
from .layout import ScienceImage

if TYPE_CHECKING:
    from regions import PixCoord, PixelRegion, Region

# Takes x and y from one system of pixels to another, all counted from 0.
Transform = Callable[[Array, Array], Sequence[Array]]
# A line is sampled this often, so as to skip no pixel. [per pixel]
_LINE_SAMPLES = 4
# A region is first located on a grid with this many points a side, which is then refined once.
_GRID, _GRIDS = 33, 2
# Its pixels are tested this many rows at a time, which bounds the memory.
_ROWS = 128
_NO_PIXELS = np.zeros(0, np.intp)


@dataclass(frozen=True)
class Footprints:
    """The regions of a DS9 file, and the pixels that each covers in each image of a FITS file."""

    shapes: tuple[Shape, ...]
    # By a region's place among the shapes, and by HDU: flat indices into the exposed region.
    pixels: dict[tuple[int, int], Array]
    # What a user should be told of lines that may not do what was meant.
    notes: list[str]

    def indices(
        self, number: int, index: int, only: Callable[[Shape], bool] = bool
    ) -> tuple[Array, Array]:
        """
        Return the pixels that the included regions cover, and those that the excluded ones do.

        They are sorted flat indices, for frame ``index`` of HDU ``number``. Only the regions for
        which ``only`` is true count.
        """
        parts = [_NO_PIXELS], [_NO_PIXELS]
        for order, shape in enumerate(self.shapes):
            meant = {(number, None), (number, index)} & set(shape.scopes or [(number, None)])
            if meant and only(shape):
                parts[shape.excluded].append(self.pixels.get((order, number), _NO_PIXELS))
        return np.unique(np.concatenate(parts[0])), np.unique(np.concatenate(parts[1]))

    def mask(self, image: ScienceImage, index: int) -> Array:
        """Return an image that is true in the included regions, except in the excluded ones."""
        mask = np.zeros(image.exposed_shape, bool)
        included, excluded = self.indices(image.number, index)
        mask.flat[included], mask.flat[excluded] = True, False
        return mask


def place(
    regions: RegionFile,
    contents: FitsFile,
    images: Sequence[ScienceImage],
    required: Collection[int] = (),
) -> Footprints:
    """
    Find the pixels of every region, or raise ValueError if one cannot be placed.

    A region on the sky may skip images that have no WCS, provided that some image has one, and that
    their HDUs are not among the ``required``.
    """
    needs_wcs = any(shape.needs_wcs for shape in regions.shapes)
    systems = {i.number: celestial_wcs(contents, i) if needs_wcs else None for i in images}
    pixels: dict[tuple[int, int], Array] = {}
    no_pixels, everywhere, partly_used = [], [], []
    for order, shape in enumerate(regions.shapes):
        meant = [image for image in images if _is_for(shape, image, contents)]
        able = [image for image in meant if systems[image.number] or not shape.needs_wcs]
        unable = {i.number for i in meant} - {i.number for i in able}
        try:
            if unable and (not able or unable.intersection(required)):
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
        if unable:
            partly_used.append(shape.line)
        if not any(map(len, found.values())):
            no_pixels.append(shape.line)
        elif unconfined and sum(image.frames for image in images) > 1:
            everywhere.append(shape.line)
    remarks = {
        "has no area, and is not used": regions.annotations,
        "covers no pixel that was searched": no_pixels,
        "is not used in the images that have no celestial WCS": partly_used,
        f"applies to every frame, having no tag={{{images[0].tag(0)}}}": everywhere,
    }
    notes = [_remark(regions, lines, text) for text, lines in remarks.items() if lines]
    return Footprints(regions.shapes, pixels, notes)


def place_protected(
    regions: RegionFile, contents: FitsFile, images: Sequence[ScienceImage]
) -> Footprints:
    """Find the pixels of the regions that are protected for a whole night."""
    on_sky = [i.number for i in images if frame_type(i.header) in ("object", None)]
    # A dark or a lamp has no sky to protect. Any other frame must not go unprotected.
    if not on_sky and not any(celestial_wcs(contents, i) for i in images):
        regions = replace(regions, shapes=tuple(s for s in regions.shapes if not s.needs_wcs))
    placed = place(regions, contents, images, required=on_sky)
    # In edits a minus sign means "leave this alone". Here it means the opposite, so a user is told
    # of an excluded region that cuts no hole.
    included = defaultdict(list)
    for (order, number), index in placed.pixels.items():
        if not regions.shapes[order].excluded:
            included[number].append(index)
    cut_nothing = [
        regions.shapes[order].line
        for (order, number), index in placed.pixels.items()
        if regions.shapes[order].excluded
        and len(index)
        and not any(np.isin(index, other).any() for other in included[number])
    ]
    if cut_nothing:
        placed.notes.append(_remark(regions, cut_nothing, "is excluded, and so protects nothing"))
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
        frames = image.frames
        return any(hdu == image.number and (frame or 0) < frames for hdu, frame in shape.scopes)
    if shape.tile is None or shape.on_sky:
        return True
    # DS9 makes a tile of every image in a file, whatever it holds.
    return shape.tile == sum(bool(frames_shape(h)) for h in contents.hdus[: image.number + 1])


def _pixels(shape: Shape, image: ScienceImage, wcs: WCS | None, contents: FitsFile) -> Array:
    """Return the flat indices, in the exposed region, of the pixels centred in a region."""
    used = {shape.system, *(unit for _, unit in shape.sizes)} & set(ds9.PIXEL_SYSTEMS)
    matrices = {system: _to_image(system, image.hdu) for system in used}
    lengths = {system: abs(np.linalg.det(matrix)) ** 0.5 for system, matrix in matrices.items()}
    lengths |= {"degree": 1 / pixel_size(wcs)} if wcs else {}
    with quietly():
        if shape.on_sky:
            drawn = _on_local_map(shape, lengths, wcs)
        else:
            matrix = matrices[shape.system]
            drawn = shape.region(lengths), _affine(np.linalg.inv(matrix)), _affine(matrix)
        x, y = _covered(*drawn, np.array(image.shape[::-1]))
    y, x = y.astype(np.intp) - image.origin[0], x.astype(np.intp) - image.origin[1]
    return flat_indices(y, x, image.exposed_shape)


def flat_indices(y: Array, x: Array, shape: tuple[int, ...]) -> Array:
    """Return the sorted flat indices of those of some pixels that lie within a frame."""
    return np.unique((y * shape[1] + x)[(y >= 0) & (y < shape[0]) & (x >= 0) & (x < shape[1])])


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
    """Return the transform of a matrix that counts pixels from 1."""
    return lambda x, y: [a * (x + 1) + b * (y + 1) + c - 1 for a, b, c in matrix[:2]]


def _anchors(region: "Region") -> "dict[str, PixCoord | SkyCoord]":
    """Return the positions that define a region, by the names of its attributes."""
    names = "center", "vertices", "start", "end"
    return {name: getattr(region, name) for name in names if hasattr(region, name)}


def _on_local_map(
    shape: Shape, lengths: dict[str, float], wcs: WCS
) -> "tuple[PixelRegion, Transform, Transform]":
    """
    Draw a sky region on a flat map around it, and return the transforms from the image and back.

    The regions package assumes square pixels and no distortion, which is true of this map but not
    of every image. The map's axes follow the region's own coordinates, since angles are measured
    from those.
    """
    own = wcs_to_celestial_frame(wcs)
    region = shape.region(lengths, own_sky=own.name)
    anchors = _anchors(region)
    first = next(iter(anchors.values())).reshape(-1)[0]
    frame = own if shape.system == ds9.OWN_SKY else first.frame.replicate_without_data()
    local = WCS(naxis=2)
    local.wcs.ctype, local.wcs.crval = ["RA---ARC", "DEC--ARC"], _degrees(first)
    local.wcs.cdelt = np.array([-1, 1]) / lengths["degree"]

    def to_region(x: Array, y: Array) -> Sequence[Array]:
        return local.world_to_pixel_values(*_degrees(wcs.pixel_to_world(x, y).transform_to(frame)))

    def to_pixels(x: Array, y: Array) -> Sequence[Array]:
        return wcs.world_to_pixel(
            SkyCoord(*local.pixel_to_world_values(x, y), unit="deg", frame=frame)
        )

    relabelled = {name: SkyCoord(*_degrees(place), unit="deg") for name, place in anchors.items()}
    return region.copy(**relabelled).to_pixel(local), to_region, to_pixels


def _degrees(place: SkyCoord) -> tuple[Array, Array]:
    return place.spherical.lon.deg, place.spherical.lat.deg


def _covered(
    region: "PixelRegion", to_region: Transform, to_pixels: Transform, size: Array
) -> Array:
    """Return the x and y of a region's pixels, in an image whose ``size`` is (width, height)."""
    from regions import PixCoord

    if not hasattr(region, "start"):
        found = [np.zeros((2, 0), int)]
        columns, rows = _window(region, to_region, size)
        for start in range(0, len(rows), _ROWS):
            grid = np.array(np.meshgrid(columns, rows[start : start + _ROWS])).reshape(2, -1)
            found.append(grid[:, region.contains(PixCoord(*to_region(*grid)))])
        if (inside := np.hstack(found)).size or max(region.bounding_box.shape) > 2:
            return inside
    # A point, or a region that lies between the centres, means the pixel that it is in.
    anchors = np.array([np.reshape(at.xy, (2, -1))[:, 0] for at in _anchors(region).values()]).T
    ends = np.array(to_pixels(*anchors))
    # Far from the image a distortion has no inverse, and may seem to put a point anywhere.
    if not np.allclose(to_region(*ends), anchors, rtol=0, atol=1):
        return np.zeros((2, 0))
    length = min(np.ptp(ends, axis=1).max(), size.sum())
    return np.rint(np.linspace(ends[:, 0], ends[:, -1], int(_LINE_SAMPLES * length) + 2)).T


def _window(region: "PixelRegion", to_region: Transform, size: Array) -> list[Array]:
    """
    Return the columns and rows that a region could touch.

    Only the forward transform is used, since that of a distorted image may have no inverse.
    """
    left, right, bottom, top = region.bounding_box.extent
    low, high = np.zeros(2), size - 1.0
    for _ in range(_GRIDS):
        grid = np.array(np.meshgrid(*np.linspace(low, high, _GRID).T))
        u, v = to_region(*grid)
        reach = max(np.nan_to_num(np.hypot(*np.diff([u, v], axis=n))).max() for n in (1, 2))
        near = (u > left - reach) & (u < right + reach) & (v > bottom - reach) & (v < top + reach)
        if not near.any():
            return [_NO_PIXELS] * 2
        step = (high - low) / (_GRID - 1)
        low, high = (grid[:, near].min(1) - step).clip(0), grid[:, near].max(1) + step
        high = np.minimum(high, size - 1)
    return [np.arange(int(a), int(np.ceil(b)) + 1) for a, b in zip(low, high, strict=True)]
