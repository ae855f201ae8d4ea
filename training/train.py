"""Train the network from a seed: ``python -m training.train``."""

import argparse
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from crrhoads._detect.learned.network import layer_shapes

from .batches import TrainingBatch, draw_batch
from .examples import Example
from .model import TorchNetwork, initial_weights, run_batch
from .pool import SHARD, shards

SHIPPED = Path(__file__).parents[1] / "crrhoads" / "_detect" / "learned" / "weights.npz"
_FRAMES_PER_BATCH = 24
# The rate rises over this many steps, and falls to nothing over this last share of a course.
_WARMING, _COOLING = 150, 0.75
# The pool starts with this many frames, and gains one a step, which is as fast as they are made.
_FIRST_FRAMES = 400
_REPORT = 250

Weights = dict[str, Any]


@dataclass(frozen=True)
class Course:
    """A spell of training on frames of its own, all of which are held in memory."""

    steps: int
    frames: int
    # The greatest rate of learning, and the simulator's ingredients that are left out.
    rate: float = 1.8e-3
    without: tuple[str, ...] = ()


# The ingredients in which hits and light look most alike are kept for the second course.
_HARD = (
    *("fast_lens", "wingless", "vanes", "globular", "glow", "photon counting", "offset columns"),
    *("painted cores", "an hour in orbit", "grazing tracks", "faint hits"),
)
# Blocks painted on stars teach it to look at cores, but also to take the core of an Airy pattern
# for one. So the last course has those patterns in their place, and two more kinds of hit.
_LAST = "airy", "low bias", "faint spikes"
# The recipe of the shipped weights.
COURSES = (
    Course(38_000, 28_000, without=_HARD + _LAST),
    Course(28_000, 22_000, rate=1.2e-3, without=_LAST),
    Course(7_500, 7_500, rate=5e-4, without=("painted cores",)),
)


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


def train(courses: Sequence[Course], seed: int = 0, scratch: Path | None = None) -> Weights:
    """Return the weights. With a ``scratch`` folder, a run that was stopped takes up again."""
    weights = initial_weights(np.random.default_rng(seed), layer_shapes())
    for number, course in enumerate(courses, seed * len(courses)):
        weights = follow(course, weights, number, scratch)
    return weights


def follow(course: Course, weights: Weights, seed: int, scratch: Path | None = None) -> Weights:
    """Return some weights as one course leaves them."""
    steps, frames = course.steps, course.frames
    checkpoint = scratch and scratch / f"course-{seed}-{steps}.pt"
    network, first = TorchNetwork(weights), 0
    optimisers = make_optimisers(network)
    if checkpoint and checkpoint.exists():
        first, weights, states = torch.load(checkpoint)
        for name, values in weights.items():
            network.weights[name].data.copy_(values)
        for optimiser, state in zip(optimisers, states, strict=True):
            optimiser.load_state_dict(state)
    if first == steps:
        return weights_of(network)
    pool: list[Example] = []
    taken, start, history = 0, time.monotonic(), []
    with shards(seed, frames, course.without, scratch) as coming, np.errstate(all="ignore"):
        for step in range(first, steps):
            while taken < min(_FIRST_FRAMES + step, frames):
                pool += (example for example in next(coming) if example.is_finite())
                taken += SHARD
            # The first round goes over each frame in turn, to find what is hard in it.
            with torch.no_grad():
                run_batch(network, TrainingBatch.whole(pool[step % len(pool)]), 1)
            batch = draw_batch(np.random.default_rng([seed, step]), pool, _FRAMES_PER_BATCH)
            loss, rounds = run_batch(network, batch)
            learn(network, optimisers, loss, course.rate, step, steps)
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
    parser.add_argument("--share", type=float, default=1, help="of the full run, for a trial")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--without", nargs="*", default=(), help="ingredients to leave out")
    parser.add_argument("--scratch", type=Path, help="a folder for the frames and checkpoints")
    parser.add_argument("--output", type=Path, default=SHIPPED)
    options = parser.parse_args(arguments)
    if options.scratch:
        options.scratch.mkdir(parents=True, exist_ok=True)
    courses = [
        replace(
            course,
            steps=round(course.steps * options.share),
            frames=round(course.frames * options.share),
            without=(*course.without, *options.without),
        )
        for course in COURSES
    ]
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    np.savez_compressed(options.output, **train(courses, options.seed, options.scratch))


if __name__ == "__main__":
    main()
