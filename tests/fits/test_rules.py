"""Rules of FITS, DS9 and the observatories that are easily missed."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.modeling.models import Gaussian2D
from astropy.table import Table
from photutils.psf import make_psf_model

import crrhoads
from crrhoads._regions.ds9 import RegionFile
from tests.fits.files import (
    HITS,
    SKY,
    clean,
    constant,
    flags,
    image,
    primary,
    sky,
    tangent,
    with_card,
)
from tests.fits.test_regions import DISC, X, Y, box, covered
from tests.fits.test_regions import SKY as CARDS


def sky_places(out):
    table = Table.read(f"{out.target}.hits.ecsv")
    return SkyCoord(table["ra"], table["dec"]), table


@pytest.mark.parametrize("spell", [lambda v: f"{v:.9E}".replace("E", "D"), "'{:.9E}'".format])
@pytest.mark.parametrize("key", ["CD1_1", "CRVAL2", "CRPIX1"])
def test_a_number_means_the_same_however_it_is_written(tmp_path, key, spell):
    hdus = [primary(sky(), **CARDS)]
    plain = sky_places(clean(tmp_path, hdus, catalog=True))[0]
    out = clean(tmp_path, hdus, lambda raw: with_card(raw, key, spell(CARDS[key])), catalog=True)
    assert sky_places(out)[0].separation(plain).arcsec.max() < 1e-3


def test_a_quoted_blank_marks_missing_pixels(tmp_path):
    hdu = primary(np.where(HITS, 32767, sky()).astype("i2"), BLANK=32767)
    out = clean(tmp_path, [hdu], lambda raw: with_card(raw, "BLANK", "'32767'"))
    assert (out.images, out.table["pixels"][0]) == ([0], 0)


def with_stored_cards(path, **cards):
    with fits.open(path, "update", disable_image_compression=True) as stored:
        stored[-1].header.update(cards)


def test_a_tile_s_own_blank_marks_missing_pixels(tmp_path):
    hdu = image(np.where(HITS, 30_000, sky()).astype("i2"), form=fits.CompImageHDU)
    fits.HDUList([primary(), hdu]).writeto(tmp_path / "in.fits")
    with_stored_cards(tmp_path / "in.fits", ZBLANK=30_000, BLANK=-32768)
    assert crrhoads.clean_files(tmp_path, tmp_path / "out")["pixels"].tolist() == [0]


def test_unsigned_plio_tiles_have_no_offset(tmp_path):
    hdu = fits.CompImageHDU(sky().astype("i2"), compression_type="PLIO_1")
    fits.HDUList([primary(), hdu]).writeto(tmp_path / "in.fits")
    with_stored_cards(tmp_path / "in.fits", BSCALE=1, BZERO=32768)
    crrhoads.clean_files(tmp_path, tmp_path / "out")
    cleaned = fits.getdata(tmp_path / "out" / "in.fits", 1)
    np.testing.assert_array_equal(cleaned[~HITS], sky()[~HITS])
    assert cleaned[HITS].mean() == pytest.approx(SKY, abs=10)


def test_ecliptic_axes_are_transformed(tmp_path):
    cards = CARDS | {"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN", "CRPIX1": 14.0, "CRPIX2": 10.0}
    places = sky_places(clean(tmp_path, [primary(sky(), **cards)], catalog=True))[0]
    true = SkyCoord(150, 20, unit="deg", frame="barycentricmeanecliptic")
    assert places.separation(true.icrs).arcsec.min() < 0.01


def test_hubble_s_older_column_correction_is_applied(tmp_path):
    table = image(
        np.full(112, 0.4, "f4"), "D2IMARR", 1, {"CRPIX1": 0.0, "CRVAL1": 0.0, "CDELT1": 1.0}
    )
    plain, moved = (
        sky_places(
            clean(tmp_path, [primary(), image(sky(), "SCI", 1, CARDS | more), table], catalog=True)
        )[0]
        for more in ({}, {"AXISCORR": 1})
    )
    np.testing.assert_allclose(plain.separation(moved).arcsec, 0.4, atol=0.01)


TURNED = tangent(150.0, 20.0, np.pi / 2)
SLANTED = (abs(X - 50 + Y - 40) < 21 / 2**0.5) & (abs(X - 50 - Y + 40) < 3 / 2**0.5)


@pytest.mark.parametrize(
    ("text", "cards", "expected"),
    [
        ("physical;circle(100,40,3.5)", {"LTM1_1": 0.5}, DISC),
        ("physical;circle(70,40,3.5)", {"LTV1": "-20."}, DISC),
        ("physical;box(63,40,21,3,45)", {"LTM1_1": -1.0, "LTV1": 113.0}, SLANTED),
        ("image;box(10:00:00,20:00:00,9,3,0)", TURNED, box(9, 3)),
        ("image # not the sky; pixels\ncircle(50,40,3.5) # mine; keep it", {}, DISC),
        ("image;circle(50,40,2) # color=red dashlist=8 3;circle(50,40,3.5)", {}, DISC),
        ("image;polygon(45.5,38.5,54.5,38.5,54.5,41.5,45.5,41.5)", {}, box(9, 3)),
        (
            "fk5;polygon(150.00133,19.9996,149.99867,19.9996,149.99867,20.0004,150.00133,20.0004)",
            TURNED,
            box(3, 9),
        ),
    ],
)
@pytest.mark.parametrize("inherited", [False, True])
def test_regions_lie_where_ds9_draws_them(tmp_path, text, cards, expected, inherited):
    hdus = [primary(**cards), image(sky(), "SCI", 1, {"INHERIT": True})]
    found = covered(tmp_path, text, hdus if inherited else [primary(sky(), **cards)])[0]
    np.testing.assert_array_equal(found, [expected])


def test_a_catalogue_s_worth_of_regions_is_placed(tmp_path):
    y, x = np.random.default_rng(0).integers((96, 112), size=(3000, 2)).T
    ra, dec = 150 - (x - 49) / 3600 / np.cos(np.radians(20)), 20 + (y - 39) / 3600
    text = "\n".join(["icrs", *(f'circle({a},{d},0.4")' for a, d in zip(ra, dec, strict=True))])
    expected = np.zeros((96, 112), bool)
    expected[y, x] = True
    np.testing.assert_array_equal(covered(tmp_path, text, [primary(sky(), **CARDS)])[0], [expected])


def test_too_large_a_region_file_is_refused(tmp_path):
    (tmp_path / "many.reg").write_text("circle(1,2,3)\n" * 800_000)
    with pytest.raises(ValueError, match="over the limit of 10 MB"):
        RegionFile.read(tmp_path / "many.reg")


@pytest.mark.parametrize(("cleantype", "bits"), [(None, 8 | 4), ("none", 8)])
def test_rubin_s_hits_are_marked_as_interpolated_if_they_are_filled(tmp_path, cleantype, bits):
    mask = image(flags(0), "MASK", cards={"MP_BAD": 0, "MP_INTRP": 2, "MP_CR": 3})
    out = clean(tmp_path, [primary(), image(sky(), "IMAGE"), mask], cleantype=cleantype)
    assert (out["MASK"][HITS] == bits).all()


def test_webb_s_variances_still_add_up(tmp_path):
    planes = {"ERR": constant(20), "VAR_POISSON": constant(300), "VAR_RNOISE": constant(100)}
    hdus = [image(data, name) for name, data in {"SCI": sky(), **planes}.items()]
    out = clean(tmp_path, [primary(TELESCOP="JWST"), *hdus])
    assert out.changed("ERR")[HITS].all()
    np.testing.assert_allclose(out["VAR_POISSON"] + out["VAR_RNOISE"], out["ERR"] ** 2, rtol=1e-5)


def test_a_model_from_photutils_gives_its_width():
    star = Gaussian2D(x_stddev=1.5, y_stddev=2)
    model = make_psf_model(star, x_name="x_mean", y_name="y_mean", normalize=False)
    assert crrhoads.detect(sky(), psfk=model).fwhm == pytest.approx(3.47, abs=0.05)
