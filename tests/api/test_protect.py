"""Pixels that must not be touched."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData
from helpers import blank, observe, star_grid

import crrhoads

LIGHT, Y, X = star_grid(3.5, np.geomspace(300, 20_000, 32))
CHARGE = 4000
LEFT = np.indices(LIGHT.shape)[1] < LIGHT.shape[1] // 2


def struck(seed=0):
    """Return a frame with a hit near each star, in every colour of a mosaic, and the hits."""
    hits = np.zeros(LIGHT.shape, bool)
    hits[Y - 9 - 2 * seed, X - 9] = True
    return observe(LIGHT, seed=seed) + CHARGE * hits, hits


def assert_spared(frame, hits, protect, cleaned, crmask):
    assert crmask[hits & ~protect].all()
    assert not crmask[protect].any()
    np.testing.assert_array_equal(cleaned[protect], frame[protect].astype(cleaned.dtype))


@pytest.mark.parametrize(
    ("method", "header"), [("extended", {}), ("paper", {}), ("extended", {"BAYERPAT": "RGGB"})]
)
def test_a_protected_hit_stays_and_is_listed(method, header):
    frame, hits = struck()
    ccd = CCDData(frame, unit="electron", meta=header)
    cleaned = crrhoads.cosmicray_rhoads(ccd, protect=LEFT, method=method)
    assert_spared(frame, hits, LEFT, cleaned.data, cleaned.mask)
    doubtful = crrhoads.detect(ccd, protect=LEFT, method=method).doubtful
    listed = {(row["y"], row["x"]): row for row in doubtful}
    for place in zip(*np.nonzero(hits & LEFT), strict=True):
        assert listed[place]["chance"] == 1
        assert listed[place]["charge"] == pytest.approx(CHARGE, rel=0.05)


def test_protected_stars_still_count_as_light():
    frame, stars = struck()[0], LIGHT > 5
    plain, protected = crrhoads.detect(frame), crrhoads.detect(frame, protect=stars.astype(int))
    assert (protected.fwhm, protected.fwhm_source) == (plain.fwhm, "measured")
    np.testing.assert_array_equal(protected.crmask, plain.crmask & ~stars)


def test_protected_hits_are_not_blamed_on_the_psf():
    frame = blank()
    frame[5::12, 5::12] += CHARGE
    found = crrhoads.detect(frame, protect=np.ones(frame.shape, bool))  # A warning would fail.
    assert not found.crmask.any()
    assert found.doubtful["chance"].sum() >= frame[5::12, 5::12].size


@pytest.mark.parametrize("protect", [LEFT, [LEFT, ~LEFT], [None, LEFT]])
def test_joint_cleaning_takes_one_for_all_or_one_for_each(protect):
    pair = [struck(seed) for seed in (0, 1)]
    results = crrhoads.cosmicray_joint([frame for frame, _ in pair], protect=protect)
    each = protect if isinstance(protect, list) else [protect] * 2
    for exposure, own, result in zip(pair, each, results, strict=True):
        assert_spared(*exposure, LEFT & False if own is None else own, *result)


def test_the_other_functions_take_it():
    frame, hits = struck()
    assert_spared(frame, hits, LEFT, *crrhoads.detect_cosmics(frame, protect=LEFT)[::-1])
    repaired = crrhoads.repair(CCDData(frame, unit="electron"), hits, protect=LEFT)
    assert_spared(frame, hits, LEFT, repaired.data, repaired.mask)
    share = crrhoads.completeness(frame, [CHARGE], count=100, protect=LEFT).table["share"][0]
    assert share == pytest.approx(0.5, abs=0.1)  # Half of the frame, to two sigma.


@pytest.mark.parametrize(
    ("protect", "error", "message"),
    [
        (LEFT.T, ValueError, "protect must have the frame's shape"),
        ("target.reg", ValueError, "target.reg, do not exist"),
        ((40, 50), TypeError, "protect must be a boolean image, .* not int"),
        (SkyCoord(10, 20, unit="deg"), ValueError, "no celestial WCS"),
    ],
)
def test_a_bad_one_is_refused(protect, error, message):
    with pytest.raises(error, match=message):
        crrhoads.detect(LIGHT, protect=protect)


def test_a_hot_pixel_is_not_repaired_in_the_one_exposure_that_protects_it():
    frames = [struck(seed)[0] for seed in range(3)]
    for frame in frames:
        frame[30, 30] += CHARGE
    results = crrhoads.cosmicray_joint(frames, protect=[None, None, LEFT])
    assert [crmask[30, 30] for _, crmask in results] == [True, True, False]
