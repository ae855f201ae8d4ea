"""
The network's layers, written once for numpy, which cleans frames, and for torch, which trains.

It is a perceptron that is applied to one pixel at a time, with a set of layers for each round.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from .context import FACTS, PEAKS
from .features import INPUTS, NEAR, NEIGHBOURS, TAPS, Features

# An array of numpy's, or a tensor of torch's.
Tensor = Any
# The width of each round's layers. The first round sees most pixels, and so is the smallest.
WIDTHS = ((80, 80), (128, 128, 128), (128, 128, 128), (128, 128, 128))
ROUNDS = len(WIDTHS)
# How many numbers a pixel passes to each neighbour, and how many linear filters a round learns.
MESSAGE, _FILTERS = 8, 12
# A later round is also given the 5x5 pixels as they were read, and the last round's verdict.
RECALLED = NEAR + 2
_PEAK_WIDTH, _POOLS, _SUMMARY = 96, 6, 96
_SAID = 4 + MESSAGE + TAPS + 1
# The summary of a frame also predicts its kind and its FWHM, which speeds the training.
_GUESSES = 2


def layer_shapes() -> dict[str, tuple[int, int]]:
    """Return the numbers of inputs and of outputs of each layer."""
    shapes = {
        "peak.0": (INPUTS + 3, _PEAK_WIDTH),
        "peak.1": (_PEAK_WIDTH, _PEAK_WIDTH),
        "peak.2": (_PEAK_WIDTH, _PEAK_WIDTH),
        "frame.0": (_PEAK_WIDTH + FACTS, _SUMMARY),
        "frame.1": (_SUMMARY, _SUMMARY),
        "frame.out": (_SUMMARY, _GUESSES),
    }
    carried = 0
    for number, (width, *rest) in enumerate(WIDTHS):
        shapes[f"{number}.filters"] = TAPS + 1, _FILTERS
        shapes[f"{number}.context"] = _SUMMARY, width
        shapes[f"{number}.0"] = INPUTS + RECALLED * bool(number), width
        shapes[f"{number}.carried"] = _FILTERS + carried, width
        shapes |= {f"{number}.{depth + 1}": (width, width) for depth in range(len(rest))}
        shapes[f"{number}.out"] = width, _SAID
        carried = width + len(NEIGHBOURS) * MESSAGE
    return shapes


class Answer(NamedTuple):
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
    def join(cls, network: "Network", parts: Sequence["Answer"]) -> "Answer":
        """Return the answers for several sets of sites, one after another."""
        return (
            parts[0]
            if len(parts) == 1
            else cls(*map(network.xp.concatenate, zip(*parts, strict=True)))
        )


class Network:
    """The layers, in numpy. Training overrides the few methods that touch the library."""

    xp: Any = np
    # This many sites are judged at a time, whose features fit in a core's cache.
    chunk = 768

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
        return np.maximum(values, 0, out=values)

    def join(self, parts: list[Tensor]) -> Tensor:
        """Set some inputs side by side."""
        return np.vstack([part.T for part in parts]).T

    def rows(self, values: Tensor, rows: Array) -> Tensor:
        """Return some rows."""
        return values[rows]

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
        """Return a summary of each of some frames, from its `Census` and its hints."""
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

    def answer(self, number: int, seen: Features, carried: list[Tensor], context: Tensor) -> Answer:
        """Run one round. ``context`` is what its first layer takes from the frame's summary."""
        xp, taps, noise = self.xp, self.tensor(seen.taps), self.tensor(seen.noise)
        # Linear filters over the noise bring out a small hit on a bright star.
        filtered = (self.weights[f"{number}.filters.weight"].T @ taps.T / noise).T
        filtered = xp.sign(filtered) * xp.log1p(abs(filtered) / 2)
        state = self.layer(f"{number}.0", self.tensor(seen.inputs))
        state += self.layer(f"{number}.carried", self.join([filtered, *carried]))
        state = self.relu(state + context)
        for depth in range(1, len(WIDTHS[number])):
            state = state + self.relu(self.layer(f"{number}.{depth}", state))
        said = self.layer(f"{number}.out", state)
        odds, step, log_error, log_noise = self.precise(said[:, :4]).T
        # The light is a weighted sum of the patch, with weights that the network chooses.
        weighted = (self.precise(said[:, 4 + MESSAGE :]) * taps.clip(-2, 2)).sum(1)
        light = self.tensor(seen.light) + weighted / 8 + step / (1 + 4 * number)
        return Answer(
            4 * odds, light, 2 * log_error - 2, log_noise / 2, said[:, 4:][:, :MESSAGE], state
        )


@cache
def trained() -> Network:
    """Return the network with the weights that ship with the package."""
    with files(__package__).joinpath("weights.npz").open("rb") as file, np.load(file) as stored:
        return Network({name: stored[name].astype(np.float32) for name in stored})
