"""
The network's rounds over one tile.

As in the paper, each round sees the frame with the last one's hits replaced. A pixel leaves the
rounds as soon as nothing about it is in doubt, so most are looked at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ..._arrays import Array, Batch, distinct
from ..._measure.mesh import Window
from ..._measure.pixels import Pixels
from .features import INNER, NEIGHBOURS, REACH, Sites, flat_offsets
from .network import MESSAGE, ROUNDS, Network, RoundOutput, Tensor, trained
from .step import LastRound, Question, run_round

try:
    from .compiled import run_round as quickest_round
except ImportError:  # The kernel was not built, or does not suit this processor.
    from .step import run_round as quickest_round  # type: ignore[assignment]

# Under these log odds (3%) a pixel is light: it is not replaced, and tells its neighbours nothing.
DISMISSED = -3.5
# A pixel needs no further round if its fill is known to this many sigma, and it is either sure or
# faint.
GOOD_FILL = 0.5
# Log odds from which a pixel is surely hit (99%). Stopping sooner saves a fifth of the later
# rounds, but erases very sharp stars, whose odds fall from round to round.
_SURE = 4.6
# An excess under this many sigma is too faint to start an event.
FAINT = 3.5
# No light is further from the background than this, on the network's scale.
_LARGEST = 20.0
# Least log odds in the first round (18%) at which a pixel's neighbours are looked at.
_LEAST_ODDS_TO_GROW = -1.5
# Neighbours this many sigma under the rim's threshold are looked at too, as their fill may be low.
RIM_SLACK = 0.5

# Pixels this far beyond a tile are judged with it, so that hits across its edge are seen whole.
_OVERLAP = 6
HALO = REACH + _OVERLAP
# The Laplace scale of a fill's error, times this, has 1% of the errors beyond four times itself.
LAPLACE_TO_SIGMA = 1.15
# The network's own estimate of a pixel's noise scatters by this much on blank sky, in its log.
_NOISE_SCATTER = 0.1


@dataclass(frozen=True)
class Estimates(Batch):
    """The network's latest estimates for each site, in the units of the tile."""

    odds: Array
    light: Array
    error: Array
    # The pixel's noise, over that of `Sites.noise`.
    noise_factor: Array

    @classmethod
    def of(cls, network: Network, answer: RoundOutput, sites: Sites) -> "Estimates":
        """Convert a round's output. A pixel with no value is as good as hit."""
        odds, light, log_error, log_noise = map(network.array, answer[:4])
        light = sites.unscaled(light.clip(-_LARGEST, _LARGEST))
        error = np.exp(np.minimum(log_error, 1)) * sites.slope(light)
        odds = np.where(np.isnan(sites.value), np.float32(_LARGEST), odds)
        return cls(odds, light, error, np.exp(log_noise.clip(-3, 3)))


@dataclass
class Tile:
    """An image, and the sites in it that have had their first round."""

    network: Network
    image: Array
    # The pixels that have a whole patch around them, and have not been looked at.
    unseen: Array
    sites_at: Callable[[Array], Sites]
    # Given a round's number and some sites, what that round takes from their frame's summary.
    context: Callable[[int, Sites], Tensor]
    run_round: Callable[[Network, Question, LastRound | None], RoundOutput] = run_round
    looked_at: list[tuple[Sites, RoundOutput]] = field(default_factory=list)

    def look_at(self, index: Array) -> None:
        """Give the pixels at some flat indices their first round, on the image as it was read."""
        self.unseen.put(index, False)
        sites = self.sites_at(index)
        asked = Question(0, self.image, sites, sites.level, self.context(0, sites))
        self.looked_at.append((sites, self.run_round(self.network, asked, None)))

    def grow(self, rim: float, most: int) -> int:
        """
        Look at the neighbours of possible hits, then at theirs, and return the iterations made.

        A neighbour that is not about ``rim`` sigma over the background cannot join a hit.
        """
        steps: Array = NEIGHBOURS @ (self.image.shape[1], 1)
        for iteration in range(1, most):
            sites, output = self.looked_at[-1]
            sites = sites[self.network.array(output.odds) > _LEAST_ODDS_TO_GROW]
            around, noise = sites.index + steps[:, None], sites.noise(sites.floor)
            raised = self.image.take(around) > sites.floor + (rim - RIM_SLACK) * noise
            if not len(index := distinct(around[raised & self.unseen.take(around)])):
                return iteration
            self.look_at(index)
        return most

    def start_rounds(self) -> "Rounds":
        """Return the state after the first round."""
        sites, answers = zip(*self.looked_at, strict=True)
        return Rounds(self, Sites.join(sites), RoundOutput.join(self.network, answers))


