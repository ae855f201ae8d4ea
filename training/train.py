"""Train the pixel network and then the verdict, from a seed: ``python -m training.train``."""

import argparse
import sys
import time
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from crrhoads._detect import verdict
from crrhoads._detect.learned.network import layer_shapes

from .batches import TrainingBatch, draw_batch
from .examples import Example, make_example
from .lessons import Lesson, make_lesson
from .model import TorchNetwork, initial_weights, run_batch
from .pool import SHARD, shards
from .verdicts import batches, verdict_loss

SHIPPED = Path(__file__).parents[1] / "crrhoads" / "_detect" / "learned"
# The recipe of the shipped weights.
STEPS, FRAMES = 14_000, 13_000
_FRAMES_PER_BATCH = 24
# The greatest rate from random weights, and from trained ones, which a high rate would undo.
_RATE, _REFINING_RATE = 1.8e-3, 4.5e-4
# Refined weights keep this share of their change. The mean of the two is steadier than either.
_REFINED_SHARE = 0.6
# The rate rises over this many steps, and falls to nothing over this last share of the run.
_WARMING, _COOLING = 150, 0.75
# The pool starts with this many frames, and gains one a step, which is as fast as they are made.
_FIRST_FRAMES = 400
_REPORT = 250
# The recipe of the verdict, which sees each of its frames this many times.
VERDICT_FRAMES, _EPOCHS = 26_000, 4
_VERDICT_BATCH, _VERDICT_RATE = 32, 3e-3
# Each run's seed has a range of this many frame seeds to itself. The verdict has the second half.
_SEEDS_PER_RUN = 10**7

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


def _seeds(seed: int) -> range:
    return range(seed * _SEEDS_PER_RUN, (seed + 1) * _SEEDS_PER_RUN)


def _starting_weights(rng: np.random.Generator, start: Path | None) -> Weights:
    """Return random weights, or those in a file, with zeros for any inputs that it lacks."""
    weights = initial_weights(rng, layer_shapes())
    if start:
        with np.load(start) as stored:
            for name, values in weights.items():
                values[:] = 0
                values[: len(stored[name])] = stored[name]
    return weights


def train(
    steps: int = STEPS,
    frames: int = FRAMES,
    seed: int = 0,
    without: Collection[str] = (),
    scratch: Path | None = None,
    start: Path | None = None,
) -> Weights:
    """Return the pixel network's weights. A stopped run takes up again from ``scratch``."""
    rng, checkpoint = np.random.default_rng(seed), scratch and scratch / f"run-{steps}.pt"
    initial = _starting_weights(rng, start)
    network, first = TorchNetwork(initial), 0
    optimisers = make_optimisers(network)
    if checkpoint and checkpoint.exists():
        first, weights, states = torch.load(checkpoint)
        for name, values in weights.items():
            network.weights[name].data.copy_(values)
        for optimiser, state in zip(optimisers, states, strict=True):
            optimiser.load_state_dict(state)
    pool: list[Example] = []
    taken, began, history = 0, time.monotonic(), []
    seeds = _seeds(seed)[:frames]
    make, rate = partial(make_example, without=without), _REFINING_RATE if start else _RATE
    with shards(make, seeds, scratch) as coming, np.errstate(all="ignore"):
        for step in range(first, steps):
            while taken < min(_FIRST_FRAMES + step, frames):
                pool += (example for example in next(coming) if example.is_finite())
                taken += SHARD
            # The first round goes over each frame in turn, to find what is hard in it.
            with torch.no_grad():
                run_batch(network, TrainingBatch.whole(pool[step % len(pool)]), 1)
            batch = draw_batch(np.random.default_rng([seed, step]), pool, _FRAMES_PER_BATCH)
            loss, rounds = run_batch(network, batch)
            learn(network, optimisers, loss, rate, step, steps)
            history.append((loss.item(), len(rounds.sites), len(rounds.rows)))
            if (step + 1) % _REPORT == 0:
                means, minutes = np.mean(history[-_REPORT:], 0), (time.monotonic() - began) / 60
                line = "step {}, {:.1f} min: loss {:.4f}, {:.0f} sites, {:.0f} in the last round"
                print(line.format(step + 1, minutes, *means), flush=True)
                if checkpoint:
                    states = [optimiser.state_dict() for optimiser in optimisers]
                    torch.save((step + 1, network.weights, states), checkpoint)
                    np.savez(checkpoint.with_suffix(".npz"), **weights_of(network))
    share = _REFINED_SHARE if start else 1
    return {
        name: (share * values.astype(float) + (1 - share) * initial[name]).astype("f2")
        for name, values in weights_of(network).items()
    }


def train_verdict(
    pixel_weights: Weights,
    frames: int = VERDICT_FRAMES,
    seed: int = 0,
    without: Collection[str] = (),
    scratch: Path | None = None,
) -> Weights:
    """Return the verdict's weights, from frames that the pixel network has not seen."""
    make, seeds = partial(make_lesson, without=without), _seeds(seed)[_SEEDS_PER_RUN // 2 :]
    with shards(make, seeds[:frames], scratch, 2, pixel_weights) as coming:
        lessons = [lesson for shard in coming for lesson in shard]
    judges = [train_judge(lessons, [seed, number]) for number in range(verdict.JUDGES)]
    return {name: np.stack([judge[name] for judge in judges]) for name in judges[0]}


def train_judge(lessons: Sequence[Lesson], seed: Sequence[int]) -> Weights:
    """Return the weights of one of the networks whose mean is the verdict."""
    rng, steps = np.random.default_rng(seed), _EPOCHS * len(lessons) // _VERDICT_BATCH
    network, losses = TorchNetwork(initial_weights(rng, verdict.layer_shapes())), []
    optimisers = make_optimisers(network)
    for step, batch in zip(range(steps), batches(rng, lessons, _VERDICT_BATCH), strict=False):
        loss = verdict_loss(network, batch)
        learn(network, optimisers, loss, _VERDICT_RATE, step, steps)
        losses.append(loss.item())
        if len(losses) % _REPORT == 0:
            print(f"verdict, step {step + 1}: loss {np.mean(losses[-_REPORT:]):.4f}", flush=True)
    return weights_of(network)


def main(arguments: Sequence[str] | None = None) -> None:
    """Train, and write the weights."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--frames", type=int, default=FRAMES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--without", nargs="*", default=(), help="ingredients to leave out")
    parser.add_argument("--scratch", type=Path, help="a folder for the frames and checkpoints")
    parser.add_argument("--start", type=Path, help="weights to start from")
    parser.add_argument("--verdict-frames", type=int, default=VERDICT_FRAMES)
    parser.add_argument("--output", type=Path, default=SHIPPED, help="a folder for the weights")
    options = parser.parse_args(arguments)
    for folder in filter(None, (options.scratch, options.output)):
        folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    shared = options.seed, options.without, options.scratch
    weights = train(options.steps, options.frames, *shared, options.start)
    np.savez_compressed(options.output / "weights.npz", **weights)
    weights = train_verdict(weights, options.verdict_frames, *shared)
    np.savez_compressed(options.output / "verdict.npz", **weights)


if __name__ == "__main__":
    main()
