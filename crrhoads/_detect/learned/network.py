"""
The network's layers, written once for numpy, which cleans frames, and for torch, which trains.

It is a perceptron that is applied to one pixel at a time. The first round has small layers of
its own, since it sees most pixels, and the later rounds share larger ones.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from .features import INPUTS, NEAR, NEIGHBOURS, TAPS, Features

# An array of numpy's, or in training a tensor of torch's, which is used in the same ways.
Tensor = Array
ROUNDS = 4
# The width of the layers, and how many follow the first.
SIZES = {"first": (80, 1), "later": (160, 2)}
# How many numbers a pixel passes to each neighbour.
MESSAGE = 8
# How many linear filters a round learns.
FILTERS = 12
# A later round is also given the 5x5 pixels as they were read, and the last log odds and error.
RECALLED = NEAR + 2
# The number of peaks from which a frame is summarised.
PEAKS = 48
# The number of lists that they are taken from.
PEAK_LISTS = 3
# The number of measurements and hints that go with them.
_FACTS = 16
# The width of the layers that see one peak.
_PEAK_WIDTH = 96
# The number of weighted means that are taken over the peaks.
_POOLS = 6
# The length of a frame's summary.
_SUMMARY = 96
# A round gives four numbers and a message, and then a weight for each tap.
HEADS = 4 + MESSAGE
_OUTPUTS = HEADS + TAPS + 1
# The summary of a frame also predicts its kind and its FWHM.
_GUESSES = 2


def layer_shapes() -> dict[str, tuple[int, int]]:
    """Return the numbers of inputs and of outputs of each layer."""
    shapes = {
        "peak.0": (INPUTS + PEAK_LISTS, _PEAK_WIDTH),
        "peak.1": (_PEAK_WIDTH, _PEAK_WIDTH),
        "peak.2": (_PEAK_WIDTH, _PEAK_WIDTH),
        "frame.0": (_PEAK_WIDTH + _FACTS, _SUMMARY),
        "frame.1": (_SUMMARY, _SUMMARY),
        "frame.out": (_SUMMARY, _GUESSES),
    }
    for name, (width, depth) in SIZES.items():
        later = name == "later"
        shapes[f"{name}.filters"] = TAPS + 1, FILTERS
        shapes[f"{name}.context"] = _SUMMARY, 2 * width
        shapes[f"{name}.0"] = INPUTS + later * RECALLED, width
        shapes[f"{name}.carried"] = FILTERS + later * (width + len(NEIGHBOURS) * MESSAGE), width
        shapes |= {f"{name}.{number + 1}": (width, width) for number in range(depth)}
        shapes[f"{name}.out"] = width, _OUTPUTS
    return shapes | {"later.widen": (SIZES["first"][0], SIZES["later"][0])}


class RoundOutput(NamedTuple):
    """One round's outputs for some sites."""

    # The log odds that the pixel holds charge that is not light.
    odds: Tensor
    # The light beneath and the log of its error, on the scale of `Sites.scaled`.
    light: Tensor
    log_error: Tensor
    # The log of the pixel's noise over that of `Sites.noise`.
    log_noise: Tensor
    message: Tensor
    state: Tensor

    @classmethod
    def of(
        cls, number: int, heads: Tensor, light: Tensor, weighted: Tensor, state: Tensor
    ) -> "RoundOutput":
        """Scale a round's `HEADS`, and correct the last ``light`` by the ``weighted`` taps."""
        odds, step, log_error, log_noise = heads[:, :4].T
        light = light + weighted / 8 + step / (8 if number else 1)
        return cls(4 * odds, light, 2 * log_error - 2, log_noise / 2, heads[:, 4:], state)

    @classmethod
    def join(cls, network: "Network", parts: Sequence["RoundOutput"]) -> "RoundOutput":
        """Return the answers for several sets of sites, one after another."""
        return (
            parts[0]
            if len(parts) == 1
            else cls(*map(network.xp.concatenate, zip(*parts, strict=True)))
        )


