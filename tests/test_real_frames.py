"""Exposures from real telescopes. They are other people's work, and not in the repository."""

import numpy as np
import pytest
from astropy.io import fits
from helpers import FRAMES, allow_sharp, needs_frames
from scipy import ndimage

import crrhoads
from benchmarks import real

pytestmark = [
    needs_frames,
    # The M51 and GMOS frames were resampled before they were published.
    pytest.mark.filterwarnings("ignore:Neighbouring pixels share"),
]


def read(name):
    return fits.getdata(FRAMES / f"{name}.fits")


@pytest.mark.parametrize(
    ("name", "gaussian_fwhm", "flagged"),
    [
        ("img_euler_saturated", 3.3, 5.5e-4),
        ("img_kpno_m51_mef", 2.55, 6.5e-4),
        ("img_nickel_m13_60s", 6.2, 9.4e-5),
        ("img_nickel_ugc9837_600s", 6.2, 7.5e-4),
        ("img_saao_150s", 7.5, 2.9e-4),
    ],
)
def test_seeing_and_the_share_flagged(name, gaussian_fwhm, flagged):
    found = crrhoads.detect(read(name))
    # The figures given with the frames are estimates. A Gaussian fitted to a star with
    # wings comes out about 10% wider than its true half-maximum width.
    assert 0.82 * gaussian_fwhm < found.fwhm < gaussian_fwhm
    assert found.crmask.mean() == pytest.approx(flagged, rel=0.15)


@pytest.mark.parametrize("name", ["img_euler_saturated", "img_kpno_m51_mef", "img_nickel_m13_60s"])
def test_the_brightest_light_is_left_alone(name):
    frame = read(name).astype(float)
    change = frame - crrhoads.cosmicray_rhoads(frame)[0]
    smooth = ndimage.median_filter(frame, 3)
    brightest = smooth > np.percentile(smooth, 99.8)
    assert abs(change[brightest]).sum() < 1e-3 * frame[brightest].sum()


@pytest.mark.parametrize(
    ("name", "overscan"),
    [
        ("img_saao_150s", np.s_[:, :16]),
        ("img_saao_150s", np.s_[508:]),
        ("img_nickel_m13_60s", np.s_[:, 1024:]),
    ],
)
def test_overscan_and_its_edge_are_left_alone(name, overscan):
    assert crrhoads.detect(read(name)).crmask[overscan].sum() <= 10


def test_sky_lines_are_left_alone_and_the_two_tracks_found():
    with fits.open(FRAMES / "spec_gmos_mef.fits") as hdus:
        frame, sky, variance = (np.array(hdus[name].data) for name in ("SCI", "SKYFIT", "VAR"))
    tracks = frame - sky > 10 * np.sqrt(variance)
    near = ndimage.binary_dilation(tracks, iterations=3)
    for maps in ({}, {"inbkg": sky, "invar": variance}):
        mask = crrhoads.detect(frame, **maps).crmask
        assert mask[tracks].mean() > 0.95
        assert mask[~near].mean() < 0.001


@allow_sharp
def test_hubble_is_cleaned_and_its_star_is_kept():
    frame = read("hst_wfpc2_2400s")
    found = crrhoads.detect(frame)
    assert len(found.events) > 2000
    assert frame[484, 248] == pytest.approx(3564, abs=1)
    assert not found.crmask[483:486, 247:250].any()


@allow_sharp
def test_one_hubble_camera_gives_one_psf():
    paths = sorted((FRAMES / "more").glob("hst_uvis_*"))
    found = [crrhoads.detect(fits.getdata(path, "SCI")) for path in paths]
    # In two of the six, no peak is surely a star.
    widths = [one.fwhm for one in found if one.fwhm_source == "measured"]
    assert len(widths) >= 4
    assert 1.35 < min(widths) < max(widths) < 1.8


def test_thick_ccd_tracks_are_removed_whole():
    frame = read("tracks_hsc_cutout")
    cleaned = crrhoads.cosmicray_rhoads(frame, psffwhm=4)[0]
    assert cleaned.max() < np.median(cleaned) + 6 * cleaned.std()
    # The cutout has no stars, and needs no word on the seeing either.
    # Without it, one lone pixel of the 313 might be a star, and is listed instead.
    found = crrhoads.detect(frame)
    left = ~found.crmask & (frame > np.median(frame) + 7 * cleaned.std())
    assert left.sum() == left[found.doubtful["y"], found.doubtful["x"]].sum() <= 1


def test_the_whole_directory(tmp_path):
    table = crrhoads.clean_files(FRAMES, tmp_path)
    assert list(table["file"][table["status"] == "failed"]) == ["tracks_lsst_itl_table.fits.gz"]
    assert len(list(tmp_path.glob("*.fits"))) == 8


# The most hits that are left with a header and without one; 0 and 0, 0 and 11, 0 and 0 are reached.
@pytest.mark.parametrize(
    ("name", "most"), [("isis_red", (1, 1)), ("nirspec_unlit", (1, 14)), ("uvis_a", (2, 2))]
)
def test_real_hits_go_and_real_sources_stay(name, most):
    totals = real.count(FRAMES / "repeats" / f"{name}.fits.gz", (real.with_header, real.bare))
    for total, limit in zip(totals, most, strict=True):
        assert total["hits"] > 80
        assert total["left"] <= limit
        assert total["harmed"] == 0


@pytest.mark.parametrize(("name", "most"), [("isis_red", 0), ("kast_red_old", 1), ("uvis_a", 1)])
def test_real_exposures_are_cleaned_better_together(name, most):
    (total,) = real.count(FRAMES / "repeats" / f"{name}.fits.gz", (real.jointly,))
    assert total["left"] <= most
    assert total["harmed"] == 0


@allow_sharp
def test_a_raw_frame_with_a_quarter_of_its_pixels_hit_is_not_called_resampled():
    frame = fits.getdata(FRAMES / "repeats" / "stis_c.fits.gz")[1]
    with pytest.warns(crrhoads.LightLossWarning, match="implausible") as said:
        assert crrhoads.detect(frame).crmask.mean() > 0.25
    assert not [one for one in said if "resampled" in str(one.message)]
