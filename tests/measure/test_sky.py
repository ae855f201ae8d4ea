import numpy as np
import pytest
from astropy.nddata import CCDData
from helpers import SIGMA, SKY, blank, observe

import crrhoads


def test_a_gradient_is_followed_to_the_border():
    slope = np.linspace(0, 2000, 512) + np.linspace(0, 500, 384)[:, None]
    found = crrhoads.detect(observe(slope))
    noise = np.sqrt(slope + SIGMA**2)
    # A box has 256 samples, so its level is good to 0.06 sigma, and half that at a corner.
    assert abs((found.background - slope - SKY) / noise).max() < 0.3
    np.testing.assert_allclose(found.noise[32:-32, 32:-32], noise[32:-32, 32:-32], rtol=0.05)


@pytest.mark.parametrize("method", ["paper", "extended"])
def test_uniform_noise_is_measured_as_uniform(method):
    noise = crrhoads.detect(blank((512, 512)), method=method).noise
    np.testing.assert_allclose(noise, SIGMA, rtol=0.015)


@pytest.mark.parametrize("method", ["paper", "extended"])
def test_noise_that_differs_between_amplifiers_is_local(method):
    frame = np.random.default_rng(0).normal(size=(512, 512)) * np.repeat([10, 20], 256)
    noise = crrhoads.detect(frame, method=method).noise
    assert np.median(noise[:, :200]) == pytest.approx(10, rel=0.05)
    assert np.median(noise[:, -200:]) == pytest.approx(20, rel=0.05)


def test_hits_and_stars_do_not_inflate_the_noise():
    exposure = crrhoads.simulate(hits=5000, stars=1000)
    assert np.median(crrhoads.detect(exposure.ccd).noise) == pytest.approx(np.sqrt(325), rel=0.03)


def gain_used(data, unit="adu", **header):
    meta = crrhoads.cosmicray_rhoads(CCDData(data, unit=unit, meta=header)).meta
    return meta["CRGAIN"], meta["CRGAINOK"]


@pytest.mark.parametrize("header", [{"GAIN": 2}, {"EGAIN": "2.0"}, {"ccdgain": "2.0 e-/ADU"}])
def test_gain_from_the_header(exposure, header):
    assert gain_used(exposure.ccd.data / 2, **header) == (2, True)


def test_gain_from_the_unit_comes_before_the_header(exposure):
    assert gain_used(exposure.ccd.data, "electron", GAIN=2) == (1, True)
    assert gain_used(exposure.ccd.data / 300, "electron/s", GAIN=2, EXPTIME=300) == (300, True)


@pytest.mark.parametrize("stated", [139, 0.01, -1, "high", None])
def test_an_implausible_header_gain_gives_way_to_a_cautious_estimate(exposure, stated):
    gain, known = gain_used(exposure.ccd.data / 2, GAIN=stated)
    assert not known
    assert 1 < gain < 2.1
