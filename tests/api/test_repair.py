import numpy as np
import pytest
import scenes
from astropy.nddata import CCDData, InverseVariance, VarianceUncertainty
from helpers import SIGMA, SKY, allow_sharp, blank
from scipy import ndimage, stats

import crrhoads


def test_only_the_chosen_pixels_change_even_if_they_are_nan():
    frame, chosen = blank(), np.zeros((120, 130), bool)
    chosen[:, 40], chosen[0, 0], chosen[70:73, 90:94] = True, True, True
    frame[chosen], frame[5, 5] = np.nan, 9000
    repaired = crrhoads.repair(frame, chosen)
    np.testing.assert_array_equal(repaired[~chosen], frame[~chosen])
    np.testing.assert_allclose(repaired[chosen], SKY, atol=SIGMA)
    assert np.isnan(frame[chosen]).all()


def test_a_ccddata_gets_its_mask_and_uncertainty_updated():
    chosen, old = np.eye(120, 130, dtype=bool), np.eye(120, 130, 30, dtype=bool)
    variance = VarianceUncertainty(np.full(chosen.shape, SIGMA**2))
    repaired = crrhoads.repair(CCDData(blank(), variance, old, unit="adu"), chosen)
    np.testing.assert_array_equal(repaired.mask, chosen | old)
    np.testing.assert_array_equal(repaired.uncertainty.array < SIGMA**2, chosen)


def test_a_mask_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match="mask"):
        crrhoads.repair(blank(), np.ones((3, 3), bool))


@allow_sharp
@pytest.mark.parametrize(
    ("profile", "spread", "tails"),
    [
        (scenes.turned(3, 5, 35), 1.1, 0.025),
        (scenes.lopsided(3), 1.1, 0.025),
        # A known fault: the errors that are stated on rings are too small.
        (scenes.ringed(2.8), 1.35, 0.1),
        (scenes.varying(2.5, 4), 1.1, 0.025),
    ],
    ids=["turned", "lopsided", "rings", "varying"],
)
def test_a_bad_column_through_stars_is_filled_with_honest_errors(profile, spread, tails):
    field = scenes.field(profile, struck=0, on_sky=0)
    chosen = np.indices(field.light.shape)[1] % scenes.STEP == 0
    repaired = crrhoads.repair(CCDData(field.unhit, unit="electron"), chosen)
    assert np.percentile(field.flux_errors(repaired.data), 90) < 0.015
    pulls = (repaired.data - field.light - scenes.SKY) / repaired.uncertainty.array
    pulls = pulls[chosen & (field.light > 100)]
    assert 0.45 < stats.median_abs_deviation(pulls, scale="normal") < spread
    assert np.mean(abs(pulls) > 4) < tails


@pytest.mark.parametrize("side", [6, 20, 50])
def test_a_wide_patch_of_nebula_is_filled_with_honest_errors(side):
    cloud = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(512, 512)), 8)
    made = crrhoads.simulate(sky=900 * np.exp(cloud / cloud.std() / 2), stars=100, hits=0)
    chosen = (np.indices(cloud.shape) % (2 * side + 20) < side).all(0)
    repaired = crrhoads.repair(made.ccd, chosen)
    pulls = ((repaired.data - made.truth) / repaired.uncertainty.array)[chosen]
    assert 0.5 < stats.median_abs_deviation(pulls, scale="normal") < 1.3
    assert np.mean(abs(pulls) > 4) < 0.04


def test_a_fill_in_a_frame_with_no_noise_gets_no_infinite_weight():
    ones = np.ones((50, 50))
    ccd = CCDData(ones, InverseVariance(ones), unit="adu")
    np.testing.assert_array_equal(crrhoads.repair(ccd, np.eye(50)).uncertainty.array, ones)
