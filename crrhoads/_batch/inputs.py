"""Listing a batch's files, and refusing a batch that would destroy one."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .._api.reporting import warn
from .._fits.cleaning import Task
from .._fits.disk import printable
from . import summary

_FITS_NAME = re.compile(r"[^.].*\.((fits?|fts)(\.gz|\.bz2|\.xz)?|fz)", re.IGNORECASE | re.DOTALL)


def plan(inputs: Any, directory: Path, *, recursive: bool = False, mask: Any = None) -> list[Task]:
    """Return a task for each input. The file of a ``mask`` is read too, but is not an input."""
    aids = [Path(mask).expanduser()] if isinstance(mask, str | os.PathLike) else []
    tasks: dict[Path, Task] = {}
    for source, name in expand(inputs, directory, recursive, aids):
        task = Task(source, directory / name, name.as_posix())
        other = tasks.setdefault(task.target, task).source
        if os.path.realpath(other) != os.path.realpath(source):
            raise ValueError(
                f"{other} and {source} would share the output {task.target}; "
                "clean them into separate directories."
            )
    if directory.exists() and not directory.is_dir():
        raise ValueError(f"The output directory {directory} is a file; choose another.")
    if clash := tasks.get(directory / summary.NAME):
        raise ValueError(f"{clash.source} would share its output with the summary; leave it out.")
    # Comparing the files themselves sees through links and different spellings of a path.
    sources = [*(task.source for task in tasks.values()), *aids]
    kept = {_identity(source): source for source in sources if source.exists()}
    for target in tasks:
        if target.exists() and (victim := kept.get(_identity(target))):
            raise ValueError(
                f"The output {target} would overwrite the input {victim}; "
                "choose another output directory."
            )
    return list(tasks.values())


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def expand(
    inputs: Any, output: Path, recursive: bool, aids: Sequence[Path]
) -> list[tuple[Path, Path]]:
    """Return each file, and its path below the directory that was named."""
    if hasattr(inputs, "files_filtered"):
        inputs = [Path(inputs.location or "") / name for name in inputs.files]
    elif isinstance(inputs, str | os.PathLike):
        inputs = [inputs]
    try:
        paths = [Path(item).expanduser().absolute() for item in inputs]
    except TypeError:
        raise TypeError("inputs must be paths, or a ccdproc.ImageFileCollection.") from None
    files, empty = [], []
    for path in paths:
        if not path.is_dir():
            files.append((path, Path(path.name)))
            continue
        passed = {_identity(other) for other in (path, output, *aids) if other.exists()}
        found = [(file, file.relative_to(path)) for file in _listing(path, recursive, passed)]
        files += found
        if not found:
            nested = not recursive and any(entry.is_dir() for entry in path.iterdir())
            hint = "; to look in its subdirectories, use recursive (--recursive)" * nested
            empty.append(f"{printable(str(path))} has no FITS files{hint}.")
    if not files:
        raise ValueError(" ".join(["There are no FITS files among the inputs.", *empty]))
    for message in empty:
        warn(message)
    return files


def _listing(directory: Path, recursive: bool, passed: set[tuple[int, int]]) -> Iterator[Path]:
    """Yield the FITS files that are not to be ``passed`` over, nor in a directory that is."""
    for path in sorted(directory.iterdir()):
        if path.name.startswith(".") or (path.exists() and _identity(path) in passed):
            continue
        if not path.is_dir():
            if _FITS_NAME.fullmatch(path.name):
                yield path
        elif recursive:
            # A link back up the tree is then not followed for ever.
            passed.add(_identity(path))
            try:
                yield from _listing(path, recursive, passed)
            except PermissionError as error:
                warn(f"A directory could not be read, and was left out: {error}")
