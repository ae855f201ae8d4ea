"""The frames that training draws from. Other processes make them, and a folder may keep them."""

import pickle
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from crrhoads._arrays import Array
from crrhoads._detect.learned.network import trained

T = TypeVar("T")
# Frames are simulated and stored in shards of this many.
SHARD = 50


def _shard(first: int, make: Callable[[int], T | None], folder: Path | None) -> list[T]:
    """Return what is made from some seed on. Any ``folder`` is training's own scratch space."""
    path = folder and folder / f"frames-{first}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    with np.errstate(all="ignore"):
        made = [one for seed in range(first, first + SHARD) if (one := make(seed))]
    if path:
        path.with_suffix(".part").write_bytes(pickle.dumps(made))
        path.with_suffix(".part").replace(path)
    return made


def _start_worker(weights: Mapping[str, Array] | None) -> None:
    threadpool_limits(1)
    if weights:
        trained().weights = {name: values.astype("f4") for name, values in weights.items()}


@contextmanager
def shards(
    make: Callable[[int], T | None],
    seeds: range,
    folder: Path | None,
    workers: int = 1,
    weights: Mapping[str, Array] | None = None,
) -> Iterator[Iterator[list[T]]]:
    """Give what is made from some seeds, in order, with any ``weights`` in the pixel network."""
    pool = ProcessPoolExecutor(workers, get_context("spawn"), _start_worker, (weights,))
    try:
        yield pool.map(partial(_shard, make=make, folder=folder), seeds[::SHARD])
    finally:
        pool.shutdown(cancel_futures=True)
