"""Running work in this process, in several, or on a cluster. A worker that dies loses one item."""

import logging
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
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from distributed import Client

U = TypeVar("U")
R = TypeVar("R")
# Each item's place in the list, with its result or with why there is none.
Results = Generator[tuple[int, R | Exception], None, None]

# A cluster that has finished nothing for this long is asked whether it has any workers. [s]
_POLL_INTERVAL = 2.0
# A busy scheduler answers within seconds, and Dask gives up on a silent peer after 30. [s]
_LONGEST_SILENCE = 60.0
_KILLED = "its process died; if that was for lack of memory, run the command again with fewer jobs"
_CANCELLED = "its executor cancelled it; call again to resume"
_SCHEDULER_LOST = "the Dask scheduler was lost; run the command again to resume"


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
    """Run on the user's executor, and stop waiting if a Dask scheduler behind it is lost."""
    pending: dict[Future[R], int] = {}
    # Dask's futures may never end if its scheduler dies, so the client behind them is watched.
    client, idle = getattr(executor, "_client", None), False
    cancelled = OSError(_CANCELLED if client is None else _SCHEDULER_LOST)
    try:
        for place, item in enumerate(items):
            try:
                pending[executor.submit(work, item)] = place
            except Exception as error:  # The executor broke while it was being given work.
                yield place, error
        while pending:
            wait(pending, _POLL_INTERVAL, FIRST_COMPLETED)
            # `wait` does not report a future that was cancelled in its executor's queue.
            done = [future for future in pending if future.done()]
            for future in done:
                yield pending.pop(future), cancelled if future.cancelled() else _result(future)
            if done or not hasattr(client, "nthreads"):
                continue
            workers = _count_workers(client)
            if workers is None:
                for future, place in pending.items():
                    ended = future.done() and not future.cancelled()
                    yield place, _result(future) if ended else OSError(_SCHEDULER_LOST)
                # Cancelling them would wait on the scheduler.
                pending.clear()
            elif not workers and not idle:
                logging.getLogger("crrhoads").warning(
                    "Waiting for workers: the Dask scheduler has none. Start some, or press Ctrl-C."
                )
            idle = not workers
    finally:
        for future in pending:
            future.cancel()


def _count_workers(client: "Client") -> int | None:
    """Return the number of a Dask cluster's workers, or None if its scheduler is gone."""
    try:
        if client.status == "running":
            return len(client.nthreads(callback_timeout=_LONGEST_SILENCE))
    except Exception:  # A closed connection, a refused one and a timeout are all raised.
        pass
    return None
