import numpy as np
import pytest
from helpers import aimed_hits, allow_sharp, blank, observe, star_grid
from scipy import ndimage

import crrhoads

pytestmark = [allow_sharp, pytest.mark.filterwarnings("ignore:No stars show")]


def check(frame, fwhm):
    found = crrhoads.detect(frame)
    assert found.fwhm_source == "measured"
    # Within 10%, erring low: the 3% above allows for the measurement's own scatter.
    assert 0.9 * fwhm <= found.fwhm <= 1.03 * fwhm


@pytest.mark.parametrize("beta", [None, 2.5])
@pytest.mark.parametrize("fwhm", [2, 2.6, 4, 7, 10])
def test_with_more_hits_than_stars(fwhm, beta):
    check(crrhoads.simulate(fwhm=fwhm, beta=beta, stars=100, hits=2500, seed=3).ccd, fwhm)


@pytest.mark.parametrize(
    "scene",
    [
        {"elongation": 2.0},
        {"stars": 12_000},
        {"peaks": (3000, 5e6), "stars": 200},
        {"peaks": (150, 500)},
        {"on_stars": 1.0},
    ],
    ids=["trailed", "crowded", "saturated", "faint", "all hit"],
)
@aimed_hits
def test_hard_fields(scene):
    check(crrhoads.simulate(fwhm=4, seed=4, **scene).ccd, 4)


def test_hot_pixels():
    frame = crrhoads.simulate(stars=60, seed=5).ccd.data
    rng = np.random.default_rng(0)
    check(frame + (rng.random(frame.shape) < 0.01) * rng.uniform(100, 20_000, frame.shape), 3.5)


def test_galaxies_outnumber_stars():
    rng, light = np.random.default_rng(1), np.zeros((512, 512))
    for _ in range(80):
        point, size = np.zeros(light.shape), rng.uniform(1.8, 5, 2)
        point[tuple(rng.integers(0, 512, 2))] = 2 * np.pi * size.prod() * rng.uniform(300, 3000)
        light += ndimage.gaussian_filter(point, size)
    check(crrhoads.simulate(fwhm=3, sky=300 + light, stars=80, seed=6).ccd, 3)


def test_two_stars():
    light = star_grid(6, [4000, 900], wings=0.3, columns=2)[0]
    hits = crrhoads.simulate((300, 300), stars=0, hits=2000).hits
    check(observe(np.pad(light, [(0, 300 - n) for n in light.shape])) + hits, 6)


@pytest.mark.parametrize("seed", range(4))
def test_hits_alone_are_not_taken_for_stars(seed):
    found = crrhoads.detect(crrhoads.simulate(stars=0, hits=2000, seed=seed).ccd)
    assert (found.fwhm_source, found.fwhm) == ("fallback", pytest.approx(1.1))


def test_no_stars():
    assert crrhoads.detect(blank()).fwhm_source == "fallback"


# A known fault: of the sharpest stars, which have no wings, a few are lost among the hot pixels.
@pytest.mark.parametrize(
    ("fwhm", "count", "lost"), [(1.0, 16, 2), (1.4, 4, 0), (1.7, 2, 0), (1.7, 1, 0)]
)
def test_a_few_undersampled_stars_are_recognised_and_kept(fwhm, count, lost):
    light, y, x = star_grid(fwhm, np.geomspace(20_000, 3000, count), border=40)
    frame = observe(light)
    frame[5::10, 5::30] += 1500 * (light[5::10, 5::30] < 1)
    assert crrhoads.detect(frame).crmask[y, x].sum() <= lost
