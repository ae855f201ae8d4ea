"""`clean_files`: a night's files, on one core or on many."""

import os
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.utils.console import ProgressBar

from .. import _checks as checks
from .._api.warning import warn
from .._plots import pictures
from . import summary
from .job import clean_file
from .plan import plan
from .settings import parse_settings
from .summary import Row
from .workers import run_all


def clean_files(
    inputs: Any,
    output_dir: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    ext: int | str | Sequence[int | str] | None = None,
    recursive: bool = False,
    mask: str | os.PathLike[str] | np.ndarray | None = None,
    plot: bool = False,
    jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = True,
    max_gigabytes: float = 4.0,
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
    plot : bool
        Save the picture that `plot_detection` draws beside each output.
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
    """
    jobs = checks.count("jobs", jobs)
    if executor is not None and jobs > 1:
        raise ValueError("Give jobs or an executor, not both.")
    if options.get("workers") is None and (jobs > 1 or executor is not None):
        options["workers"] = 1
    if ext is None and hasattr(inputs, "files_filtered"):
        # A collection's default is 0, which shows no choice of the user's.
        ext = inputs.ext or None
    settings = parse_settings(
        options, ext=ext, mask=mask, overwrite=overwrite, plot=plot, max_gigabytes=max_gigabytes
    )
    if plot:
        pictures.require_matplotlib()
    directory = Path(output_dir).expanduser().absolute()
    aids = [Path(mask).expanduser()] if isinstance(mask, str | os.PathLike) else []
    tasks = plan(inputs, directory, recursive=recursive, aids=aids)
    directory.mkdir(parents=True, exist_ok=True)

    rows: list[list[Row]] = [[] for _ in tasks]
    results = run_all(partial(clean_file, settings=settings), tasks, jobs, executor)
    # On a terminal the bar sets a signal handler, which only the main thread may do.
    progress = progress and threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        bar = stack.enter_context(ProgressBar(len(tasks), file=sys.stderr)) if progress else None
        for place, result in stack.enter_context(closing(results)):
            name = tasks[place].name
            rows[place] = [Row.failure(name, result)] if isinstance(result, Exception) else result
            if bar is not None:
                bar.update()
    table = summary.as_table([row for group in rows for row in group])
    try:
        summary.save(table, directory)
    except OSError as error:
        warn(f"The summary could not be saved: {error}")
    return table
