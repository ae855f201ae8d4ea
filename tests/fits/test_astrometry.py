import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable

from crrhoads._fits import disk
from crrhoads._fits.astrometry import celestial_wcs, wcs_of
from crrhoads._fits.layout import find_images
from tests.fits.files import primary, sky, tangent


def opened(folder, hdus):
    fits.HDUList(hdus).writeto(folder / "in.fits")
    contents = disk.read(folder / "in.fits", 1e8)
    return contents, find_images(contents.hdus)[0][0]


def test_distortions_are_read_and_move_with_the_origin(tmp_path):
    cards = tangent(10, 20, 0.3) | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}
    world = WCS(fits.Header(cards | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "B_1_1": 2e-3}))
    tables = np.random.default_rng(0).normal(size=(4, 8, 8)).astype("f4")
    world.cpdis1, world.cpdis2, world.det2im1, world.det2im2 = (
        DistortionLookupTable(table, (1, 1), (1, 1), (16, 16)) for table in tables
    )
    hdus = world.to_fits(relax=True)
    hdus[0].data = sky()
    found, points = opened(tmp_path, hdus), np.array([[30.0, 20], [90, 75]])
    expected = world.all_pix2world(points, 0)
    # A thousandth of a pixel.
    close = {"atol": 1e-3 / 3600, "rtol": 0}
    np.testing.assert_allclose(celestial_wcs(*found).all_pix2world(points, 0), expected, **close)
    moved = wcs_of(*found, origin=(7, 11)).all_pix2world(points - [11, 7], 0)
    np.testing.assert_allclose(moved, expected, **close)


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"},
        tangent(10, 20) | {"CTYPE2": "DEC--XYZ"},
        tangent(10, 200),
        tangent(10, 20) | {"CTYPE1": "WAVE", "CTYPE2": "ANGLE"},
        tangent(10, 20) | {"CD1_2": -1 / 3600, "CD2_1": 1 / 3600},
    ],
)
def test_a_wcs_that_is_not_of_the_sky_or_makes_no_sense_is_none(tmp_path, cards):
    assert celestial_wcs(*opened(tmp_path, [primary(sky(), **cards)])) is None
