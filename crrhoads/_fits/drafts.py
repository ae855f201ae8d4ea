"""Writing files so that they appear whole or not at all, while other runs may do the same."""

import hashlib
import os
import platform
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

# No file takes this long to write. [s]
_ABANDONED_AFTER = 86_400


def _tag(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:16]


def _lock(file: BinaryIO, *, wait: bool) -> bool:
    """Take a lock that ends with its process, and tell whether it was had."""
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError:  # Another holds it, or this file system has no locks.
        return False
    return True


def _sweep(directory: Path, prefix: str, host: str) -> None:
    """Delete the drafts of killed runs. A lock may not reach other hosts, so theirs must be old."""
    for draft in directory.glob(f"{prefix}-*.part"):
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED_AFTER:
                draft.unlink()
            elif host in draft.name:
                with draft.open("r+b") as file:
                    if _lock(file, wait=False):
                        draft.unlink()


@contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """Yield a hidden draft, which takes the place of ``path`` once it is safely on the disk."""
    prefix, host = f".crrhoads-{_tag(path.name)}", _tag(platform.node())
    path.parent.mkdir(parents=True, exist_ok=True)
    _sweep(path.parent, prefix, host)
    while True:
        draft = path.with_name(f"{prefix}-{host}-{uuid.uuid4().hex[:12]}.part")
        try:
            with draft.open("xb") as file:
                if _lock(file, wait=True) and not draft.exists():
                    continue  # It was swept in the moment before it was locked.
                yield file
                file.flush()
                os.fsync(file.fileno())
                if sys.platform == "win32":
                    file.close()
                draft.replace(path)
                return
        finally:
            draft.unlink(missing_ok=True)
