"""
A second, small network, which sets an exposure's own results beside what the others show.

Each pixel is described by patches of both, and then passes messages to its neighbours, so that an
event is judged as a whole. ``training/joint.py`` trains it on simulated stacks.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Batch, ring
from .._detect.extended import FILTER_SLACK
from .._detect.learned.features import (
    FLAT_ERROR,
    INNER,
    KNEE,
    NEAR,
    NEIGHBOURS,
    compress,
    standard_turn,
    turned_steps,
)
from .._detect.learned.network import Network, Tensor, load
from .._detect.learned.rounds import DISMISSED, RIM_SLACK
from .._detect.results import PlaneResult
from .._measure.mesh import Window
from .._measure.pixels import within
from .cleaned import CleanedWindow
from .predict import MeanPrediction
from .smoothing import widen

# A tile is read with this margin, for the filters of the prediction and for the patches.
MARGIN = 20
_PATCH = np.vstack([ring(0), ring(1), ring(2), ring(4, 2), ring(7, 7)])
# A patch is turned by the predicted light. Raw pixels count this much, and decide on blank sky.
_RAW_SHARE = 0.3
# Pixels this far beyond a tile are judged with it: one for each passing of messages.
PASSES = 3
# The width of the layers.
_WIDTH = 128
# How many numbers a pixel passes to each neighbour.
_MESSAGE = 16
# The number of inputs for each pixel.
_INPUTS = 2 * len(_PATCH) + 3 * NEAR + 4 * INNER + 15
# The number of terms whose weighted sum corrects its fill.
_TAPS = NEAR + INNER + 2
# Single frames' log odds are cut to this size. A pixel that was not judged has the lowest.
_SUREST = 12
# Each term is cut to this many sigma, so that no hit leaks into a fill.
_TAP_SIGMA = 4
# On a source, it may exceed that by this share of the light.
_TAP_SHARE = 0.5


def layer_shapes() -> dict[str, tuple[int, int]]:
    """Return the numbers of inputs and of outputs of each layer."""
    shapes = {"joint.0": (_INPUTS, _WIDTH), "joint.out": (_WIDTH, 4 + _TAPS)}
    for number in range(PASSES):
        shapes[f"pass{number}.say"] = _WIDTH, _MESSAGE
        shapes[f"pass{number}.hear"] = _WIDTH + len(NEIGHBOURS) * _MESSAGE, _WIDTH
    return shapes


@dataclass(frozen=True)
class ComparedPixels(Batch):
    """The pixels of a tile that may be hit, as the network sees them."""

    # The flat index in the tile, and whether the pixel stands out enough to start an event.
    index: Array
    nominated: Array
    inputs: Array
    # How many rows further on each neighbour is, or 0 if it is not among these pixels.
    neighbours: Array
    # The predicted light and the pixel's noise, in units of the sky's.
    expected: Array
    noise: Array
    # Over `noise`: the single frame's fill less `expected`, and the terms that correct the fill.
    own_light: Array
    taps: Array
    # The single frame's log odds.
    own_odds: Array


class JointOutput(NamedTuple):
    """The network's outputs. The light is in units of `ComparedPixels.noise`, over the expected."""

    odds: Tensor
    light: Tensor
    log_error: Tensor
    log_noise: Tensor


def weigh(network: Network, seen: ComparedPixels) -> JointOutput:
    """Apply the layers, in numpy or in torch."""
    rows = (np.arange(len(seen))[:, None] + seen.neighbours).ravel()
    present = network.tensor(seen.neighbours.reshape(-1, 1) != 0)
    state = network.relu(network.layer("joint.0", network.tensor(seen.inputs)))
    for number in range(PASSES):
        heard = network.rows(network.layer(f"pass{number}.say", state), rows) * present
        inputs = network.join([state, heard.reshape(len(seen), -1)])
        state = state + network.relu(network.layer(f"pass{number}.hear", inputs))
    output = network.precise(network.layer("joint.out", state))
    odds, trust, log_error, log_noise = output[:, :4].T
    light = (1 + network.xp.tanh(trust)) / 2 * network.tensor(seen.own_light)
    light = light + (output[:, 4:] * network.tensor(seen.taps)).sum(1) / 8
    return JointOutput(4 * odds, light, log_error, log_noise / 4)


def _single_frame_images(single: PlaneResult, own: CleanedWindow, window: Window) -> Array:
    """Return images of the single frame's log odds, light, error, noise and nominations."""
    images = np.zeros((5, *own.raw.shape), np.float32)
    images[0], images[1] = -_SUREST, own.raw
    rows, (y, x) = within(single.judged.y, single.judged.x, window, MARGIN)
    one = single.judged[rows]
    images[:, y, x] = (
        one.odds.clip(-_SUREST, _SUREST),
        one.light,
        one.error,
        one.noise,
        one.nominated,
    )
    rows, (y, x) = within(single.hits.y, single.hits.x, window, MARGIN)
    images[1:3, y, x] = single.hits.fill[rows], single.hits.error[rows]
    return images


