"""Each compiled loop against the same code in plain Python, and the shortcuts against sums."""

import numpy as np
import pytest
from scipy import ndimage

import crrhoads
from crrhoads._detect import candidates, cutouts, prediction, tiles
from crrhoads._detect.settings import new_settings
from crrhoads._measure import epsf, fitting, objects, pixels

KERNELS = [
    (pixels, "_flatten"),
    (objects, "_find_peaks"),
    (objects, "_fit_all"),
    (epsf, "_fit_stars"),
    (tiles, "flag_dead"),
    (tiles, "find_candidates"),
    (tiles, "judge_candidates"),
]


@pytest.fixture(scope="module")
def frame():
    data = crrhoads.simulate((64, 72), stars=1000, hits=1200, peaks=(900, 9000), seed=5).ccd.data
    data[10, 12], data[40, 50] = np.nan, 0
    return data


@pytest.mark.parametrize(("module", "name"), KERNELS, ids=[name for _, name in KERNELS])
def test_a_kernel_equals_its_plain_version(frame, monkeypatch, module, name):
    quick = crrhoads.cosmicray_rhoads(frame, gain=1)
    plain, calls = getattr(module, name).py_func, []
    monkeypatch.setattr(module, name, lambda *given: calls.append(name) or plain(*given))
    slow = crrhoads.cosmicray_rhoads(frame, gain=1)
    assert calls
    assert quick[1].sum() > 10
    np.testing.assert_array_equal(slow[1], quick[1])
    # Sums are reordered, which moves a fill by far less than the noise of 18.
    np.testing.assert_allclose(slow[0], quick[0], atol=0.5)


def test_the_quick_look_loses_few_candidates():
    search = crrhoads.detect(crrhoads.simulate((70, 70), stars=4000, hits=4000).ccd)._outcome.search
    window = search.exposure.residual.read(np.s_[0:70, 0:70])
    settings = new_settings(search, search.model.psf.sharpest, 4.5)
    marks = np.zeros((70, 70), np.uint8)
    candidates.find_candidates(window, settings, marks)
    every = [
        [candidates._is_sharp(window, y, x, settings) for x in range(4, 66)] for y in range(4, 66)
    ]
    # The quick look is at adjacent pixels, so it passes over the level middle of a wide hit.
    assert np.sum(every) > 30
    assert not (marks[4:-4, 4:-4] > every).any()
    assert (
        ndimage.binary_dilation(marks, np.ones((3, 3)))[4:-4, 4:-4][np.array(every)].mean() > 0.95
    )


def test_quick_functions():
    values = np.geomspace(1e-6, 1e12, 500, dtype="f4")
    np.testing.assert_allclose([fitting.quick_log(v) for v in values], np.log(values), atol=0.006)
    squares = np.linspace(0, 29, 500, dtype="f4")
    np.testing.assert_allclose([fitting.gaussian(v) for v in squares], 0.5**squares, rtol=1e-6)
    mixed = np.random.default_rng(0).integers(0, 9, 31)
    assert [fitting.select(mixed.copy(), 31, rank) for rank in range(31)] == sorted(mixed)


def test_a_cutout_is_dilated_and_blurred_as_by_scipy():
    image, cut = np.random.default_rng(0).random((11, 14), "f4"), fitting.cutout_room()
    fitting.load(cut, pixels.Pixels(image, image, image), 0, 0, *image.shape)
    cutouts.dilate(cut, cut.value, cut.near)
    cutouts.blur(cut, cut.value)
    triangle = 1 - abs(np.arange(-4, 5)) / 5
    np.testing.assert_array_equal(cut.near[:154], ndimage.maximum_filter(image, 3).ravel())
    blurred = ndimage.correlate(image, np.outer(triangle, triangle), mode="constant")
    np.testing.assert_allclose(cut.value[:154], blurred.ravel(), rtol=1e-5)


def test_admitting_pixels_one_by_one_is_gaussian_conditioning():
    rng, light = np.random.default_rng(0), prediction.new_prediction()
    y, x = np.mgrid[:5, :6].reshape(2, -1)
    texture, slopes, value = rng.uniform(1, 3, 30), rng.normal(size=(3, 30)), rng.normal(size=30)
    squares = (y - y[:, None]) ** 2 + (x - x[:, None]) ** 2
    prior = np.outer(texture, texture) * 0.5 ** (0.24 * squares) + 2 * 0.5 ** (0.03 * squares)
    prior += slopes.T @ slopes
    light.count, light.terms, light.rows, light.broad, light.fall = 30, 3, 3, 2, 0.03
    light.y[:30], light.x[:30], light.texture[:30], light.value[:30] = y, x, texture, value
    light.factor[:3, :30], light.variance[:30], light.noise[:30] = slopes, np.diag(prior), 1
    for pixel in range(22):
        prediction.admit(light, pixel, pixel + 1, np.float32(0.5))
    weights = np.linalg.solve(prior[:22, :22] + 1.5 * np.eye(22), prior[:22, 22:])
    np.testing.assert_allclose(light.expected[22:30], value[:22] @ weights, atol=1e-4)
    left = np.diag(prior[22:, 22:] - prior[22:, :22] @ weights)
    np.testing.assert_allclose(light.variance[22:30], left, rtol=1e-4)
