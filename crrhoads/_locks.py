"""The two things that belong to the whole process, and so must be shared among threads."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache

from threadpoolctl import ThreadpoolController


@dataclass
class _Process:
    """One process's locks. A forked child gets its own, since its parent's may be held for ever."""

    warnings: threading.RLock = field(default_factory=threading.RLock)
    blas: threading.Lock = field(default_factory=threading.Lock)
    # The calls that are holding BLAS to one thread, and how to release it after the last.
    calls: set[object] = field(default_factory=set)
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
    process, call = _this_process(), object()
    try:
        with process.blas:
            process.calls.add(call)
            if len(process.calls) == 1:
                _in_a_new_thread(lambda: _limit_blas(process.release))
        yield
    finally:
        with process.blas:
            process.calls.discard(call)
            if not process.calls:
                _in_a_new_thread(process.release.close)


def _limit_blas(release: ExitStack) -> None:
    release.callback(_libraries().limit(limits=1, user_api="blas").restore_original_limits)


def _in_a_new_thread(work: Callable[[], None]) -> None:
    """
    Do ``work`` in a thread that ends with it, whenever Ctrl-C may come.

    While the thread that set a limit lives, no other may lift it, and the first call may end first.
    """
    thread = threading.Thread(target=work)
    try:
        thread.start()
        thread.join()
    finally:
        if thread.is_alive():
            thread.join()
