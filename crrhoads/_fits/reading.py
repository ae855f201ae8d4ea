"""From a science image to its frames, each with the mask, camera and options that go with it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from .._api.arguments import Request, make_request
from .._api.header import frame_type
from .._arrays import Array, among, connect, touching
from .._detect.additions import fills_at, with_more_hits
from .._detect.results import FrameResult
from .._measure.frame import Frame
from .conventions import Role, flags_of, unit_of
from .layout import ScienceImage
from .settings import Settings

# Pipelines that avoid inf write an error of this much or more in its place.
_AS_GOOD_AS_INFINITE = 1e30
# Bad columns, overscan and vignetting seldom take more than a fifth of a frame.
_USUAL_SHARE = 0.8
# That share is measured on every seventh row: a prime, so that no periodic pattern is missed.
_ROW_STEP = 7
# A patch of flagged pixels that is no larger than this may be a part of a hit. [pixels]
_LARGEST_PATCH = 4

# Hits and hot pixels are narrower than this, and a star is not. [pixels]
_STAR_SIDE = 3
# Noise never fills such a square at this many standard deviations.
_STAR_SIGMA = 5


@dataclass(frozen=True)
class FileExposure:
    """One frame of a science image. Its request holds the exposed region alone."""

    image: ScienceImage
    # The frame's place in a cube, or 0.
    index: int
    request: Request
    # The pixels that are masked only because the file's own planes flag them, if it has any.
    flagged: Array | None = None


def read_exposure(
    image: ScienceImage, index: int, settings: Settings, protected: Array | None = None
) -> FileExposure:
    """Read one frame of an image, with its bad pixels and any that are ``protected``."""
    flagged = unusable(image, index) if image.planes else None
    frame = Frame(image.science.values((index, *image.exposed)), flagged, protected=protected)
    masked = settings.bad_pixels.of(image) if settings.bad_pixels else np.zeros((), bool)
    if settings.bad_pixels:
        frame = replace(frame, mask=masked if flagged is None else flagged | masked)
    if settings.defects:
        frame = frame.with_defects(settings.defects.of(image) & ~masked)
    if settings.options.kind == "extracted" and (deviation := image.stated_deviation) is not None:
        frame = replace(frame, stated_variance=deviation[index][image.exposed].astype(float) ** 2)
    unit = unit_of(image.header)
    request = make_request(image.header, frame, unit, settings.options, **settings.camera)
    notes = (*request.notes, *_notes(image, index, request))
    return FileExposure(
        image, index, replace(request, notes=notes), None if flagged is None else flagged & ~masked
    )


def with_whole_hits(exposure: FileExposure, found: FrameResult) -> FrameResult:
    """Add to the hits the flagged pixels within them, such as a hot pixel under a hit's core."""
    if exposure.flagged is None or not len(found.y):
        return found
    frame, stride = found.frame, found.frame.data.shape[1] + 2
    y, x = np.nonzero(exposure.flagged)
    groups = connect(y * stride + x, stride)
    # A large patch of flags is a bad column, or the light of a saturated star.
    chosen = np.bincount(groups)[groups] <= _LARGEST_PATCH
    chosen &= touching(y * stride + x, found.y * stride + found.x, stride)
    chosen &= ~among(y * frame.data.shape[1] + x, found.flat_index())
    for others in frame.protected, frame.defects:
        chosen &= True if others is None else ~others[y, x]
    fills = fills_at(found, (y * frame.data.shape[1] + x)[chosen])
    sky, noise = found.sky_at(fills.y, fills.x)
    excess = frame.data[fills.y, fills.x] - fills.fill
    struck = excess > np.maximum(found.sigclip * np.hypot(noise, fills.error), fills.fill - sky)
    return with_more_hits(found, fills[struck])


def unusable(image: ScienceImage, index: int) -> Array:
    """
    Return the pixels that an image's planes say are not to be used, and so not to be repaired.

    A pixel whose only fault is a hit is not among them, even if its pipeline gave it no weight.
    It is searched like any other, since pipelines also flag the cores of stars.
    """
    bad, weightless, hit = np.zeros((3, *image.exposed_shape), bool)
    for role, plane in image.planes:
        where = (index if plane.shape[0] > 1 else 0, *image.exposed)
        if role is Role.VARIANCE_PART:
            continue
        if role is not Role.MASK:
            weightless |= ~has_weight(role, plane.values(where))
            continue
        values, flags = plane.flags(where), flags_of(plane.hdu, image.header)
        flagged_as_hit = _any_set(values, flags.left_in)
        # JWST's DO_NOT_USE means a bad pixel by itself, but only a hit beside a hit's flag.
        bad |= _any_set(values, flags.bad) & ~flagged_as_hit
        bad |= _any_set(values, flags.bad & ~(flags.left_in | flags.unrepaired))
        hit |= flagged_as_hit
    return bad | (weightless & ~hit)


def _any_set(values: Array, bits: int) -> Array:
    """Tell which values of a mask have any of ``bits`` set."""
    return values & values.dtype.type(bits & np.iinfo(values.dtype).max) != 0


def has_weight(role: Role, values: Array) -> Array:
    """Tell which values of an error or a weight belong to pixels that can be used."""
    if role in (Role.DEVIATION, Role.VARIANCE):
        # An error of 0 is one that was never filled in.
        return (values >= 0) & (values < _AS_GOOD_AS_INFINITE)
    return values > 0


def _notes(image: ScienceImage, index: int, request: Request) -> Iterator[str]:
    """Yield a warning for anything about a frame that the user might not expect."""
    frame, (rows, columns) = request.frame, image.exposed
    usable = np.isfinite(frame.data[::_ROW_STEP])
    if frame.mask is not None:
        usable &= ~frame.mask[::_ROW_STEP]
    if usable.mean() < _USUAL_SHARE:
        yield (
            f"Only {usable.mean():.0%} of the image was searched. Check any NaN or zero weights, "
            "and that masks hold 0 at good pixels."
        )
    share = frame.data.size / np.prod(image.shape)
    margins = [(np.s_[: rows.start], columns), (np.s_[rows.stop :], columns)]
    margins += [(rows, np.s_[: columns.start]), (rows, np.s_[columns.stop :])]
    if share < _USUAL_SHARE and any(
        _has_stars(image.science.values((index, *margin))) for margin in margins
    ):
        yield (
            f"Only {share:.0%} of the image was searched, and the rest has stars in it. "
            "Check DATASEC and TRIMSEC."
        )
    what = frame_type(image.header)
    if request.options.kind == "dark" and what in ("flat", "arc", "object"):
        yield f"The frame was cleaned as a dark, but its header says {what}; light may be lost."
    if "CRRHOADS" in image.hdu:
        yield "The image had been cleaned before; the earlier hits are in the earlier CRMASK."


def _has_stars(pixels: Array) -> bool:
    """Tell whether a strip outside the exposed region holds stars, and not just overscan."""
    if min(pixels.shape) < 2 * _STAR_SIDE:
        return False
    residual = np.nan_to_num(pixels, nan=0, posinf=0, neginf=0).astype(float)
    for axis in (0, 1):
        residual -= np.median(residual, axis, keepdims=True)
    noise = mad_std(residual)
    wide = ndimage.binary_erosion(residual > _STAR_SIGMA * noise, np.ones((_STAR_SIDE,) * 2))
    return bool(noise > 0 and wide.any())
