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
from .features import CLOSE, INNER, NEAR, NEIGHBOURS, WITH_AXES, Sites, describe, flat_offsets
from .network import MESSAGE, Answer, Network, Tensor

# Under these log odds (3%) a pixel is light: it is not replaced, and tells its neighbours nothing.
DISMISSED = -3.5
# A pixel is settled if its fill is known to this many sigma, and it is surely hit (99%) or too
# faint to start an event.
_GOOD_FILL, _SURE, _FAINT = 0.5, 4.6, 3.5
# No light is further from the background than this, on the network's scale.
_LARGEST = 20.0
# The neighbours of a pixel are looked at if the first round gives it these log odds (18%), and
# if they may be within this many sigma of joining a hit.
_GROWS, _SLACK = -1.5, 0.5


@dataclass(frozen=True)
class Verdicts(Batch):
    """What the network has last said of each site, in the units of the tile."""

    odds: Array
    light: Array
    error: Array
    # The pixel's noise, over that of `Sites.noise`.
    noise_factor: Array

    @classmethod
    def of(cls, network: Network, answer: Answer, sites: Sites) -> "Verdicts":
        """Convert an answer. A pixel with no value is as good as hit."""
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
    looked_at: list[tuple[Sites, Answer]] = field(default_factory=list)

    def look_at(self, index: Array) -> None:
        """Give the pixels at some flat indices their first round, on the image as it was read."""
        self.unseen.put(index, False)
        for some in np.array_split(index, -(-len(index) // self.network.chunk)):
            sites = self.sites_at(some)
            patches = self.image.take(sites.patch_indices(self.image.shape[1]))
            seen = describe(sites, patches, np.zeros((WITH_AXES, len(some)), "f4"), sites.level)
            self.looked_at.append((sites, self.network.answer(0, seen, [], self.context(0, sites))))

    def grow(self, rim: float, most: int) -> int:
        """
        Look at the neighbours of possible hits, then at theirs, and return the iterations made.

        A neighbour that is not about ``rim`` sigma over the background cannot join a hit.
        """
        done = 0
        steps: Array = NEIGHBOURS @ (self.image.shape[1], 1)
        for iteration in range(1, most):
            latest = self.looked_at[done:]
            sites = Sites.join([s[self.network.array(said.odds) > _GROWS] for s, said in latest])
            around, least = sites.index + steps[:, None], (rim - _SLACK) * sites.noise(sites.floor)
            raised = self.image.take(around) > sites.floor + least
            if not len(index := distinct(around[raised & self.unseen.take(around)])):
                return iteration
            done = len(self.looked_at)
            self.look_at(index)
        return most

    def start_rounds(self) -> "Rounds":
        """Return the state after the first round."""
        sites, answers = zip(*self.looked_at, strict=True)
        return Rounds(self, Sites.join(sites), Answer.join(self.network, answers))


class Rounds:
    """The state of a tile from the first round's answer on."""

    def __init__(self, tile: Tile, sites: Sites, first: Answer):
        network, image = tile.network, tile.image
        self.network, self.image, self.context, self.sites = network, image, tile.context, sites
        # What was said in the latest round, of the sites that were in it.
        self.answer = first
        self.verdicts, self.mended = Verdicts.of(network, first, sites), image.copy()
        self.rows = np.arange(len(sites))
        # Each pixel's row in the next two arrays, whose first row stands for all other pixels.
        self.numbers = np.zeros(image.size, np.int32)
        self.numbers[sites.index] = self.rows + 1
        self.chances = np.zeros(len(sites) + 1, np.float32)
        self.messages = network.tensor(np.zeros((len(sites) + 1, MESSAGE), np.float32))
        self._publish(sites, self.verdicts, first.message)

    def _publish(self, sites: Sites, verdicts: Verdicts, message: Tensor) -> None:
        """Show the next round what was concluded, and move likely hits towards their fills."""
        # A message fades in over two units of log odds, so a dismissed pixel is like any other.
        loudness = self.network.tensor((verdicts.odds[:, None] - DISMISSED).clip(0, 2) / 2)
        self.messages = self.network.with_rows(self.messages, self.rows + 1, message * loudness)
        chance = special.expit(verdicts.odds) * (verdicts.odds > DISMISSED)
        self.chances[self.rows + 1] = chance
        light, share = sites.scaled(verdicts.light), (1.2 * chance - 0.1).clip(0, 1)
        own = np.nan_to_num(sites.scaled(sites.value))
        self.mended.put(sites.index, sites.unscaled(own + share * (light - own)))

    def _unsettled(self) -> Array:
        """Tell which of the sites that were in the last round need another."""
        sites, verdicts = self.sites[self.rows], self.verdicts[self.rows]
        noise = sites.noise(verdicts.light) * verdicts.noise_factor
        decided = (verdicts.odds > _SURE) | (sites.value - verdicts.light < _FAINT * noise)
        around = sites.index + flat_offsets(self.image.shape[1])[:INNER, :1]
        beside_a_hit = self.chances.take(self.numbers.take(around)).max(0) > 0.5
        possible = (verdicts.odds > DISMISSED) | beside_a_hit & (verdicts.odds > 1.5 * DISMISSED)
        return possible & ~(decided & (verdicts.error < _GOOD_FILL * noise))

    def advance(self, number: int) -> bool:
        """Run a later round, and tell whether any site needed it."""
        network, staying = self.network, np.flatnonzero(self._unsettled())
        if not len(staying):
            return False
        self.rows, size = self.rows[staying], network.chunk
        chunks = [slice(start, start + size) for start in range(0, len(staying), size)]
        parts = [self._ask(number, self.rows[some], staying[some]) for some in chunks]
        answer, sites = Answer.join(network, parts), self.sites[self.rows]
        verdicts, self.answer = Verdicts.of(network, answer, sites), answer
        for name, values in vars(verdicts).items():
            getattr(self.verdicts, name)[self.rows] = values
        self._publish(sites, verdicts, answer.message)
        return True

    def _ask(self, number: int, rows: Array, state_rows: Array) -> Answer:
        """Show the network some sites as the last round left them, and as they were read."""
        network, sites, last = self.network, self.sites[rows], self.verdicts[rows]
        patch = sites.patch_indices(self.image.shape[1])
        numbers = self.numbers.take(patch[:NEAR])
        as_read = sites.scaled(self.image.take(patch[:NEAR])) - sites.scaled(last.light)
        as_read[np.isnan(as_read)] = 0
        doubt = np.log(last.error / sites.slope(last.light)) / 2 + 1
        recalled = as_read, last.odds.clip(-12, 12) / 4, doubt
        chances = np.zeros((WITH_AXES, len(rows)), np.float32)
        chances[:NEAR] = self.chances.take(numbers)
        # Distant pixels are shown as they were read, so that a doubt cannot run along a line.
        patches = self.mended.take(patch)
        patches[~CLOSE] = self.image.take(patch[~CLOSE])
        seen = describe(sites, patches, chances, last.light, *recalled)
        heard = network.rows(self.messages, numbers[1:INNER].T.ravel()).reshape(len(rows), -1)
        return network.answer(
            number,
            seen,
            [network.rows(self.answer.state, state_rows), heard],
            self.context(number, sites),
        )
