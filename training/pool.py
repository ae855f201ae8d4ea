"""The frames that training draws from. A second process simulates them while the first trains."""

import pickle
from collections.abc import Collection, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from .examples import Example, make_example

# Frames are simulated and stored in shards of this many.
SHARD = 50
# Each run's seed has a range of this many frame seeds to itself.
_SEEDS_PER_RUN = 10**7


def _shard(first: int, without: Collection[str], folder: Path | None) -> list[Example]:
    """Return the examples from some seed on. Any ``folder`` is training's own scratch space."""
    path = folder and folder / f"frames-{first}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    with np.errstate(all="ignore"):
        made = [make_example(seed, without) for seed in range(first, first + SHARD)]
    examples = [example for example in made if example]
    if path:
        path.with_suffix(".part").write_bytes(pickle.dumps(examples))
        path.with_suffix(".part").replace(path)
    return examples


@contextmanager
def shards(
    seed: int, frames: int, without: Collection[str], folder: Path | None
) -> Iterator[Iterator[list[Example]]]:
    """Give the shards of a run, in order."""
    firsts = range(seed * _SEEDS_PER_RUN, seed * _SEEDS_PER_RUN + frames, SHARD)
    worker = ProcessPoolExecutor(1, get_context("spawn"))
    try:
        yield worker.map(partial(_shard, without=without, folder=folder), firsts)
    finally:
        worker.shutdown(cancel_futures=True)
