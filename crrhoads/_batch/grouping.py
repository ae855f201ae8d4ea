"""Sorting a night into groups of exposures to clean together, and those into sets for workers."""

import hashlib
import math
import re
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np
from astropy import units as u
from astropy.coordinates import Angle, angular_separation
from scipy.cluster.hierarchy import DisjointSet

from .._api import instruments
from .._api.header import Keywords, frame_type, implied_kind
from .._fits.astrometry import celestial_wcs, pixel_size, quietly
from .._fits.cleaning import OpenFile, Task
from .._fits.conventions import inherited, name_of, unit_of
from .._fits.disk import printable
from .._fits.layout import ScienceImage
from .._fits.settings import Settings
from .._joint.run import NEIGHBOURS, neighbourhood
from .workers import run_all

# Without a WCS the field's size is unknown. Nods and dithers are seldom larger. [deg]
_LARGEST_OFFSET = 5 / 60
# An encoder comes back to within a few steps of some thousands.
_SETTING_SHARE, _SETTING_STEP = 1e-3, 0.01
_NOT_IN_USE = "OPEN|CLEAR|NONE|.*OUT"

# A long series is shared out in runs of this many exposures, which also read their neighbours.
_RUN = 16
# Images, each as its file's place in a list and its HDU's in the file.
Members = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Observation:
    """What decides which images one may be cleaned with."""

    number: int
    # Why it is to be cleaned by itself, if it is.
    apart: str
    target: str
    # The cards that must be the same, and those that must be nearly so.
    setup: tuple[tuple[str, str], ...]
    settings: tuple[tuple[str, float], ...]
    # The right ascension and declination, and how far off another may point. [deg]
    pointing: tuple[float, float, float] | None
    # Images that share any of these are of one exposure, and so may share their hits.
    marks: frozenset[str]
    # What the cards that give its start say, in a form that sorts by time. It may be empty.
    start: tuple[tuple[str, float, str], ...]

    def repeats(self, other: "Observation") -> bool:
        """Tell whether another image is a different exposure of this field, with this set-up."""
        if (self.target, self.setup) != (other.target, other.setup) or self.marks & other.marks:
            return False
        mine, theirs = dict(self.settings), dict(other.settings)
        if mine.keys() != theirs.keys() or not all(
            math.isclose(mine[key], theirs[key], rel_tol=_SETTING_SHARE, abs_tol=_SETTING_STEP)
            for key in mine
        ):
            return False
        if self.pointing is None or other.pointing is None:
            return True
        angles = map(math.radians, (*self.pointing[:2], *other.pointing[:2]))
        return (
            math.degrees(angular_separation(*angles)) < (self.pointing[2] + other.pointing[2]) / 2
        )

    def describe(self) -> str:
        """Return the field and the main cards of the set-up, in words."""
        shown = [
            f"{key}={value}"
            for key, value in self.setup
            if re.fullmatch(instruments.SETUP_SHOWN, key) and not re.fullmatch(_NOT_IN_USE, value)
        ]
        unnamed = "one field" if self.pointing else "a field that no card names"
        return (self.target or unnamed) + f" ({', '.join(shown)})" * bool(shown)


def observations(job: OpenFile) -> list[Observation]:
    """Describe each of a file's images."""
    detectors = [(image, _detector(image)) for image in job.images]
    return [
        _observation(job, image, [other for other, its in detectors if its == own])
        for image, own in detectors
    ]


def _observation(job: OpenFile, image: ScienceImage, alike: list[ScienceImage]) -> Observation:
    """Describe an image, which is among those of its file that are ``alike`` in detector."""
    header = inherited(image.science.hdu, job.contents.hdus[0])
    cards, what = Keywords(header), frame_type(header)
    kind = job.settings.options.kind or implied_kind(header)
    apart = ""
    if image.science.shape[0] > 1:
        apart = "it is a cube"
    elif kind == "dark" or what not in (None, "object"):
        apart = "it is a calibration frame"
    setup = _stated(cards, instruments.SETUP_KEYS) | _detector(image)
    setup |= {"unit": str(unit_of(header)), "kind": kind or ""}
    settings = {}
    slit = _stated(cards, instruments.SLIT_KEYS) if kind == "spectrum" else {}
    for key, text in (_stated(cards, instruments.GRATING_KEYS) | slit).items():
        if (number := cards.number(key)) is None:
            setup[key] = text
        else:
            settings[key] = number
    pixels = hashlib.sha256(image.science.hdu.data.data).hexdigest()
    return Observation(
        number=image.number,
        apart=apart,
        target=next(filter(None, map(cards.text, instruments.TARGET_KEYS)), ""),
        setup=tuple(sorted(setup.items())),
        settings=tuple(settings.items()),
        pointing=_pointing(job, image, cards),
        marks=frozenset({pixels, *_moments(job, image, alike, cards)}),
        start=tuple(
            (key, cards.number(key) or 0, text) for key, text in sorted(_starts(cards).items())
        ),
    )


