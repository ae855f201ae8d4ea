"""Sorting a night into the exposures that are cleaned together, and those into units of work."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from .._joint.run import NEIGHBOURS, neighbourhood
from .job import Job
from .observation import Observation, observations
from .plan import Task
from .settings import Settings
from .summary import printable

# A long series is shared out in runs of this many exposures, which also read their neighbours.
_RUN = 16
# Images, each as its file's place in a list and its HDU's in the file.
Members = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Entry:
    """What grouping needs to know of a file."""

    digest: str
    size: int
    images: list[Observation]


@dataclass(frozen=True)
class Unit:
    """Files that go to one worker. Any of their images that is in no group is cleaned alone."""

    tasks: tuple[Task, ...]
    # Each is in order of time. Its places count through ``tasks``, and then through ``neighbours``.
    groups: tuple[Members, ...] = ()
    # A digest of the groups, on which the outputs depend.
    company: str = ""
    # Files that are only read, since another unit writes their outputs.
    neighbours: tuple[Task, ...] = ()


@dataclass(frozen=True)
class Grouping:
    """A night's units, the number of each image's group by file name and HDU, and a report."""

    units: list[Unit]
    numbers: dict[tuple[str, int], int]
    report: list[str]


def examine(task: Task, settings: Settings) -> Entry | Exception:
    """Describe a file. This runs on a worker."""
    try:
        job = Job.open(task, settings)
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
) -> list[Unit]:
    """Join the runs that share a file, as those of a mosaic's detectors do."""
    files = DisjointSet(range(len(tasks)))
    for run in (run for series in groups for run in _runs(series, entries, limit)):
        for place, _ in run:
            files.merge(run[0][0], place)
    units = []
    for places in sorted(map(sorted, files.subsets())):
        own = [part for series in groups if (part := _with_neighbours(series, places))]
        content = repr([[(entries[place].digest, hdu) for place, hdu in m] for m in own])
        company = hashlib.sha256(content.encode()).hexdigest()[:32] if own else ""
        others = sorted({place for members in own for place, _ in members} - set(places))
        local = tuple(tuple(((places + others).index(p), hdu) for p, hdu in m) for m in own)
        written, read = (tuple(tasks[place] for place in some) for some in (places, others))
        units.append(Unit(written, local, company, read))
    return units


def _with_neighbours(series: Members, places: list[int]) -> Members:
    """Return a series' exposures in some files, all that those are compared with, and its first."""
    own = [number for number, (place, _) in enumerate(series) if place in places]
    needed = {0, *(other for n in own for other in neighbourhood(n, len(series)))} if own else set()
    return tuple(series[number] for number in sorted(needed))