class Network:
    """The layers, in numpy. Training overrides the few methods that touch the library."""

    xp: Any = np
    # This many sites are judged at a time. Fewer are slower, and more only take memory.
    chunk = 2048

    def __init__(self, weights: Mapping[str, Tensor]):
        self.weights = weights

    def layer(self, name: str, values: Tensor) -> Tensor:
        """Apply a matrix and a bias."""
        # Arrays are stored a feature at a time, which gives numpy long rows to work along.
        result = (self.weights[f"{name}.weight"].T @ values.T).T
        result += self.weights[f"{name}.bias"]
        return result

    def relu(self, values: Tensor) -> Tensor:
        """Return the positive part of values that are no longer needed."""
        return values.clip(0, np.inf, out=values)

    def join(self, parts: list[Tensor]) -> Tensor:
        """Set some inputs side by side."""
        return np.vstack([part.T for part in parts]).T

    def rows(self, values: Tensor, rows: Array) -> Tensor:
        """Return some rows, stored in the same order as they were."""
        if values.flags.f_contiguous:
            return values.T.take(rows, 1, mode="wrap").T
        return values.take(rows, 0)

    def with_rows(self, values: Tensor, rows: Array, new: Tensor) -> Tensor:
        """Return values that are no longer needed, with some rows replaced."""
        values[rows] = new
        return values

    def precise(self, values: Tensor) -> Tensor:
        """Return values in float32, which training does not always work in."""
        return values

    def tensor(self, values: Array) -> Tensor:
        """Return an array in the form that the layers take."""
        return values

    def array(self, values: Tensor) -> Array:
        """Return an output as a plain array."""
        return values

    def summarise(self, features: Array, present: Array, facts: Array) -> Tensor:
        """Return a summary of each of some frames, from its `PeakSample` and its hints."""
        xp, seen = self.xp, self.tensor(features.reshape(-1, features.shape[-1]))
        seen = self.relu(self.layer("peak.1", self.relu(self.layer("peak.0", seen))))
        seen = self.precise(self.layer("peak.2", seen)).reshape(len(facts), PEAKS, _POOLS, -1)
        # Each pool is a weighted mean over the peaks. Its first number is the peak's weight.
        weight = xp.exp(seen[..., 0].clip(-20, 20)) * self.tensor(present.astype("f4"))[..., None]
        total = weight.sum(1) + 0.01
        pooled = (weight[..., None] * seen[..., 1:]).sum(1) / total[..., None]
        inputs = self.join([pooled.reshape(len(facts), -1), xp.log(total) / 4, self.tensor(facts)])
        summary = self.relu(self.layer("frame.0", inputs))
        return summary + self.relu(self.layer("frame.1", summary))

    def guesses(self, summary: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log odds that each frame is a spectrum, and its recorded FWHM."""
        spectrum, width = self.precise(self.layer("frame.out", summary)).T
        return 4 * spectrum, 3 * self.xp.exp(width)

    def contexts(self, summary: Tensor) -> list[Tensor]:
        """Return what the first round takes from a frame's summary, and what the later ones do."""
        return [self.layer(f"{name}.context", summary) for name in SIZES]

    def answer(
        self, number: int, seen: Features, carried: list[Tensor], context: Tensor
    ) -> RoundOutput:
        """Run one round. ``carried`` is the last round's state, and the neighbours' messages."""
        xp, taps, noise = self.xp, self.tensor(seen.taps), self.tensor(seen.noise)
        name = "later" if number else "first"
        width, depth = SIZES[name]
        if number == 1:
            carried = [self.layer("later.widen", carried[0]), carried[1]]
        # Linear filters over the noise bring out a small hit on a bright star.
        filtered = (self.weights[f"{name}.filters.weight"].T @ taps.T / noise).T
        filtered = xp.sign(filtered) * xp.log1p(abs(filtered) / 2)
        state = self.layer(f"{name}.0", self.tensor(seen.inputs))
        state += self.layer(f"{name}.carried", self.join([filtered, *carried]))
        # The frame's summary sets a gain and an offset for each unit.
        state = self.relu(state * (1 + context[:, :width]) + context[:, width:])
        for layer in range(1, depth + 1):
            state = state + self.relu(self.layer(f"{name}.{layer}", state))
        output = self.precise(self.layer(f"{name}.out", state))
        # The light is a weighted sum of the patch, with weights that the network chooses.
        weighted = (output[:, HEADS:] * taps.clip(-2, 2)).sum(1)
        return RoundOutput.of(number, output[:, :HEADS], self.tensor(seen.light), weighted, state)


def load(package: str, name: str) -> Network:
    """Return a network whose weights are in a file of some subpackage."""
    with files(package).joinpath(name).open("rb") as file, np.load(file) as stored:
        return Network({layer: stored[layer].astype(np.float32) for layer in stored})


@cache
def trained() -> Network:
    """Return the network with the weights that ship with the package."""
    return load(__package__, "weights.npz")
