"""A few steps of training. These need torch, which ``tox -e training`` supplies."""

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from crrhoads._detect import verdict  # noqa: E402
from crrhoads._detect.learned.network import Network, layer_shapes, trained  # noqa: E402
from crrhoads._joint import comparison  # noqa: E402
from training import joint, train, verdicts  # noqa: E402
from training.batches import TrainingBatch, draw_batch  # noqa: E402
from training.examples import make_example  # noqa: E402
from training.lessons import make_lesson  # noqa: E402
from training.model import TorchNetwork, initial_weights, open_batch, run_batch  # noqa: E402


@pytest.fixture(scope="module")
def pool():
    with np.errstate(all="ignore"):
        return [example for seed in range(12) if (example := make_example(seed))]


def estimates(network, example):
    batch = TrainingBatch.whole(example)
    peaks = (np.float32(part)[None] for part in (example.features, example.present, example.facts))
    tile = open_batch(network, batch, network.summarise(*peaks))
    tile.look_at(batch.index[:600])
    rounds = tile.start_rounds()
    assert all(rounds.advance(number) for number in (1, 2, 3))
    return rounds.estimates


def test_numpy_and_torch_agree(pool):
    example, weights = max(pool, key=lambda one: one.truth[:600, 0].sum()), trained().weights
    with np.errstate(all="ignore"):
        ours = estimates(Network(weights), example)
        theirs = estimates(TorchNetwork(weights, torch.float32), example)
    assert np.ptp(ours.odds) > 5
    np.testing.assert_allclose(ours.odds, theirs.odds, atol=0.01)
    assert np.max(abs(ours.light - theirs.light) / ours.error) < 0.01


def test_the_same_seed_gives_the_same_weights_and_they_have_learnt(pool):
    first, second = (train.train(steps=40, frames=50) for _ in range(2))
    for name, values in first.items():
        np.testing.assert_array_equal(values, second[name])
    with np.errstate(all="ignore"):
        batch = draw_batch(np.random.default_rng(0), pool, 24)
        before, after = (
            run_batch(TorchNetwork(weights), batch)[0].item()
            for weights in (initial_weights(np.random.default_rng(0), layer_shapes()), first)
        )
    assert after < 0.8 * before


@pytest.fixture(scope="module")
def lessons():
    with np.errstate(all="ignore"):
        return [lesson for seed in range(30) if (lesson := make_lesson(seed))]


def test_the_verdict_on_a_padded_batch_in_torch_is_that_on_each_frame_in_numpy(lessons):
    network = verdict.judges()[0]
    *inputs, _ = vars(verdicts.stacked(lessons)).values()
    together = verdict.weigh(TorchNetwork(network.weights, torch.float32), *inputs).detach().numpy()
    assert np.ptp(together) > 10
    for lesson, theirs in zip(lessons, together, strict=True):
        *inputs, _ = (np.float32(part)[None] for part in vars(lesson).values())
        ours = verdict.weigh(network, *inputs)[0]
        np.testing.assert_allclose(ours, theirs[: len(ours)], atol=0.01)


def test_one_command_makes_both_sets_of_weights_and_the_verdict_learns(lessons, tmp_path):
    start = train.SHIPPED / "weights.npz"
    train.main(
        f"--steps 0 --frames 0 --verdict-frames 300 --start {start} --output {tmp_path}".split()
    )
    with np.load(tmp_path / "weights.npz") as kept, np.load(tmp_path / "verdict.npz") as learnt:
        assert all(np.array_equal(kept[name], values) for name, values in trained().weights.items())
        untrained = initial_weights(np.random.default_rng(0), verdict.layer_shapes())
        before, after = (
            verdicts.verdict_loss(TorchNetwork(weights), verdicts.stacked(lessons)).item()
            for weights in (untrained, {name: learnt[name][0] for name in learnt})
        )
    assert after < 0.9 * before


def test_numpy_and_torch_compare_exposures_alike():
    lessons = [one for seed in range(3) for one in joint.make_lessons(seed)]
    seen, weights = max(lessons, key=lambda one: len(one[1]))[0], comparison.trained().weights
    ours = comparison.weigh(Network(weights), seen)
    theirs = comparison.weigh(TorchNetwork(weights, torch.float32), seen)
    assert np.ptp(ours.odds) > 5
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, other.detach().numpy(), rtol=1e-3, atol=0.01)


def test_the_comparison_of_exposures_repeats_and_learns(tmp_path):
    first, second = (joint.train(stacks=20, steps=100, scratch=tmp_path) for _ in range(2))
    for name, values in first.items():
        np.testing.assert_array_equal(values, second[name])
    untrained = initial_weights(np.random.default_rng(0), comparison.layer_shapes())
    lessons = [one for seed in range(30, 46) for one in joint.make_lessons(seed)]
    before, after = (
        sum(joint.loss_of(TorchNetwork(weights), *one).item() for one in lessons)
        for weights in (untrained, first)
    )
    # These few steps reach 0.48. Single stacks range from 0.2 to 0.9, so many are needed.
    assert after < 0.55 * before
