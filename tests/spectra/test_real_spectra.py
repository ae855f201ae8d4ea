"""Real spectra, as bare arrays."""

import numpy as np
import pytest
from astropy.io import fits
from helpers import FRAMES, needs_frames
from scipy import ndimage

import crrhoads

pytestmark = [needs_frames, pytest.mark.filterwarnings("ignore::crrhoads.CosmicRayWarning")]


def read(name, *extension):
    return fits.getdata(FRAMES / name, *extension).astype(float)


def test_gmos_loses_its_two_tracks_and_matches_the_sky_fitted_by_its_pipeline():
    frame, sky, variance = (read("spec_gmos_mef.fits", name) for name in ("SCI", "SKYFIT", "VAR"))
    cleaned, mask = crrhoads.cosmicray_rhoads(frame)
    assert ndimage.label(mask, np.ones((3, 3)))[1] == 2
    # The pipeline's model leaves out the sky's continuum.
    sky += np.median(frame - sky)
    noise = np.sqrt(np.median(variance, axis=0))
    assert np.sum(frame - sky > 6 * noise) > 100
    assert np.sum(abs(cleaned - sky) > 6 * noise) <= 2


@pytest.mark.parametrize("name", ["isis_red", "kast_blue"])
def test_nothing_is_flagged_in_both_of_two_exposures(name):
    first, second = (crrhoads.detect(read(f"more/spec_{name}_{n}.fits.gz")) for n in (1, 2))
    assert first.kind == second.kind == "spectrum"
    assert first.crmask.sum() > 100
    # A few are hot pixels.
    assert (first.crmask & second.crmask).sum() < 0.03 * first.crmask.sum()


def test_the_orders_of_uves_are_flagged_no_more_than_the_gaps():
    frame = read("more/spec_uves_echelle.fits.gz")
    found, smooth = crrhoads.detect(frame), ndimage.median_filter(frame, (1, 9))
    order = smooth > np.percentile(smooth, 88)
    assert found.kind == "spectrum"
    assert 0.2 < found.crmask[order].mean() / found.crmask[~order].mean() < 1
