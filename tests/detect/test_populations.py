"""Whole frames of light that looks like hits, and of hits that look like noise or like light."""

import numpy as np
import pytest
import scenes
from helpers import SIGMA, SKY, blank, observe
from scipy import ndimage, signal

import crrhoads

pytestmark = pytest.mark.filterwarnings("ignore::crrhoads.CosmicRayWarning")
SHAPE = (280, 300)
Y, X = np.indices(SHAPE)
SEEDS = range(3)


def stars(rng, profile, count, fluxes=(2e3, 2e5)):
    light = np.zeros(np.add(SHAPE, 30))
    for y, x in rng.integers(SHAPE, size=(count, 2)):
        flux = np.exp(rng.uniform(*np.log(fluxes)))
        light[y : y + 31, x : x + 31] += flux * scenes.star(profile, *rng.uniform(-0.5, 0.5, 2))
    return light[15:-15, 15:-15]


def tracks(rng, count, **shape):
    charge = np.zeros(np.add(SHAPE, 30))
    for y, x in rng.integers(SHAPE, size=(count, 2)):
        charge[y : y + 31, x : x + 31] += scenes.track(rng, **shape)
    return charge[15:-15, 15:-15]


def gaussian(fwhm):
    return lambda y, x, place=None: 0.5 ** (4 * (y**2 + x**2) / fwhm**2)


def sharp_stars(rng):
    return stars(rng, gaussian(0.95), 120)


def coarse_mosaic(rng):
    fine = (rng.random(np.multiply(SHAPE, 3)) < 0.12) * 80 * rng.pareto(1.2, np.multiply(SHAPE, 3))
    return ndimage.gaussian_filter(fine, 1.1).reshape(SHAPE[0], 3, -1, 3).sum((1, 3))


def satellite(rng):
    angle = rng.uniform(0, np.pi)
    across = (Y - 140) * np.cos(angle) + (X - 150) * np.sin(angle)
    return stars(rng, gaussian(1.4), 50) + 900 * gaussian(1.55)(across, 0)


def spectra_as_rows(rng):
    lines = (rng.random(SHAPE) < 0.004) * 3000 * rng.lognormal(0, 0.8, SHAPE)
    return ndimage.gaussian_filter1d(lines, 1.2) + rng.uniform(0, 200, (SHAPE[0], 1))


def red_nebula(rng):
    glow = 5000 * gaussian(110)(Y - rng.uniform(90, 190), X - 150)
    return glow * np.array([[0.08, 1], [0.02, 0.08]])[Y % 2, X % 2] + stars(rng, gaussian(4.5), 40)


