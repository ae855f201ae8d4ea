"""Train the network from a seed: ``python -m training.train``."""

import argparse
import sys
import time
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from crrhoads._detect.learned.network import layer_shapes

from .batches import TrainingBatch, draw_batch
from .examples import Example
from .model import TorchNetwork, initial_weights, run_batch
from .pool import SHARD, shards
from .simulator.exposure import HELD_BACK

SHIPPED = Path(__file__).parents[1] / "crrhoads" / "_detect" / "learned" / "weights.npz"
# The recipe of the shipped weights.
STEPS, FRAMES = 38_000, 28_000
_FRAMES_PER_BATCH, _RATE = 24, 1.8e-3
# The rate rises over this many steps, and falls to nothing over this last share of the run.
_WARMING, _COOLING = 150, 0.75
# The pool starts with this many frames, and gains one a step, which is as fast as they are made.
_FIRST_FRAMES = 400
_REPORT = 250

Weights = dict[str, Any]


def make_optimisers(network: TorchNetwork) -> list[torch.optim.Optimizer]:
    """Return Muon for the hidden matrices, which learns them in far fewer steps, and AdamW."""
    hidden: list[torch.Tensor] = []
    others: list[torch.Tensor] = []
    for name, values in network.weights.items():
        is_hidden = values.ndim == 2 and name.split(".")[1] not in ("out", "filters")
        (hidden if is_hidden else others).append(values)
    return [
        torch.optim.Muon(hidden, weight_decay=0.03, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=0),
    ]


def learn(
    network: TorchNetwork,
    optimisers: list[torch.optim.Optimizer],
    loss: torch.Tensor,
    rate: float,
    step: int,
    steps: int,
) -> None:
    """Take one of some ``steps`` down the gradient of a loss. ``rate`` is the greatest rate."""
    loss.backward()
    sound = torch.nn.utils.clip_grad_norm_(network.weights.values(), 1).isfinite()
    if not sound:
        print(f"step {step + 1} is skipped: its gradient is not finite", file=sys.stderr)
    rate *= min((step + 1) / _WARMING, 1, (1 - step / steps) / _COOLING)
    for optimiser in optimisers:
        optimiser.param_groups[0]["lr"] = rate
        if sound:
            optimiser.step()
        optimiser.zero_grad()


def weights_of(network: TorchNetwork) -> Weights:
    """Return the weights as they are stored."""
    return {name: network.array(values).astype("f2") for name, values in network.weights.items()}


def train(
    steps: int = STEPS,
    frames: int = FRAMES,
    seed: int = 0,
    without: Collection[str] = HELD_BACK,
    scratch: Path | None = None,
) -> Weights:
    """Return the weights. With a ``scratch`` folder, a run that was stopped takes up again."""
    rng, checkpoint = np.random.default_rng(seed), scratch and scratch / f"run-{steps}.pt"
    network, first = TorchNetwork(initial_weights(rng, layer_shapes())), 0
    optimisers = make_optimisers(network)
    if checkpoint and checkpoint.exists():
        first, weights, states = torch.load(checkpoint)
        for name, values in weights.items():
            network.weights[name].data.copy_(values)
        for optimiser, state in zip(optimisers, states, strict=True):
            optimiser.load_state_dict(state)
    pool: list[Example] = []
    taken, start, history = 0, time.monotonic(), []
    with shards(seed, frames, without, scratch) as coming, np.errstate(all="ignore"):
        for step in range(first, steps):
            while taken < min(_FIRST_FRAMES + step, frames):
                pool += (example for example in next(coming) if example.is_finite())
                taken += SHARD
            # The first round goes over each frame in turn, to find what is hard in it.
            with torch.no_grad():
                run_batch(network, TrainingBatch.whole(pool[step % len(pool)]), 1)
            batch = draw_batch(np.random.default_rng([seed, step]), pool, _FRAMES_PER_BATCH)
            loss, rounds = run_batch(network, batch)
            learn(network, optimisers, loss, _RATE, step, steps)
            history.append((loss.item(), len(rounds.sites), len(rounds.rows)))
            if (step + 1) % _REPORT == 0:
                means, minutes = np.mean(history[-_REPORT:], 0), (time.monotonic() - start) / 60
                line = "step {}, {:.1f} min: loss {:.4f}, {:.0f} sites, {:.0f} in the last round"
                print(line.format(step + 1, minutes, *means), flush=True)
                if checkpoint:
                    states = [optimiser.state_dict() for optimiser in optimisers]
                    torch.save((step + 1, network.weights, states), checkpoint)
                    np.savez(checkpoint.with_suffix(".npz"), **weights_of(network))
    return weights_of(network)


def main(arguments: Sequence[str] | None = None) -> None:
    """Train, and write the weights."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--frames", type=int, default=FRAMES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--without", nargs="*", default=HELD_BACK, help="ingredients to leave out")
    parser.add_argument("--scratch", type=Path, help="a folder for the frames and checkpoints")
    parser.add_argument("--output", type=Path, default=SHIPPED)
    options = vars(parser.parse_args(arguments))
    output = options.pop("output")
    if options["scratch"]:
        options["scratch"].mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    np.savez_compressed(output, **train(**options))


if __name__ == "__main__":
    main()
