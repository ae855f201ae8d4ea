"""Grouping scattered pixels, at a cost set by their number and not by the frame's size."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ._arrays import Array, firsts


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


def touching(index: Array, others: Array, stride: int) -> Array:
    """Tell which flat indices are on or beside one of the sorted ``others``."""
    # The three pixels beside one in a row are consecutive, so one search covers them.
    starts = index + np.array([[-stride], [0], [stride]]) - 1
    following = np.append(others, np.iinfo(np.intp).max)[np.searchsorted(others, starts)]
    return (following <= starts + 2).any(0)


def greatest_of_each(labels: Array, values: Array) -> Array:
    """Return the position of the greatest value of each label, in the order of the labels."""
    order = np.lexsort((-values, labels))
    return order[firsts(labels[order])]
