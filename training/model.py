"""The package's network in torch, and the loss that it is trained on."""

import numpy as np
import torch
from torch.nn import functional

from crrhoads._arrays import Array
from crrhoads._detect.learned.features import Features, Sites
from crrhoads._detect.learned.network import ROUNDS, Network, RoundOutput
from crrhoads._detect.learned.rounds import Rounds, Tile

from .batches import TrainingBatch
from .examples import CLEAR, EXCESS, HIT, LIGHT, NOMINATED, PACKING, SIGMA, VARIANCE

# How much each round's loss counts. The last has the last word on all that is hard.
_SHARES = (0.4, 0.3, 0.4, 1.0)
# To flag light that no hit touches costs this many times as much as to miss a hit.
_HARM = 3.0
# Events grow as they do at the default threshold, for as many iterations as a cutout needs.
_RIM, _ITERATIONS = 2.25, 4
# The loss is divided by about the number of sites that each frame gives a batch.
_USUAL_SITES = 80
_BLOCK = 64


class TorchNetwork(Network):
    """The same layers with gradients. In bfloat16 the matrix products are several times quicker."""

    xp, chunk = torch, 10**6
    weights: dict[str, torch.Tensor]

    def __init__(self, weights: dict[str, Array], dtype: torch.dtype = torch.bfloat16):
        tensors = {
            name: torch.tensor(values, dtype=torch.float32) for name, values in weights.items()
        }
        super().__init__({name: values.requires_grad_() for name, values in tensors.items()})
        self.dtype = dtype
        self.refresh()

    def refresh(self) -> None:
        """Convert the weights to the working precision, once for all the uses that a step makes."""
        self.working = {name: values.to(self.dtype) for name, values in self.weights.items()}

    def layer(self, name: str, values: torch.Tensor) -> torch.Tensor:
        """Apply a matrix and a bias."""
        bias, matrix = (self.working[f"{name}.{part}"] for part in ("bias", "weight"))
        return torch.addmm(bias, values.to(self.dtype), matrix)

    def answer(
        self, number: int, seen: Features, carried: list[torch.Tensor], context: torch.Tensor
    ) -> RoundOutput:
        """Run one round on a whole number of blocks, since torch compiles for each new shape."""
        count = len(seen.light)
        spare = -count % _BLOCK
        inputs = self.tensor(seen.inputs).to(self.dtype)
        rows = np.minimum(np.arange(count + spare), count - 1)
        seen = Features(functional.pad(inputs, (0, 0, 0, spare)), *(p[rows] for p in seen[1:]))
        context, *carried = (functional.pad(part, (0, 0, 0, spare)) for part in (context, *carried))
        return RoundOutput(
            *(part[:count] for part in super().answer(number, seen, carried, context))
        )

    def relu(self, values: torch.Tensor) -> torch.Tensor:
        """Return the positive part."""
        return torch.relu(values)

    def join(self, parts: list[torch.Tensor]) -> torch.Tensor:
        """Set some inputs side by side."""
        return torch.cat([part.to(self.dtype) for part in parts], 1)

    def rows(self, values: torch.Tensor, rows: Array) -> torch.Tensor:
        """Return some rows."""
        return values.index_select(0, torch.from_numpy(rows.astype(np.int64)))

    def with_rows(self, values: torch.Tensor, rows: Array, new: torch.Tensor) -> torch.Tensor:
        """Return values with some rows replaced."""
        return values.index_copy(0, torch.from_numpy(rows), new)

    def precise(self, values: torch.Tensor) -> torch.Tensor:
        """Return values in float32."""
        return values.float()

    def tensor(self, values: Array) -> torch.Tensor:
        """Return an array as a tensor."""
        return torch.as_tensor(values)

    def array(self, values: torch.Tensor) -> Array:
        """Return a tensor as an array, through which no gradient flows."""
        return values.detach().numpy()


def initial_weights(
    rng: np.random.Generator, shapes: dict[str, tuple[int, int]]
) -> dict[str, Array]:
    """Return random weights, with which the outputs start near zero."""
    weights = {}
    for name, (inputs, outputs) in shapes.items():
        spread = {"out": 0.05, "context": 0.2, "filters": 0.3}.get(name.split(".")[1], 0.7)
        matrix = rng.normal(0, spread / np.sqrt(inputs), (inputs, outputs))
        if name.endswith("filters"):
            # Each starts as the centre less a mean of some neighbours.
            matrix[1:9] -= rng.dirichlet(np.ones(8) / 2, outputs).T
            matrix[0] -= matrix.sum(0)
        else:
            weights[f"{name}.bias"] = np.zeros(outputs)
        weights[f"{name}.weight"] = matrix
    return weights


