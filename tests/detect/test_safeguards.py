"""Steps of the default method that few frames need, each on a frame that does."""

import numpy as np
import pytest
from astropy.nddata import CCDData
from helpers import SIGMA, SKY, blank, observe, star_grid

import crrhoads
from crrhoads._detect import extended
from training.simulator.exposure import simulate

pytestmark = pytest.mark.filterwarnings("ignore::crrhoads.CosmicRayWarning")


def test_the_pixels_beside_a_bleed_trail_are_spared_even_where_they_are_hit():
    light, y, x = star_grid(4, np.geomspace(9e4, 3e3, 8), border=40)
    frame, track = np.minimum(observe(light), 60_000), np.s_[y[0] + 20, x[0] + 2 : x[0] + 9]
    frame[y[0] - 30 : y[0] + 30, x[0]] = 60_000
    frame[track] += [3000, 2500, 4000, 2000, 3000, 3500, 2000]
    assert crrhoads.detect(frame, gain=1).crmask[track].all()
    assert crrhoads.detect(frame, gain=1, satlevel=60_000).crmask[track].tolist() == [0] + [1] * 6


def test_the_chances_of_doubtful_events_add_up_to_the_hits_among_them():
    expected = struck = 0
    for seed in range(60):
        made = simulate(10**12 + seed, ["masked"])
        doubtful = crrhoads.detect(made.data).doubtful
        expected += doubtful["chance"].sum()
        struck += np.sum((made.data - made.unhit > 2 * made.sigma)[doubtful["y"], doubtful["x"]])
    # About 260 hits are counted to 6%, and the calibration was fitted on other seeds.
    assert expected == pytest.approx(struck, rel=0.15)


def test_the_edges_of_tiles_hardly_show(monkeypatch):
    frame = crrhoads.simulate((256, 256), fwhm=2.5, stars=5000, hits=4000).ccd.data
    whole = crrhoads.detect(frame).crmask
    squares = [np.s_[32 * j : 32 * j + 32, 32 * i : 32 * i + 32] for j, i in np.ndindex(8, 8)]
    monkeypatch.setattr(extended, "tiles", lambda shape: squares)
    assert np.sum(crrhoads.detect(frame).crmask != whole) <= 2


def test_noisy_columns_are_given_their_own_noise():
    frame, noisy = blank((400, 300)), np.s_[:, 20::40]
    frame[noisy] = SKY + 4 * (frame[noisy] - SKY)
    found = crrhoads.detect(frame)
    # 48 samples give a column's noise to 17%, and there are seven columns.
    assert found.noise[noisy].mean() == pytest.approx(4 * SIGMA, rel=0.15)
    assert found.crmask.sum() <= 5


def test_the_noise_of_the_sky_is_never_lowered():
    # The network's own estimate is a third too low on this frame.
    frame = crrhoads.simulate((200, 200), fwhm=2.5, stars=60, hits=0, seed=1).ccd.data
    frame[:, 90] = 0
    assert crrhoads.detect(frame, gain=1).crmask.sum() <= 2


def test_padding_is_not_searched_and_does_not_spoil_a_given_background():
    sky = SKY + 300 * (np.arange(200) % 20 == 0) + np.zeros((200, 1))
    frame = observe(sky, sky=0)
    frame[:, :70] = 0
    found = crrhoads.detect(frame, inbkg=sky)
    np.testing.assert_allclose(found.background[:, 70:], sky[:, 70:], atol=SIGMA / 4)
    assert found._outcome.model.exposure.usable == 200 * 130


def test_doubts_in_a_colour_mosaic_are_listed_where_they_lie():
    made = crrhoads.simulate((400, 400), fwhm=2.4, stars=1500, hits=4000, sky=60)
    found = crrhoads.detect(CCDData(made.ccd.data, unit="adu", meta={"BAYERPAT": "RGGB"}))
    y, x = found.doubtful["y"], found.doubtful["x"]
    assert len(y) > 20
    assert np.all((made.ccd.data - 60)[y, x] > 3 * np.sqrt(60))
