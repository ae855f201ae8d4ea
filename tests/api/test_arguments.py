import inspect
import warnings

import ccdproc
import numpy as np
import pytest
from astropy import log
from astropy import units as u
from astropy.modeling import models
from astropy.nddata import CCDData
from astropy.utils.exceptions import AstropyDeprecationWarning
from helpers import blank

import crrhoads
from crrhoads import CosmicRayWarning, cosmicray_rhoads, detect
from crrhoads._detect import extended
from crrhoads._simulate import scenery


def test_the_first_parameters_are_ccdprocs():
    ours = inspect.signature(cosmicray_rhoads).parameters
    assert list(ours)[:21] == list(inspect.signature(ccdproc.cosmicray_lacosmic).parameters)
    keywords = {name: p.default for name, p in ours.items() if p.kind is p.KEYWORD_ONLY}
    assert keywords == {
        "method": "extended",
        "kind": None,
        "protect": None,
        "defects": None,
        "grow": 0,
        "kernel_scale": 0.9,
        "false_alarms": None,
        "box_size": None,
        "workers": None,
        "add_keyword": True,
    }


@pytest.mark.parametrize(
    ("frame", "error", "message"),
    [
        (10, TypeError, "ccd must be a 2-D"),
        ("frame.fits", TypeError, "ccd must be a 2-D"),
        ([[1, 2], [3, 4]], TypeError, "ccd must be a 2-D"),
        (np.ones((4, 4), complex), TypeError, "ccd must hold real"),
        (np.ones((2, 9, 9)), ValueError, "ccd must be 2-D"),
        (np.ones((0, 9)), ValueError, "ccd is empty"),
    ],
)
def test_bad_frames(frame, error, message):
    with pytest.raises(error, match=message):
        cosmicray_rhoads(frame)


BAD = {
    "sigclip": [0, np.nan, np.inf, "4", None],
    "sigfrac": [-1],
    "gain": [-1, 0, np.ones(3), 2 * u.m],
    "readnoise": [-1, 5 * u.s],
    "satlevel": [-5, np.nan],
    "niter": [-1, 1.5],
    "cleantype": ["mean"],
    "psfmodel": ["airy"],
    "psffwhm": [0, -3, 2 * u.arcsec],
    "psfk": [np.zeros((5, 5)), np.ones(5), models.Const2D()],
    "psfbeta": [0],
    "inbkg": [5, np.ones((3, 3))],
    "invar": [5, np.ones((3, 3)), np.ones((120, 130)) * u.s, np.zeros((120, 130))],
    "method": ["lacosmic", None],
    "kind": ["flat"],
    "kernel_scale": [0, 9],
    "false_alarms": [0],
    "box_size": [2, (64, 64, 64)],
    "workers": [0, 1.5, True],
    "add_keyword": [3],
}


@pytest.mark.parametrize(("name", "value"), [(name, v) for name in BAD for v in BAD[name]])
def test_a_bad_argument_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        cosmicray_rhoads(CCDData(blank(), unit="adu"), **{name: value})


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match="sigclp"):
        detect(blank(), sigclp=3)


@pytest.mark.parametrize(
    "option",
    [
        {"objlim": 5},
        {"sepmed": False},
        {"fsmode": "median"},
        {"psfsize": 7},
        {"psfbeta": 3},
        {"psfmodel": "gaussx"},
    ],
)
def test_an_option_with_no_effect_warns_at_the_caller(exposure, reference, option):
    with pytest.warns(CosmicRayWarning, match=f"{next(iter(option))}.* no effect") as caught:
        mask = cosmicray_rhoads(exposure.ccd.data, **option)[1]
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(mask, reference)


def test_quantities_equal_numbers(exposure):
    plain = {"gain": 1, "readnoise": 5, "satlevel": 9e4, "psffwhm": 3.4}
    units = [u.electron / u.adu, u.electron, u.electron, u.pixel]
    given = {name: plain[name] * unit for name, unit in zip(plain, units, strict=True)}
    assert repr(detect(exposure.ccd.data, **given)) == repr(detect(exposure.ccd.data, **plain))


