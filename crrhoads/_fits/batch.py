"""`clean_files`: a night's files, on one core or on many."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.utils.console import ProgressBar

from .. import _checks as checks
from .._api.camera import parse_camera
from .._api.options import parse_options
from .._api.warning import warn
from .._plots import pictures
from . import summary
from .job import Settings, clean_file
from .plan import plan
from .summary import Row


def clean_files(
    inputs: Any,
    output_dir: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    ext: int | str | Sequence[int | str] | None = None,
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
        The images to clean, as ``1``, ``"SCI"`` or ``"SCI,2"``. By default, the science images.
    plot : bool
        Save the picture that `plot_detection` draws beside each output.
    jobs : int
        How many processes to use. Above 1, a script must guard its own work with
        ``if __name__ == "__main__":``.
    executor : `concurrent.futures.Executor`, optional
        Where to run instead. It is sent paths, so its workers must see the same files.
    progress : bool
        Show a progress bar, if there is a terminal.
    max_gigabytes : float
        A file whose headers claim more data than this is reported and not read.
    **options
        Those of `detect`, apart from ``inbkg``, ``invar`` and ``pssl``. A ``gain`` is
        used to find hits, and never applied to the data.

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
    camera = {key: options.pop(key, None) for key in ("gain", "readnoise", "satlevel")}
    parse_camera(None, {}, **camera)
    settings = Settings(
        options=parse_options(**options),
        camera={key: _plain(value) for key, value in camera.items()},
        extensions=_extensions(ext),
        overwrite=overwrite,
        plot=plot,
        max_bytes=1e9 * checks.number("max_gigabytes", max_gigabytes),
    )
    if plot:
        pictures.require_matplotlib()
    directory = Path(output_dir).expanduser().absolute()
    targets = plan(inputs, directory)
    directory.mkdir(parents=True, exist_ok=True)

    results = {}
    with ExitStack() as stack:
        if jobs > 1:
            executor = stack.enter_context(_process_pool(min(jobs, len(targets))))
        bar = stack.enter_context(ProgressBar(len(targets), file=sys.stderr)) if progress else None
        for source, rows in stack.enter_context(closing(_work(targets, settings, executor))):
            results[source] = rows
            if bar is not None:
                bar.update()
    table = summary.as_table([row for source in targets for row in results[source]])
    try:
        summary.save(table, directory)
    except OSError as error:
        warn(f"The summary could not be saved: {error}")
    return table


def _plain(value: Any) -> Any:
    """Make 2 and 2.0 the same setting."""
    return float(value) if np.isscalar(value) else value  # type: ignore[arg-type]


def _extensions(ext: Any) -> tuple[str, ...]:
    if isinstance(ext, tuple) and [type(part) for part in ext] == [str, int]:
        ext = "{},{}".format(*ext)
    choices = [] if ext is None else [ext] if np.isscalar(ext) else ext
    return tuple(sorted(str(choice).upper() for choice in choices))


def _work(
    targets: dict[Path, Path], settings: Settings, executor: Executor | None
) -> Generator[tuple[Path, list[Row]], None, None]:
    if executor is None:
        for source, target in targets.items():
            yield source, clean_file(source, target, settings)
        return
    futures = {executor.submit(clean_file, *pair, settings): pair[0] for pair in targets.items()}
    try:
        for future in as_completed(futures):
            try:
                rows = future.result()
            except Exception as error:  # The worker died, and took its report with it.
                rows = [Row.failure(futures[future], error)]
            yield futures[future], rows
    finally:
        for future in futures:
            future.cancel()


def _process_pool(jobs: int) -> ProcessPoolExecutor:
    # A fork would copy the locks of whatever threads the caller has running.
    return ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _follow_parent)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent process, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def wait() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
