"""From several exposures of one field to the hits in each."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS

from .._arrays import Array
from .._detect.additions import with_additions
from .._detect.options import Options
from .._detect.pipeline import gather, prepare_planes, search_plane, threshold
from .._detect.results import Caution, FrameResult, PlaneResult, planes
from .._locks import one_blas_thread
from .._measure.frame import Camera, Frame
from .cleaned import LightMaps, make_light_maps
from .evidence import search_together
from .hot import with_hot_pixels
from .reference import Reference, make_reference, shared_noise
from .register import Registration, from_headers, inside, is_nodded, register
from .rows import search_rows

# Most exposures from which one is predicted.
_REFERENCES = 3
# They are sought this many exposures before it and after it.
NEIGHBOURS = 3
# Two exposures whose noise is this well correlated are copies of one.
_COPY = 0.995
# These lie just inside the corners of a pixel.
_CORNERS = 0.4 * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
_UNREGISTERED = Caution(
    "This exposure could not be registered with any other, so it was cleaned alone. Check that "
    "they show the same field, and that any WCS is right."
)
_NOT_FOLLOWED = Caution(
    "This exposure could not be registered with the first, so the protected places could not be "
    "followed into it, and stay on the first one's pixels. Give them on the sky, with a WCS."
)
_COPIED = Caution(
    "Another of the exposures is a copy of this one, hits and all, so it was not used. Give each "
    "exposure once."
)


@dataclass(frozen=True)
class JointInput:
    """One exposure of a group, with its WCS if it has one."""

    frame: Frame
    camera: Camera
    wcs: WCS | None = None


class _SingleResult(NamedTuple):
    """An exposure's own result, for each of its planes and as a whole."""

    planes: list[PlaneResult]
    result: FrameResult

    @property
    def comparable(self) -> bool:
        """Whether it was searched, which a blank or tiny frame is not."""
        return all(found.iterations for found in self.planes)


class References(NamedTuple):
    """What the other exposures predict for one."""

    # Each reference, with an entry for every plane.
    planes: list[list[Reference]]
    # The numbers of the exposures that gave them, and of those that were copies of this one.
    used: list[int]
    copies: list[int]


@one_blas_thread()
def run_joint(
    exposures: Sequence[JointInput],
    options: Options,
    wanted: Iterable[int] | None = None,
    followed: Array | None = None,
) -> list[FrameResult]:
    """
    Find the hits in each exposure, or in those ``wanted``, with the help of its neighbours.

    ``followed`` is true at pixels of the first exposure whose part of the sky is protected in all.
    """
    if options.method == "paper":
        raise ValueError("method='paper' cleans one exposure at a time; omit it to clean jointly.")
    series, wanted = Series(exposures, options), range(len(exposures)) if wanted is None else wanted
    with np.errstate(all="ignore"), closing(series):
        return [series.cleaned(n, followed) for n in wanted]


def neighbourhood(number: int, count: int) -> range:
    """Return the exposures of a series among which one's references are sought, itself included."""
    start = max(min(number - NEIGHBOURS, count - 2 * NEIGHBOURS - 1), 0)
    return range(start, min(start + 2 * NEIGHBOURS + 1, count))


