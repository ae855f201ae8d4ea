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
from .._api.header import Keywords, exposure_time, frame_type, implied_kind
from .._fits.astrometry import celestial_wcs
from .._fits.cleaning import OpenFile, Task
from .._fits.conventions import name_of, unit_of
from .._fits.disk import printable
from .._fits.layout import ScienceImage
from .._fits.settings import Settings
from .._joint.series import NEIGHBOURS, neighbourhood
from .._regions.celestial import pixel_size, quietly, to_sky
from .workers import run_all

# Without a WCS the field's size is unknown. Nods and dithers are seldom larger. [deg]
_LARGEST_OFFSET = 5 / 60
# Two settings of a grating are the same within this share or this step: an encoder comes back to
# within a few counts of some thousands.
_SETTING_SHARE, _SETTING_STEP = 1e-3, 0.01
# What a card says of a filter or a disperser that is out of the beam.
_NOT_IN_USE = "OPEN|CLEAR|NONE|.*OUT"

# A long series is shared out in runs of this many exposures, which also read their neighbours.
_LONGEST_RUN = 16
# Some images, each given as its file's place in a list and its HDU's number.
Members = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Observation:
    """What an image's header says of its field and set-up, which decides its group."""

    number: int
    # Why it is to be cleaned by itself, if it is.
    why_alone: str
    target: str
    # The cards that must be the same, and those that must be nearly so.
    setup: tuple[tuple[str, str], ...]
    settings: tuple[tuple[str, float], ...]
    # The right ascension and declination, and how far off another may point. [deg]
    pointing: tuple[float, float, float] | None
    # Its pixels' hash, its start and its file. Images that share one of these are of the same
    # exposure, so they may share their hits, and cannot check each other.
    identities: frozenset[str]
    # What the cards that give its start say, in a form that sorts by time. It may be empty.
    start: tuple[tuple[str, float, str], ...]

    def repeats(self, other: "Observation") -> bool:
        """Tell whether another image is a different exposure of this field, with this set-up."""
        same_field = (self.target, self.setup) == (other.target, other.setup)
        if not same_field or self.identities & other.identities:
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
        separation = math.degrees(angular_separation(*angles))
        return separation < (self.pointing[2] + other.pointing[2]) / 2

    def describe(self) -> str:
        """Return the field and the main cards of the set-up, in words."""
        shown = [
            f"{key}={value}"
            for key, value in self.setup
            if re.fullmatch(instruments.SETUP_SHOWN, key) and not re.fullmatch(_NOT_IN_USE, value)
        ]
        unnamed = "one field" if self.pointing else "a field that no card names"
        return (self.target or unnamed) + f" ({', '.join(shown)})" * bool(shown)


def _observations(file: OpenFile) -> list[Observation]:
    """Describe each of a file's images."""
    detectors = [(image, _detector(image)) for image in file.images]
    return [
        _observation(file, image, [other for other, its in detectors if its == own])
        for image, own in detectors
    ]


def _observation(file: OpenFile, image: ScienceImage, alike: list[ScienceImage]) -> Observation:
    """Describe an image. ``alike`` are all its file's images of the same detector."""
    header = image.header
    cards, what = Keywords(header), frame_type(header)
    kind = file.settings.options.kind or implied_kind(header)
    setup = cards.stated(instruments.SETUP_KEYS) | _detector(image)
    setup |= {"unit": str(unit_of(header)), "kind": kind or ""}
    is_calibration = kind == "dark" or what not in (None, "object")
    setup |= {"type": what or ""} if is_calibration else {}
    # A detector's warm pixels repeat only in darks of one length.
    settings = {"seconds": exposure_time(cards) or 0} if kind == "dark" else {}
    slit = cards.stated(instruments.SLIT_KEYS) if kind == "spectrum" else {}
    for key, text in (cards.stated(instruments.GRATING_KEYS) | slit).items():
        if (number := cards.number(key)) is None:
            setup[key] = text
        else:
            settings[key] = number
    pixels = hashlib.sha256(image.hdu.data.data).hexdigest()
    return Observation(
        number=image.number,
        why_alone="it is a cube, not a file for each exposure" * (image.frames > 1),
        target=next(filter(None, map(cards.text, instruments.TARGET_KEYS)), ""),
        setup=tuple(sorted(setup.items())),
        settings=tuple(settings.items()),
        pointing=None if is_calibration else _pointing(file, image, cards),
        identities=frozenset({pixels, *_identities(file, image, alike, cards)}),
        start=tuple(
            (key, cards.number(key) or 0, text) for key, text in sorted(_starts(cards).items())
        ),
    )


