"""A header means the same in a file as in a CCDData, and is checked against the pixels."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from helpers import observe, star_grid

import crrhoads
from tests.fits.files import HITS, SKY, clean, primary, sky, tangent

pytestmark = pytest.mark.filterwarnings("ignore::crrhoads.CosmicRayWarning")
LIGHT = star_grid(3.5, np.geomspace(500, 20_000, 16), columns=4)[0]
CORES = LIGHT > 100


def stars(response=1):
    frame = observe(LIGHT * response)
    frame[2::31, 3::31] += 3000
    return frame.astype("f4")


def colours():
    return stars(np.tile([[1, 0.6], [0.6, 0.25]], np.array(LIGHT.shape) // 2))


# Some cards, the frame that they are tried on, and a card of the result that shows their effect.
HEADERS = {
    "colour": ({"BAYERPAT": "RGGB"}, sky, {"CRFWHMBY": "fallback", "CRFWHM": 2.2}),
    "colour, with stars": ({"BAYERPAT": "RGGB"}, colours, {}),
    "camera": ({"INSTRUME": "WFC3", "DETECTOR": "UVIS"}, sky, {"CRFWHMBY": "camera"}),
    "gain": ({"GAIN": 1.0, "RDNOISE": 5.0}, stars, {"CRGAIN": 1, "CRGAINOK": True}),
    "rate": ({"BUNIT": "electron/s", "EXPTIME": 100}, lambda: stars() / 100, {"CRGAIN": 100}),
    "saturation": ({"SATURATE": 5000}, lambda: stars().clip(0, 5000), {}),
    "dark": ({"IMAGETYP": "dark"}, sky, {"CRKIND": "dark"}),
    "spectrum": ({"DISPAXIS": 1}, sky, {"CRKIND": "spectrum"}),
    "wavelength axis": ({"CTYPE1": "WAVE", "CTYPE2": "ANGLE"}, sky, {"CRKIND": "spectrum"}),
    "stars in a dark": ({"IMAGETYP": "dark"}, stars, {"CRKIND": "image"}),
    "saturation under the sky": ({"SATURATE": 1.0}, stars, {}),
}


@pytest.mark.parametrize("case", HEADERS)
def test_a_file_and_its_ccddata_give_the_same_result(tmp_path, case):
    cards, frame, effects = HEADERS[case]
    out = clean(tmp_path, [primary(frame(), **{"BUNIT": "adu"} | cards)])
    ccd = crrhoads.cosmicray_rhoads(CCDData.read(out.source))
    np.testing.assert_array_equal(out["CRMASK"], ccd.mask)
    np.testing.assert_array_equal(out[0], ccd.data)
    written = fits.getheader(out.target)
    recorded = {key: ccd.meta[key] for key in ccd.meta if key.startswith("CR")}
    assert {key: written[key] for key in recorded | effects} == recorded == recorded | effects


@pytest.mark.parametrize("cards", [{"IMAGETYP": "DARK"}, {"IMAGETYP": "bias", "BAYERPAT": "RGGB"}])
def test_stars_in_a_dark_are_kept_and_told_of(tmp_path, cards):
    out = clean(tmp_path, [primary(stars(), **cards)])
    assert "shows stars" in out.said
    assert (out.table["kind"][0], out["CRMASK"][CORES].any()) == ("image", False)
    assert clean(tmp_path, [primary(stars(), **cards)], kind="dark").table["kind"][0] == "dark"


def test_a_dark_with_hits_and_a_bias_with_a_pattern_are_believed(tmp_path):
    dark = crrhoads.simulate((200, 200), stars=0, hits=5000, seed=2).ccd.data
    columns = sky() + np.random.default_rng(0).normal(0, 100, HITS.shape[1])
    for hdu in primary(dark, IMAGETYP="dark"), primary(columns, IMAGETYP="bias", EXPTIME=0):
        out = clean(tmp_path, [hdu])
        assert (out.table["kind"][0], "shows stars" in out.said) == ("dark", False)


def test_a_saturation_level_far_under_the_sky_is_not_believed(tmp_path):
    out = clean(tmp_path, [primary(sky(), SATURATE=1.0)])
    assert "saturation level (1), so that level was not believed" in out.said
    assert out["CRMASK"][HITS].all()
    assert "saturation" not in clean(tmp_path, [primary(sky(), SATURATE=1.0)], satlevel=6e4).said


def test_a_frame_that_may_be_mostly_saturated_is_told_of(tmp_path):
    frame = sky() + np.linspace(0, 4 * SKY, HITS.shape[1])
    assert "not searched there" in clean(tmp_path, [primary(frame, SATURATE=2.5 * SKY)]).said
    assert "saturation" not in clean(tmp_path, [primary(frame, SATURATE=4 * SKY)]).said


@pytest.mark.parametrize(
    ("cards", "told"), [({"IMAGETYP": "dark"}, "shows stars"), ({"SATURATE": 1}, "not believed")]
)
def test_a_call_warns_of_a_header_that_the_pixels_contradict(cards, told):
    with pytest.warns(crrhoads.CosmicRayWarning, match=told):
        crrhoads.detect(CCDData(stars(), unit="adu", meta=cards))


@pytest.mark.parametrize("wcs", [None, WCS(fits.Header(tangent(10, 20)))])
def test_a_bias_s_time_is_read_in_its_own_unit(wcs):
    header = fits.Header([("IMAGETYP", "bias"), ("EXPTIME", 100, "[ms]")])
    assert crrhoads.detect(CCDData(sky(), unit="adu", meta=header, wcs=wcs)).kind == "dark"
