"""Known defects and a grown mask, in every function that detects."""

import numpy as np
import pytest
from astropy.nddata import CCDData
from helpers import SIGMA, SKY, blank, observe, star_grid
from scipy import ndimage

import crrhoads

LIGHT, Y, X = star_grid(3.5, np.geomspace(300, 20_000, 32))
HITS, DEFECTS = np.zeros((2, *LIGHT.shape), bool)
HITS[Y - 9, X - 9] = DEFECTS[Y[::3] + 1, X[::3] + 1] = DEFECTS[:, 33] = True


def spoilt(seed=0, value=9000):
    hits = np.roll(HITS, 4 * seed, 1)
    return np.where(DEFECTS, value, observe(LIGHT, seed=seed) + 4000 * hits)


def by_detect(frame, **options):
    return crrhoads.cosmicray_rhoads(frame, **options)[0], crrhoads.detect(frame, **options).crmask


CALLS = {
    "rhoads": crrhoads.cosmicray_rhoads,
    "detect": by_detect,
    "astroscrappy": lambda frame, **options: crrhoads.detect_cosmics(frame, **options)[::-1],
    "joint": lambda frame, **options: crrhoads.cosmicray_joint([frame, spoilt(1)], **options)[0],
}


@pytest.mark.parametrize("call", CALLS)
def test_defects_are_filled_and_are_not_hits(call):
    cleaned, mask = CALLS[call](spoilt(), defects=DEFECTS.astype("u1"))
    assert mask[HITS].all()
    assert not mask[DEFECTS].any()
    errors = abs(cleaned - SKY - LIGHT) / (SIGMA + 0.05 * LIGHT)
    assert errors[DEFECTS].max() < 3


def test_what_a_defect_holds_plays_no_part():
    results = [
        crrhoads.cosmicray_rhoads(spoilt(value=v), defects=DEFECTS) for v in (0, 6e4, np.nan)
    ]
    for cleaned, mask in results[1:]:
        np.testing.assert_array_equal(cleaned, results[0][0])
        np.testing.assert_array_equal(mask, results[0][1])


def test_a_protected_defect_is_listed():
    protected = np.zeros(LIGHT.shape, bool)
    protected[-10:] = True
    listed = crrhoads.detect(spoilt(), defects=DEFECTS, protect=protected).doubtful
    sure = np.zeros_like(protected)
    sure[listed["y"], listed["x"]] = listed["chance"] == 1
    assert np.sum(DEFECTS & protected) > 5
    np.testing.assert_array_equal(sure & DEFECTS, DEFECTS & protected)


def test_a_ccddata_masks_its_defects_and_keeps_what_was_masked_or_protected():
    masked, protected = np.zeros((2, *LIGHT.shape), bool)
    masked[:10], protected[-10:] = True, True
    ccd = CCDData(spoilt(), unit="adu", mask=masked)
    result = crrhoads.cosmicray_rhoads(ccd, defects=DEFECTS, protect=protected)
    filled = DEFECTS & ~masked & ~protected
    assert result.mask[DEFECTS].all()
    np.testing.assert_array_equal((result.data != ccd.data)[DEFECTS], filled[DEFECTS])
    assert result.meta["CRNDEFCT"] == filled.sum()
    assert result.meta["CRNHITS"] == pytest.approx(np.sum(HITS & ~masked), abs=1)
    assert np.median(result.uncertainty.array[20:-20, 33]) < SIGMA


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("call", CALLS)
def test_a_mask_grows_by_whole_steps(call, steps):
    frame, options = spoilt(), {"defects": DEFECTS}
    plain, (cleaned, grown) = (
        CALLS[call](frame, **options)[1],
        CALLS[call](frame, grow=steps, **options),
    )
    expected = ndimage.binary_dilation(plain, np.ones((3, 3)), steps) & ~DEFECTS
    np.testing.assert_array_equal(grown, expected)
    assert (cleaned != frame.astype(cleaned.dtype))[grown].all()
    assert np.std((cleaned - SKY - LIGHT)[grown]) < SIGMA / 2


def test_a_mask_does_not_grow_over_protected_masked_or_missing_pixels():
    frame, protected = np.ma.array(blank(), mask=False), np.zeros(blank().shape, bool)
    frame[50, 50] += 4000
    frame.mask[49, 49], frame.data[51, 51], protected[49, 51] = True, np.nan, True
    mask = crrhoads.cosmicray_rhoads(frame, grow=1, protect=protected, sigclip=6)[1]
    assert mask[49:52, 49:52].tolist() == [[0, 1, 0], [1, 1, 1], [1, 1, 0]]
    assert mask.sum() == 6


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"grow": -1}, ValueError, "grow must be a whole number"),
        ({"grow": 1.5}, ValueError, "grow must be a whole number"),
        ({"grow": "2"}, TypeError, "grow must be a single number"),
        ({"defects": DEFECTS}, ValueError, "defects must have the frame's shape"),
        ({"defects": "map.fits"}, TypeError, "defects must be a boolean"),
    ],
)
def test_bad_values_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        crrhoads.detect(blank(), **options)


@pytest.mark.parametrize("cleantype", ["median", "medmask", "meanmask", "idw"])
def test_a_fill_from_the_neighbours_keeps_the_line_in_a_given_background(cleantype):
    line = SKY + 4000 * 0.5 ** ((np.indices((100, 120))[1] - 60) / 1.2) ** 2
    frame = observe(line, sky=0)
    frame[40, 60] += 30_000
    cleaned = crrhoads.cosmicray_rhoads(frame, inbkg=line, cleantype=cleantype)[0]
    assert cleaned[40, 60] == pytest.approx(line[40, 60], abs=50)


def test_a_background_that_is_not_used_is_warned_of():
    wrong = np.where(np.indices((120, 130))[1] % 10 == 0, SKY + 30 * SIGMA, SKY)
    with pytest.warns(crrhoads.CosmicRayWarning, match="background that was given was not used"):
        crrhoads.detect(blank(), inbkg=wrong)