def _detector(image: ScienceImage) -> dict[str, str]:
    """Return the cards and the name that say which detector an extension is from."""
    hdu = image.hdu
    name = "" if name_of(hdu) in ("PRIMARY", "SCI") else name_of(hdu)
    return Keywords(hdu).stated(instruments.DETECTOR_KEYS) | {"name": name}


def _identities(
    file: OpenFile, image: ScienceImage, alike: list[ScienceImage], cards: Keywords
) -> list[str]:
    """Return what identifies an exposure: its start, and its file unless that holds several."""
    starts = {repr(_starts(Keywords(other.hdu))) for other in alike}
    counted = any(cards.number(key) == len(alike) for key in instruments.REPEAT_KEYS)
    if len(alike) > 1 and (counted or len(starts) == len(alike)):
        own = _starts(Keywords(image.hdu))
        return [repr(own)] if own and len(starts) == len(alike) else []
    return [file.digest] + [repr(_starts(cards))] * bool(_starts(cards))


def _starts(cards: Keywords) -> dict[str, str]:
    """Return the cards that give the start, unless they give only its day."""
    stated = cards.stated(instruments.START_KEYS)
    return stated if any(re.search(r":|\.0*[1-9]", text) for text in stated.values()) else {}


def _pointing(
    file: OpenFile, image: ScienceImage, cards: Keywords
) -> tuple[float, float, float] | None:
    """Return the right ascension, declination and size of the field in degrees, if known."""
    height, width = image.shape
    with quietly():
        if wcs := celestial_wcs(file.contents, image):
            centre = to_sky(wcs, width / 2, height / 2).icrs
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
class FileFacts:
    """What grouping needs to know of a file."""

    digest: str
    # The memory that it takes. [bytes]
    size: int
    images: list[Observation]


@dataclass(frozen=True)
class FileSet:
    """The files that go to one worker. Any of their images that is in no group is cleaned alone."""

    tasks: tuple[Task, ...]
    # The groups of exposures, each in order of time. Places count through tasks, then neighbours.
    groups: tuple[Members, ...] = ()
    # A digest of the groups, on which the outputs depend.
    group_digest: str = ""
    # Files that are only read, since another set writes their outputs.
    neighbours: tuple[Task, ...] = ()

    def open(self, settings: Settings) -> list[OpenFile]:
        """Read its own files, and then its neighbours."""
        tasks = *self.tasks, *self.neighbours
        return [OpenFile.open(task, settings, self.group_digest) for task in tasks]


@dataclass(frozen=True)
class Grouping:
    """A night's sets of files, each image's group number by file name and HDU, and a report."""

    sets: list[FileSet]
    numbers: dict[tuple[str, int], int]
    report: list[str]


def _examine(task: Task, settings: Settings) -> FileFacts | Exception:
    """Describe a file. This runs on a worker."""
    try:
        file = OpenFile.open(task, settings)
        size = sum(max(len(hdu.data), hdu.unpacked_size()) for hdu in file.contents.hdus)
        return FileFacts(file.digest, size, _observations(file))
    except Exception as error:  # It is raised again, and reported, when the file is cleaned.
        return error


