"""The fit of many stars at once."""

import numpy as np
import pytest

from crrhoads._measure.psf import _moffat, fit_stars

Y, X = np.mgrid[-8:9, -8:9]


def moffat(minor, major, beta, dy, dx):
    along, across = 0.8 * (Y - dy) + 0.6 * (X - dx), 0.6 * (Y - dy) - 0.8 * (X - dx)
    return (1 + 4 * (2 ** (1 / beta) - 1) * ((along / major) ** 2 + (across / minor) ** 2)) ** -beta


def test_the_derivatives_are_the_differences():
    start, at = np.array([[3, 50, 0.3, -0.2, 0.6, 0.1, 0.5, 0.3]]), (Y.ravel(), X.ravel())
    model, slopes = _moffat(start, *at)
    moved = _moffat(start + 1e-7 * np.eye(8), *at)[0]
    np.testing.assert_allclose(slopes[0], (moved - model) / 1e-7, atol=1e-4)


@pytest.mark.parametrize("beta", [2, 4, 50])
def test_a_star_is_measured_through_a_hit_and_a_hole(beta):
    star = 1000 * moffat(3, 4.5, beta, 0.4, -0.3) + np.random.default_rng(0).normal(20, 1, Y.shape)
    spoilt = star.copy()
    spoilt[9, 10], spoilt[7, 7] = 3000, np.nan
    fits = fit_stars(np.array([star, spoilt]), np.ones(1), 4)
    for name, true in {"minor": 3, "major": 4.5, "dy": 0.4, "dx": -0.3}.items():
        np.testing.assert_allclose(getattr(fits, name), true, atol=0.03)
    assert fits.misfit[0] < 0.002 < 0.1 < fits.misfit[1]
