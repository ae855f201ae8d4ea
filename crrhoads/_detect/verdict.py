"""
One verdict for each event, from its own evidence and from the company of the frame's other peaks.

Real sources repeat and hits do not. So a small network sets each event beside the peaks that look
like it, and asks how many there are and what the pixel network made of them.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from .._arrays import Array, Batch, in_pieces
from .company import (
    EVENT_INPUTS,
    FRAME_INPUTS,
    PEAK_INPUTS,
    Outlines,
    describe_events,
    gather_company,
    own_numbers,
)
from .events import Events
from .learned.network import Network, Tensor, load
from .model import FrameModel

# The width of the layers that see a peak.
_PEAK_WIDTH = 96
# The width of those that see an event in its company.
_WIDTH = 128
# Peaks are compared in this many learned ways, which are the heads of an attention layer.
_WAYS = 6
# For each way, a peak is a point with this many coordinates. Similar peaks lie close together.
_PLACE = 8
# For each way, an event is told the weighted mean of this many numbers from the similar peaks.
_REPORT = 11
# This is added to the total weight, so that an event with no similar peaks is told about zero.
_NOBODY = 0.02
# The verdict is the mean of this many networks, which reduces their independent errors.
JUDGES = 2
# Events are judged this many at a time, which keeps the work in the cache.
_CHUNK = 512


def layer_shapes() -> dict[str, tuple[int, int]]:
    """Return the numbers of inputs and of outputs of each layer."""
    heard = _WAYS * (_REPORT + 1)
    return {
        "peak.0": (PEAK_INPUTS, _PEAK_WIDTH),
        "peak.1": (_PEAK_WIDTH, _PEAK_WIDTH),
        "peak.place": (_PEAK_WIDTH, _WAYS * _PLACE),
        "peak.report": (_PEAK_WIDTH, heard),
        "event.0": (_PEAK_WIDTH + EVENT_INPUTS + heard + FRAME_INPUTS, _WIDTH),
        "event.1": (_WIDTH, _WIDTH),
        "event.2": (_WIDTH, _WIDTH),
        "event.out": (_WIDTH, 3),
    }


def _encode(network: Network, peaks: Array) -> tuple[Tensor, Tensor]:
    """Return the state of each peak as a row, and its places as (frame, way, peak, dimension)."""
    state = network.relu(network.layer("peak.0", network.tensor(peaks.reshape(-1, PEAK_INPUTS))))
    state = state + network.relu(network.layer("peak.1", state))
    places = network.precise(network.layer("peak.place", state))
    return state, places.reshape(*peaks.shape[:2], _WAYS, _PLACE).swapaxes(1, 2)


def weigh(
    network: Network, peaks: Array, numbers: Array, company: Array, others: Array, facts: Array
) -> Tensor:
    """
    Return the three log odds of `Verdicts` for each event, in numpy or in torch.

    Each argument's first axis is the frame. ``peaks`` and ``numbers`` have a row for each event,
    and ``company`` one for each of the frame's sample of peaks. ``others`` has the axes (frame,
    event, peak), and is 1 where a peak exists and is no part of that event.
    """
    xp, (frames, count) = network.xp, peaks.shape[:2]
    (state, ours), (their_state, theirs) = _encode(network, peaks), _encode(network, company)
    reports = network.precise(network.layer("peak.report", their_state))
    reports = reports.reshape(*company.shape[:2], _WAYS, _REPORT + 1).swapaxes(1, 2)
    # A peak counts by a Gaussian of its distance from the event, times a weight of its own.
    closeness = ours @ theirs.swapaxes(2, 3) - (ours * ours).sum(3)[..., None] / 2
    closeness = closeness + (reports[..., 0] - (theirs * theirs).sum(3) / 2)[:, :, None]
    weight = xp.exp(closeness.clip(-30, 10)) * network.tensor(others)[:, None]
    total = weight.sum(3)[..., None] + _NOBODY
    heard = xp.concatenate([weight @ reports[..., 1:] / total, xp.log(total) / 3], 3)
    known = np.concatenate([numbers, np.repeat(facts[:, None], count, 1)], 2)
    parts = heard.swapaxes(1, 2), network.tensor(known)
    inputs = network.join([state, *(part.reshape(frames * count, -1) for part in parts)])
    state = network.relu(network.layer("event.0", inputs))
    for name in "event.1", "event.2":
        state = state + network.relu(network.layer(name, state))
    # The pixel network's mean log odds come first among the numbers, and are the starting point.
    start = network.tensor(numbers[..., :1] * np.array([6, 6, -6], np.float32))
    return start + 3 * network.precise(network.layer("event.out", state)).reshape(frames, count, 3)


@cache
def trained() -> Network:
    """Return the weights that ship with the package. The first axis of each is the judge."""
    return load(f"{__package__}.learned", "verdict.npz")


def judges() -> list[Network]:
    """Return the networks whose mean is the verdict."""
    weights = trained().weights
    return [Network({name: weights[name][n] for name in weights}) for n in range(JUDGES)]


@dataclass(frozen=True)
class Verdicts(Batch):
    """What is concluded of each event."""

    # The log of what removing it is expected to gain, over what that is expected to cost in light.
    worth: Array
    # The chance that it is a hit, and the chance that removing it takes over 10 sigma of light.
    chance: Array
    risk: Array


def judge_events(model: FrameModel, events: Events) -> Verdicts:
    """Return the verdict on each of a frame's events. In a dark, all are hits."""
    if not len(events) or model.sources.kind == "dark":
        return Verdicts(*np.outer([np.inf, 1, 0], np.ones(len(events))))
    residual, networks = model.exposure.residual, judges()
    outlines, company = Outlines.of(events), gather_company(model, events)
    numbers, labels = own_numbers(events, outlines, residual.shape), np.arange(len(events))

    def judge(some: slice) -> Array:
        others = (labels[some, None] != company.labels).astype(np.float32)
        seen = describe_events(residual, events, outlines, numbers, some)
        inputs = *seen, company.peaks, others, company.facts
        odds = [weigh(one, *(part[None] for part in inputs))[0] for one in networks]
        return np.mean(odds, 0)

    worth, hit, harm = np.vstack(in_pieces(judge, len(events), _CHUNK, model.options.workers)).T
    # However many look alike, they are not light if they are sharper than the PSF that was given.
    stated = events.mean(events.pixels.too_sharp)
    return Verdicts(worth + stated, special.expit(hit + stated), special.expit(harm - stated))
