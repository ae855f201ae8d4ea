"""Running work in this process, in several, or on a cluster. A worker that dies loses one item."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import ExitStack
from typing import TypeVar

U = TypeVar("U")
R = TypeVar("R")
# Each item's place in the list, with its result or with why there is none.
Results = Generator[tuple[int, R | Exception], None, None]

# How often an executor's futures are looked at, to see if any was cancelled. [s]
_POLL_INTERVAL = 2.0
_KILLED = "its process died; if that was for lack of memory, run the command again with fewer jobs"
_CANCELLED = "it was cancelled, as happens if a Dask scheduler was lost; run again to resume"


def run_all(
    work: Callable[[U], R], items: Sequence[U], jobs: int = 1, executor: Executor | None = None
) -> Results[R]:
    """Call ``work`` on each item, and yield the results as they come. Both must be picklable."""
    if executor is not None:
        yield from _on_executor(work, items, executor)
    elif jobs > 1:
        yield from _in_processes(work, items, jobs)
    else:
        yield from enumerate(map(work, items))


def _in_processes(work: Callable[[U], R], items: Sequence[U], jobs: int) -> Results[R]:
    """Run in ``jobs`` processes, each in its own pool, since one death breaks a whole pool."""
    waiting = deque(enumerate(items))
    running: dict[Future[R], tuple[int, Executor]] = {}
    idle: list[Executor] = []
    with ExitStack() as pools:
        while waiting or running:
            while waiting and len(running) < jobs:
                pool = idle.pop() if idle else pools.enter_context(_process())
                try:
                    future = pool.submit(work, waiting[0][1])
                except BrokenExecutor:  # It died, during its last item or since.
                    pool.shutdown()
                else:
                    running[future] = waiting.popleft()[0], pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                place, pool = running.pop(future)
                result = _result(future)
                if isinstance(result, BrokenExecutor):
                    pool.shutdown()
                    result = OSError(_KILLED)
                else:
                    idle.append(pool)
                yield place, result


def _process() -> ProcessPoolExecutor:
    # A fork would copy the locks of whatever threads the caller has running.
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _follow_parent)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent process, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def follow() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


def _result(future: Future[R]) -> R | Exception:
    try:
        return future.result()
    except Exception as error:  # The worker died, and took its report with it.
        return error


def _on_executor(work: Callable[[U], R], items: Sequence[U], executor: Executor) -> Results[R]:
    """Run on the user's executor. Dask cancels its futures if it loses its scheduler."""
    pending: dict[Future[R], int] = {}
    cancelled = OSError(_CANCELLED)
    try:
        for place, item in enumerate(items):
            try:
                pending[executor.submit(work, item)] = place
            except Exception as error:  # The executor broke while it was being given work.
                yield place, error
        while pending:
            wait(pending, _POLL_INTERVAL, FIRST_COMPLETED)
            # `wait` does not report a future that was cancelled in its executor's queue.
            for future in [future for future in pending if future.done()]:
                yield pending.pop(future), cancelled if future.cancelled() else _result(future)
    finally:
        for future in pending:
            future.cancel()
