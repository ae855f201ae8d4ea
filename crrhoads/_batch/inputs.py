"""Listing a batch's files, and refusing a batch that would destroy one."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from .._api.reporting import warn
from .._fits.cleaning import Task
from .._fits.disk import printable
from .._fits.settings import Settings, parse_settings
from . import summary

if TYPE_CHECKING:
    from ccdproc import ImageFileCollection

Inputs: TypeAlias = (
    "str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | ImageFileCollection"
)
Extensions: TypeAlias = int | str | Sequence[int | str] | None

# The files of a directory that are taken for inputs.
_FITS_NAME = re.compile(r"[^.].*\.((fits?|fts)(\.gz|\.bz2|\.xz)?|fz)", re.IGNORECASE | re.DOTALL)


def plan_night(
    inputs: Inputs,
    directory: Path,
    *,
    recursive: bool = False,
    ext: Extensions = None,
    **options: Any,
) -> tuple[list[Task], Settings]:
    """
    Return a task for each input and the settings for all, or raise if any file would be lost.

    The outputs go in ``directory``. ``options`` are those of `parse_settings`.
    """
    # A collection's own ext is 0 by default, which does not show a choice.
    ext = (getattr(inputs, "ext", None) or None) if ext is None else ext
    settings, maps = parse_settings(ext=ext, **options), map(options.get, ("mask", "defects"))
    # A map of bad pixels must not be overwritten either, but it is not cleaned.
    masks = [Path(one).expanduser() for one in maps if isinstance(one, str | os.PathLike)]
    tasks: dict[Path, Task] = {}
    for source, name in list_inputs(inputs, directory, recursive, masks):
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
    sources = [*(task.source for task in tasks.values()), *masks]
    kept = {_identity(source): source for source in sources if source.exists()}
    for target in tasks:
        if target.exists() and (victim := kept.get(_identity(target))):
            raise ValueError(
                f"The output {target} would overwrite the input {victim}; "
                "choose another output directory."
            )
    return list(tasks.values()), settings


def _identity(path: Path) -> tuple[int, int]:
    """Return what is the same for every link to a file, and for every spelling of its path."""
    status = path.stat()
    return status.st_dev, status.st_ino


def list_inputs(
    inputs: Any, output: Path, recursive: bool, masks: Sequence[Path]
) -> list[tuple[Path, Path]]:
    """
    Return each input file, with its path below the directory that was named.

    Directories are searched without taking the ``output`` or the ``masks`` for inputs.
    """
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
        skipped = {_identity(other) for other in (path, output, *masks) if other.exists()}
        found = [(file, file.relative_to(path)) for file in _listing(path, recursive, skipped)]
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


def _listing(directory: Path, recursive: bool, skipped: set[tuple[int, int]]) -> Iterator[Path]:
    """Yield a directory's FITS files, apart from the files and directories that are ``skipped``."""
    for path in sorted(directory.iterdir()):
        if path.name.startswith(".") or (path.exists() and _identity(path) in skipped):
            continue
        if not path.is_dir():
            if _FITS_NAME.fullmatch(path.name):
                yield path
        elif recursive:
            # A link back up the tree is then not followed for ever.
            skipped.add(_identity(path))
            try:
                yield from _listing(path, recursive, skipped)
            except PermissionError as error:
                warn(f"A directory could not be read, and was left out: {error}")