def _are_equal(one: Frame, other: Frame) -> bool:
    # Sixteen rows of noise are proof enough.
    rows = np.s_[:: len(one.data) // 16 + 1]
    return np.array_equal(one.data[rows], other.data[rows], equal_nan=True)


class Series:
    """Some exposures in order of time. Only the work on the few that were last used is kept."""

    def __init__(self, exposures: Sequence[JointInput], options: Options):
        self.exposures, self.options = exposures, options
        # Each has room for the first exposure too, to which all are registered.
        self.alone = lru_cache(2 * NEIGHBOURS + 2)(self._alone)
        self.light_maps = lru_cache(_REFERENCES + 3)(
            lambda n: list(map(make_light_maps, self.alone(n).planes))
        )
        self.neighbours = lru_cache(1)(self._neighbours)
        self.registered = lru_cache(2 * NEIGHBOURS + 1)(self._registered)

    def close(self) -> None:
        """Free the kept work at once. The caches refer back to the series, which would delay it."""
        for cache in self.alone, self.light_maps, self.neighbours, self.registered:
            cache.cache_clear()

    def _alone(self, number: int) -> _SingleResult:
        exposure = self.exposures[number]
        k = threshold(models := prepare_planes(exposure.frame, exposure.camera, self.options))
        found = [search_plane(model, k) for model in models]
        return _SingleResult(found, gather(exposure.frame, found, k))

    def _neighbours(self, number: int) -> tuple[list[int], bool]:
        """Return the other exposures with no exact copies, nearest first, and if it has a copy."""
        kept, copied = [number], False
        near = neighbourhood(number, len(self.exposures))
        for other in sorted(near, key=lambda other: abs(other - number))[1:]:
            same = [_are_equal(self.exposures[other].frame, self.exposures[n].frame) for n in kept]
            copied |= same[0]
            kept += [] if any(same) else [other]
        return kept[1:], copied

    def _registered(self, number: int, other: int) -> list[Registration] | None:
        """Return where each of an exposure's planes lies in the same plane of another."""
        ours, theirs = self.alone(number), self.alone(other)
        if not (ours.comparable and theirs.comparable and len(ours.planes) == len(theirs.planes)):
            return None
        found, wcs = [], (self.exposures[number].wcs, self.exposures[other].wcs)
        windows = planes(len(ours.planes))
        for own, maps, window in zip(
            self.light_maps(number), self.light_maps(other), windows, strict=True
        ):
            stated = None if own.is_spectrum else from_headers(*wcs, own.shape, window)
            if (registration := register(own, maps, stated)) is None:
                return None
            found.append(registration)
        return found

    def references(self, number: int) -> References:
        """Return the nearest exposures that predict one, plane by plane, and any that copy it."""
        found = References([], [], [])
        for other in self.neighbours(number)[0]:
            if len(found.used) == _REFERENCES or (to := self.registered(number, other)) is None:
                continue
            pairs: list[tuple[LightMaps, LightMaps, Registration]]
            pairs = list(zip(self.light_maps(number), self.light_maps(other), to, strict=True))
            if (pattern := shared_noise(*pairs[0])).correlation > _COPY:
                found.copies.append(other)
                continue
            found.used.append(other)
            found.planes.append([make_reference(*pair, pattern) for pair in pairs])
            if is_nodded(*pairs[0]):
                # It predicts the sources where it is shifted, and the sky's lines where it is not.
                pairs = [(a, b, Registration.shifted(a.shape)) for a, b, _ in pairs]
                found.planes.append([make_reference(*pair, shared_noise(*pair)) for pair in pairs])
        return found

    def cleaned(self, number: int, followed: Array | None = None) -> FrameResult:
        """Return an exposure's final result. See `run_joint` for ``followed``."""
        first, (neighbours, copied) = self.alone(number), self.neighbours(number)
        frame, k = first.result.frame, first.result.sigclip
        found, used, copies = self._compared(number)
        cautions = [_COPIED] if copies or (copied and first.comparable) else []
        # A frame whose only companions are its copies has been told why it is alone.
        if first.comparable and not used and len(neighbours) > len(copies):
            cautions.append(_UNREGISTERED)
        # Extracted spectra are taken to share their pixels.
        moves = number and self.options.kind != "extracted"
        to_first = self.registered(number, 0) if moves and (used or followed is not None) else None
        placement = np.eye(2, 3) if used and not moves else None
        if to_first and used:
            # The pixels of the first colour of a mosaic are two apart.
            placement = to_first[0].as_matrix() * (1, 1, first.result.step)
        if followed is not None:
            found_alone = frame.protected is not None and frame.protected.any()
            frame = _protecting(
                frame, followed, to_first[0] if to_first else None, first.result.step
            )
            cautions += [_NOT_FOLLOWED] * bool(
                moves and not to_first and not found_alone and followed.any()
            )
        result = replace(gather(frame, found, k), references=len(used))
        near = [other for other in neighbours if other not in copies][:_REFERENCES]
        if self.options.kind != "extracted":
            result = with_hot_pixels(result, first.result, [self.alone(n).result for n in near])
        result = replace(result, cautions=(*result.cautions, *cautions), placement=placement)
        return with_additions(result, self.options.grow)

    def _compared(self, number: int) -> tuple[list[PlaneResult], list[int], list[int]]:
        """Return an exposure's hits plane by plane, the others that were used, and its copies."""
        first, k = self.alone(number), self.alone(number).result.sigclip
        if self.options.kind == "extracted":
            shape, near = first.result.frame.data.shape, self.neighbours(number)[0]
            near = [n for n in near if self.exposures[n].frame.data.shape == shape]
            used = [n for n in near if first.comparable and self.alone(n).comparable][:_REFERENCES]
            rows = [self.alone(n).planes[0] for n in used]
            return [search_rows(first.planes[0], k, rows)] if used else first.planes, used, []
        others, used, copies = self.references(number)
        if not others:
            return first.planes, used, copies
        each = zip(self.light_maps(number), zip(*others, strict=True), strict=True)
        return [search_together(maps, k, some) for maps, some in each], used, copies


def _protecting(frame: Frame, followed: Array, to_first: Registration | None, step: int) -> Frame:
    """Return a frame in which the sky of the first exposure's ``followed`` pixels is protected."""
    y, x = np.nonzero(followed)
    places = step * to_first.inverse((x + 1j * y) / step) if to_first else x + 1j * y
    own = np.zeros(frame.data.shape, bool) if frame.protected is None else frame.protected
    return replace(frame, protected=with_pixels(own, places))


def with_pixels(image: Array, places: Array) -> Array:
    """Return a copy of a boolean image that is true wherever pixels at some places overlap it."""
    # The corners of each are used, so that a turned frame is left with no holes.
    corners = (places[:, None] + _CORNERS).round().ravel()
    corners, image = corners[inside(corners, image.shape)], image.copy()
    image[corners.imag.astype(np.intp), corners.real.astype(np.intp)] = True
    return image