class Rounds:
    """The state of a tile from the first round's output on."""

    def __init__(self, tile: Tile, sites: Sites, first: RoundOutput):
        network, image = tile.network, tile.image
        self.tile, self.network, self.image, self.sites = tile, network, image, sites
        # The latest round's output, for the sites that were in it.
        self.answer = first
        self.estimates, self.mended = Estimates.of(network, first, sites), image.copy()
        self.rows = np.arange(len(sites))
        # Each pixel's row in the next two arrays, whose first row stands for all other pixels.
        self.site_of_pixel = np.zeros(image.size, np.int32)
        self.site_of_pixel[sites.index] = self.rows + 1
        self.chances = np.zeros(len(sites) + 1, np.float32)
        self.messages = network.tensor(np.zeros((len(sites) + 1, MESSAGE), np.float32))
        self._publish(sites, self.estimates, first.message)

    def _publish(self, sites: Sites, estimates: Estimates, message: Tensor) -> None:
        """Show the next round what was concluded, and move likely hits towards their fills."""
        # A message fades in over two units of log odds, so a dismissed pixel is like any other.
        fade = self.network.tensor((estimates.odds[:, None] - DISMISSED).clip(0, 2) / 2)
        self.messages = self.network.with_rows(self.messages, self.rows + 1, message * fade)
        chance = special.expit(estimates.odds) * (estimates.odds > DISMISSED)
        self.chances[self.rows + 1] = chance
        light, share = sites.scaled(estimates.light), (1.2 * chance - 0.1).clip(0, 1)
        own = np.nan_to_num(sites.scaled(sites.value))
        self.mended.put(sites.index, sites.unscaled(own + share * (light - own)))

    def _unsettled(self) -> Array:
        """Tell which of the sites that were in the last round need another."""
        sites, estimates = self.sites[self.rows], self.estimates[self.rows]
        noise = sites.noise(estimates.light) * estimates.noise_factor
        decided = (estimates.odds > _SURE) | (sites.value - estimates.light < FAINT * noise)
        around = sites.index + flat_offsets(self.image.shape[1])[:INNER, :1]
        beside_a_hit = self.chances.take(self.site_of_pixel.take(around)).max(0) > 0.5
        possible = (estimates.odds > DISMISSED) | beside_a_hit & (estimates.odds > 1.5 * DISMISSED)
        return possible & ~(decided & (estimates.error < GOOD_FILL * noise))

    def advance(self, number: int) -> bool:
        """Run a later round, and tell whether any site needed it."""
        if not len(staying := np.flatnonzero(self._unsettled())):
            return False
        self.rows = self.rows[staying]
        tile, sites, before = self.tile, self.sites[self.rows], self.estimates[self.rows]
        # The offsets and factors only bring each input to about unit size.
        log_error = np.log(before.error / sites.slope(before.light)) / 2 + 1
        recalled = np.array([before.odds.clip(-12, 12) / 4, log_error])
        left = self.mended, self.site_of_pixel, self.chances, self.messages, self.answer.state
        asked = Question(number, self.image, sites, before.light, tile.context(number, sites))
        self.answer = tile.run_round(self.network, asked, LastRound(*left, staying, recalled))
        estimates = Estimates.of(self.network, self.answer, sites)
        for name, values in vars(estimates).items():
            getattr(self.estimates, name)[self.rows] = values
        self._publish(sites, estimates, self.answer.message)
        return True


@dataclass(frozen=True)
class PixelOdds(Batch):
    """The network's final results for some pixels, in units of the sky's typical noise."""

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
    # The log odds that the pixel has gained by being sharper than a PSF that the user gave.
    too_sharp: Array

    @classmethod
    def none(cls) -> "PixelOdds":
        """Return no pixels."""
        kinds = np.intp, np.intp, *[np.float32] * 5, bool, np.float32
        return cls(*(np.zeros(0, kind) for kind in kinds))

    @property
    def significance(self) -> Array:
        """The excess over the light, in the pixel's sigma."""
        return (self.value - self.light) / self.noise


def corrected_noise(noise: Array, log_factor: Array) -> Array:
    """Scale a noise by a network's factor, whose logarithm is first shrunk by its own scatter."""
    return noise * np.exp(log_factor - log_factor.clip(-_NOISE_SCATTER, _NOISE_SCATTER))


def run_later_rounds(tile: Tile, window: Window, nominated: int) -> PixelOdds:
    """Run the later rounds, and return the sites in a window. The first were ``nominated``."""
    rounds = tile.start_rounds()
    for number in range(1, ROUNDS):
        if not rounds.advance(number):
            break
    sites, (odds, light, error, factor) = rounds.sites, vars(rounds.estimates).values()
    # Light is not negative, though the sky itself may have been subtracted too well.
    light = np.maximum(light, np.minimum(sites.floor, 0) - sites.unit / 4)
    noise = corrected_noise(sites.noise(light), np.log(factor))
    # The sky's noise has been measured, and the rate of false alarms rests on it.
    noise = np.maximum(noise, np.sqrt(sites.sky_variance))
    (rows, columns), (y, x) = window, np.divmod(sites.index, tile.image.shape[1])
    y, x, error = y + rows.start - HALO, x + columns.start - HALO, LAPLACE_TO_SIGMA * error
    first = np.arange(len(y)) < nominated
    judged = PixelOdds(y, x, sites.value, light, error, noise, odds, first, 0 * odds)
    return judged[(y >= rows.start) & (y < rows.stop) & (x >= columns.start) & (x < columns.stop)]


def open_tile(pixels: Pixels, poisson: float, summary: Array) -> Tile:
    """Return a tile of a frame that was read with a `HALO`, before any pixel is looked at."""
    network, unseen = trained(), np.zeros(pixels.value.shape, bool)
    contexts = network.contexts(summary)
    unseen[REACH:-REACH, REACH:-REACH] = True

    def sites_at(index: Array) -> Sites:
        return Sites.at(pixels.value, index, pixels.variance.take(index), poisson)

    def context(number: int, _: Sites) -> Array:
        return contexts[number > 0]

    return Tile(network, pixels.value, unseen, sites_at, context, quickest_round)
