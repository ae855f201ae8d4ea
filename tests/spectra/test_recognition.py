"""A spectrum is told from an image, and the width of its lines is measured."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from scipy import ndimage

import crrhoads
from crrhoads._cli import main
from tests.spectra import spectrographs as draw
from tests.spectra.spectrographs import CAMERA, LIGHTS, Scene, X, Y, gauss, scene


def measured(frame, **options):
    return crrhoads.detect(frame, niter=0, **options)


@pytest.mark.parametrize("name", [name for name in LIGHTS if name != "steep"])
def test_each_layout_is_recognised_along_either_axis(name):
    frame = scene(name).frame
    assert measured(frame).kind == measured(frame.T).kind == "spectrum"


FORMS = {
    "raw": lambda frame: np.rint(frame / 2 + 1000).astype(">u2"),
    "a rate": lambda frame: frame / 1800,
    "a flux": lambda frame: (frame * 1e-19).astype("f4"),
}


@pytest.mark.parametrize("form", FORMS)
def test_raw_and_calibrated_frames_give_the_same_hits(form):
    frame = scene("long slit").frame
    expected, found = crrhoads.detect(frame), crrhoads.detect(FORMS[form](frame))
    assert found.kind == "spectrum"
    # Rounding moves a few pixels at the rims of hits over the threshold.
    assert (found.crmask != expected.crmask).sum() < 0.04 * expected.crmask.sum()


def stars(count=60, length=3.0):
    rng = np.random.default_rng(1)
    places = rng.uniform((0, 0, 2), (*draw.SHAPE, 4), (count, 3))
    return 200 + sum(10**p * gauss(Y[:, :1] - y, 3) * gauss(X[0] - x, length) for y, x, p in places)


def nebula():
    clouds = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=draw.SHAPE), 3)
    return stars(10) + 1000 * np.exp(0.5 * clouds / clouds.std())


IMAGES = {
    "blank": lambda: np.full(draw.SHAPE, 200.0),
    "stars": stars,
    "crowded": lambda: stars(1500),
    "trailed": lambda: stars(length=14),
    "satellite": lambda: stars() + 2000 * gauss(Y - 90 - 0.1 * X, 3),
    "warm columns": lambda: stars(3) + 300 * (X % 97 == 40),
    "two amplifiers": lambda: stars(3) + 300 * (X > 250),
    "nebula": nebula,
}


# A known fault: stars that are trailed along an axis are taken for a spectrum.
@pytest.mark.parametrize("name", [name for name in IMAGES if name != "trailed"])
def test_images_are_not_taken_for_spectra(name):
    assert measured(Scene.of(IMAGES[name](), draw.shower()).frame).kind == "image"


def test_kind_overrules_the_pixels():
    field = Scene.of(stars(), draw.shower())
    assert measured(scene("arc").frame, kind="image").kind == "image"
    forced = crrhoads.detect(field.frame, kind="spectrum", **CAMERA)
    assert forced.kind == "spectrum"
    # Stars are emission lines with no continuum, so the mistake is a safe one.
    assert field.false(forced.crmask) <= 3
    assert field.found(forced.crmask) > 0.98


def test_the_command_line_and_ccddata_record_the_kind(tmp_path):
    frame = scene("long slit").frame.astype("f4")
    result = crrhoads.cosmicray_rhoads(CCDData(frame, unit="adu"))
    fits.writeto(tmp_path / "slit.fits", frame)
    assert main(["clean", str(tmp_path / "slit.fits"), "--output-dir", str(tmp_path / "out")]) == 0
    with fits.open(tmp_path / "out" / "slit.fits") as hdus:
        assert hdus[0].header["CRKIND"] == result.meta["CRKIND"] == "spectrum"
        np.testing.assert_array_equal(hdus["CRMASK"].data > 0, result.mask)


@pytest.mark.parametrize("fwhm", [2.2, 3.0, 4.5])
def test_the_width_is_somewhat_under_that_of_the_lines(fwhm):
    found = measured(Scene.of(draw.long_slit(fwhm), draw.shower()).frame, **CAMERA)
    assert found.fwhm_source == "measured"
    # The guess is at the camera's own blur, which the slit widens.
    assert 0.68 < found.fwhm / fwhm < 0.9


def test_wide_lines_err_sharp():
    assert 2.5 < measured(Scene.of(draw.long_slit(8), draw.shower()).frame, **CAMERA).fwhm < 8


@pytest.mark.parametrize("light", [IMAGES["trailed"], LIGHTS["steep"]], ids=["trailed", "steep"])
def test_a_mistaken_kind_changes_little(light):
    """A known fault: the first is called a spectrum, and the second an image."""
    frame = Scene.of(light(), draw.shower()).frame
    image, spectrum = (crrhoads.detect(frame, kind=kind).crmask for kind in ("image", "spectrum"))
    assert np.sum(image != spectrum) < 0.03 * image.sum()
