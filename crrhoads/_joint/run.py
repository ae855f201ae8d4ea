"""From several exposures of one field to the hits in each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice

import numpy as np
from astropy.wcs import WCS

from .._arrays import Array, among
from .._detect.hits import Doubts, Hits
from .._detect.options import Options
from .._detect.outcome import Outcome
from .._detect.repair import fill_pixels
from .._detect.run import run, search_planes
from .._measure.frame import Camera, Frame
from .census import with_true_stars
from .confirm import confirmed
from .guide import make_guide
from .hot import find_hot, flat_index, with_hot
from .reference import make_reference
from .register import Partner, Registration, from_headers, register
from .view import Plane, View, make_view

# An exposure is predicted from at most this many others, out of at most this many that are tried.
_REFERENCES, _TRIED = 3, 6
_UNREGISTERED = (
    "This exposure could not be registered with any other, so it was cleaned alone. Check that "
    "they show the same field, and that any WCS is right."
)


@dataclass(frozen=True)
class Member:
    """One exposure of a group, with its WCS if it has one."""

    frame: Frame
    camera: Camera
    wcs: WCS | None = None


def run_joint(members: Sequence[Member], options: Options) -> list[Outcome]:
    """Find the hits in each exposure, with the help of the others."""
    if options.method == "paper":
        raise ValueError("method='paper' cleans one exposure at a time; omit it to clean jointly.")
    alone = [run(member.frame, member.camera, options) for member in members]
    with np.errstate(all="ignore"):
        hot = find_hot(alone)
        planes = [_planes(outcome, hot[outcome.frame.data.shape]) for outcome in alone]

        # Neighbours in the list are the likeliest references, so few views are made twice.
        @lru_cache(_REFERENCES + 2)
        def views(number: int) -> list[View]:
            return [make_view(plane) for plane in planes[number]]

        results = []
        for number, first in enumerate(alone):
            result = first
            if planes[number]:
                own = views(number)
                partners = _partners(own, _candidates(number, members, planes), views)
                if searches := with_true_stars(own, partners, members[number].camera):
                    first = search_planes(first.frame, searches)
                    own = [
                        make_view(plane) for plane in _planes(first, hot[first.frame.data.shape])
                    ]
                result = _together(first, own, partners)
            results.append(_with_hot_repaired(result, first, hot[first.frame.data.shape]))
    return results


def _planes(outcome: Outcome, hot: Array) -> list[Plane]:
    """Return the planes of a frame, or none if it has no light to compare."""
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
        replace(search, model=replace(search.model, guide=guide))
        for search, guide in zip(first.searches, guides, strict=True)
    ]
    second, remaining = search_planes(first.frame, searches), iter(guides)
    informed = first.image(lambda *_: next(remaining).informed)
    second = _holding(second, [_hits(second)[confirmed(second, views, guides)]])
    hits, doubts = [], []
    for outcome, wanted in ((first, False), (second, True)):
        hits.append(_hits(outcome)[informed[outcome.y, outcome.x] == wanted])
        doubts.append(outcome.doubtful[informed[outcome.doubtful.y, outcome.doubtful.x] == wanted])
    return replace(_holding(first, hits), doubtful=Doubts.join(doubts), references=len(partners[0]))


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
