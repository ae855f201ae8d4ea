"""The noise, the gain and any pattern are measured through whatever else the frame holds."""

import numpy as np
import pytest
from helpers import SIGMA, blank, observe, star_grid
from scipy import ndimage

import crrhoads
from crrhoads._measure.exposure import measure_residual
from crrhoads._measure.frame import Camera, Frame
from crrhoads._measure.patterns import is_mosaic, without_pattern

SHAPE = (300, 324)
Y, X = np.indices(SHAPE)


def measured(data):
    with np.errstate(all="ignore"):
        return measure_residual(without_pattern(Frame(data)), Camera(), None, as_published=False)


def spikes(share, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.random(SHAPE) < share) * SIGMA * 20 * 30 ** rng.random(SHAPE)


def tiled(cell):
    return np.asarray(cell)[Y % len(cell), X % len(cell)]


CONTAMINATED = {
    "a quarter hit": lambda frame: frame + spikes(0.25),
    "equal hits": lambda frame: frame + 5000 * ndimage.maximum_filter(spikes(0.03) > 0, 2),
    "a third missing": lambda frame: np.where(spikes(0.33) > 0, np.nan, frame + spikes(0.02, 1)),
    "ripples in a corner": lambda frame: (
        frame + 3000 * (1 + np.cos(1.4 * np.hypot(Y, X))) * (np.hypot(Y, X) < 130)
    ),
    "a large offset": lambda frame: (frame + 1.9e9).round().astype("i4"),
}


@pytest.mark.parametrize("name", CONTAMINATED)
def test_the_noise_is_that_of_the_sky(name):
    residual = measured(CONTAMINATED[name](blank(SHAPE)))[0]
    # The 4,000 or so blocks that are left give it to 1.5%.
    assert residual.scale == pytest.approx(SIGMA, rel=0.04)
    assert not residual.sky.correlated
    assert np.nanmedian(abs(residual.normalised()[0][-100:, -100:])) < 1


@pytest.mark.parametrize("period", [2, 3, 4, 5, 6, 7, 8])
def test_a_fixed_pattern_is_not_noise_and_hides_no_hit(period):
    pattern = tiled(np.random.default_rng(period).normal(0, 8 * SIGMA, (period, period)))
    frame, hot = blank(SHAPE) + pattern, spikes(0.002)
    assert measured(frame)[0].scale == pytest.approx(SIGMA, rel=0.03)
    assert is_mosaic(Frame(frame)) == (period == 2)
    cleaned, mask = crrhoads.cosmicray_rhoads(frame + hot)
    assert mask[hot > 0].mean() > 0.98
    assert np.sum(mask & (hot == 0)) <= 5
    assert np.std((cleaned - pattern)[mask]) < SIGMA


@pytest.mark.parametrize("colour", [[[1, 0.15], [0.15, 0.05]], [[0.05, 0.6], [0.6, 1.4]]])
def test_a_mosaic_is_known_by_a_coloured_subject_under_a_grey_sky(colour):
    glow = 4000 * np.exp(-(((Y - 120) ** 2 + (X - 200) ** 2) / 50**2))
    assert is_mosaic(Frame(observe(glow * tiled(colour))))


@pytest.mark.parametrize("name", ["stars", "odd columns", "fibres"])
def test_light_that_repeats_is_no_pattern(name):
    light = {
        "stars": crrhoads.simulate(SHAPE, stars=20_000, hits=0).truth,
        "odd columns": 300.0 * (X % 2),
        "fibres": 3000 * np.cos(np.pi * (Y - 0.03 * X) / 6) ** 8,
    }[name]
    frame = Frame(observe(light))
    assert not is_mosaic(frame)
    assert without_pattern(frame) is frame


@pytest.mark.filterwarnings("ignore::crrhoads.CosmicRayWarning")
@pytest.mark.parametrize("name", ["red nebula", "quad Bayer", "X-Trans", "lattice of spots"])
def test_patterned_light_is_kept(name):
    for seed in range(3):
        stars = crrhoads.simulate(SHAPE, fwhm=5, sky=1000, hits=0, seed=seed).truth
        dy, dx = np.random.default_rng(seed).normal(0, 0.35, (2, 60, 60))[:, Y // 7, X // 7]
        glow = 5000 * 0.5 ** (((Y - 140) ** 2 + (X - 150) ** 2) / 55**2)
        red, blue = (
            np.array([[1, 1, a], [1, 1, b], [b, a, 1]]) for a, b in [(0.5, 0.3), (0.3, 0.5)]
        )
        light = {
            "red nebula": stars + glow * tiled([[0.08, 1], [0.02, 0.08]]),
            "quad Bayer": stars * tiled(np.kron([[0.5, 1], [1, 0.4]], np.ones((2, 2)))),
            "X-Trans": stars * tiled(np.block([[red, blue], [blue, red]])),
            "lattice of spots": 4000 * 0.4 ** ((Y % 7 - 3 - dy) ** 2 + (X % 7 - 3 - dx) ** 2),
        }[name]
        frame = observe(light, seed=seed)
        lost = frame - crrhoads.cosmicray_rhoads(frame)[0]
        assert np.sum(lost > 7 * np.sqrt(light + SIGMA**2)) == 0


def test_large_integers_give_the_mask_that_small_ones_do():
    frame = crrhoads.simulate(SHAPE, hits=1500).ccd.data.round().astype("i4")
    small, large = (crrhoads.cosmicray_rhoads(frame + offset)[1] for offset in (0, 2 * 10**9))
    assert np.sum(small != large) <= 2


def test_crowding_is_not_called_resampling():
    for seed, fwhm in enumerate([1.2, 1.6, 2.2, 3]):
        made = crrhoads.simulate(SHAPE, fwhm=fwhm, stars=60_000, hits=0, seed=seed)
        assert not measured(made.ccd.data)[0].sky.correlated


def test_noise_of_one_count_is_measured():
    frame = np.random.default_rng(0).normal(900.3, 1.1, SHAPE).round()
    # Rounding adds a twelfth to the variance.
    assert measured(frame)[0].scale == pytest.approx(np.hypot(1.1, 12**-0.5), rel=0.04)


@pytest.mark.parametrize("share", [0, 0.02])
def test_the_gain_is_measured_among_hits(share):
    light = star_grid(7, np.geomspace(500, 3000, 36), 0.3, columns=6)[0][: SHAPE[0]]
    frame = observe(light) + spikes(share)[:, : light.shape[1]] / 10
    # The estimate is meant to err low.
    assert 0.7 < measured(frame / 2.5)[1] / 2.5 < 1.05
