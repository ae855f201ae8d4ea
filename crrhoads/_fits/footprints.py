"""The pixels that DS9 regions cover in a file's images."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._api.header import Keywords, frame_type
from .._arrays import Array
from .._regions.ds9 import RegionFile, Shape
from .._regions.geometry import Canvas, covered_pixels
from .astrometry import celestial_wcs
from .disk import FitsFile
from .images import frames_shape
from .layout import ScienceImage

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

    def mask(self, image: ScienceImage, index: int, only: Callable[[Shape], bool] = bool) -> Array:
        """Return an image that is true in the included regions, except in the excluded ones."""
        mask = np.zeros(image.exposed_shape, bool)
        included, excluded = self.indices(image.number, index, only)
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
    unable: dict[int, set[int]] = defaultdict(set)
    for image in images:
        wcs, able = systems[image.number], {}
        for order, shape in enumerate(regions.shapes):
            if not _is_for(shape, image, contents):
                continue
            if wcs or not shape.needs_wcs:
                able[order] = shape
            else:
                unable[order].add(image.number)
        canvas = Canvas(image.shape, wcs, Keywords(image.coordinates).number)
        try:
            found = covered_pixels(list(able.values()), canvas)
        except ValueError as error:
            raise ValueError(f"in {regions.path}, {error}") from None
        for order, (y, x) in zip(able, found, strict=True):
            y, x = y - image.origin[0], x - image.origin[1]
            pixels[order, image.number] = flat_indices(y, x, image.exposed_shape)
    no_pixels, everywhere, partly_used = [], [], []
    for order, shape in enumerate(regions.shapes):
        placed = [pixels[order, i.number] for i in images if (order, i.number) in pixels]
        if unable[order] and (not placed or unable[order].intersection(required)):
            raise ValueError(
                f"in {regions.path}, line {shape.line} cannot be placed: it needs a celestial "
                "WCS, and the image has none"
            )
        unconfined = not (shape.scopes or shape.on_sky or shape.tile)
        if unable[order]:
            partly_used.append(shape.line)
        if not any(map(len, placed)):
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
    included = {i.number: np.zeros(np.prod(i.exposed_shape), bool) for i in images}
    for (order, number), index in placed.pixels.items():
        included[number][index] |= not regions.shapes[order].excluded
    cut_nothing = [
        regions.shapes[order].line
        for (order, number), index in placed.pixels.items()
        if len(index) and not included[number][index].any()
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
    shapes = filter(None, map(frames_shape, contents.hdus[: image.number + 1]))
    return shape.tile == sum(rows > 1 for _, rows, _ in shapes)


def flat_indices(y: Array, x: Array, shape: tuple[int, ...]) -> Array:
    """Return the sorted flat indices of those of some pixels that lie within a frame."""
    return np.unique((y * shape[1] + x)[(y >= 0) & (y < shape[0]) & (x >= 0) & (x < shape[1])])