def test_psfk_and_psfbeta_describe_the_psf():
    found = detect(blank(), psfk=scenery.star(4, 0.25, 1.5, 0, 0, 10))
    assert (found.fwhm_source, found.fwhm) == ("given", pytest.approx(4, rel=0.02))
    star = scenery.star(4, 0.25, 1.5, 0, 0, 10)
    assert found._outcome.model.sources.psf.area == pytest.approx(star.sum() / star.max())
    for beta in (3, 5):
        found = detect(blank(), psfmodel="moffat", psfbeta=beta, psffwhm=4)
        # The integral of a Moffat profile, whose pixels record a FWHM of 4.06.
        area = np.pi * 2.03**2 / (2 ** (1 / beta) - 1) / (beta - 1)
        assert found._outcome.model.sources.psf.area == pytest.approx(area, rel=0.01)


def test_thresholds_have_their_effect(exposure, reference):
    def flagged(**options):
        return detect(exposure.ccd.data, **options).crmask.sum()

    assert flagged(sigclip=8) < reference.sum() < flagged(sigclip=3.5)
    assert flagged(sigfrac=1) < reference.sum() <= flagged(sigfrac=0.5) < flagged(sigfrac=0.2)
    # A wider filter shows the network more of the stars' cores.
    narrow, wide = (detect(exposure.ccd, kernel_scale=s)._outcome.model for s in (0.6, 1.5))
    assert len(extended.judge_pixels(narrow, 3)[0]) < len(extended.judge_pixels(wide, 3)[0])
    assert detect(exposure.ccd.data, niter=1).iterations == 1


def test_box_size_sets_the_scale_of_the_background():
    frame = blank((256, 256)) + 100 * np.sin(np.arange(256) / 20)
    assert np.ptp(detect(frame, box_size=256).background) == 0
    assert np.ptp(detect(frame, box_size=(64, 16)).background) > 150


def test_pssl_is_deprecated_and_leaves_the_level(exposure, reference):
    with pytest.warns(AstropyDeprecationWarning, match="pssl"):
        cleaned, mask = cosmicray_rhoads(exposure.ccd.data - 300, pssl=300)
    np.testing.assert_array_equal(mask, reference)
    assert abs(np.median(cleaned[mask])) < 5


def test_verbose_logs_a_line(exposure):
    with log.log_to_list() as quiet:
        cosmicray_rhoads(exposure.ccd)
    with log.log_to_list() as lines:
        hits = cosmicray_rhoads(exposure.ccd, verbose=True).meta["CRNHITS"]
    assert not quiet
    assert lines[0].message.startswith(f"{hits} hits")


@pytest.mark.parametrize(("hits", "said"), [(100, []), (3000, [True])])
def test_undersampled_stars_warn_only_if_many_hits_are_left(hits, said):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        detect(crrhoads.simulate(fwhm=1.0, stars=2 * hits, hits=hits).ccd)
    assert ["undersampled" in str(one.message) for one in caught] == said


def test_too_wide_a_psf_warns(exposure):
    with pytest.warns(CosmicRayWarning, match="well above the 3.[45]"):
        detect(exposure.ccd, psffwhm=5)


def test_an_implausible_share_warns():
    frame = blank()
    with pytest.warns(CosmicRayWarning, match="implausible.*invar"):
        detect(frame, invar=np.full(frame.shape, 40.0), method="paper", psffwhm=5, sigclip=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigclip": 3, "false_alarms": 1}, "sigclip has no effect"),
        ({"kernel_scale": 1.4, "method": "paper"}, "wider than the stars"),
    ],
)
def test_risky_options_warn(exposure, options, message):
    with pytest.warns(CosmicRayWarning, match=message):
        detect(exposure.ccd, **options)


def test_a_ccddata_where_only_an_array_will_do():
    with pytest.raises(TypeError, match="indat must be a 2-D numpy array, not CCDData; pass its"):
        crrhoads.detect_cosmics(CCDData(blank(), unit="adu"))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("shape", 50),
        ("elongation", 0),
        ("beta", -1),
        ("peaks", (0, 9)),
        ("stars", -1),
        ("hits", -1),
    ],
)
def test_a_bad_argument_of_simulate_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        crrhoads.simulate(**{name: value})
