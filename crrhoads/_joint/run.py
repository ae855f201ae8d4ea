"""From several exposures of one field to the hits in each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS

from .._detect.hits import Caution, Found
from .._detect.options import Options
from .._detect.outcome import Outcome, planes
from .._detect.run import gather, prepare_planes, search_plane, threshold
from .._locks import one_blas_thread
from .._measure.frame import Camera, Frame
from .evidence import search_together
from .hot import with_hot_pixels
from .reference import Reference, make_reference, shared_noise
from .register import Registration, from_headers, register
from .view import View, make_view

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
class Member:
    """One exposure of a group, with its WCS if it has one."""

    frame: Frame
    camera: Camera
    wcs: WCS | None = None


class _Alone(NamedTuple):
    """An exposure's own result, for each of its planes and as a whole."""

    planes: list[Found]
    outcome: Outcome

    @property
    def comparable(self) -> bool:
        """Whether it has light to compare."""
        return all(found.rounds and found.search.model.kind != "dark" for found in self.planes)


@one_blas_thread()
def run_joint(
    members: Sequence[Member], options: Options, wanted: Iterable[int] | None = None
) -> list[Outcome]:
    """Find the hits in each exposure, or in those ``wanted``, with the help of its neighbours."""
    if options.method == "paper":
        raise ValueError("method='paper' cleans one exposure at a time; omit it to clean jointly.")
    series = Series(members, options)
    with np.errstate(all="ignore"):
        return [series.cleaned(n) for n in (range(len(members)) if wanted is None else wanted)]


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

    def __init__(self, members: Sequence[Member], options: Options):
        self.members, self.options = members, options
        # Each has room for the first exposure too, to which all are registered.
        self.alone = lru_cache(2 * NEIGHBOURS + 2)(self._alone)
        self.views = lru_cache(_REFERENCES + 3)(
            lambda n: list(map(make_view, self.alone(n).planes))
        )
        self.registered = lru_cache(2 * NEIGHBOURS + 1)(self._registered)

    def _alone(self, number: int) -> _Alone:
        member = self.members[number]
        k = threshold(searches := prepare_planes(member.frame, member.camera, self.options))
        found = [search_plane(search, k, audit=True) for search in searches]
        return _Alone(found, gather(member.frame, found, k))

    def _neighbours(self, number: int) -> tuple[list[int], bool]:
        """Return the other exposures with no exact copies, nearest first, and if it has a copy."""
        kept, copied = [number], False
        near = neighbourhood(number, len(self.members))
        for other in sorted(near, key=lambda other: abs(other - number))[1:]:
            same = [_are_equal(self.members[other].frame, self.members[n].frame) for n in kept]
            copied |= same[0]
            kept += [] if any(same) else [other]
        return kept[1:], copied

    def _registered(self, number: int, other: int) -> list[Registration] | None:
        """Return where each of an exposure's planes lies in the same plane of another."""
        ours, theirs = self.alone(number), self.alone(other)
        if not (ours.comparable and theirs.comparable and len(ours.planes) == len(theirs.planes)):
            return None
        found, wcs = [], (self.members[number].wcs, self.members[other].wcs)
        windows = planes(len(ours.planes))
        for own, view, window in zip(self.views(number), self.views(other), windows, strict=True):
            stated = None if own.is_spectrum else from_headers(*wcs, own.shape, window)
            if (registration := register(own, view, stated)) is None:
                return None
            found.append(registration)
        return found

    def references(self, number: int) -> tuple[list[list[Reference]], set[int]]:
        """Return the nearest exposures that predict one, plane by plane, and any that copy it."""
        found: list[list[Reference]] = []
        copies = set()
        for other in self._neighbours(number)[0]:
            if len(found) == _REFERENCES or (to := self.registered(number, other)) is None:
                continue
            pairs: list[tuple[View, View, Registration]]
            pairs = list(zip(self.views(number), self.views(other), to, strict=True))
            if (pattern := shared_noise(*pairs[0])).correlation > _COPY:
                copies.add(other)
            else:
                found.append([make_reference(*pair, pattern) for pair in pairs])
        return found, copies

    def cleaned(self, number: int) -> Outcome:
        """Return an exposure's final result."""
        first, (others, copies) = self.alone(number), self.references(number)
        cautions: list[Caution] = []
        neighbours, copied = self._neighbours(number)
        result, k = first.outcome, first.outcome.sigclip
        if others:
            each = zip(first.planes, zip(*others, strict=True), strict=True)
            found = [search_together(plane, k, some) for plane, some in each]
            result = replace(gather(result.frame, found, k), references=len(others))
        if copies or (copied and result.iterations):
            cautions.append(_COPIED)
        elif first.comparable and not others:
            cautions.append(_UNREGISTERED)
        placement = np.eye(2, 3) if others and not number else None
        if others and number and (to := self.registered(number, 0)):
            # The pixels of the first colour of a mosaic are two apart.
            placement = to[0].as_matrix() * (1, 1, result.step)
        near = [other for other in neighbours if other not in copies][:_REFERENCES]
        result = with_hot_pixels(result, first.outcome, [self.alone(n).outcome for n in near])
        return replace(result, cautions=(*result.cautions, *cautions), placement=placement)
