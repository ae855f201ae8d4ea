"""From several exposures of one field to the hits in each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from astropy.wcs import WCS

from .._arrays import Array
from .._detect.hits import Doubts, Hits
from .._detect.options import Options
from .._detect.outcome import Outcome
from .._detect.run import run, search_planes
from .._measure.frame import Camera, Frame
from .guide import make_guide
from .reference import make_reference
from .register import Guess, register
from .view import Plane, T, View, make_view

# An exposure is predicted from at most this many others, out of at most this many that are tried.
_REFERENCES, _TRIED = T.get("refs", 3), 6
UNREGISTERED = (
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

    @lru_cache(_REFERENCES + 2)
    def views(number: int) -> list[View]:
        return [make_view(plane) for plane in _planes(alone[number])]

    with np.errstate(all="ignore"):
        return [_together(number, members, alone, views) for number in range(len(members))]


def _planes(outcome: Outcome) -> list[Plane]:
    planes = []
    for search, rows, y, x in outcome.split(outcome.y, outcome.x):
        residual = search.exposure.residual
        fill = (outcome.fill[rows] - residual.background(y, x)) / residual.scale
        planes.append(Plane(search, y, x, fill, outcome.error[rows] / residual.scale))
    return planes


def _lit(outcome: Outcome) -> bool:
    return outcome.iterations > 0 and all(
        s.possible and s.model.kind != "dark" for s in outcome.searches
    )


def _headers(ours: WCS | None, theirs: WCS | None, step: int, plane: int) -> Guess | None:
    """Return the mapping between two planes that the headers give."""
    if ours is None or theirs is None or not (ours.has_celestial and theirs.has_celestial):
        return None
    corner = complex(plane % step, plane // step)

    def guess(places: Array) -> Array:
        places = places * step + corner
        x, y = theirs.world_to_pixel(ours.pixel_to_world(places.real, places.imag))
        return (x + 1j * y - corner) / step

    return guess


def _together(
    number: int,
    members: Sequence[Member],
    alone: Sequence[Outcome],
    views: Callable[[int], list[View]],
) -> Outcome:
    first = alone[number]
    if not _lit(first):
        return first
    others = [
        n
        for n, other in enumerate(alone)
        if n != number and _lit(other) and other.step == first.step
    ]
    others.sort(key=lambda other: abs(other - number))
    own = views(number)
    references: list[list] = []
    for other in others[:_TRIED]:
        if len(references) == _REFERENCES:
            break
        found = []
        for plane, (ours, theirs) in enumerate(zip(own, views(other), strict=True)):
            headers = _headers(members[number].wcs, members[other].wcs, first.step, plane)
            if registration := register(ours, theirs, headers):
                found.append(make_reference(ours, theirs, registration))
        if len(found) == len(own):
            references.append(found)
    if not references:
        return replace(first, cautions=(*first.cautions, UNREGISTERED))
    guides = [make_guide(view, some) for view, *some in zip(own, *references, strict=True)]
    searches = [
        replace(search, model=replace(search.model, guide=guide))
        for search, guide in zip(first.searches, guides, strict=True)
    ]
    second = search_planes(first.frame, searches)
    planes = iter(guides)
    informed = first.image(lambda *_: next(planes).informed)
    if T.get("keep"):
        KEEP.append((first, guides[0]))
    return _merged(first, second, informed)


KEEP = []


def _merged(first: Outcome, second: Outcome, informed: Array) -> Outcome:
    """Take the second result where the others had a say, and the first elsewhere."""
    hits, doubts = [], []
    for outcome, wanted in ((first, False), (second, True)):
        own = Hits(outcome.y, outcome.x, outcome.fill, outcome.error, outcome.significance)
        hits.append(own[informed[own.y, own.x] == wanted])
        y, x = outcome.doubtful.y, outcome.doubtful.x
        doubts.append(outcome.doubtful[informed[y, x] == wanted])
    joined = Hits.join(hits).distinct(informed.shape[1])
    values = first.frame.data[joined.y, joined.x].astype(float)
    return replace(first, **vars(joined), values=values, doubtful=Doubts.join(doubts))
