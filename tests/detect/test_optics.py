"""Stars of every shape keep their light when nothing is set."""

import numpy as np
import pytest
import scenes
from astropy.nddata import CCDData
from helpers import allow_sharp, blank, observe
from photutils.psf import CircularGaussianPRF, ImagePSF
from scipy import ndimage, special

import crrhoads

pytestmark = allow_sharp

SHAPES = {
    "rings": scenes.ringed(3),
    "undersampled rings": scenes.ringed(1.4),
    "one pixel wide": scenes.peaked(1.0),
    "coma": scenes.lopsided(2),
    "doughnut": scenes.doughnut(6.5, 0.8),
    "trail": scenes.trail(1.6, 13, 0),
    "slanting trail": scenes.trail(1.8, 12, 30),
    "varying": scenes.varying(2, 4),
}
# The least share found, where a compact hit can look like a star or a part of one.
LEAST = {
    "rings": 0.87,
    "undersampled rings": 0.63,
    "one pixel wide": 0.78,
    "trail": 0.86,
    "slanting trail": 0.9,
}


@pytest.mark.parametrize("name", SHAPES)
def test_stars_are_kept_and_hits_between_them_are_found(name):
    for seed in range(3):
        field = scenes.field(SHAPES[name], seed, count=8, fluxes=(2e4, 2e6), struck=0, on_sky=1)
        cleaned, mask = crrhoads.cosmicray_rhoads(field.frame)
        assert field.flux_errors(cleaned).max() < 0.01
        assert field.found(mask) > LEAST.get(name, 0.97)


@pytest.mark.parametrize(("radius", "blur"), [(10, 0.8), (21, 1), (33, 1.2)])
def test_doughnuts_wider_than_the_table_keep_their_edges(radius, blur):
    rng, (y, x) = np.random.default_rng(radius), np.indices((450, 450))
    shape = scenes.doughnut(radius, blur)
    light = sum(
        peak * shape(y - rng.uniform(0, 450), x - rng.uniform(0, 450)).clip(0)
        for peak in np.geomspace(300, 30_000, 11)
    )
    assert crrhoads.detect(observe(light)).crmask.sum() <= 5


def test_very_wide_stars_are_measured_and_hits_on_them_found():
    made = crrhoads.simulate((700, 700), fwhm=17, stars=50, on_stars=0.5, seed=2)
    found = crrhoads.detect(made.ccd)
    assert found.fwhm == pytest.approx(17, rel=0.1)
    assert found.crmask[made.hits > 5 * made.noise].mean() > 0.98


@pytest.mark.parametrize("header", [{"BAYERPAT": "GRBG"}, {}])
def test_a_colour_mosaic_is_cleaned_colour_by_colour(header):
    field = scenes.field(scenes.peaked(4), count=7, struck=0, on_sky=1, longest=3)
    response = np.tile([[1, 0.45], [0.65, 1]], (128, 128))
    frame = observe((field.light + 300) * response, sky=0)
    result = crrhoads.cosmicray_rhoads(CCDData(frame + field.hits, unit="adu", meta=header))
    assert not result.mask[field.light > 200].any()
    assert field.found(result.mask) > 0.9
    assert abs(result.data - frame)[result.mask].mean() < 25


@pytest.mark.parametrize("rounding", [1e-6, 25])
def test_a_resampled_frame_is_recognised(rounding):
    made = crrhoads.simulate(stars=1500, hits=0)
    frame = np.round(ndimage.gaussian_filter(made.ccd.data, 0.8) / rounding)
    with pytest.warns(crrhoads.CosmicRayWarning, match="resampled"):
        assert crrhoads.detect(frame).crmask.sum() <= 3


@pytest.mark.parametrize("form", ["image", "model", "oversampled"])
def test_a_given_psf_gives_its_width(form):
    profile = scenes.turned(3, 5, 30)
    fine = np.arange(-45, 46) / 3
    given = {
        "image": scenes.star(profile),
        "oversampled": ImagePSF(
            ndimage.uniform_filter(profile(fine[:, None], fine), 3), oversampling=3
        ),
        "model": CircularGaussianPRF(fwhm=2.5),
    }[form]
    found = crrhoads.detect(blank(), psfk=given)
    assert found.fwhm_source == "given"
    # The profile's halo widens its core from 3 pixels to this.
    assert found.fwhm == pytest.approx(2.5 if form == "model" else 3.1, rel=0.025)


@pytest.mark.parametrize(
    ("cards", "source", "fwhm"),
    [
        ({"TELESCOP": "HST", "INSTRUME": "WFC3", "DETECTOR": "UVIS"}, "camera", 1.6),
        ({"TELESCOP": "Kepler", "INSTRUME": "Kepler Photometer"}, "camera", 0.9),
        ({"TELESCOP": "A 1-m"}, "fallback", 1.1),
    ],
)
def test_with_no_stars_a_known_camera_gives_the_psf(cards, source, fwhm):
    found = crrhoads.detect(CCDData(blank(), unit="adu", meta=cards))
    assert (found.fwhm_source, found.fwhm) == (source, fwhm)


@pytest.mark.parametrize("degrees", [0, 25, 50, 110])
def test_a_track_is_followed_to_its_diffuse_end(degrees):
    field = scenes.field(scenes.peaked(3.4), count=5, struck=0, on_sky=0)
    frame = np.pad(field.unhit, (0, 100))
    frame[192:], frame[:, 192:] = blank((100, 292), sky=300), blank((292, 100), sky=300, seed=1)
    depth = np.linspace(0, 1, 200)[:, None]
    way, edges = (np.sin(np.radians(degrees)), np.cos(np.radians(degrees))), np.arange(293) - 0.5
    rows, columns = (
        np.diff(special.ndtr((edges - 230.3 - 40 * depth * step) / (0.2 + 0.6 * depth**0.5)))
        for step in way
    )
    track = 75 * rows.T @ columns
    cleaned, mask = crrhoads.cosmicray_rhoads(frame + track)
    assert mask[track > 5 * 18].mean() > 0.9
    assert abs((cleaned - frame).sum()) < 0.25 * track.sum()


def test_a_satellite_that_a_track_points_at_is_kept():
    field = scenes.field(scenes.peaked(3.4), count=7, struck=0, on_sky=0)
    y, x = np.indices(field.unhit.shape)
    satellite = 400 * scenes.peaked(3.4)(y - 48, (60 - x).clip(0))
    frame = field.unhit + satellite
    frame[48, 40:58] += 1500
    mask = crrhoads.detect(frame).crmask
    assert mask[48, 40:58].all()
    assert not mask[44:53, 61:].any()


def test_faint_hits_are_found_on_a_bright_nebula():
    cloud = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(512, 512)), 12)
    made = crrhoads.simulate(sky=3000 * np.exp(cloud / cloud.std() / 2), stars=150, hits=0)
    frame, at = made.ccd.data.copy(), np.s_[6::11, 6::11]
    frame[at] += 8 * made.noise[at]
    assert crrhoads.detect(frame).crmask[at].mean() > 0.85
