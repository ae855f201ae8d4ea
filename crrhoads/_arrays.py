"""Array types, sorted indices and their groups, and the splitting of work among threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Array = NDArray[Any]
T = TypeVar("T")
Item = TypeVar("Item")

# A few float32 arrays of this length fit in a core's cache together.
CACHE_PIXELS = 1 << 16


class Batch:
    """A base for dataclasses whose arrays share their first axis, and are indexed together."""

    def __getitem__(self, rows: Array | slice) -> Self:
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = np.flatnonzero(rows)  # Once is quicker than once for each array.
        return type(self)(*(array[rows] for array in vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of several batches, one after another."""
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))


def in_parallel(work: Callable[[Item], T], items: Sequence[Item], workers: int) -> list[T]:
    """
    Call ``work`` on each item, and return the results in order.

    No thread outlives the call, which makes forking safe.
    """

    def run(item: Item) -> T:
        # NaN marks a missing pixel and is meant to propagate.
        with np.errstate(all="ignore"):
            return work(item)

    if workers == 1 or len(items) <= 1:
        return [run(item) for item in items]
    with ThreadPoolExecutor(min(workers, len(items))) as pool:
        return list(pool.map(run, items))


def in_pieces(work: Callable[[slice], T], length: int, step: int, workers: int = 1) -> list[T]:
    """
    Call ``work`` on consecutive slices of ``range(length)``; there is always at least one.

    The slices do not depend on ``workers``, so neither can the results.
    """
    step = max(step, 1)
    pieces = [slice(start, min(start + step, length)) for start in range(0, length or 1, step)]
    return in_parallel(work, pieces, workers)


def in_strips(work: Callable[[slice], T], shape: tuple[int, ...], workers: int = 1) -> list[T]:
    """Call ``work`` on cache-sized slices of a frame's rows."""
    return in_pieces(work, shape[0], 2 * CACHE_PIXELS // shape[1], workers)


def quantile(samples: Array, share: float) -> Array:
    """Return a quantile of the finite samples along the last axis, or NaN if there are none."""
    rank = (share * np.isfinite(samples).sum(-1, keepdims=True)).astype(np.intp)
    return np.take_along_axis(np.sort(samples, axis=-1), rank, -1)[..., 0]


def ring(radius: int, step: int = 1) -> Array:
    """Return the offsets (rows, columns) around a square."""
    square = np.mgrid[-radius : radius + 1 : step, -radius : radius + 1 : step].reshape(2, -1).T
    return square[abs(square).max(1) == radius]


def distinct(values: Array) -> Array:
    """Return the sorted distinct integers; several times quicker than `numpy.unique`."""
    values = np.sort(values, axis=None)
    return values[firsts(values)]


def firsts(ordered: Array) -> Array:
    """Tell which entries of a sorted array differ from the one before."""
    first = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return first


def among(values: Array, ordered: Array) -> Array:
    """Tell which of ``values`` are in the sorted array ``ordered``."""
    if not len(ordered):
        return np.zeros(values.shape, bool)
    return ordered.take(np.searchsorted(ordered, values), mode="clip") == values


def connect(index: Array, stride: int, reach: int = 1) -> Array:
    """Label sorted flat indices so that those within ``reach`` of each other share a label."""
    if not len(index):
        return np.zeros(0, np.intp)
    # Pixels in a row form runs first, which leaves far fewer links to follow.
    opens = np.diff(index, prepend=index[0] - reach - 1) > reach
    first, last = index[opens], index[np.roll(opens, -1)]
    sources, targets = [], []
    for rows in range(1, reach + 1):
        start = np.searchsorted(last, first + rows * stride - reach)
        count = np.searchsorted(first, last + rows * stride + reach, side="right") - start
        sources.append(np.repeat(np.arange(len(first)), count))
        targets.append(np.arange(count.sum()) + np.repeat(start - np.cumsum(count) + count, count))
    links = np.concatenate(sources), np.concatenate(targets)
    graph = coo_array((np.ones(len(links[0]), bool), links), shape=(len(first),) * 2)
    return connected_components(graph, directed=False)[1].astype(np.intp)[np.cumsum(opens) - 1]


def touching(index: Array, others: Array, stride: int, reach: int = 1) -> Array:
    """Tell which flat indices are within ``reach`` rows and columns of the sorted ``others``."""
    # The pixels beside one in a row are consecutive, so one search covers them.
    ordered, found = np.append(others, np.iinfo(np.intp).max), np.zeros(len(index), bool)
    for step in stride * np.arange(-reach, reach + 1):
        found |= ordered[np.searchsorted(others, index + (step - reach))] <= index + (step + reach)
    return found


def greatest_of_each(labels: Array, values: Array) -> Array:
    """Return the position of the greatest value of each label, in the order of the labels."""
    greatest = np.full(labels.max(initial=-1) + 1, -np.inf, values.dtype)
    np.maximum.at(greatest, labels, values)
    rows = np.flatnonzero(~(values < greatest[labels]))
    return rows[np.unique(labels[rows], return_index=True)[1]]
