"""Cleaning one unit of work. This is what runs on a worker, which is sent paths and settings."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from .._detect.outcome import Outcome
from .._joint.run import Member, run_joint
from .astrometry import wcs_of
from .grouping import Members, Unit
from .job import Job
from .reading import Exposure, exposures
from .settings import Settings
from .summary import Row


def open_unit(unit: Unit, settings: Settings) -> list[Job]:
    """Read a unit's files."""
    tasks = *unit.tasks, *unit.neighbours
    return [replace(Job.open(task, settings), company=unit.company) for task in tasks]


def search_group(
    jobs: Sequence[Job], members: Members, wanted: Members
) -> list[tuple[Exposure, Outcome]]:
    """Find the hits in the ``wanted`` exposures of one field, with the help of the others."""
    frames, joined = [], []
    for place, number in members:
        job = jobs[place]
        image = next(image for image in job.images if image.number == number)
        (exposure,) = exposures(job.contents, image, job.settings)
        wcs = wcs_of(job.contents, image, exposure.origin)
        frames.append(exposure)
        joined.append(Member(exposure.request.frame, exposure.request.camera, wcs))
    numbers = [members.index(member) for member in wanted]
    outcomes = run_joint(joined, frames[0].request.options, numbers)
    return [
        (frames[n], _placed(outcome, frames[n], frames[0]))
        for n, outcome in zip(numbers, outcomes, strict=True)
    ]


def _placed(outcome: Outcome, ours: Exposure, first: Exposure) -> Outcome:
    """Give the registration in the pixels of the whole images, with any overscan."""
    if outcome.placement is None:
        return outcome
    matrix = outcome.placement.copy()
    matrix[:, 2] += first.origin[::-1] - matrix[:, :2] @ ours.origin[::-1]
    return replace(outcome, placement=matrix)


def clean_unit(unit: Unit, settings: Settings) -> list[list[Row]]:
    """Clean the files that are not yet done, and return each one's rows. A failure is a row."""
    ended: dict[int, list[Row]] = {}

    def attempt(place: int, step: Callable[..., list[Row] | None], *arguments: object) -> None:
        try:
            if place not in ended and (rows := step(*arguments)):
                ended[place] = rows
        except Exception as error:  # One bad file must not end the night's batch.
            ended[place] = [Row.failure(unit.tasks[place].name, error)]

    try:
        jobs = open_unit(unit, settings)
        own = jobs[: len(unit.tasks)]
        for place, job in enumerate(own):
            attempt(place, job.done)
        # A file that is done, or cannot be written, still tells the others what it saw.
        for members in unit.groups:
            wanted = tuple(one for one in members if one[0] < len(own) and one[0] not in ended)
            results = search_group(jobs, members, wanted) if wanted else []
            for (place, _), found in zip(wanted, results, strict=True):
                attempt(place, jobs[place].repair, found[0].image, [found])
        for place, job in enumerate(own):
            attempt(place, job.finish)
    except Exception as error:
        for place, task in enumerate(unit.tasks):
            ended.setdefault(place, [Row.failure(task.name, error)])
    return [ended[place] for place in range(len(unit.tasks))]