def _stated(cards: Keywords, pattern: str) -> dict[str, str]:
    return {key: text for key in cards.like(pattern) if key and (text := cards.text(key))}


def _detector(image: ScienceImage) -> dict[str, str]:
    hdu = image.science.hdu
    name = "" if name_of(hdu) in ("PRIMARY", "SCI") else name_of(hdu)
    return _stated(Keywords(hdu), instruments.DETECTOR_KEYS) | {"name": name}


def _moments(
    job: OpenFile, image: ScienceImage, alike: list[ScienceImage], cards: Keywords
) -> list[str]:
    """Return the marks of an exposure: its start, and its file unless that holds several."""
    starts = {repr(_starts(Keywords(other.science.hdu))) for other in alike}
    counted = any(cards.number(key) == len(alike) for key in instruments.REPEAT_KEYS)
    if len(alike) > 1 and (counted or len(starts) == len(alike)):
        own = _starts(Keywords(image.science.hdu))
        return [repr(own)] if own and len(starts) == len(alike) else []
    return [job.digest] + [repr(_starts(cards))] * bool(_starts(cards))


def _starts(cards: Keywords) -> dict[str, str]:
    """Return the cards that give the start, unless they give only its day."""
    stated = _stated(cards, instruments.START_KEYS)
    return stated if any(re.search(r":|\.0*[1-9]", text) for text in stated.values()) else {}


def _pointing(
    job: OpenFile, image: ScienceImage, cards: Keywords
) -> tuple[float, float, float] | None:
    height, width = image.science.shape[1:]
    with quietly():
        if wcs := celestial_wcs(job.contents, image):
            centre = wcs.pixel_to_world(width / 2, height / 2).icrs
            return centre.ra.deg, centre.dec.deg, pixel_size(wcs) * min(height, width)
        for ra, dec in instruments.POINTING_KEYS:
            unit = u.hourangle if re.search(r"[: H]", cards.text(ra)) else u.deg
            try:
                place = Angle(cards.text(ra), unit).deg, Angle(cards.text(dec), u.deg).deg
            except (ValueError, u.UnitsError):
                continue
            return *place, _LARGEST_OFFSET
    return None


@dataclass(frozen=True)
class Entry:
    """What grouping needs to know of a file."""

    digest: str
    size: int
    images: list[Observation]


@dataclass(frozen=True)
class FileSet:
    """Files that go to one worker. Any of their images that is in no group is cleaned alone."""

    tasks: tuple[Task, ...]
    # Each is in order of time. Its places count through ``tasks``, and then through ``neighbours``.
    groups: tuple[Members, ...] = ()
    # A digest of the groups, on which the outputs depend.
    group_digest: str = ""
    # Files that are only read, since another unit writes their outputs.
    neighbours: tuple[Task, ...] = ()


@dataclass(frozen=True)
class Grouping:
    """A night's units, the number of each image's group by file name and HDU, and a report."""

    units: list[FileSet]
    numbers: dict[tuple[str, int], int]
    report: list[str]


def examine(task: Task, settings: Settings) -> Entry | Exception:
    """Describe a file. This runs on a worker."""
    try:
        job = OpenFile.open(task, settings)
        size = sum(max(len(hdu.data), hdu.unpacked_size()) for hdu in job.contents.hdus)
        return Entry(job.digest, size, observations(job))
    except Exception as error:  # It is met again, and told, when the file is cleaned.
        return error


