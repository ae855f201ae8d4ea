"""The gain, from how much noisier a frame is on its sources than on its sky."""

import numpy as np

from .canvas import Canvas
from .squares import Squares

_AROUND = Squares(2)
# A fourth difference along both axes passes noise, and almost nothing of a sampled star.
_DIFFERENCE = np.outer([1, -4, 6, -4, 1], [1, -4, 6, -4, 1]).ravel() / 70


def measure_photon(canvas: Canvas) -> float | None:
    """
    Return the variance that a unit of light adds to a canvas of unit noise, erring high.

    That is one over the sky noise in electrons. It does not depend on the frame's offset
    or scale. The result is None if there is too little smooth light to tell.
    """
    bright = canvas.above(8)
    patches = canvas.patches(bright[:: len(bright) // 20_000 + 1], 2)
    light = np.einsum("np,p->n", patches, _DIFFERENCE**2)
    # Hits are not smooth, and in very bright pixels flat-field errors outweigh the photons.
    smooth = (patches[:, _AROUND.steps <= 1].min(1) > 0.2 * patches.max(1)) & (light < 100)
    squares, light = np.square(np.einsum("np,p->n", patches[smooth], _DIFFERENCE)), light[smooth]
    if len(light) < 200:
        return None
    photon = np.median(squares) / 0.455 / np.median(light)
    for _ in range(3):
        variance = 1 + photon * light
        weight = (squares < 12 * variance) * light / variance**2
        photon = max(np.sum(weight * (squares - 1)) / np.sum(weight * light), 0)
    # Overlapping patches leave about a fifth of the samples independent.
    return float(photon + 1.5 * np.sqrt(10 / np.sum(weight * light)))
