"""The noise model follows the detector, and its defects are left as they are."""

import numpy as np
import pytest
from astropy.nddata import CCDData
from helpers import SIGMA, SKY, allow_sharp, blank, observe, star_grid
from scipy import ndimage

import crrhoads
from crrhoads._simulate import scenery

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
    assert turn(flagged(turn(frame)))[:, 90].sum() <= 4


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
    # A header is not believed against blobs as wide as well-sampled stars, but the user is.
    hits = ndimage.gaussian_filter(hits, 0.6 if said else 1)
    ccd = CCDData(blank(hits.shape) + hits, unit="adu", meta=said)
    cleaned = crrhoads.cosmicray_rhoads(ccd, kind=None if said else "dark")
    assert cleaned.meta["CRKIND"] == "dark"
    assert cleaned.data.max() < SKY + 5 * SIGMA


@allow_sharp
def test_a_masked_pixel_beside_its_peak_does_not_hide_the_only_star():
    light, y, x = star_grid(2, [8000], wings=0.3, columns=1, border=60)
    frame = np.ma.array(observe(np.pad(light, ((0, 0), (0, 80)))), mask=False)
    frame.mask[y[0] - 1, x[0]] = True
    found = crrhoads.detect(frame, gain=1)
    assert (found.fwhm_source, found.fwhm) == ("measured", pytest.approx(2, rel=0.15))
    assert not found.crmask.any()


def test_saturation_is_recognised_though_a_pipeline_has_masked_it():
    light = star_grid(2.6, [*np.geomspace(3e5, 2e7, 8), *[3000] * 16], 0.3, border=100)[0]
    frame = observe(light)
    scenery.overflow(frame, 60_000)
    frame = np.minimum(frame, 60_000)
    # Charge spills unevenly into the pixels beside a bleed.
    full = frame > 59_999
    spill = ndimage.binary_dilation(full) & ~full
    frame[spill] += 20_000 * np.random.default_rng(0).random(spill.sum()) ** 4
    assert not crrhoads.detect(np.ma.array(frame, mask=full)).crmask[spill].any()


def test_stars_that_an_unlit_margin_cuts_are_kept():
    frame = crrhoads.simulate((300, 300), fwhm=2.4, stars=60_000, hits=0, sky=2000).ccd.data
    frame[:25] = blank((25, 300), sky=0)
    assert crrhoads.detect(frame).crmask[20:30].sum() <= 5
