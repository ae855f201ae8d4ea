"""Names for array types, and the one place where work is split among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")

# A few float32 arrays of this length fit in a core's cache together.
CACHE_PIXELS = 1 << 16


class Batch:
    """A base for dataclasses whose arrays share their first axis, and are indexed together."""

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(array[rows] for array in vars(self).values()))


def in_pieces(work: Callable[[slice], T], length: int, step: int, workers: int = 1) -> list[T]:
    """
    Call ``work`` on consecutive slices of ``range(length)``, and return the results in order.

    The slices do not depend on ``workers``, so neither can the results. There is always
    one, if only an empty one. No thread outlives the call, which makes forking safe.
    """
    step = max(step, 1)
    pieces = [slice(start, min(start + step, length)) for start in range(0, length or 1, step)]

    def run(piece: slice) -> T:
        # NaN marks a missing pixel and is meant to propagate.
        with np.errstate(invalid="ignore", over="ignore", divide="ignore", under="ignore"):
            return work(piece)

    if workers == 1 or len(pieces) == 1:
        return [run(piece) for piece in pieces]
    with ThreadPoolExecutor(min(workers, len(pieces))) as pool:
        return list(pool.map(run, pieces))


def in_strips(work: Callable[[slice], T], shape: tuple[int, ...], workers: int = 1) -> list[T]:
    """Call ``work`` on cache-sized slices of a frame's rows."""
    return in_pieces(work, shape[0], 2 * CACHE_PIXELS // shape[1], workers)


def product(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix``, in pieces too small for BLAS to start threads that fight ours."""
    step = (1 << 18) // matrix.size
    if step < 8:
        return rows @ matrix
    whole = len(rows) // step * step
    result = np.empty((len(rows), matrix.shape[1]), np.result_type(rows, matrix))
    pieces = result[:whole].reshape(-1, step, matrix.shape[1])
    np.matmul(rows[:whole].reshape(-1, step, len(matrix)), matrix, out=pieces)
    np.matmul(rows[whole:], matrix, out=result[whole:])
    return result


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
