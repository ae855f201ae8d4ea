"""Sorting a night into the exposures that are cleaned together, and those into units of work."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from .job import Job
from .likeness import Likeness, likenesses
from .plan import Task
from .settings import Settings
from .summary import printable

# A group is held in memory whole, and more exposures than this add little to what they know.
_MOST_EXPOSURES = 16
# Images, each as its file's place in a list and its HDU's in the file.
Members = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Entry:
    """What grouping needs to know of a file."""

    digest: str
    size: int
    images: list[Likeness]


@dataclass(frozen=True)
class Unit:
    """Files that go to one worker. Any of their images that is in no group is cleaned alone."""

    tasks: tuple[Task, ...]
    groups: tuple[Members, ...] = ()
    # A digest of the groups, on which the outputs depend.
    company: str = ""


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
        return Entry(job.digest, size, likenesses(job))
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
    groups = [part for keys in alike for part in _parts(keys, entries, max_bytes) if part[1:]]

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
    return Grouping(_units(tasks, entries, groups), named, report)


def _parts(keys: list[tuple[int, int]], entries: dict[int, Entry], limit: float) -> list[Members]:
    """Cut a long series into even runs that fit in memory, as long as each has two or more."""
    fitting = limit / max(entries[place].size for place, _ in keys)
    most = int(np.clip(fitting, 2, _MOST_EXPOSURES))
    count = max(min(-(-len(keys) // most), len(keys) // 2), 1)
    return [tuple(keys[n] for n in run) for run in np.array_split(range(len(keys)), count)]


def _units(tasks: Sequence[Task], entries: dict[int, Entry], groups: list[Members]) -> list[Unit]:
    """Join the groups that share a file, as those of a mosaic's detectors do."""
    files = DisjointSet(range(len(tasks)))
    for members in groups:
        for place, _ in members:
            files.merge(members[0][0], place)
    units = []
    for places in sorted(map(sorted, files.subsets())):
        own = [members for members in groups if members[0][0] in places]
        content = repr([[(entries[place].digest, hdu) for place, hdu in m] for m in own])
        company = hashlib.sha256(content.encode()).hexdigest()[:32] if own else ""
        local = tuple(tuple((places.index(place), hdu) for place, hdu in m) for m in own)
        units.append(Unit(tuple(tasks[place] for place in places), local, company))
    return units
