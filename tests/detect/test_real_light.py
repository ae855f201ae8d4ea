"""Frames with no hits, whose light looks like hits. It must stay, or its loss must be named."""

import warnings

import numpy as np
import pytest
import scenes
from helpers import SKY, blank, observe

import crrhoads


def sources(*groups, side=260):
    """Draw groups of (profile, places, fluxes). Return the light and a box around each source."""
    light, boxes, reach = np.zeros((side + 2 * scenes.REACH,) * 2), [], 2 * scenes.REACH + 1
    for profile, places, fluxes in groups:
        for (y, x), flux in zip(places, np.broadcast_to(fluxes, len(places)), strict=True):
            j, i = round(y), round(x)
            light[j : j + reach, i : i + reach] += flux * scenes.star(profile, y - j, x - i)
            boxes.append(np.s_[j - 2 : j + 3, i - 2 : i + 3])
    return light[scenes.REACH : -scenes.REACH, scenes.REACH : -scenes.REACH], boxes


def scattered(rng, count):
    return rng.uniform(15, 245, (count, 2))


def lattice(rng):
    places = np.mgrid[14:250:9, 14:250:11].reshape(2, -1).T
    return places + rng.normal(0, 0.3, places.shape)


SCENES = {
    "a lone, sharp star": lambda rng: sources((scenes.peaked(1.2), scattered(rng, 1), 4e4)),
    "two stars among galaxies": lambda rng: sources(
        (scenes.peaked(5), scattered(rng, 35), np.geomspace(1e4, 3e5, 35)),
        (scenes.peaked(2.1), scattered(rng, 2), 1e4),
    ),
    "a round target among trails": lambda rng: sources(
        (scenes.trail(1.6, 14, 25), scattered(rng, 20), np.geomspace(3e4, 1e6, 20)),
        (scenes.peaked(1.6), scattered(rng, 1), 1e4),
    ),
    "a grid of spots": lambda rng: sources((scenes.turned(1.6, 1.6, 0), lattice(rng), 8e3)),
    "a focus that changes": lambda rng: sources(
        (scenes.peaked(4), scattered(rng, 50), np.geomspace(3e3, 2e5, 50)),
        (scenes.peaked(2), rng.uniform(100, 160, (6, 2)), np.geomspace(3e3, 2e5, 6)),
    ),
}


def cleaned_and_alarmed(frame, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        cleaned = crrhoads.cosmicray_rhoads(frame, **options)[0]
    return cleaned, any(one.category is crrhoads.LightLossWarning for one in said)


@pytest.mark.parametrize("name", SCENES)
def test_sources_are_kept(name):
    for seed in range(3):
        light, boxes = SCENES[name](np.random.default_rng(seed))
        frame = observe(light, seed=seed)
        lost = frame - cleaned_and_alarmed(frame)[0]
        assert max(lost[box].sum() / light[box].sum() for box in boxes) < 0.02


def test_the_dipoles_of_a_difference_image_are_kept():
    places, fluxes = scattered(np.random.default_rng(0), 50), np.geomspace(2e3, 3e5, 50)
    new, old = (
        observe(sources((scenes.peaked(fwhm), places + shift, fluxes))[0], seed=seed)
        for seed, (fwhm, shift) in enumerate([(2.8, 0), (2.9, 0.15)])
    )
    assert np.count_nonzero(cleaned_and_alarmed(new - old)[0] != new - old) <= 3


def test_amplified_photons_are_kept():
    rng = np.random.default_rng(0)
    light = sources((scenes.peaked(3), scattered(rng, 40), np.geomspace(20, 2e3, 40)))[0]
    frame = rng.gamma(rng.poisson(light + 0.08) + 1e-9) + rng.normal(0, 0.1, light.shape)
    cleaned, alarmed = cleaned_and_alarmed(frame)
    assert alarmed or np.mean(cleaned != frame) < 1e-3


@pytest.mark.parametrize("height", [2e3, 5e4])
def test_an_undersampled_trace_is_kept(height):
    y, x = np.indices((80, 400))
    light = height * scenes.peaked(1.3)(y - 30 - 0.015 * x, 0)
    frame = observe(light, sky=30)
    cleaned = cleaned_and_alarmed(frame)[0]
    assert (frame - cleaned).sum() < 1e-3 * light.sum()
    assert cleaned.min() >= frame.min()


def test_a_readout_tail_is_removed_and_a_warm_row_is_not():
    frame, tail = blank((200, 300)), 4000 * np.exp(-np.arange(270) / 60)
    frame[60, 30:] += tail
    frame[60, 30] += 3e4
    warm = blank((200, 300)) + 600 * (np.arange(200) == 140)[:, None]
    cleaned = cleaned_and_alarmed(frame)[0]
    assert np.mean(cleaned[60, 30:][tail > 150] < SKY + 100) > 0.8
    assert np.count_nonzero(cleaned_and_alarmed(warm)[0][140] != warm[140]) <= 1