def _round_loss(answer: RoundOutput, sites: Sites, truth: Array) -> tuple[torch.Tensor, Array]:
    """Return each site's loss, and how badly it was judged for all practical purposes."""
    missing, light = np.isnan(sites.value), truth[:, LIGHT] * PACKING
    # A mistake costs more the more charge is at stake.
    stake = np.nan_to_num(sites.value - sites.level) / sites.noise(sites.level)
    stake = np.where(truth[:, HIT] > 0, np.maximum(stake, truth[:, EXCESS]), stake).clip(0, 30)
    targets = (
        truth[:, HIT],
        ~missing * (0.5 + stake / 12) * (1 + (_HARM - 1) * truth[:, CLEAR]),
        np.maximum(truth[:, HIT], missing) + np.float32(0.02),
        sites.scaled(light),
        truth[:, SIGMA] / sites.slope(light),
        np.log(truth[:, SIGMA] / sites.noise(light)),
    )
    hit, price, filled, scaled, sigma, log_noise = map(torch.from_numpy, targets)
    wrong = functional.binary_cross_entropy_with_logits(answer.odds, hit, reduction="none")
    miss = abs(answer.light - scaled)
    # The fill is scored in the pixel's own sigma, and its error by Laplace's likelihood.
    fill = torch.log1p(miss / (1.5 * sigma))
    log_error = torch.clamp(answer.log_error, -12, 3)
    error = (miss.detach() * torch.exp(-log_error)).clamp(max=30) + log_error
    noise = abs(answer.log_noise - log_noise)
    loss = price * wrong + filled * (1.2 * fill + 0.08 * error) + 0.15 * noise
    plain = (hit == 0) | (hit == 1)
    return loss, (price * wrong * plain + 0.3 * filled * (fill - 0.7).clamp(0)).detach().numpy()


def open_batch(network: Network, batch: TrainingBatch, summary: torch.Tensor) -> Tile:
    """Return a batch as a tile, in which only the pixels whose truth is known can be looked at."""
    contexts = network.contexts(summary)
    poisson = np.array([example.poisson for example in batch.examples], np.float32)[batch.owner]
    unseen = np.zeros(batch.image.shape, bool)
    unseen.put(batch.index, True)

    def sites_at(index: Array) -> Sites:
        rows = np.searchsorted(batch.index, index)
        return Sites.at(batch.image, index, batch.truth[rows, VARIANCE], poisson[rows])

    def context(number: int, sites: Sites) -> torch.Tensor:
        return network.rows(
            contexts[number > 0], batch.owner[np.searchsorted(batch.index, sites.index)]
        )

    return Tile(network, batch.image, unseen, sites_at, context)


def run_batch(
    network: TorchNetwork, batch: TrainingBatch, count: int = ROUNDS
) -> tuple[torch.Tensor, Rounds]:
    """Judge a batch in ``count`` rounds. Note what was hard, and return the loss and the rounds."""
    features, present, facts, guesses = (
        np.array([getattr(example, name) for example in batch.examples], np.float32)
        for name in ("features", "present", "facts", "guesses")
    )
    network.refresh()
    summary = network.summarise(features, present, facts)
    spectrum, width = network.layer("frame.out", summary).float().T
    kind, fwhm = torch.from_numpy(guesses).T
    total = functional.binary_cross_entropy_with_logits(4 * spectrum, kind) / 30
    total = total + (abs(width - fwhm.nan_to_num()) * fwhm.isfinite()).mean() / 5

    tile = open_batch(network, batch, summary)
    tile.look_at(batch.index[batch.truth[:, NOMINATED] > 0])
    tile.grow(_RIM, _ITERATIONS if count > 1 else 1)
    rounds, badly = tile.start_rounds(), np.zeros(len(batch.index), np.float32)
    for number, share in enumerate(_SHARES[:count]):
        if number and not rounds.advance(number):
            break
        sites = rounds.sites[rounds.rows]
        rows = np.searchsorted(batch.index, sites.index)
        loss, badly[rows] = _round_loss(rounds.answer, sites, batch.truth[rows])
        scored = (loss * torch.from_numpy(batch.scored[rows])).sum()
        total = total + share * scored / (_USUAL_SITES * len(batch.examples))
    batch.note_difficulty(badly)
    return total, rounds
