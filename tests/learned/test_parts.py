"""Each quick step of the network's method, against a slow and obvious one."""

from importlib.resources import files

import numpy as np
import pytest
from helpers import blank

import crrhoads
from crrhoads._arrays import greatest_of_each, touching
from crrhoads._detect.learned import features, network
from crrhoads._detect.learned.candidates import DIRECTIONS, sharp_pixels
from crrhoads._measure.pixels import Pixels

pytestmark = pytest.mark.filterwarnings("ignore::crrhoads.CosmicRayWarning")


def as_pixels(image):
    return Pixels(image.astype("f4"), np.ones(image.shape, "f4"))


def nominated(image, threshold, fwhm, poisson):
    sharp = sharp_pixels(as_pixels(image), 4, threshold, poisson)
    return sharp.places[sharp.nominated(threshold, fwhm, poisson)].tolist()


def by_the_equation(image, y, x, threshold, fwhm, poisson):
    def sides(step):
        pair = [image[y + s * step[0], x + s * step[1]] for s in (1, -1)]
        return np.nan if np.isnan(pair).all() else np.nanmean(pair)

    for step in np.vstack([DIRECTIONS, 2 * DIRECTIONS]):
        near, far = sides(step), sides(2 * step)
        inner, outer = (0.5 ** (4 * n**2 * (step @ step) / fwhm**2) for n in (1, 2))
        star = near + (1 - inner) / (inner - outer) * np.fmax(near - far, 0)
        if image[y, x] - star > threshold * np.sqrt(1 + poisson * np.fmax(near, 0)):
            return True
    return False


def test_the_filter_is_its_equation():
    image = (crrhoads.simulate((60, 70), stars=4000, hits=6000).ccd.data - 300) / 18
    image[np.random.default_rng(0).random(image.shape) < 0.03] = np.nan
    places = [(y, x) for y in range(4, 56) for x in range(4, 66)]
    expected = [y * 70 + x for y, x in places if by_the_equation(image, y, x, 4, 3.3, 0.05)]
    assert len(expected) > 100
    assert nominated(image, 4, 3.3, 0.05) == expected


@pytest.mark.parametrize("threshold", [3, 3.7])
def test_the_filter_keeps_its_bound_on_blank_sky(threshold):
    image = np.random.default_rng(1).normal(size=(1008, 1008))
    bound = 8e6 * crrhoads.theory.false_alarm_probability(threshold / 1.5**0.5)
    # The forms share their central pixel, so the sum over them is about twice too high.
    assert 0.3 * bound < len(nominated(image, threshold, 3, 0)) < bound


def test_a_gaussian_star_of_the_filters_width_is_not_nominated():
    y, x = np.mgrid[-15:16, -15:16]
    star = 1e4 * 0.5 ** (4 * (y**2 + x**2) / 4**2) + 50
    assert nominated(star, 4, 3.9, 0) == []
    assert 15 * 31 + 15 in nominated(star, 4, 4.1, 0)


def test_a_patch_looks_the_same_however_the_frame_is_turned():
    image = np.random.default_rng(2).exponential(20, (49, 49)).astype("f4")

    def seen(turned):
        sites = features.Sites.at(turned.copy(), np.array([49**2 // 2]), np.ones(1, "f4"), 0.1)
        return turned.take(sites.patch_indices(49))

    for turns in range(4):
        for turned in (np.rot90(image, turns), np.rot90(image.T, turns)):
            np.testing.assert_array_equal(seen(turned), seen(image))


def test_touching_and_greatest():
    rng = np.random.default_rng(3)
    y, x = rng.integers(0, 30, (2, 200))
    index, others = y * 32 + x, np.unique(y[:20] * 32 + x[:20])
    distance = np.maximum(abs(y[:, None] - y[:20]), abs(x[:, None] - x[:20])).min(1)
    for reach in (1, 2):
        np.testing.assert_array_equal(touching(index, others, 32, reach), distance <= reach)
    values = rng.random(200)
    assert values[greatest_of_each(y, values)].tolist() == [
        values[y == n].max() for n in np.unique(y)
    ]


def test_the_weights_are_small_and_fit_the_layers():
    assert len(files(network.__package__).joinpath("weights.npz").read_bytes()) < 2e6
    weights = network.trained().weights
    assert {
        n: weights[f"{n}.weight"].shape for n in network.layer_shapes()
    } == network.layer_shapes()


def test_neither_threads_nor_chunks_change_the_result(monkeypatch):
    frame = crrhoads.simulate((600, 600), hits=1500).ccd.data
    cleaned, mask = crrhoads.cosmicray_rhoads(frame, workers=1)
    np.testing.assert_array_equal(crrhoads.cosmicray_rhoads(frame, workers=3)[0], cleaned)
    monkeypatch.setattr(network.Network, "chunk", 10**6)
    assert np.sum(crrhoads.cosmicray_rhoads(frame)[1] != mask) <= 2


def test_a_track_across_the_edge_of_a_tile_is_found_whole():
    frame, track = blank((512, 300)), (np.arange(240, 272), np.arange(100, 132))
    frame[track] += 3000
    assert crrhoads.detect(frame, psffwhm=4).crmask[track].all()
