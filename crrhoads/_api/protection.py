"""Turning what an observer gives as ``protect`` into an image of pixels."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord

from .. import _checks as checks
from .._arrays import Array
from .._regions.celestial import has_sky, to_pixels
from .._regions.ds9 import RegionFile, Shape
from .._regions.geometry import Canvas, covered_pixels
from .header import Keywords
from .reporting import warn

# A bare position protects this radius. Only a star's sharp core is ever at risk. [pixels]
_POSITION_RADIUS = 6


def read_protected(path: str | os.PathLike[str]) -> RegionFile:
    """Read a file of regions to protect, of which there must be some."""
    if not (path := Path(path).expanduser()).exists():
        raise ValueError(f"The regions to protect, {path}, do not exist.")
    regions = RegionFile.read(path)
    if all(shape.excluded for shape in regions.shapes):
        raise ValueError(
            f"{path} has no region to protect. One that is excluded, as by a minus sign, only "
            "cuts a hole in the others."
        )
    return regions


def places_in(protect: Any) -> Iterator[Any]:
    """Yield each image, DS9 shape, aperture, region or set of coordinates in ``protect``."""
    if isinstance(protect, str | os.PathLike):
        yield from read_protected(protect).shapes
    elif isinstance(protect, list | tuple) or hasattr(protect, "regions"):
        for entry in protect:
            yield from places_in(entry)
    elif isinstance(protect, np.ndarray | Shape | SkyCoord) or _is_outline(protect):
        yield protect
    else:
        raise TypeError(
            "protect must be a boolean image, a photutils aperture, a region, a SkyCoord, the path "
            f"of a DS9 file, or a list of those, not {type(protect).__name__}."
        )


def _is_outline(place: object) -> bool:
    return hasattr(place, "to_mask") or hasattr(place, "to_pixel")


def is_on_sky(place: Any) -> bool:
    """Tell whether one of `places_in` is given in sky coordinates."""
    return place.on_sky if isinstance(place, Shape) else hasattr(place, "to_pixel")


def protected_pixels(
    protect: Any, shape: tuple[int, ...], header: Mapping[str, Any], wcs: Any
) -> Array:
    """Return an image that is true at the pixels that any of ``protect`` covers."""
    wcs = wcs.celestial if getattr(wcs, "naxis", 2) > 2 else wcs
    canvas = Canvas(shape, wcs if has_sky(wcs) else None, Keywords(header).number)
    places, images = list(places_in(protect)), np.zeros((2, *shape), bool)
    shapes = [place for place in places if isinstance(place, Shape)]
    if not canvas.wcs and (any(map(is_on_sky, places)) or any(s.needs_wcs for s in shapes)):
        raise ValueError(
            "protect has a place on the sky, and the frame has no celestial WCS; give a CCDData "
            "with one, or give the place in pixels."
        )
    for place in places:
        if isinstance(place, np.ndarray):
            images[0] |= checks.selection("protect", place, shape)
        elif isinstance(place, SkyCoord):
            shapes += [_circle(at, _POSITION_RADIUS) for at in to_pixels(wcs, place) if at == at]
        elif not isinstance(place, Shape):
            excluded = not getattr(place, "meta", {}).get("include", True)
            outline = place.to_pixel(wcs) if is_on_sky(place) else place
            if ends := _ends(outline):
                shapes.append(Shape(word="line", system="image", positions=ends, excluded=excluded))
            else:
                _draw(images[int(excluded)], outline)
    for one, pixels in zip(shapes, covered_pixels(shapes, canvas), strict=True):
        images[int(one.excluded)][pixels] = True
    return images[0] & ~images[1]


def warn_if_empty(protect: Any, protected: Array) -> None:
    """Warn if some places were given, and they protect nothing."""
    if not protected.any() and not all(isinstance(one, np.ndarray) for one in places_in(protect)):
        warn("protect covers no pixel of the frame. Check its units, and the frame's WCS.")


def _circle(centre: complex, radius: float) -> Shape:
    positions = f"{centre.real + 1}", f"{centre.imag + 1}"
    return Shape(word="circle", system="image", positions=positions, sizes=((radius, "image"),))


def _ends(outline: Any) -> tuple[str, ...]:
    """Return the DS9 positions of a region that is a line or a point, and otherwise nothing."""
    if hasattr(outline, "region1") or outline.area != 0:
        return ()
    ends = (outline.start, outline.end) if hasattr(outline, "start") else (outline.center,) * 2
    return tuple(f"{value + 1}" for end in ends for value in end.xy)


def _draw(image: Array, outline: Any) -> None:
    """Set the pixels that a photutils aperture touches, or that are centred in a region."""
    masks = outline.to_mask()
    for mask in masks if isinstance(masks, list) else [masks]:
        whole, part = mask.get_overlap_slices(image.shape)
        if whole:
            image[whole] |= mask.data[part] > 0
