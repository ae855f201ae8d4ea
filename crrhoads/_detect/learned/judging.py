"""Putting one tile's pixels before the network."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, Batch
from ..._measure.mesh import Window
from ..._measure.pixels import Pixels
from .features import REACH, Sites
from .network import ROUNDS, trained
from .rounds import Tile

# Pixels this far beyond a tile are judged with it, so that hits across its edge are seen whole.
OVERLAP = 6
HALO = REACH + OVERLAP
# The Laplace scale of a fill's error, times this, has 1% of the errors beyond four times itself.
LAPLACE_TO_SIGMA = 1.15
# The network's own estimate of a pixel's noise scatters by this much on blank sky, in its log.
_NOISE_SCATTER = 0.1


@dataclass(frozen=True)
class Judged(Batch):
    """The network's last word on some pixels of a frame, in units of the sky's typical noise."""

    y: Array
    x: Array
    value: Array
    # The light beneath, the error of that, and the pixel's own noise.
    light: Array
    error: Array
    noise: Array
    # The log odds that the excess is not light, and whether the filter nominated the pixel.
    odds: Array
    nominated: Array

    @classmethod
    def none(cls) -> "Judged":
        """Return no pixels."""
        return cls(*(np.zeros(0, kind) for kind in (np.intp, np.intp, *[np.float32] * 5, bool)))

    @property
    def significance(self) -> Array:
        """The excess over the light, in the pixel's sigma."""
        return (self.value - self.light) / self.noise


def corrected_noise(noise: Array, log_factor: Array) -> Array:
    """Return a noise times as much of a network's factor as is beyond that factor's own scatter."""
    return noise * np.exp(log_factor - log_factor.clip(-_NOISE_SCATTER, _NOISE_SCATTER))


def conclude(tile: Tile, window: Window, nominated: int) -> Judged:
    """Run a tile's later rounds, and return the sites in its window. The first were nominated."""
    rounds = tile.start_rounds()
    for number in range(1, ROUNDS):
        rounds.advance(number)
    sites, (odds, light, error, factor) = rounds.sites, vars(rounds.verdicts).values()
    # Light is not negative, though the sky itself may have been subtracted too well.
    light = np.maximum(light, np.minimum(sites.floor, 0) - sites.unit / 4)
    noise = corrected_noise(sites.noise(light), np.log(factor))
    (rows, columns), (y, x) = window, np.divmod(sites.index, tile.image.shape[1])
    y, x, error = y + rows.start - HALO, x + columns.start - HALO, LAPLACE_TO_SIGMA * error
    first = np.arange(len(y)) < nominated
    judged = Judged(y, x, sites.value, light, error, noise, odds, first)
    return judged[(y >= rows.start) & (y < rows.stop) & (x >= columns.start) & (x < columns.stop)]


def open_tile(pixels: Pixels, poisson: float, summary: Array) -> Tile:
    """Return a tile of a frame that was read with a `HALO`, before any pixel is looked at."""
    network, unseen = trained(), np.zeros(pixels.value.shape, bool)
    contexts = network.contexts(summary)
    unseen[REACH:-REACH, REACH:-REACH] = True

    def sites_at(index: Array) -> Sites:
        return Sites.at(pixels.value, index, pixels.variance.take(index), poisson)

    return Tile(network, pixels.value, unseen, sites_at, lambda number, _: contexts[number > 0])
