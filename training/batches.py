"""Batches: small cutouts from many frames, set one above another to make a single tile."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from crrhoads._arrays import Array
from crrhoads._detect.learned.features import REACH

from .examples import HIT, LIGHT, NOMINATED, PACKING, Example

# A cutout holds the sites within this many pixels of its centre. Those within the second figure
# count towards the loss, since the others lack some of their neighbours.
_RADIUS, _SCORED = 7, 5
_SIDE = 2 * (_RADIUS + REACH) + 1
# This many cutouts are taken from each frame, which share the cost of its summary.
_CUTOUTS = 2


@dataclass
class TrainingBatch:
    """An image, and the pixels in it whose truth is known, in order of their flat index."""

    image: Array
    index: Array
    truth: Array
    # The frames, the one that each pixel is from, its number there, and whether it is scored.
    examples: list[Example]
    owner: Array
    number: Array
    scored: Array

    @classmethod
    def whole(cls, example: Example) -> "TrainingBatch":
        """Return all of one frame."""
        index, count = (
            np.ravel_multi_index(tuple(example.places), example.image.shape),
            len(example.truth),
        )
        truth, owner = _unpacked(example.truth, 1), np.zeros(count, np.intp)
        return cls(
            _unpacked(example.image), index, truth, [example], owner, np.arange(count), owner == 0
        )

    def note_difficulty(self, badly: Array) -> None:
        """Remember how badly each pixel was judged."""
        for number, example in enumerate(self.examples):
            own = self.scored & (self.owner == number)
            # The cap keeps what no one could judge from taking all the attention.
            example.difficulty[self.number[own]] = np.minimum(badly[own], 3) ** 1.5


def _unpacked(values: Array, factor: float = PACKING) -> Array:
    # Torch converts float16 many times quicker than numpy.
    return torch.from_numpy(values).float().numpy() * factor


def _centre(rng: np.random.Generator, example: Example) -> int:
    """Choose any nominated site, or a hit on the brightest light, or a site lately judged badly."""
    way, tried = rng.random(), rng.integers(len(example.truth), size=200)
    if way < 0.15:
        return tried[example.truth[tried, NOMINATED].argmax()]
    if way < 0.5:
        hit, light = example.truth[tried, HIT], example.truth[tried, LIGHT] * PACKING
        return tried[np.argmax(hit * (1 + (light > 15) + (light > 100)))]
    total = np.cumsum(example.difficulty)
    return int(np.searchsorted(total, rng.random() * total[-1]))


def draw_batch(rng: np.random.Generator, pool: Sequence[Example], frames: int) -> TrainingBatch:
    """Return a batch from some frames of a pool."""
    examples = [pool[number] for number in rng.integers(len(pool), size=frames)]
    image = np.full((frames * _CUTOUTS, _SIDE, _SIDE), np.nan, np.float16)
    parts = []
    for cut, cutout in enumerate(image):
        example = examples[cut // _CUTOUTS]
        y0, x0 = example.places[:, _centre(rng, example)].astype(int)
        first, last = np.searchsorted(
            example.places[0], np.array([y0 - _RADIUS, y0 + _RADIUS + 1], "i2")
        )
        near = first + np.flatnonzero(abs(example.places[1, first:last] - x0) <= _RADIUS)
        dy, dx = example.places[:, near] - np.array([[y0], [x0]])
        top, left = y0 - _SIDE // 2, x0 - _SIDE // 2
        part = example.image[max(top, 0) : top + _SIDE, max(left, 0) : left + _SIDE]
        cutout[max(-top, 0) :, max(-left, 0) :][: len(part), : part.shape[1]] = part
        index = cut * _SIDE**2 + _SIDE**2 // 2 + dy * _SIDE + dx
        owner, scored = np.full(len(near), cut // _CUTOUTS), np.maximum(abs(dy), abs(dx)) <= _SCORED
        parts.append((index, example.truth[near], owner, near, scored))
    index, truth, *origins = map(np.concatenate, zip(*parts, strict=True))
    return TrainingBatch(
        _unpacked(image.reshape(-1, _SIDE)), index, _unpacked(truth, 1), examples, *origins
    )
