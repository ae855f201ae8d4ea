"""Frames cleaned by the network, through the public functions."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from helpers import FRAMES, SIGMA, SKY, blank, needs_frames
from scipy import ndimage

import crrhoads

pytestmark = pytest.mark.filterwarnings("ignore::crrhoads.CosmicRayWarning")


@pytest.mark.parametrize(
    ("scene", "least"),
    [({}, 0.99), ({"fwhm": 1.5}, 0.95), ({"stars": 8000}, 0.955), ({"kind": "spectrum"}, 0.93)],
)
def test_hits_are_found_and_little_else(scene, least):
    made = crrhoads.simulate(seed=7, **scene)
    mask = crrhoads.detect(made.ccd).crmask
    assert mask[made.hits > 5 * made.noise].mean() > least
    # Three to eight are reached, where noise alone would give one or two.
    assert np.sum(mask & ~ndimage.maximum_filter(made.hits > 0, 3)) <= 11


def test_repair_fills_pixels_that_have_no_value():
    frame, chosen = blank((200, 300)), np.zeros((200, 300), bool)
    chosen[:, 127], chosen[70:73, 90:94] = True, True
    frame[chosen] = np.nan
    repaired = crrhoads.repair(CCDData(frame, unit="adu"), chosen).data
    np.testing.assert_array_equal(repaired[~chosen], frame[~chosen])
    np.testing.assert_allclose(repaired[chosen], SKY, atol=SIGMA)


def test_the_thresholds_have_their_effect():
    frame = crrhoads.simulate().ccd

    def flagged(**options):
        return crrhoads.detect(frame, **options).crmask.sum()

    assert flagged(sigclip=8) < flagged() < flagged(sigclip=3.5)
    assert flagged(sigfrac=1) < flagged() < flagged(sigfrac=0.2)
    assert flagged(niter=1) < flagged()


def test_doubtful_events_are_not_flagged_and_the_likelier_are_more_often_hits():
    made = crrhoads.simulate((700, 700), fwhm=1.2, stars=1500, hits=4000, sky=60)
    found = crrhoads.detect(made.ccd)
    y, x, chance = (np.array(found.doubtful[name]) for name in ("y", "x", "chance"))
    assert len(y) > 50
    assert not found.crmask[y, x].any()
    struck = made.hits[y, x] > 2 * made.noise[y, x]
    assert struck[chance > 0.5].mean() > struck[chance < 0.2].mean() + 0.3


@needs_frames
@pytest.mark.parametrize(("name", "most"), [("vlt_pinholes", 1e-4), ("echelle_arc", 1e-4)])
def test_real_spots_and_lines_are_left_alone(name, most):
    frame = fits.getdata(FRAMES / "wild" / f"{name}.fits.gz")
    # The sample of peaks, and so the summary of the frame, changes with the view.
    for view in frame, frame.T, frame[5:, 40:]:
        assert crrhoads.detect(view).crmask.mean() < most
