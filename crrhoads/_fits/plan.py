"""Listing a batch's files, and refusing a batch that would destroy one."""

import os
import re
from pathlib import Path
from typing import Any

from . import summary

_FITS_NAME = re.compile(r"[^.].*\.((fits?|fts)(\.gz|\.bz2)?|fz)", re.IGNORECASE | re.DOTALL)


def plan(inputs: Any, directory: Path) -> dict[Path, Path]:
    """Return each input's output. Paths are absolute, since workers may start elsewhere."""
    sources: dict[Path, Path] = {}
    for source in _expand(inputs):
        other = sources.setdefault(directory / source.name, source)
        if os.path.realpath(other) != os.path.realpath(source):
            raise ValueError(
                f"{other} and {source} would share the output {directory / source.name}; "
                "clean them into separate directories."
            )
    if not sources:
        raise ValueError("There are no FITS files among the inputs.")
    if directory.exists() and not directory.is_dir():
        raise ValueError(f"The output directory {directory} is a file; choose another.")
    if source := sources.get(directory / summary.NAME):  # type: ignore[assignment]
        raise ValueError(f"{source} would share its output with the summary; leave it out.")
    # Comparing the files themselves sees through links and different spellings of a path.
    kept = {_identity(source): source for source in sources.values() if source.exists()}
    for target in sources:
        if target.exists() and (victim := kept.get(_identity(target))):
            raise ValueError(
                f"The output {target} would overwrite the input {victim}; "
                "choose another output directory."
            )
    return {source: target for target, source in sources.items()}


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _expand(inputs: Any) -> list[Path]:
    if hasattr(inputs, "files_filtered"):
        inputs = [Path(inputs.location or "") / name for name in inputs.files]
    elif isinstance(inputs, str | os.PathLike):
        inputs = [inputs]
    try:
        paths = [Path(item).expanduser().absolute() for item in inputs]
    except TypeError:
        raise TypeError("inputs must be paths, or a ccdproc.ImageFileCollection.") from None
    return [file for path in paths for file in (_listing(path) if path.is_dir() else [path])]


def _listing(directory: Path) -> list[Path]:
    return sorted(p for p in directory.iterdir() if _FITS_NAME.fullmatch(p.name) and not p.is_dir())
