"""The lock that keeps threads from losing warnings."""

import os
import threading

_by_process: dict[int, threading.RLock] = {}


def warning_filters() -> threading.RLock:
    """
    Return the lock to hold while warning, or while a library swaps the warning filters.

    The filters belong to the whole process, so a warning from one thread could be hidden by
    another's. A forked child gets a lock of its own, since its parent's may be held for ever.
    """
    return _by_process.setdefault(os.getpid(), threading.RLock())
