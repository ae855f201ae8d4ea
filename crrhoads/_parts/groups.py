"""Grouping scattered pixels, at a cost set by their number and not by the frame's size."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._arrays import Array, distinct
from .canvas import Canvas


def connect(index: Array, stride: int, reach: int = 1) -> Array:
    """Label sorted canvas indices so that those within ``reach`` of each other share a label."""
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


def extent(values: Array, labels: Array) -> tuple[Array, Array]:
    """Return the least and the greatest of the integer ``values`` under each label."""
    count = labels.max(initial=-1) + 1
    low, high = np.full(count, np.iinfo(np.intp).max), np.full(count, np.iinfo(np.intp).min)
    np.minimum.at(low, labels, values)
    np.maximum.at(high, labels, values)
    return low, high


def into_cells(index: Array, canvas: Canvas, size: int) -> Array:
    """Cut groups of sorted indices into cells up to ``size`` on a side; return their centres."""
    stride = canvas.stride
    labels = connect(index, stride, reach=2)
    position = np.divmod(index, stride)
    for values in position:
        low, high = extent(values, labels)
        span = high - low + 1
        parts = -(-span // size)
        part = (values - low[labels]) * parts[labels] // span[labels]
        labels = (np.cumsum(parts) - parts)[labels] + part
        labels = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
    y, x = (np.add(*extent(values, labels)) // 2 for values in position)
    return y * stride + x


def into_tiles(index: Array, canvas: Canvas, size: int) -> Array:
    """Return the centres of those tiles of a fixed grid that hold any of the indices."""
    y, x = (
        np.minimum(values // size * size + size // 2, length - 1)
        for values, length in zip(canvas.position(index), canvas.shape, strict=True)
    )
    return distinct(canvas.index(y, x))
