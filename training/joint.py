"""Train the network that compares exposures: ``python -m training.joint``."""

import argparse
import pickle
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional

from crrhoads._arrays import Array
from crrhoads._detect.options import Options
from crrhoads._joint.cleaned import read_cleaned
from crrhoads._joint.comparison import MARGIN, ComparedPixels, compare, layer_shapes, weigh
from crrhoads._joint.predict import predict
from crrhoads._joint.series import JointInput, Series
from crrhoads._measure.frame import Camera, Frame

from .model import TorchNetwork, initial_weights
from .simulator.chance import Dice
from .simulator.stacks import Shot, simulate_stack
from .train import Weights, learn, make_optimisers, weights_of

SHIPPED = Path(__file__).parents[1] / "crrhoads" / "_joint" / "comparison.npz"
# The recipe of the shipped weights.
STACKS, STEPS, _RATE = 5000, 44_000, 2e-3
# The exposures in a stack. With more, each is still compared with three.
_COUNTS = 2, 2, 3, 4
# A batch is this many runs of this many pixels, which are stored an event at a time.
_RUNS, _RUN = 8, 256
# To flag light that no hit touches costs this many times as much as to miss a hit.
_HARM = 3
# This share is kept of the events on blank sky that the single frame has judged surely and well.
_EASY = 0.2
# Of larger examples, events are kept until they come to this many pixels.
_MOST_PIXELS = 1500
# Some pixels and their truth, in the columns: hit, light, sigma, price of a mistake, and weight.
# The light and its sigma are in the units of a `JointOutput`.
Lesson = tuple[ComparedPixels, Array]


def _lesson(dice: Dice, series: Series, number: int, shot: Shot) -> Lesson | None:
    """Return some pixels of an exposure with their truth, or None if it has none to compare."""
    alone = series.alone(number)
    references = [planes[0] for planes in series.references(number)[0]]
    if len(alone.planes) > 1 or not references:
        return None
    first, (height, width) = alone.planes[0], shot.data.shape
    residual, window = first.model.exposure.residual, np.s_[0:height, 0:width]
    own = read_cleaned(first, window, MARGIN)
    others = predict(own, references, window, MARGIN)
    seen = compare(first, alone.result.sigclip, own, others, window)
    if not len(seen):
        return None
    at = tuple(np.subtract(np.divmod(seen.index, own.raw.shape[1]), MARGIN))
    charge, excess = ((shot.data - image) / shot.sigma for image in (shot.unhit, shot.light))
    light = (shot.light[at] - residual.background(*at)) / residual.scale - seen.expected
    sigma, dark = shot.sigma[at] / residual.scale, abs(seen.expected) < 2
    # Noise on the sky is not light either. The threshold, not the network, decides how much goes.
    outlier = (excess[at] > 3) & dark & (abs(light) < 1)
    hit = np.maximum(((charge[at] - 1) / 2).clip(0, 1), outlier) * (excess[at] > 0)
    clear = ~ndimage.maximum_filter(charge > 1, 3)[at] & ~outlier
    stake = (own.raw.take(seen.index) - seen.expected) / seen.noise
    stake = np.where(hit > 0, excess[at], np.maximum(stake, stake - seen.own_light)).clip(0, 30)
    price = (0.5 + stake / 12) * (1 + (_HARM - 1) * clear)

    chosen = np.zeros(shot.data.shape, bool)
    chosen[at] = True
    events = ndimage.label(chosen, np.ones((3, 3)))[0][at]
    misjudged = (alone.result.mask()[at] != (hit > 0.5)) & (stake > 4)
    hard = np.bincount(events, misjudged | ~dark | (others.as_read.take(seen.index) > 3)) > 0
    kept = dice.rng.permutation(np.flatnonzero(hard | (dice.rng.random(len(hard)) < _EASY)))
    sizes = np.bincount(events)[kept]
    rank = np.full(len(hard), -1)
    rank[kept] = np.where(np.cumsum(sizes) - sizes < _MOST_PIXELS, np.arange(len(kept)), -1)
    order = np.argsort(rank[events], kind="stable")[np.sum(rank[events] < 0) :]
    weight = np.where(hard, 1, 1 / _EASY)[events]
    truth = np.array([hit, light / seen.noise, sigma / seen.noise, price, weight], "f4").T
    return _reordered(seen, order), truth[order]


