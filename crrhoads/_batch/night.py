"""`clean_files`: cleaning a night's files, on one core or on many."""

import os
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.utils.console import ProgressBar

from .. import _checks as checks
from .._api.reporting import warn
from .._detect.results import FrameResult
from .._fits.astrometry import wcs_of
from .._fits.cleaning import OpenFile, Task
from .._fits.disk import printable
from .._fits.edits import SUFFIX, UNSAVED_SUFFIX
from .._fits.layout import ScienceImage
from .._fits.reading import FileExposure
from .._fits.settings import MAX_GIGABYTES, Settings
from .._joint.series import JointInput, run_joint
from . import summary
from .grouping import FileSet, Members, sort_night
from .inputs import Extensions, Inputs, plan_night
from .summary import Row
from .workers import run_all


def clean_files(
    inputs: Inputs,
    output_dir: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    ext: Extensions = None,
    recursive: bool = False,
    mask: str | os.PathLike[str] | np.ndarray | None = None,
    defects: str | os.PathLike[str] | np.ndarray | None = None,
    protect: str | os.PathLike[str] | None = None,
    joint: bool = False,
    transients: bool = True,
    edits: str | os.PathLike[str] | None = None,
    plot: bool = False,
    catalog: bool = False,
    jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = True,
    max_gigabytes: float = MAX_GIGABYTES,
    **options: Any,
) -> Table:
    """
    Clean FITS files into a directory, as ``crrhoads clean`` does.

    A file that cannot be cleaned is reported in the table and the rest go on. Calling
    again with the same arguments does only what is not yet done. See :doc:`/files`.

    Parameters
    ----------
    inputs : path, list of paths or `ccdproc.ImageFileCollection`
        Files, and directories of them. They are never written to.
    output_dir : path
        Where each result goes, under its input's name. It is created if need be.
    overwrite : bool
        Clean every file afresh, replacing any output that is there.
    ext : int, str or list, optional
        The images to clean, as ``1``, ``"SCI"`` or ``"SCI,2"``. By default, the science
        images, or the extension that an `~ccdproc.ImageFileCollection` was given.
    recursive : bool
        Look in subdirectories too, and mirror them under ``output_dir``.
    mask : path or `numpy.ndarray`, optional
        An image that is non-zero at bad pixels, which are then left as they are.
    defects : path or `numpy.ndarray`, optional
        An image that is non-zero at known defects, which are filled, and are not counted as hits.
    protect : path, optional
        A DS9 file of regions, in pixels or on the sky, in which nothing is flagged. The hits
        there are listed as doubtful. With ``joint``, those in pixels are placed in each group's
        first exposure, and follow the sky into the others.
    joint : bool
        Clean exposures of one field and set-up together, as `cosmicray_joint` does. The
        table gains the column ``group``, and its ``meta["groups"]`` says what each holds.
    transients : bool
        With ``joint``, keep what shows in one exposure only if it has the shape of a star.
    edits : path, optional
        A directory of DS9 files, each named as an input is, with ``.reg`` added. A region
        is repaired, and an excluded one is left as it was. See :doc:`/review`.
    plot : bool
        Save the picture that `plot_detection` draws beside each output.
    catalog : bool
        List each file's hits and doubtful events beside it, as a table and as DS9 regions.
    jobs : int
        How many processes to use. Above 1, a script must guard its own work with
        ``if __name__ == "__main__":``.
    executor : `concurrent.futures.Executor`, optional
        Where to run instead. It is sent paths, so its workers must see the same files.
    progress : bool
        Show a progress bar, if there is a terminal and this is the main thread.
    max_gigabytes : float
        A file whose headers claim more data than this is reported and not read.
    **options
        Those of `detect`, apart from ``inbkg``, ``invar`` and ``pssl``. A ``gain`` is
        used to find hits, and never applied to the data. If ``kind`` is unset, each
        image's header decides it, or failing that its pixels.

    Returns
    -------
    `~astropy.table.Table`
        A row for each image or failed file, which is also saved in ``output_dir`` as
        ``crrhoads-summary.ecsv``.

    Raises
    ------
    ValueError
        Before any work, if an output would replace an input or two inputs would share one.

    Examples
    --------
    >>> import tempfile
    >>> import crrhoads
    >>> with tempfile.TemporaryDirectory() as night:
    ...     crrhoads.simulate((200, 200)).ccd.write(f"{night}/frame.fits")
    ...     summary = crrhoads.clean_files(night, f"{night}/cleaned", progress=False)
    >>> summary["file", "status"].as_array().tolist()
    [('frame.fits', 'cleaned')]
    """
    jobs = checks.count("jobs", jobs)
    if executor is not None and jobs > 1:
        raise ValueError("Give jobs or an executor, not both.")
    if options.get("workers") is None and (jobs > 1 or executor is not None):
        options["workers"] = 1
    directory = Path(output_dir).expanduser().absolute()
    tasks, settings = plan_night(
        inputs,
        directory,
        recursive=recursive,
        ext=ext,
        mask=mask,
        defects=defects,
        protect=protect,
        joint=joint,
        transients=transients,
        edits=edits,
        overwrite=overwrite,
        plot=plot,
        catalog=catalog,
        max_gigabytes=max_gigabytes,
        **options,
    )
    if settings.edits is not None:
        _check_edits(settings.edits, tasks)
    directory.mkdir(parents=True, exist_ok=True)

    rows: dict[Task, list[Row]] = {}
    night = sort_night(tasks, settings, jobs, executor)
    results = run_all(partial(clean_set, settings=settings), night.sets, jobs, executor)
    # On a terminal the bar sets a signal handler, which only the main thread may do.
    progress = progress and threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        bar = stack.enter_context(ProgressBar(len(tasks), file=sys.stderr)) if progress else None
        for place, result in stack.enter_context(closing(results)):
            for order, task in enumerate(night.sets[place].tasks):
                if isinstance(result, Exception):
                    rows[task] = [Row.failure(task.name, result)]
                else:
                    rows[task] = result[order]
            if bar is not None:
                bar.update(len(rows))
    table = summary.as_table([row for task in tasks for row in rows[task]])
    if joint:
        summary.add_groups(table, night.numbers, night.report)
    try:
        summary.save(table, directory)
    except OSError as error:
        warn(f"The summary could not be saved: {error}")
    return table


