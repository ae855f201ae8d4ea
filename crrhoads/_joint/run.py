"""From several exposures of one field to the hits in each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS

from .._arrays import Array, among
from .._detect.hits import Caution, Doubts, Hits
from .._detect.options import Options
from .._detect.outcome import Outcome
from .._detect.repair import fill_pixels
from .._detect.run import prepare_planes, search_planes
from .._detect.search import Search
from .._groups import connect
from .._measure.frame import Camera, Frame
from .census import may_rest_on_hits, with_true_stars
from .confirm import confirmed
from .guide import make_guide
from .hot import find_hot, flat_index, with_hot
from .reference import make_reference
from .register import Partner, Registration, from_headers, register
from .view import Plane, View, make_view

# An exposure is predicted from at most this many others, out of at most this many that are tried.
_REFERENCES, _TRIED = 3, 6
_UNREGISTERED = Caution(
    "This exposure could not be registered with any other, so it was cleaned alone. Check that "
    "they show the same field, and that any WCS is right."
)
_DOUBTED = Caution(
    "What would be removed from some bright sources grows with their light, so it may be part of "
    "them. The other exposures did not settle this, and those events got the single-frame result: "
    "hits may remain there, or light be lost. Give psfk or satlevel, and inspect those sources."
)


@dataclass(frozen=True)
class Member:
    """One exposure of a group, with its WCS if it has one."""

    frame: Frame
    camera: Camera
    wcs: WCS | None = None


class _Alone(NamedTuple):
    """An exposure's own result, and its searches as measured, before any audit loosened them."""

    outcome: Outcome
    searches: Sequence[Search]


def _search(frame: Frame, searches: Sequence[Search]) -> _Alone:
    return _Alone(search_planes(frame, searches), searches)


def run_joint(members: Sequence[Member], options: Options) -> list[Outcome]:
    """Find the hits in each exposure, with the help of the others."""
    if options.method == "paper":
        raise ValueError("method='paper' cleans one exposure at a time; omit it to clean jointly.")
    alone = [
        _search(member.frame, prepare_planes(member.frame, member.camera, options))
        for member in members
    ]
    with np.errstate(all="ignore"):
        group = _Group(members, alone)
        revised = [group.revised(number) for number in range(len(members))]
        if any(new is not old for new, old in zip(revised, alone, strict=True)):
            group = _Group(members, revised)
        return [group.cleaned(number) for number in range(len(members))]


class _Group:
    """Some exposures as they were cleaned alone, and the views of the few that were last used."""

    def __init__(self, members: Sequence[Member], alone: Sequence[_Alone]):
        self.members, self.alone, hot = members, alone, find_hot([one.outcome for one in alone])
        self.hot = [hot[member.frame.data.shape] for member in members]
        self.planes = planes = list(map(_planes, alone, self.hot))
        # Neighbours in the list are the likeliest references, so few views are made twice.
        self.views = lru_cache(_REFERENCES + 2)(lambda n: list(map(make_view, planes[n])))

    def partners(self, number: int) -> list[list[Partner]]:
        """Return the references for each plane of an exposure."""
        candidates = _candidates(number, self.members, self.planes)
        return _partners(self.views(number), candidates, self.views)

    def revised(self, number: int) -> _Alone:
        """Clean an exposure alone again, if the others show that it took hits for stars."""
        first, camera = self.alone[number], self.members[number].camera
        if not self.planes[number] or not any(map(may_rest_on_hits, first.searches)):
            return first
        pairs = zip(self.views(number), self.partners(number), strict=True)
        revised = [with_true_stars(view, some, camera) for view, some in pairs]
        if not any(revised):
            return first
        searches = [new or first.searches[n] for n, new in enumerate(revised)]
        return _search(first.outcome.frame, searches)

    def cleaned(self, number: int) -> Outcome:
        """Return an exposure's final result."""
        result = first = self.alone[number].outcome
        if self.planes[number]:
            result = _together(first, self.views(number), self.partners(number))
        return _with_hot_repaired(result, first, self.hot[number])