def _patch_indices(index: Array, raw: Array, predicted: Array) -> Array:
    """Return a column of flat indices for each pixel's patch, after its `standard_turn`."""
    steps = turned_steps(_PATCH, raw.shape[1])
    close = index + steps[:NEAR, :1]
    ours, theirs = (compress(np.nan_to_num(image.take(close)) / KNEE) for image in (raw, predicted))
    return index + steps[:, standard_turn(_PATCH[:NEAR], theirs + _RAW_SHARE * ours)]


def compare(
    single: PlaneResult, k: float, own: CleanedWindow, others: MeanPrediction, window: Window
) -> ComparedPixels:
    """
    Describe the pixels of a window that the single frame suspects, or that the others do not show.

    ``own`` and ``others`` have a `MARGIN`, and ``k`` is the threshold.
    """
    model = single.model
    poisson, sources = np.float32(model.exposure.residual.poisson), model.sources
    odds, own_light, own_error, own_noise, nominated = _single_frame_images(single, own, window)
    excess, light = own.raw - others.matched, np.fmax(others.matched, 0)
    variance = own.sky_variance + light * (poisson + FLAT_ERROR**2 * light)
    sigma = excess / np.sqrt(variance + others.denoised_variance)
    stands_out = sigma > k - FILTER_SLACK
    # On shared pixels the detector's pattern is predicted too, which leaves less noise.
    noise = np.sqrt(variance + np.minimum(others.denoised_variance, 0))
    raised = excess > (model.options.rim * k - RIM_SLACK) * noise
    chosen = (odds > DISMISSED) | raised & widen(stands_out | (odds > 0), 2)
    inside = np.zeros_like(chosen)
    inside[(slice(MARGIN - PASSES, PASSES - MARGIN),) * 2] = True
    index = np.flatnonzero(chosen & inside & np.isfinite(sigma))
    around = _patch_indices(index, own.raw, others.matched)

    def patch(image: Array, size: int = len(_PATCH)) -> Array:
        return np.nan_to_num(image.take(around[:size]), posinf=0)

    noise = noise.take(index)
    raw, theirs, new = patch(own.raw), patch(others.matched, NEAR), patch(excess)
    ours, as_read, sky = (
        patch(own_light, NEAR),
        patch(others.as_read, NEAR),
        own.sky_variance.take(index) ** 0.5,
    )
    height, unit = abs(raw[0]) + abs(theirs[0]) + KNEE * noise, KNEE * noise
    errors = others.variance, abs(others.denoised_variance), others.photon_variance, own_error**2
    facts = (
        2 * np.log(sources.psf.recorded / 3),
        sources.stars is None,
        sources.kind == "spectrum",
        np.log(poisson) / 2 + 1.5,
        np.log10((len(single.hits) + 1) / model.exposure.usable) + 2.5,
    )
    # The offsets and factors only bring each input to about unit size.
    inputs = np.vstack(
        [
            compress(raw / (KNEE * sky)) / 2,
            compress(new / unit) / 2,
            compress(theirs / (KNEE * sky)) / 2,
            compress((raw[:NEAR] - as_read) / unit) / 2,
            (new[:NEAR] / height).clip(-3, 3),
            (raw[:INNER] / height).clip(-3, 3),
            compress((raw[:INNER] - patch(others.lowest, INNER)) / unit) / 2,
            compress((raw[:INNER] - ours[:INNER]) / unit) / 2,
            patch(odds, INNER) / 6,
            *(np.log(0.1 + error.take(index) / noise**2) / 3 for error in errors),
            np.log(noise / sky),
            np.log(np.where(own_noise.take(index), own_noise.take(index), noise) / noise),
            compress((theirs[0] - others.light.take(index)) / noise),
            others.coverage.take(index) - 2,
            nominated.take(index),
            others.denoised_variance.take(index) < 0,
            np.broadcast_to(np.array(facts, np.float32)[:, None], (len(facts), len(index))),
        ]
    )
    taps = np.vstack([ours - theirs, theirs[:INNER], as_read[0] - theirs[0], noise])
    taps[NEAR + 1 : NEAR + INNER] -= theirs[0]
    most = _TAP_SIGMA * noise + _TAP_SHARE * abs(theirs).max(0)
    rows = np.searchsorted(index, around[1:INNER])
    steps = (rows - np.arange(len(index))) * (index.take(rows, mode="clip") == around[1:INNER])
    starts = (nominated.take(index) > 0) | stands_out.take(index)
    own_light, taps = (ours[0] - theirs[0]) / noise, taps.clip(-most, most) / noise
    return ComparedPixels(
        index, starts, inputs.T, steps.T, theirs[0], noise, own_light, taps.T, odds.take(index)
    )


@cache
def trained() -> Network:
    """Return the network with the weights that ship with the package."""
    return load(__package__, "comparison.npz")
