"""The two things that belong to the whole process, and so must be shared among threads."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache

from threadpoolctl import ThreadpoolController


@dataclass
class _Process:
    """One process's locks. A forked child gets its own, since its parent's may be held for ever."""

    warnings: threading.RLock = field(default_factory=threading.RLock)
    blas: threading.Lock = field(default_factory=threading.Lock)
    # How many calls are holding BLAS to one thread, and how to release it after the last.
    calls: int = 0
    release: ExitStack = field(default_factory=ExitStack)


_by_process: dict[int, _Process] = {}
# Finding the libraries takes several milliseconds, so it is done once.
_libraries = cache(ThreadpoolController)


def _this_process() -> _Process:
    return _by_process.setdefault(os.getpid(), _Process())


def warning_filters() -> threading.RLock:
    """
    Return the lock to hold while warning, or while a library swaps the warning filters.

    The filters belong to the whole process, so a warning from one thread could be hidden by
    another's.
    """
    return _this_process().warnings


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """
    Hold numpy's linear algebra to one thread, and put its setting back afterwards.

    With more, the last digits of a matrix product depend on their number, so one frame would be
    filled differently on a cluster. They would also compete with our own threads.
    """
    process = _this_process()
    with process.blas:
        if not process.calls:
            # Only the thread that sets the limit may lift it, and the first call may end first.
            keeper = process.release.enter_context(ThreadPoolExecutor(1))
            limit = keeper.submit(_libraries().limit, limits=1, user_api="blas").result()
            process.release.callback(lambda: keeper.submit(limit.restore_original_limits).result())
        process.calls += 1
    try:
        yield
    finally:
        with process.blas:
            process.calls -= 1
            if not process.calls:
                process.release.close()
