"""``inbkg`` and ``invar`` on a spectrum."""

import numpy as np
import pytest
from scipy import ndimage

import crrhoads
from tests.spectra import spectrographs as draw
from tests.spectra.spectrographs import CAMERA, PLACE, WAVE, Scene, X, Y, scene


def sky():
    return (80 + draw.comb(WAVE, 3, 6000)) * draw.window(PLACE - 130, 220)


@pytest.mark.parametrize("name", ["slit mask", "echelle"])
def test_a_model_of_the_light_helps(name):
    case = scene(name)
    cleaned, mask = case.clean(inbkg=case.light)
    assert case.wrong(cleaned) < 0.6 * case.wrong(case.clean()[0])
    assert case.false(mask) <= 4


@pytest.mark.parametrize("offset", [-1000, 5000])
def test_an_offset_in_the_sky_model_changes_nothing(offset):
    case = scene("long slit")
    expected, shifted = case.clean(inbkg=sky()), case.clean(inbkg=sky() + offset)
    np.testing.assert_array_equal(shifted[1], expected[1])
    np.testing.assert_allclose(shifted[0], expected[0], atol=0.1)


def test_a_sky_model_hides_neither_the_kind_nor_the_width():
    case = scene("long slit")
    bare, given = (crrhoads.detect(case.frame, inbkg=m, **CAMERA) for m in (None, case.light))
    assert given.kind == "spectrum"
    assert given.fwhm == pytest.approx(bare.fwhm)


ROUGH = {
    "a long running median": lambda frame: ndimage.median_filter(frame, (41, 1)),
    "a short running median": lambda frame: ndimage.median_filter(frame, (15, 1)),
    "flexure": lambda _: ndimage.shift(sky(), (0, 0.15)),
}


@pytest.mark.parametrize("model", ROUGH)
def test_a_rough_sky_model_does_no_harm(model):
    case = scene("long slit")
    with pytest.warns(crrhoads.CosmicRayWarning, match="was not used"):
        cleaned, mask = case.clean(inbkg=ROUGH[model](case.frame))
    assert case.found(mask) > 0.97
    assert case.false(mask) <= 4
    assert case.wrong(cleaned) < 115


def test_the_variance_protects_a_noisy_patch():
    case, patch = scene("long slit"), (abs(X - 200) < 8) & (abs(Y - 70) < 8)
    frame = case.frame + patch * (np.random.default_rng(0).random(X.shape) < 0.1) * 400
    variance = case.noise**2 + patch * 150**2
    bare, given = (crrhoads.cosmicray_rhoads(frame, invar=v, **CAMERA)[1] for v in (None, variance))
    assert case.false(given) <= 4 < case.false(bare)
    assert case.found(given | patch) > 0.98


def test_a_variance_made_from_the_data_does_not_hide_the_hits():
    case = scene("long slit")
    assert case.found(case.clean(invar=case.frame.clip(0) + 16)[1]) > 0.975


# A known fault: without the variance, some of that noise is flagged.
@pytest.mark.filterwarnings("ignore::crrhoads.LightLossWarning")
@pytest.mark.parametrize(("told", "false"), [(False, 220), (True, 4)])
def test_the_noise_of_subtracted_sky_lines_is_not_flagged(told, false):
    case = scene("long slit")
    subtracted = Scene(case.light, case.hits, case.unhit - sky())
    mask = subtracted.clean(**({"invar": case.noise**2} if told else {}))[1]
    assert case.false(mask) <= false
    assert case.found(mask) > (0.98 if told else 0.93)