def _check_edits(directory: Path, tasks: list[Task]) -> None:
    """Warn of edits that will not be applied, since they were never saved or are misnamed."""
    if not directory.is_dir():
        raise ValueError(f"edits must be a directory of region files, and {directory} is not.")
    for task in tasks:
        path, name = directory / (task.name + SUFFIX), printable(task.name)
        short = path.with_name(task.source.stem.removesuffix(".fits") + SUFFIX)
        if (directory / (task.name + UNSAVED_SUFFIX)).exists():
            warn(f"{name} has edits that were never saved; to apply them, review it and save.")
        elif short.exists() and not path.exists():
            warn(f"{printable(str(short))} is not read; for {name}, name it {name}{SUFFIX}.")


def search_group(
    files: Sequence[OpenFile], members: Members, wanted: Members
) -> list[tuple[FileExposure, FrameResult]]:
    """Find the hits in the ``wanted`` members of a group, by comparing them with the others."""
    exposures: list[FileExposure] = []
    joined: list[JointInput] = []
    for place, number in members:
        file = files[place]
        exposure = file.exposure(image := file.image(number), drifted=bool(exposures))
        wcs = wcs_of(file.contents, image, image.origin)
        exposures.append(exposure)
        joined.append(JointInput(exposure.request.frame, exposure.request.camera, wcs))
    numbers, first = [members.index(member) for member in wanted], exposures[0]
    outcomes = run_joint(joined, first.request.options, numbers, first.request.frame.protected)
    return [
        (exposures[n], _with_overscan(outcome, exposures[n].image, first.image))
        for n, outcome in zip(numbers, outcomes, strict=True)
    ]


def _with_overscan(outcome: FrameResult, ours: ScienceImage, first: ScienceImage) -> FrameResult:
    """Return an outcome whose registration is in pixels of the whole images, with overscan."""
    if outcome.placement is None:
        return outcome
    matrix = outcome.placement.copy()
    matrix[:, 2] += first.origin[::-1] - matrix[:, :2] @ ours.origin[::-1]
    return replace(outcome, placement=matrix)


def clean_set(file_set: FileSet, settings: Settings) -> list[list[Row]]:
    """Clean the files of a set that are not yet done, and return each one's summary rows."""
    tasks = file_set.tasks
    rows: list[list[Row]] = [[] for _ in tasks]

    def pending() -> list[int]:
        return [place for place in range(len(tasks)) if not rows[place]]

    @contextmanager
    def failing(*places: int) -> Iterator[None]:
        """Turn an error into a row for some files, since it must not end the night's batch."""
        try:
            yield
        except Exception as error:
            for place in places:
                rows[place] = rows[place] or [Row.failure(tasks[place].name, error)]

    with failing(*pending()):
        files = file_set.open(settings)
        for place in pending():
            with failing(place):
                masks = files[place].already_done()
                rows[place] = [Row.from_mask(tasks[place].name, m, "already done") for m in masks]
        # A file that is done, or cannot be written, is still compared with the others.
        for members in file_set.groups:
            wanted = tuple(member for member in members if member[0] in pending())
            results = search_group(files, members, wanted) if wanted else []
            for (place, _), (exposure, outcome) in zip(wanted, results, strict=True):
                with failing(place):
                    files[place].repair(exposure.image, [(exposure, outcome)])
        for place in pending():
            with failing(place):
                masks = files[place].finish()
                rows[place] = [Row.from_mask(tasks[place].name, m, "cleaned") for m in masks]
    return rows
