"""One round of the network on some sites: gather their patches, describe them, and apply it."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, in_pieces
from .features import CLOSE, INNER, NEAR, WITH_AXES, Sites, describe
from .network import Network, RoundOutput, Tensor


class Question(NamedTuple):
    """What a round is asked: the light at some sites of an image, starting from an estimate."""

    number: int
    image: Array
    sites: Sites
    light: Array
    # What the round takes from the frame's summary. In training it has a row for each site.
    context: Tensor


class LastRound(NamedTuple):
    """What the round before has left for a later one."""

    # The image with its likely hits replaced.
    mended: Array
    # Each pixel's row in the next two arrays, whose first row stands for all unjudged pixels.
    site_of_pixel: Array
    chances: Array
    messages: Tensor
    # The network's state, and the row of it that belongs to each site of the question.
    state: Tensor
    rows: Array
    # Inputs that give each site's last log odds and the error of its light, as two rows.
    recalled: Array


def run_round(network: Network, asked: Question, last: LastRound | None = None) -> RoundOutput:
    """Return the network's answer. The first round has no ``last``."""

    def answer(some: slice) -> RoundOutput:
        image, sites, light = asked.image, asked.sites[some], asked.light[some]
        patch = sites.patch_indices(image.shape[1])
        patches, marks = image.take(patch), np.zeros((WITH_AXES, len(sites)), np.float32)
        if last is None:
            return network.answer(0, describe(sites, patches, marks, light), [], asked.context)
        as_read = np.nan_to_num(sites.scaled(patches[:NEAR]) - sites.scaled(light))
        # Distant pixels are shown as they were read, so that a doubt cannot run along a line.
        patches[CLOSE] = last.mended.take(patch[CLOSE])
        nearby = last.site_of_pixel.take(patch[:NEAR])
        marks[:NEAR] = last.chances.take(nearby)
        seen = describe(sites, patches, marks, light, as_read, last.recalled[:, some])
        heard = network.rows(last.messages, nearby[1:INNER].T.ravel()).reshape(len(sites), -1)
        carried = [network.rows(last.state, last.rows[some]), heard]
        return network.answer(asked.number, seen, carried, asked.context)

    return RoundOutput.join(network, in_pieces(answer, len(asked.sites), network.chunk))
