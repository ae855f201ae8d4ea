"""The simulator's truth is true."""

import numpy as np
import pytest
from scipy import ndimage

from training.simulator import hits, optics
from training.simulator.chance import Dice
from training.simulator.exposure import simulate
from training.simulator.stacks import simulate_stack


def test_the_stated_noise_is_the_noise_and_hits_only_add_charge():
    spreads = []
    for seed in range(25):
        made = simulate(seed, without=("EMCCD", "few photons", "few bits", "zero padding"))
        spreads.append(np.std((made.unhit - made.light) / made.sigma))
        assert np.min(made.data - made.unhit) > -1e-6
    # Saturated pixels and transfer trails have less noise than is stated.
    assert np.median(spreads) == pytest.approx(1, abs=0.02)
    assert max(spreads) < 1.05


def test_a_seed_repeats_and_ingredients_can_be_chosen():
    np.testing.assert_array_equal(simulate(3).data, simulate(3).data)
    assert {"fibres", "blobs"} <= set(simulate(3, ["no hits"], ["fibres", "blobs"]).ingredients)
    assert not any("stars" in simulate(seed, ["stars"]).ingredients for seed in range(15))


@pytest.mark.parametrize("fwhm", [2, 3.5, 7])
def test_the_width_of_a_psf_is_measured(fwhm):
    y, x = np.indices((2 * optics.REACH * optics.FINE + 1,) * 2) / optics.FINE - optics.REACH
    psf = optics.normalised(0.5 ** (4 * (y**2 + (x / 2) ** 2) / fwhm**2))
    # A pixel adds 0.68 pixels to a FWHM, in quadrature.
    assert optics.measure(psf)[0] == pytest.approx(np.hypot(fwhm, 0.68), rel=0.04)


def test_a_thicker_sensor_gives_longer_tracks():
    places = np.indices((10, 10)).reshape(2, -1).T * 60.0
    thin, thick = (
        np.sum(hits.tracks(Dice(0), hits.Sensor(depth, 1000, 0.3), places, (600, 600)) > 100)
        for depth in (1, 12)
    )
    assert thick > 3 * thin > 600


def test_a_stack_has_the_noise_and_the_dithers_that_it_states():
    steady = "turned", "defects", "saturated", "moving sources", "transients", "variable sources"
    likeness = []
    for seed in range(8):
        one, other = simulate_stack(seed, [2], (*steady, "flat errors", "warm pixels")).shots
        assert np.std((one.unhit - one.light) / one.sigma) == pytest.approx(1, abs=0.03)
        if np.hypot(*(step := one.dither - other.dither)) > 3 and np.ptp(one.light) > 1:
            moved = (ndimage.shift(other.light, sign * step, mode="nearest") for sign in (1, -1))
            likeness.append([np.corrcoef(one.light.ravel(), m.ravel())[0, 1] for m in moved])
    right, reversed_ = np.median(likeness, 0)
    assert right > 0.9 > 0.5 > reversed_
