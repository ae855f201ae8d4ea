"""From a science image to its frames, each with the mask, camera and options that go with it."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

from .._api.arguments import Request, interpret
from .._api.header import frame_type
from .._arrays import Array
from .._measure.frame import Frame
from .conventions import Role, exposed_region, flags_of, inherited, unit_of
from .disk import FitsFile
from .footprints import protection
from .hdu import Hdu
from .layout import ScienceImage
from .settings import Settings

Region = tuple[slice, slice]
# Pipelines that avoid inf write an error of this much or more in its place.
_AS_GOOD_AS_INFINITE = 1e30
# Bad columns, overscan and vignetting seldom take more than a fifth of a frame.
_USUAL_SHARE = 0.8
# Every so many rows tell that share well enough. It is prime, to miss no periodic pattern.
_ROW_STEP = 7

# Hits and hot pixels are narrower than this, and a star is not. [pixels]
_STAR_SIDE = 3
_STAR_SIGMA = 5
_SIGMA_PER_MAD = 1.4826


@dataclass(frozen=True)
class FileExposure:
    """One frame of a science image: the image itself, or one plane of a cube."""

    image: ScienceImage
    index: int
    # The image's cards, and behind them the primary header's.
    header: Hdu
    # The part of the frame that was exposed, which is all that the request holds.
    region: Region
    request: Request
    frame_type: str | None
    notes: tuple[str, ...]

    @property
    def origin(self) -> tuple[int, int]:
        """The row and column of the image at which the request's frame starts."""
        return self.region[0].start, self.region[1].start


def digest(contents: FitsFile) -> str:
    """Return a digest of a file, which must not have been repaired yet."""
    result = hashlib.sha256(contents.tail)
    for hdu in contents.hdus:
        result.update(hdu.header_bytes())
        result.update(hdu.data.data)
    return result.hexdigest()[:32]


def exposures(
    contents: FitsFile, image: ScienceImage, settings: Settings
) -> Iterator[FileExposure]:
    """Yield an image's frames, each read only when it is asked for."""
    hdu, primary = image.science.hdu, contents.hdus[0]
    header = inherited(hdu, primary)
    region = exposed_region(hdu, primary, image.science.shape[1:])
    unit, what = unit_of(header), frame_type(header)
    given = [settings.bad_pixels.within(region, hdu, image.number)] if settings.bad_pixels else []
    placed = settings.protect and protection(settings.protect, contents, [image])
    for index in range(image.science.shape[0]):
        data = image.science.values((index, *region))
        bad = given + ([_unusable(image, header, index, region)] if image.planes else [])
        protected = placed.mask(image, index)[region] if placed else None
        frame = Frame(data, reduce(np.logical_or, bad) if bad else None, protected=protected)
        own = interpret(header, frame, unit, settings.options, **settings.camera)
        request = Request(frame, own.camera, own.options, unit, None)
        notes = (*own.doubts, *_notes(image, index, region, request, what))
        yield FileExposure(image, index, header, region, request, what, notes)


def _unusable(image: ScienceImage, header: Hdu, index: int, region: Region) -> Array:
    """
    Return the pixels that an image's planes say are not to be used, and so not to be repaired.

    A pixel whose only fault is a hit is not among them, even if its pipeline gave it no weight.
    It is searched like any other, since pipelines also flag the cores of stars.
    """
    shape = [side.stop - side.start for side in region]
    bad, weightless, struck = np.zeros((3, *shape), bool)
    for role, plane in image.planes:
        where = (index if plane.shape[0] > 1 else 0, *region)
        if role is not Role.MASK:
            weightless |= ~has_weight(role, plane.values(where))
            continue
        values, flags = plane.flags(where), flags_of(plane.hdu, header)
        marked = _any_set(values, flags.left_in)
        # JWST's DO_NOT_USE means a bad pixel by itself, but only a hit beside a hit's flag.
        bad |= _any_set(values, flags.bad) & ~marked
        bad |= _any_set(values, flags.bad & ~(flags.left_in | flags.unrepaired))
        struck |= marked
    return bad | (weightless & ~struck)


def _any_set(values: Array, bits: int) -> Array:
    return values & values.dtype.type(bits & np.iinfo(values.dtype).max) != 0


def has_weight(role: Role, values: Array) -> Array:
    """Tell which values of an error or a weight belong to pixels that can be used."""
    if role in (Role.DEVIATION, Role.VARIANCE):
        # An error of 0 is one that was never filled in.
        return (values >= 0) & (values < _AS_GOOD_AS_INFINITE)
    return values > 0


def _notes(
    image: ScienceImage, index: int, region: Region, request: Request, what: str | None
) -> Iterator[str]:
    """Yield a note of anything that a user could wrongly take to have been searched."""
    frame, (rows, columns) = request.frame, region
    usable = np.isfinite(frame.data[::_ROW_STEP])
    if frame.mask is not None:
        usable &= ~frame.mask[::_ROW_STEP]
    if usable.mean() < _USUAL_SHARE:
        yield (
            f"Only {usable.mean():.0%} of the image was searched. Check any NaN or zero weights, "
            "and that masks hold 0 at good pixels."
        )
    share = frame.data.size / np.prod(image.science.shape[1:])
    margins = [(np.s_[: rows.start], columns), (np.s_[rows.stop :], columns)]
    margins += [(rows, np.s_[: columns.start]), (rows, np.s_[columns.stop :])]
    if share < _USUAL_SHARE and any(
        _has_stars(image.science.values((index, *margin))) for margin in margins
    ):
        yield (
            f"Only {share:.0%} of the image was searched, and the rest has stars in it. "
            "Check DATASEC and TRIMSEC."
        )
    if request.options.kind == "dark" and what in ("flat", "arc", "object"):
        yield f"The frame was cleaned as a dark, but its header says {what}; light may be lost."
    if "CRRHOADS" in image.science.hdu:
        yield "The image had been cleaned before; the earlier hits are in the earlier CRMASK."


def _has_stars(pixels: Array) -> bool:
    """Tell whether a strip holds compact light, beyond the rows and columns of a bias."""
    if min(pixels.shape) < 2 * _STAR_SIDE:
        return False
    residual = np.nan_to_num(pixels, nan=0, posinf=0, neginf=0).astype(float)
    for axis in (0, 1):
        residual -= np.median(residual, axis, keepdims=True)
    noise = _SIGMA_PER_MAD * np.median(abs(residual))
    wide = ndimage.binary_erosion(residual > _STAR_SIGMA * noise, np.ones((_STAR_SIDE,) * 2))
    return bool(noise > 0 and wide.any())
