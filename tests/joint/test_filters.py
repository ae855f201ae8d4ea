"""Each fast filter against SciPy's, away from the margin."""

import numpy as np
import pytest
from scipy import ndimage

from crrhoads._joint.filters import blur, resample, widen

IMAGE = np.random.default_rng(0).normal(size=(40, 50)).astype(np.float32)
INNER = np.s_[8:-8, 8:-8]


@pytest.mark.parametrize(("step", "line"), [(1, [1, 2, 1]), (2, [1, 0, 2, 0, 1])])
def test_blur(step, line):
    expected = ndimage.convolve(IMAGE, np.outer(line, line) / 16)
    np.testing.assert_allclose(blur(IMAGE, step)[INNER], expected[INNER], atol=1e-6)


@pytest.mark.parametrize("radius", range(8))
def test_widen(radius):
    expected = ndimage.maximum_filter(IMAGE, 2 * radius + 1)
    np.testing.assert_array_equal(widen(IMAGE, radius)[INNER], expected[INNER])


def test_resampling_keeps_a_quadratic_and_marks_the_outside():
    def bowl(y, x):
        return (y - 12) ** 2 + 0.5 * (x - 30) ** 2 + x * y / 4

    y, x = np.random.default_rng(1).uniform(2, 36, (2, 200))
    y[0] = -3
    light, variance, charge = resample(bowl(*np.indices(IMAGE.shape, "f4")), IMAGE, -IMAGE, y, x)
    np.testing.assert_allclose(light[1:], bowl(y, x)[1:], rtol=1e-5)
    linear = ndimage.map_coordinates(IMAGE, (y, x), order=1)
    np.testing.assert_allclose([variance[1:], -charge[1:]], [linear[1:]] * 2, atol=1e-4)
    assert variance[0] == np.inf