def _planes(alone: _Alone, hot: Array) -> list[Plane]:
    """Return the planes of a frame, or none if it has no light to compare."""
    # Stars are best carried over with the PSF as measured, and the joint search has its own audit.
    outcome = replace(alone.outcome, searches=tuple(alone.searches))
    if not outcome.iterations or outcome.search.model.kind == "dark":
        return []
    planes, step, is_hot = [], outcome.step, among(flat_index(outcome), hot)
    for number, (search, rows, y, x) in enumerate(outcome.split(outcome.y, outcome.x)):
        residual, corner = search.exposure.residual, complex(number % step, number // step)
        fill = (outcome.fill[rows] - residual.background(y, x)) / residual.scale
        error = outcome.error[rows] / residual.scale
        planes.append(Plane(search, y, x, fill, error, is_hot[rows], step, corner))
    return planes if all(search.possible for search in outcome.searches) else []


def _kinds(planes: list[Plane]) -> list[str]:
    return [plane.search.model.kind for plane in planes]


def _candidates(
    number: int, members: Sequence[Member], planes: Sequence[list[Plane]]
) -> Iterator[tuple[int, list[Registration | None]]]:
    """Yield the other exposures, nearest first, and last those that the headers put elsewhere."""
    own, elsewhere = planes[number], []
    for other in sorted(range(len(members)), key=lambda other: abs(other - number))[1:]:
        if _kinds(planes[other]) != _kinds(own):
            continue
        stated = [from_headers(members[number].wcs, members[other].wcs, plane) for plane in own]
        if stated[0] and not stated[0].overlap(planes[other][0].shape):
            elsewhere.append((other, stated))
        else:
            yield other, stated
    yield from elsewhere


def _partners(
    own: list[View],
    candidates: Iterator[tuple[int, list[Registration | None]]],
    views: Callable[[int], list[View]],
) -> list[list[Partner]]:
    """Return, for each of our planes, the same plane of some exposures that can be registered."""
    partners: list[list[Partner]] = [[] for _ in own]
    for other, stated in islice(candidates, _TRIED):
        theirs = views(other)
        found = map(register, own, theirs, stated)
        made = [Partner(view, to) for view, to in zip(theirs, found, strict=True) if to]
        if len(made) == len(own):
            partners = [[*some, one] for some, one in zip(partners, made, strict=True)]
        if len(partners[0]) == _REFERENCES:
            break
    return partners


def _together(first: Outcome, views: list[View], partners: list[list[Partner]]) -> Outcome:
    """Search again, and take that result wherever the other exposures had a say."""
    if not partners[0]:
        return replace(first, cautions=(*first.cautions, _UNREGISTERED))
    guides = [
        make_guide(view, [make_reference(view, *partner) for partner in some])
        for view, some in zip(views, partners, strict=True)
    ]
    searches = [
        replace(view.plane.search, model=replace(view.plane.search.model, guide=guide))
        for view, guide in zip(views, guides, strict=True)
    ]
    second, remaining = search_planes(first.frame, searches), iter(guides)
    informed = first.image(lambda *_: next(remaining).informed)
    second = _holding(second, [_hits(second)[confirmed(second, views, guides)]])
    if second.cautions:
        stride = informed.shape[1] + 2
        # The audit has doubts of some events, so on those the single exposure has the last word.
        events, mask = connect(first.y * stride + first.x, stride), np.zeros(informed.shape, bool)
        mask[second.doubtful.y, second.doubtful.x] = True
        doubted = np.isin(events, events[mask[first.y, first.x]])
        informed = informed.copy()
        informed[first.y[doubted], first.x[doubted]] = False
    hits, doubts = [], []
    for outcome, wanted in ((first, False), (second, True)):
        hits.append(_hits(outcome)[informed[outcome.y, outcome.x] == wanted])
        doubts.append(outcome.doubtful[informed[outcome.doubtful.y, outcome.doubtful.x] == wanted])
    # The first audit's doubts stand only where no other exposure had a say.
    unsettled = second.cautions or (first.cautions and len(doubts[0]))
    return replace(
        _holding(first, hits),
        doubtful=Doubts.join(doubts),
        cautions=(_DOUBTED,) if unsettled else (),
        references=len(partners[0]),
    )


def _with_hot_repaired(outcome: Outcome, first: Outcome, hot: Array) -> Outcome:
    """Add the hot pixels that this exposure's own search has left in."""
    y, x = np.divmod(hot[~among(hot, flat_index(outcome))], outcome.frame.data.shape[1])
    fill, error = fill_pixels(first, y, x)
    excess = outcome.frame.sample(y, x, outcome.frame.data) - fill
    missed = Hits(y, x, fill, error, excess / np.hypot(error, outcome.sky_at(y, x)[1]))
    # A pixel that is hot only now and then is left alone while it is not.
    return with_hot(
        _holding(outcome, [_hits(outcome), missed[missed.significance > outcome.sigclip / 2]]), hot
    )


def _hits(outcome: Outcome) -> Hits:
    return Hits(outcome.y, outcome.x, outcome.fill, outcome.error, outcome.significance)


def _holding(outcome: Outcome, parts: list[Hits]) -> Outcome:
    hits = Hits.join(parts).distinct(outcome.frame.data.shape[1])
    return replace(outcome, **vars(hits), values=outcome.frame.data[hits.y, hits.x].astype(float))
