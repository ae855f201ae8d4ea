"""
The same round as in `step`, by the C code in ``_kernel.c``, which is two to four times as quick.

That is built if the package is installed where there is a compiler. Nothing else needs it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from . import _kernel
from .features import (
    CLOSE,
    INNER,
    NEAR,
    PATCH,
    SCALARS,
    TAPS,
    WITH_AXES,
    flat_offsets,
    site_numbers,
)
from .network import FILTERS, HEADS, MESSAGE, ROUNDS, SIZES, Network, RoundOutput
from .step import LastRound, Question

if _kernel.LAYOUT != 1:
    raise ImportError("The kernel was built from other source; install the package again.")

# The kernel takes a layer's outputs in groups of this many.
_GROUP = 8


class Sizes(NamedTuple):
    """The lengths of all that the kernel is given."""

    sites: int
    patch: int
    inner: int
    near: int
    with_axes: int
    taps: int
    scalars: int
    recalled: int
    filters: int
    message: int
    # The width of the last round's state, which is 0 in the first round.
    carried: int
    width: int
    depth: int
    heads: int


def _in_groups(matrix: Array, bias: Array) -> Array:
    """Return a layer as the kernel reads it: for each group of outputs, biases and then weights."""
    padded = np.pad(np.vstack([bias, matrix]), ((0, 0), (0, -len(bias) % _GROUP)))
    return padded.reshape(len(padded), -1, _GROUP).swapaxes(0, 1).ravel()


@lru_cache(ROUNDS)
def _packed_weights(network: Network, number: int) -> Array:
    """Return the layers of a round one after another, with those that only add up made one."""
    name = "later" if number else "first"

    def layer(part: str) -> tuple[Array, Array]:
        return network.weights[f"{name}.{part}.weight"], network.weights[f"{name}.{part}.bias"]

    (own, own_bias), (carried, carried_bias) = layer("0"), layer("carried")
    (width, depth), bias = SIZES[name], own_bias + carried_bias
    if number == 1:
        # The first round's state is widened by a linear layer, which can be applied here at once.
        widen, widen_bias = layer("widen")
        filters, state, messages = np.split(carried, [FILTERS, FILTERS + width])
        carried, bias = np.vstack([filters, widen @ state, messages]), bias + widen_bias @ state
    layers = [
        (network.weights[f"{name}.filters.weight"], np.zeros(FILTERS)),
        (np.vstack([own, carried]), bias),
        *(layer(str(hidden + 1)) for hidden in range(depth)),
        layer("out"),
    ]
    return np.concatenate([_in_groups(*one) for one in layers], dtype=np.float32)


def run_round(
    network: Network, asked: Question, last: LastRound | None = None, *, wide: bool = True
) -> RoundOutput:
    """Return the network's answer. Without ``wide``, a processor's widest vectors are not used."""
    sites, (width, depth) = asked.sites, SIZES["later" if last else "first"]
    own = site_numbers(sites, asked.light)
    recalled, carried = (last.recalled, last.state.shape[1]) if last else ((), 0)
    inputs = len(PATCH), INNER, NEAR, WITH_AXES, TAPS, SCALARS, len(recalled)
    sizes = Sizes(len(sites), *inputs, FILTERS, MESSAGE, carried, width, depth, HEADS)
    heads = np.empty((HEADS + 1, len(sites)), np.float32)
    state = np.empty((len(sites), width), np.float32)
    numbers = np.array([*own[:-1], *own.scalars, *recalled], np.float32)
    # These are the fields of the kernel's Arguments, with their types.
    arguments = [
        (sizes, "i8"),
        (_packed_weights(network, asked.number), "f4"),
        *((array, "f4") for array in (asked.context, asked.image, numbers)),
        *((array, "i8") for array in (sites.index, sites.turn, flat_offsets(asked.image.shape[1]))),
        (heads, "f4"),
        (state, "f4"),
    ]
    if last:
        arguments += [(a, "f4") for a in (last.mended, last.chances, last.messages, last.state)]
        arguments += [(CLOSE, "u1"), (last.site_of_pixel, "i4"), (last.rows, "i8")]
    arrays = [np.ascontiguousarray(array, kind) for array, kind in arguments]
    _kernel.run_round(tuple(arrays), wide)
    return RoundOutput.of(asked.number, heads[:HEADS].T, own.scaled_light, heads[HEADS], state)
