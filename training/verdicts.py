"""The verdict's network in torch: its batches, and the loss that it is trained on."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch.nn import functional

from crrhoads._detect.verdict import weigh

from .lessons import CROWDING, MOST_EVENTS, Lesson
from .model import TorchNetwork

# How much the chance of a hit and the risk of harm count in the loss, beside the decision.
_CHANCE_SHARE = 0.02
# What `Lesson.truth` calls a cost is multiplied by the first of these for a harm, and by the second
# for a slighter loss. They set the trade between the hits found and the light lost.
_HARM_PRICE, _SLIGHT_PRICE = 4.5, 0.3


def stacked(lessons: Sequence[Lesson]) -> Lesson:
    """Return several lessons as one with a first axis of frames, padded with zeros."""
    parts = []
    for arrays in zip(*(vars(lesson).values() for lesson in lessons), strict=True):
        # Whole multiples of 16 leave few shapes, and torch compiles for each new one.
        shape = np.max([array.shape for array in arrays], 0)
        padded = 2 if arrays[0].dtype == bool else arrays[0].ndim - 1
        shape[:padded] = np.maximum(-(-shape[:padded] // 16), 1) * 16
        whole = np.zeros((len(arrays), *shape), arrays[0].dtype)
        for part, array in zip(whole, arrays, strict=True):
            part[tuple(map(slice, array.shape))] = array
        parts.append(torch.from_numpy(whole).float().numpy())
    return Lesson(*parts)


def batches(rng: np.random.Generator, lessons: Sequence[Lesson], size: int) -> Iterator[Lesson]:
    """Yield batches without end. The frames in one are of about one size, to save padding."""
    sizes = np.array([len(lesson.truth) + len(lesson.company) for lesson in lessons])
    while True:
        order = np.argsort(sizes + rng.normal(0, 20, len(sizes)))
        for start in rng.permutation(np.arange(0, len(order), size)):
            yield stacked([lessons[number] for number in order[start : start + size]])


def verdict_loss(network: TorchNetwork, batch: Lesson) -> torch.Tensor:
    """Return the loss for each frame of a batch: what the decisions cost, and the calibration."""
    network.refresh()
    *inputs, truth = vars(batch).values()
    worth, hit, harm = torch.unbind(weigh(network, *inputs), -1)
    gain, cost, is_hit, harms, weight = torch.from_numpy(truth).unbind(-1)
    cost = cost * torch.where(harms > 0, _HARM_PRICE, _SLIGHT_PRICE)
    decision = gain * functional.softplus(-worth) + cost * functional.softplus(worth)
    chances = sum(
        functional.binary_cross_entropy_with_logits(odds, label, reduction="none")
        for odds, label in ((hit, is_hit), (harm, harms))
    )
    crowding = (1 + weight.sum(1, keepdim=True) / MOST_EVENTS) ** -CROWDING
    return (weight * (decision + _CHANCE_SHARE * crowding * chances)).sum(1).mean()