def _reordered(seen: ComparedPixels, order: Array) -> ComparedPixels:
    """Return whole events in a new order, packed to save memory."""
    place = np.zeros(len(seen), np.intp)
    place[order] = np.arange(len(order))
    steps = place[order[:, None] + seen.neighbours[order]] - place[order, None]
    seen = seen[order]
    inputs, taps = (part.clip(-6e4, 6e4).astype("f2") for part in (seen.inputs, seen.taps))
    return replace(seen, inputs=inputs, taps=taps, neighbours=steps.astype("i2"))


def make_lessons(seed: int) -> list[Lesson]:
    """Clean a simulated stack as far as the network, with what a user might say of it."""
    stack, dice = simulate_stack(seed, _COUNTS), Dice([seed, *b"lesson"])
    camera = Camera(gain=1.0) if dice.chance(0.6) else Camera()
    # A PSF that is given too wide makes the single frames erase stars, which then recur.
    options = Options(psffwhm=stack.fwhm * dice.scale(1, 3) if dice.chance(0.15) else None)
    series = Series([JointInput(Frame(one.data, one.mask), camera) for one in stack.shots], options)
    with np.errstate(all="ignore"):
        lessons = [_lesson(dice, series, *shot) for shot in enumerate(stack.shots)]
    return [one for one in lessons if one and np.isfinite(one[0].inputs).all()]


def draw_batch(rng: np.random.Generator, seen: ComparedPixels, truth: Array) -> Lesson:
    """Return some runs of pixels. Those at the end of a run lose their neighbours beyond it."""
    rows = (rng.integers(len(seen) - _RUN, size=(_RUNS, 1)) + np.arange(_RUN)).ravel()
    some = seen[rows]
    place = np.tile(np.arange(_RUN), _RUNS)[:, None] + some.neighbours
    return replace(some, neighbours=some.neighbours * ((place >= 0) & (place < _RUN))), truth[rows]


def loss_of(network: TorchNetwork, seen: ComparedPixels, truth: Array) -> torch.Tensor:
    """Return the mean loss, which has the terms that the single frames' network is trained on."""
    network.refresh()
    said, (hit, light, sigma, price, weight) = weigh(network, seen), torch.from_numpy(truth).T
    wrong = functional.binary_cross_entropy_with_logits(said.odds, hit, reduction="none")
    miss, log_error = abs(said.light - light), torch.clamp(said.log_error, -4, 8)
    fill = torch.log1p(miss / (1.5 * sigma))
    error = (miss.detach() * torch.exp(-log_error)).clamp(max=30) + log_error
    noise = abs(said.log_noise - torch.log(sigma))
    loss = price * wrong + (hit + 0.02) * (1.2 * fill + 0.08 * error) + 0.15 * noise
    return (weight * loss).mean()


def _stored_lessons(seed: int, scratch: Path | None) -> list[Lesson]:
    path = scratch and scratch / f"stack-{seed}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    lessons = make_lessons(seed)
    if path:
        path.write_bytes(pickle.dumps(lessons))
    return lessons


def train(stacks: int = STACKS, steps: int = STEPS, scratch: Path | None = None) -> Weights:
    """Return the weights. A ``scratch`` folder keeps the stacks for another run."""
    rng = np.random.default_rng(0)
    lessons = [one for seed in range(stacks) for one in _stored_lessons(seed, scratch)]
    parts, truths = zip(*lessons, strict=True)
    seen, truth = ComparedPixels.join(parts), np.concatenate(truths)
    network, losses = TorchNetwork(initial_weights(rng, layer_shapes())), []
    optimisers = make_optimisers(network)
    for step in range(steps):
        loss = loss_of(network, *draw_batch(rng, seen, truth))
        learn(network, optimisers, loss, _RATE, step, steps)
        losses.append(loss.item())
        if len(losses) % 1000 == 0:
            print(f"step {step + 1}: loss {np.mean(losses[-1000:]):.4f}", flush=True)
    return weights_of(network)


def main(arguments: Sequence[str] | None = None) -> None:
    """Train, and write the weights."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stacks", type=int, default=STACKS)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--scratch", type=Path, help="a folder for the stacks")
    parser.add_argument("--output", type=Path, default=SHIPPED)
    options = parser.parse_args(arguments)
    if options.scratch:
        options.scratch.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    np.savez_compressed(options.output, **train(options.stacks, options.steps, options.scratch))


if __name__ == "__main__":
    main()