def quad_bayer_stars(rng):
    response = np.array([[0.5, 1], [1, 0.4]])[Y // 2 % 2, X // 2 % 2]
    return (stars(rng, scenes.peaked(5), 40) + 1000) * response


def lattice_of_spots(rng):
    dy, dx = rng.normal(0, 0.35, (2, 60, 60))[:, Y // 7, X // 7]
    return 4000 * gaussian(1.8)(Y % 7 - 3 - dy, X % 7 - 3 - dx)


def warm_column_and_lines(rng):
    lines = sum(
        peak * gaussian(2.2)(X - start - 0.04 * Y, 0)
        for start, peak in zip(range(20, 280, 31), np.geomspace(300, 2e4, 9), strict=True)
    )
    return lines + 600 * (X == 75) * (rng.integers(200) < Y)


LIGHT = (
    sharp_stars,
    coarse_mosaic,
    satellite,
    spectra_as_rows,
    red_nebula,
    quad_bayer_stars,
    lattice_of_spots,
    warm_column_and_lines,
)


@pytest.mark.parametrize("scene", LIGHT)
def test_light_is_kept(scene):
    for seed in SEEDS:
        light = scene(np.random.default_rng(seed))
        frame = observe(light, seed=seed)
        lost = frame - crrhoads.cosmicray_rhoads(frame)[0]
        assert np.sum(lost > 7 * np.sqrt(light + SIGMA**2)) == 0


def saturated_with_spikes(rng):
    hit = rng.random(SHAPE) < 0.22
    return stars(rng, scenes.peaked(3.3), 30), hit * rng.uniform(20, 300, SHAPE) * SIGMA


def warm_camera(rng):
    heat = (rng.random(SHAPE) < 0.15) * 3 * SIGMA * rng.pareto(1.3, SHAPE)
    return np.zeros(SHAPE), heat + tracks(rng, 25)


def years_in_orbit(rng):
    trace = 2000 * gaussian(2.2)(Y - 130 - 0.01 * X, 0)
    return trace, tracks(rng, 1200, longest=5, widest=0.4) + warm_camera(rng)[1]


def coronagraph(rng):
    r = np.hypot(Y - 140, X - 150)
    rings = 1 + 0.25 * np.sin(1.2 * r) * np.exp(-abs(r - 40) / 9)
    light = ndimage.gaussian_filter(2e4 * (r > 40) * (40 / r.clip(1)) ** 2.5 * rings, 0.7)
    return light, tracks(rng, 60) * (r > 60) * 2


def tails_behind_tracks(rng):
    charge = tracks(rng, 20) * 10
    tails = signal.lfilter([0, 0.012], [1, -0.88], charge, axis=0)
    return stars(rng, scenes.peaked(3.3), 20), charge + tails


def lenslets(rng):
    along = (X + 7 * (Y // 6)) % 32
    light = 3000 * (along < 22) * gaussian(1.7)(Y % 6 - 2.5 - 0.02 * along, 0)
    return ndimage.gaussian_filter1d(light, 0.6), tracks(rng, 80)


def on_brilliant_stars(rng):
    light = stars(rng, scenes.peaked(3.5), 25, (2e6, 8e6))
    cores = (light == ndimage.maximum_filter(light, 9)) & (light > 5e4) & (rng.random(SHAPE) < 0.4)
    return light, np.roll(cores * light * rng.uniform(1, 3, SHAPE), 1, 1)


# The least share found of the pixels that are hit by over 10 sigma.
HITS = {
    # A known fault: in some such frames the spikes are taken for the noise of the light.
    saturated_with_spikes: 0.5,
    warm_camera: 0.9,
    years_in_orbit: 0.9,
    coronagraph: 0.9,
    tails_behind_tracks: 0.9,
    lenslets: 0.5,
    # A known fault: these stars peak at 10,000 sigma, and their hits pass for saturated cores.
    on_brilliant_stars: 0.2,
}


@pytest.mark.parametrize("scene", HITS)
def test_hits_are_found_in_a_bare_array(scene):
    found = []
    for seed in SEEDS:
        light, charge = scene(np.random.default_rng(seed))
        mask = crrhoads.cosmicray_rhoads(observe(light, seed=seed) + charge)[1]
        found.extend(mask[charge > 10 * np.sqrt(light + SIGMA**2)])
    assert np.mean(found) > HITS[scene]


# A known fault: where it is the frame's only hit, much of such a track stays.
@pytest.mark.parametrize(("other_hits", "least"), [(20, 0.93), (0, 0.4)])
def test_a_track_along_a_bright_order(other_hits, least):
    light, along, found = 3000 * gaussian(4)((Y - 0.02 * X) % 20 - 10, 0), np.arange(40), []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        track = np.rint(rng.integers(2, 12) * 20 + 11 + 0.1 * along).astype(int), 100 + along
        frame = observe(light, seed=seed) + tracks(rng, other_hits)
        frame[track] += 2500
        found.extend(crrhoads.cosmicray_rhoads(frame)[1][track])
    assert np.mean(found) > least


def test_hits_are_found_among_missing_pixels():
    rng = np.random.default_rng(0)
    light, charge, missing = stars(rng, scenes.peaked(3.3), 40), tracks(rng, 100), rng.random(SHAPE)
    mask = crrhoads.cosmicray_rhoads(np.where(missing < 0.3, np.nan, observe(light) + charge))[1]
    assert mask[(charge > 10 * np.sqrt(light + SIGMA**2)) & (missing >= 0.3)].mean() > 0.9


def test_large_integers_give_the_mask_that_small_ones_do():
    frame = (blank(SHAPE) + tracks(np.random.default_rng(0), 100) - SKY).round().astype("i4")
    small, large = (crrhoads.cosmicray_rhoads(frame + offset)[1] for offset in (0, 2 * 10**9))
    assert np.sum(small != large) <= 2


@pytest.mark.parametrize("turn", [np.fliplr, np.flipud, np.transpose])
def test_a_turned_spectrum_loses_the_same_bright_tracks(turn):
    made = crrhoads.simulate((300, 420), kind="spectrum", hits=1500, seed=2)
    mask, turned = (crrhoads.detect(view(made.ccd.data)).crmask for view in (np.asarray, turn))
    assert np.mean((mask != turn(turned))[made.hits > 30 * made.noise]) < 0.005
