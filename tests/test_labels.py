"""The automatic labels of the benchmark on real frames, shown frames whose truth is known."""

import numpy as np
from helpers import SKY, observe, star_grid
from scipy import ndimage

from benchmarks import real


def test_hits_and_sources_are_labelled_and_hot_pixels_are_neither():
    light, y, x = star_grid(3, np.geomspace(2000, 20_000, 16), border=30)
    shifts = np.array([(0, 0), (3, -2), (-4, 5)])
    unhit = np.array([observe(light, seed=seed) for seed in range(3)])
    for frame, (dy, dx) in zip(unhit, shifts, strict=True):
        frame[12 - dy, 20 - dx :: 30] += 4000
    cube = unhit.copy()
    cube[0, -12, 15::25] += 3000
    labels = next(real.label(cube, 1, shifts, "image"))
    np.testing.assert_array_equal(labels.hits > 0, cube[0] != unhit[0])
    assert labels.score(cube[0]) == {"hits": 9, "left": 9, "sources": 16, "harmed": 0}

    shaved, cores = unhit[0].copy(), np.zeros(light.shape, bool)
    cores[y[:3], x[:3]] = True
    shaved[ndimage.binary_dilation(cores)] = SKY
    assert labels.score(shaved) == {"hits": 9, "left": 0, "sources": 16, "harmed": 3}
