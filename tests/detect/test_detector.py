"""The noise model follows the detector, and its defects are left as they are."""

import numpy as np
import pytest
from astropy.nddata import CCDData
from helpers import SIGMA, SKY, blank, observe, star_grid
from scipy import ndimage

import crrhoads

both_ways = pytest.mark.parametrize("turn", [np.asarray, np.transpose])


def flagged(frame):
    return crrhoads.detect(frame, psffwhm=3).crmask


@both_ways
@pytest.mark.parametrize("width", [1, 8, 50])
def test_a_noisy_strip(turn, width):
    frame = blank((400, 400))
    frame[:, 150 : 150 + width] = SKY + 3.5 * (frame[:, 150 : 150 + width] - SKY)
    frame[200, [150, 300]] += [80 * SIGMA, 8 * SIGMA]
    mask = turn(flagged(turn(frame)))
    assert mask[200, [150, 300]].all()
    assert mask.sum() <= 8


@both_ways
@pytest.mark.parametrize("height", [3, 6, 100])
def test_a_warm_column_is_left_whole(turn, height):
    frame = blank((700, 200))
    frame[:, 90] += height * SIGMA
    assert turn(flagged(turn(frame)))[:, 90].sum() <= 2


@both_ways
@pytest.mark.parametrize("margin", ["unlit", "padded"])
def test_a_margin_flags_nothing(turn, margin):
    frame = observe(star_grid(3, np.geomspace(500, 30_000, 64), 0.3)[0], sky=3000)
    frame[:, :13] = blank((len(frame), 13), sky=0) * (margin == "unlit")
    assert crrhoads.detect(turn(frame)).crmask.sum() <= 2


@pytest.mark.parametrize("kind", ["few photons", "clipped"])
def test_a_sky_that_is_far_from_gaussian(kind):
    rng = np.random.default_rng(0)
    photons = rng.poisson(0.1, (400, 400)) * rng.normal(1, 0.02, (400, 400))
    frame = photons if kind == "few photons" else rng.normal(0, 2, (400, 400)).clip(0)
    frame[50::100, 50::100] += 60
    mask = flagged(frame)
    assert mask[50::100, 50::100].all()
    assert mask.sum() <= 16 + 5


@pytest.mark.parametrize("said", [{"IMAGETYP": "dark"}, {"OBSTYPE": "BIAS"}, {}])
def test_in_a_dark_even_a_blob_like_a_star_is_a_hit(said):
    hits = np.zeros((200, 200))
    hits[25::50, 25::50] = 20_000
    ccd = CCDData(blank(hits.shape) + ndimage.gaussian_filter(hits, 1), unit="adu", meta=said)
    cleaned = crrhoads.cosmicray_rhoads(ccd, kind=None if said else "dark")
    assert cleaned.meta["CRKIND"] == "dark"
    assert cleaned.data.max() < SKY + 5 * SIGMA