def group(tasks: Sequence[Task], entries: dict[int, Entry], max_bytes: float) -> Grouping:
    """Group the tasks that have ``entries``. The order in which they were named does not count."""
    order = sorted(entries, key=lambda place: tasks[place].name)
    images = {(place, image.number): image for place in order for image in entries[place].images}
    alike: list[list[tuple[int, int]]] = []
    for key, image in images.items():
        if not image.apart:
            homes = (keys for keys in alike if all(image.repeats(images[k]) for k in keys))
            if (home := next(homes, None)) is None:
                alike.append([key])
            else:
                home.append(key)
    groups = [_in_order(keys, images) for keys in alike if keys[1:]]

    def name(key: tuple[int, int]) -> str:
        return printable(tasks[key[0]].name) + f"[{key[1]}]" * (len(entries[key[0]].images) > 1)

    report = [
        f"Group {number}, of {printable(images[members[0]].describe())}: "
        + ", ".join(map(name, members))
        for number, members in enumerate(groups, 1)
    ]
    numbers = {key: number for number, members in enumerate(groups, 1) for key in members}
    alone: dict[str, list[str]] = {}
    for key in (key for key in images if key not in numbers):
        reason = images[key].apart or "no other exposure has its field and set-up"
        alone.setdefault(reason, []).append(name(key))
    report += [f"Alone, as {reason}: {', '.join(names)}" for reason, names in alone.items()]
    named = {(printable(tasks[place].name), hdu): n for (place, hdu), n in numbers.items()}
    return Grouping(_units(tasks, entries, groups, max_bytes), named, report)


def _in_order(keys: list[tuple[int, int]], images: dict[tuple[int, int], Observation]) -> Members:
    """Sort a series by time if every header gives it, and otherwise leave it in order of name."""
    timed = all(images[key].start for key in keys)
    return tuple(sorted(keys, key=lambda key: images[key].start) if timed else keys)


def _runs(series: Members, entries: dict[int, Entry], limit: float) -> list[Members]:
    """Cut a series into even runs that fit in memory with their neighbours, if any can."""
    fitting = limit / max(entries[place].size for place, _ in series)
    if len(series) <= min(fitting, _RUN):
        return [series]
    most = int(np.clip(fitting - 2 * NEIGHBOURS - 1, 1, _RUN))
    runs = np.array_split(range(len(series)), -(-len(series) // most))
    return [series[run[0] : run[-1] + 1] for run in runs]


def _units(
    tasks: Sequence[Task], entries: dict[int, Entry], groups: list[Members], limit: float
) -> list[FileSet]:
    """Join the runs that share a file, as those of a mosaic's detectors do."""
    files = DisjointSet(range(len(tasks)))
    for run in (run for series in groups for run in _runs(series, entries, limit)):
        for place, _ in run:
            files.merge(run[0][0], place)
    units = []
    for places in sorted(map(sorted, files.subsets())):
        own = [part for series in groups if (part := _with_neighbours(series, places))]
        content = repr([[(entries[place].digest, hdu) for place, hdu in m] for m in own])
        group_digest = hashlib.sha256(content.encode()).hexdigest()[:32] if own else ""
        others = sorted({place for members in own for place, _ in members} - set(places))
        local = tuple(tuple(((places + others).index(p), hdu) for p, hdu in m) for m in own)
        written, read = (tuple(tasks[place] for place in some) for some in (places, others))
        units.append(FileSet(written, local, group_digest, read))
    return units


def _with_neighbours(series: Members, places: list[int]) -> Members:
    """Return a series' exposures in some files, all that those are compared with, and its first."""
    own = [number for number, (place, _) in enumerate(series) if place in places]
    needed = {0, *(other for n in own for other in neighbourhood(n, len(series)))} if own else set()
    return tuple(series[number] for number in sorted(needed))


def sort_night(
    tasks: list[Task], settings: Settings, jobs: int = 1, executor: Executor | None = None
) -> Grouping:
    """Return the units of work, which are single files unless they are to be cleaned jointly."""
    if not settings.joint:
        return Grouping([FileSet((task,)) for task in tasks], {}, [])
    found = run_all(partial(examine, settings=settings), tasks, jobs, executor)
    entries = {place: entry for place, entry in found if not isinstance(entry, Exception)}
    return group(tasks, entries, settings.max_bytes)