def _group(tasks: Sequence[Task], facts: dict[int, FileFacts], max_bytes: float) -> Grouping:
    """Group the images of the tasks that could be read, whatever their order."""
    order = sorted(facts, key=lambda place: tasks[place].name)
    images = {(place, image.number): image for place in order for image in facts[place].images}
    alike: list[list[tuple[int, int]]] = []
    for key, image in images.items():
        if not image.why_alone:
            homes = (keys for keys in alike if all(image.repeats(images[k]) for k in keys))
            if (home := next(homes, None)) is None:
                alike.append([key])
            else:
                home.append(key)
    groups = [_in_order(keys, images) for keys in alike if keys[1:]]

    def name(key: tuple[int, int]) -> str:
        return printable(tasks[key[0]].name) + f"[{key[1]}]" * (len(facts[key[0]].images) > 1)

    report = [
        f"Group {number}, of {printable(images[members[0]].describe())}: "
        + ", ".join(map(name, members))
        for number, members in enumerate(groups, 1)
    ]
    numbers = {key: number for number, members in enumerate(groups, 1) for key in members}
    alone: dict[str, list[str]] = {}
    for key in (key for key in images if key not in numbers):
        reason = images[key].why_alone or "no other exposure has its field and set-up"
        alone.setdefault(reason, []).append(name(key))
    report += [f"Alone, as {reason}: {', '.join(names)}" for reason, names in alone.items()]
    named = {(printable(tasks[place].name), hdu): n for (place, hdu), n in numbers.items()}
    return Grouping(_file_sets(tasks, facts, groups, max_bytes), named, report)


def _in_order(keys: list[tuple[int, int]], images: dict[tuple[int, int], Observation]) -> Members:
    """Sort a series by time if every header gives it, and otherwise leave it in order of name."""
    timed = all(images[key].start for key in keys)
    return tuple(sorted(keys, key=lambda key: images[key].start) if timed else keys)


def _runs(series: Members, facts: dict[int, FileFacts], limit: float) -> list[Members]:
    """Cut a long series into runs of similar length, which fit in ``limit`` bytes if any can."""
    fitting = limit / max(facts[place].size for place, _ in series)
    if len(series) <= min(fitting, _LONGEST_RUN):
        return [series]
    most = int(np.clip(fitting - 2 * NEIGHBOURS - 1, 1, _LONGEST_RUN))
    runs = np.array_split(range(len(series)), -(-len(series) // most))
    return [series[run[0] : run[-1] + 1] for run in runs]


def _file_sets(
    tasks: Sequence[Task], facts: dict[int, FileFacts], groups: list[Members], limit: float
) -> list[FileSet]:
    """Return a set of files for each run. Runs that share a file, as in a mosaic, share a set."""
    files = DisjointSet(range(len(tasks)))
    for run in (run for series in groups for run in _runs(series, facts, limit)):
        for place, _ in run:
            files.merge(run[0][0], place)
    sets = []
    for places in sorted(map(sorted, files.subsets())):
        own = [part for series in groups if (part := _with_neighbours(series, places))]
        content = repr([[(facts[place].digest, hdu) for place, hdu in m] for m in own])
        group_digest = hashlib.sha256(content.encode()).hexdigest()[:32] if own else ""
        others = sorted({place for members in own for place, _ in members} - set(places))
        local = tuple(tuple(((places + others).index(p), hdu) for p, hdu in m) for m in own)
        written, read = (tuple(tasks[place] for place in some) for some in (places, others))
        sets.append(FileSet(written, local, group_digest, read))
    return sets


def _with_neighbours(series: Members, places: list[int]) -> Members:
    """
    Return the members of a series that are needed to clean the files at ``places``.

    They are those files' own exposures, the ones that they are compared with, and the first of the
    series, to which all registrations refer.
    """
    own = [number for number, (place, _) in enumerate(series) if place in places]
    needed = {0, *(other for n in own for other in neighbourhood(n, len(series)))} if own else set()
    return tuple(series[number] for number in sorted(needed))


def sort_night(
    tasks: list[Task], settings: Settings, jobs: int = 1, executor: Executor | None = None
) -> Grouping:
    """Return the sets of files for workers, which are single files unless cleaning is joint."""
    if not settings.joint:
        return Grouping([FileSet((task,)) for task in tasks], {}, [])
    found = run_all(partial(_examine, settings=settings), tasks, jobs, executor)
    facts = {place: entry for place, entry in found if not isinstance(entry, Exception)}
    return _group(tasks, facts, settings.max_bytes)
