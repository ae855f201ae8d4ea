"""Fitting one exposure's light, and the error of that fit, as sums of images made from another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._arrays import Array
from .view import is_missing

# With fewer sources in agreement, a variable one could set the throughput.
_ENOUGH = 3
_ROUNDS = 4
# Each weight is known beforehand to the throughput over this, which matters only with few stars.
_STIFFNESS = 3.0


class Match(NamedTuple):
    """The weights of the images that make the light, and of those that make its variance."""

    weights: Array
    errors: Array


def weighted(images: Sequence[Array], weights: Array) -> Array:
    """Return a weighted sum, in the images' own precision."""
    total = images[0] * float(weights[0])
    for image, weight in zip(images[1:], weights[1:], strict=True):
        total += image * float(weight)
    return total


def _levelled(images: Array, weight: Array) -> Array:
    """Take each square's mean from it, since the two skies were not measured alike."""
    return images - (images * weight).sum(-1, keepdims=True) / (weight.sum(1)[:, None] + 1e-30)


def fit_match(
    light: Array, variance: Array, noise: Array, parts: Array, rough: Array, prior: Match
) -> Match | None:
    """
    Fit ``light`` by ``parts``, and the square of what is left by ``rough``, robustly.

    The last two axes are the square and the pixel. ``noise`` is the variance of the first part.
    """
    known = ~is_missing(variance)
    own, theirs = (_levelled(image, known) * known for image in (light, parts[0]))
    soft = np.sqrt(theirs.clip(0))
    ratios = (own * soft).sum(1) / ((theirs * soft).sum(1) + 1e-30)
    scale = np.median(ratios)
    agree = abs(ratios - scale) < scale / 2
    if agree.sum() < max(_ENOUGH, len(agree) / 2):
        return None
    factor = scale / prior.weights[0]
    start, cautious = prior.weights * factor, prior.errors * factor**2
    weights, errors, square = start, cautious, np.zeros(light.shape)
    stiffness = np.eye(len(parts)) * (_STIFFNESS / scale) ** 2
    for _ in range(_ROUNDS):
        base = variance + noise * weights[0] ** 2
        # A source that has changed is an outlier as a whole, and a hit is one by the pixel.
        whole = (square * rough.sum(0)).sum(1) / (rough.sum(0).sum(1) + 1e-30)
        weight = (agree / np.maximum(whole / 2, 1))[:, None] / (1 + square / 4)
        weight /= base + np.tensordot(errors, rough, 1)
        design, target = _levelled(parts, weight), _levelled(light, weight)
        flat = design.reshape(len(parts), -1)
        pull = flat * weight.ravel()
        weights = np.linalg.solve(
            pull @ flat.T + stiffness, pull @ target.ravel() + stiffness @ start
        )
        excess = (target - np.tensordot(weights, design, 1)) ** 2
        telling = known & (np.tensordot(cautious, rough, 1) > base)
        for _ in range(2):
            spread = base + np.tensordot(errors, rough, 1)
            square = excess / spread * known
            if (good := telling & (square < 16)).any():
                # Clipping at 2 sigma takes 8% from the variance of a Gaussian.
                wanted = (np.minimum(excess, 4 * spread) / 0.92 - base) / spread
                errors = optimize.nnls((rough[:, good] / spread[good]).T, wanted[good])[0]
            errors = errors + cautious / len(light) ** 1.5
    return Match(weights, errors)
