"""From several exposures of one field to the hits in each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS

from .._arrays import Array, among
from .._detect.fills import fill_pixels
from .._detect.options import Options
from .._detect.pipeline import gather, prepare_planes, search_plane, threshold
from .._detect.results import Caution, FrameResult, HitPixels, PlaneResult, planes
from .._locks import one_blas_thread
from .._measure.frame import Camera, Frame
from .cleaned import LightMaps, make_light_maps
from .evidence import search_together
from .reference import Reference, make_reference, shared_noise
from .register import Registration, from_headers, is_nodded, register

# An exposure is predicted from at most this many others. They are sought this far on either side.
_REFERENCES, NEIGHBOURS = 3, 3
# Two exposures whose noise is this well correlated are copies of one.
_COPY = 0.995
_UNREGISTERED = Caution(
    "This exposure could not be registered with any other, so it was cleaned alone. Check that "
    "they show the same field, and that any WCS is right."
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
        """Whether it has light to compare."""
        return all(found.iterations and found.model.sources.kind != "dark" for found in self.planes)


class References(NamedTuple):
    """What the other exposures predict for one."""

    # Each reference, with an entry for every plane.
    planes: list[list[Reference]]
    # The numbers of the exposures that gave them, and of those that were copies of this one.
    used: list[int]
    copies: list[int]


@one_blas_thread()
def run_joint(
    exposures: Sequence[JointInput], options: Options, wanted: Iterable[int] | None = None
) -> list[FrameResult]:
    """Find the hits in each exposure, or in those ``wanted``, with the help of its neighbours."""
    if options.method == "paper":
        raise ValueError("method='paper' cleans one exposure at a time; omit it to clean jointly.")
    series = Series(exposures, options)
    with np.errstate(all="ignore"):
        return [series.cleaned(n) for n in (range(len(exposures)) if wanted is None else wanted)]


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

    def _alone(self, number: int) -> _SingleResult:
        exposure = self.exposures[number]
        k = threshold(models := prepare_planes(exposure.frame, exposure.camera, self.options))
        found = [search_plane(model, k, audit=True) for model in models]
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
                pairs = [
                    (a, b, Registration.of(lambda places: places, a.shape)) for a, b, _ in pairs
                ]
                found.planes.append([make_reference(*pair, shared_noise(*pair)) for pair in pairs])
        return found

    def cleaned(self, number: int) -> FrameResult:
        """Return an exposure's final result."""
        first, (others, used, copies) = self.alone(number), self.references(number)
        cautions: list[Caution] = []
        neighbours, copied = self.neighbours(number)
        result, k = first.result, first.result.sigclip
        if others:
            each = zip(first.planes, zip(*others, strict=True), strict=True)
            found = [search_together(plane, k, some) for plane, some in each]
            result = replace(gather(result.frame, found, k), references=len(used))
        if copies or (copied and result.iterations):
            cautions.append(_COPIED)
        elif first.comparable and not others:
            cautions.append(_UNREGISTERED)
        placement = np.eye(2, 3) if others and not number else None
        if others and number and (to := self.registered(number, 0)):
            # The pixels of the first colour of a mosaic are two apart.
            placement = to[0].as_matrix() * (1, 1, result.step)
        near = [other for other in neighbours if other not in copies][:_REFERENCES]
        result = _with_hot_pixels(result, first.result, [self.alone(n).result for n in near])
        return replace(result, cautions=(*result.cautions, *cautions), placement=placement)


# A hot pixel's neighbours hold under this share of what the sharpest star would give them,
# and never over the second share of its own excess.
_OF_A_STAR, _MOST = 0.6, 0.15
# On shared pixels a faint source recurs too, so they must also lack this many sigma of its light.
_SURE = 3.0
_BESIDE = np.array([[0, 0, 1, -1], [1, -1, 0, 0]])


def _flat_index(result: FrameResult) -> Array:
    """Return the sorted flat indices of the flagged pixels."""
    return result.y * result.frame.data.shape[1] + result.x


def _lone(result: FrameResult) -> Array:
    """Tell which flagged pixels stand alone, and were not flagged only as the rim of another."""
    frame, sources = result.frame, result.model.sources
    dy, dx = result.step * _BESIDE
    beside = frame.sample(result.y[:, None] + dy, result.x[:, None] + dx, frame.data)
    spill = np.nan_to_num(beside - result.fill[:, None]).mean(1)
    excess = result.values - result.fill
    star = 1 if sources.kind == "dark" else 0.5 ** (4 / sources.psf.recorded**2)
    narrow = spill < min(_OF_A_STAR * star, _MOST) * excess
    # The mean of four pixels has half the noise of one.
    sure = 2 * (star * excess - spill) * result.significance > _SURE * excess
    return narrow & sure & (result.significance > result.sigclip)


def _with_hot_pixels(
    result: FrameResult, alone: FrameResult, others: Sequence[FrameResult]
) -> FrameResult:
    """
    Add to an exposure's result the hot pixels that it has left in, and note which pixels are hot.

    Those are flagged in most of the exposures, each cleaned ``alone``, and stand alone in some.
    """
    frame = result.frame
    group = [alone, *(other for other in others if other.frame.data.shape == frame.data.shape)]
    flagged = np.concatenate([_flat_index(one) for one in group])
    pixels, counts = np.unique(flagged, return_counts=True)
    lone = flagged[np.concatenate([_lone(one) for one in group])]
    hot = np.intersect1d(pixels[counts > max(len(group) / 2, 1)], lone)

    if frame.protected is not None:
        hot = hot[~frame.protected.flat[hot]]
    y, x = np.divmod(hot[~among(hot, _flat_index(result))], frame.data.shape[1])
    fill, error = fill_pixels(alone, y, x)
    excess = frame.sample(y, x, frame.data) - fill
    missed = HitPixels(y, x, fill, error, excess / np.hypot(error, result.sky_at(y, x)[1]))
    # A pixel that is hot only now and then is left alone while it is not.
    missed = missed[missed.significance > result.sigclip / 2]
    own = HitPixels(result.y, result.x, result.fill, result.error, result.significance)
    hits, doubtful = HitPixels.join([own, missed]).in_order(), result.doubtful
    index = hits.y * frame.data.shape[1] + hits.x
    return replace(
        result,
        **vars(hits),
        values=frame.data[hits.y, hits.x].astype(float),
        doubtful=doubtful[~among(doubtful.y * frame.data.shape[1] + doubtful.x, index)],
        hot=among(index, hot),
    )
