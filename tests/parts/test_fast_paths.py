"""Each quick routine against a slow, obvious one."""

import numpy as np
import pytest
from helpers import canvas_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from crrhoads import _arrays as arrays
from crrhoads._parts import groups
from crrhoads._parts.canvas import MARGIN, Canvas
from crrhoads._parts.fills import from_neighbours
from crrhoads._parts.kernel import Kernel
from crrhoads._parts.mesh import Boxes, Mesh
from crrhoads._parts.noise import despike
from crrhoads._parts.psf import Psf
from crrhoads._parts.squares import Squares
from crrhoads._parts.stars import StarFitter
from crrhoads._simulate import scenery

generators = st.integers(0, 10_000).map(np.random.default_rng)


@pytest.mark.parametrize("xi", [0.7, 1.5, 4])
def test_filter_in_strips_equals_one_convolution(xi):
    image = np.random.default_rng(0).normal(size=(300, 70)).astype("f4")
    kernel = Kernel.solve(xi, 0.2)
    expected = ndimage.correlate(image.astype(float), kernel.weights, mode="mirror")
    np.testing.assert_allclose(kernel.apply(image, workers=3), expected, atol=1e-5)
    # 21,000 samples measure a standard deviation to 0.5%.
    assert expected.std() == pytest.approx(kernel.noise, rel=0.025)


@given(generators)
def test_mesh_equals_linear_interpolation(rng):
    values, shape = rng.normal(size=rng.integers(2, 6, 2)), tuple(rng.integers(20, 60, 2))
    centres = [(np.arange(n) + 0.5) * s / n - 0.5 for n, s in zip(values.shape, shape, strict=True)]
    y, x = np.indices(shape)
    expected = RegularGridInterpolator(centres, values, bounds_error=False, fill_value=None)((y, x))
    mesh = Mesh(values, shape, extrapolate=True)
    np.testing.assert_allclose(mesh.at(y, x), expected, atol=1e-12)
    np.testing.assert_allclose(mesh.rows(slice(7, 19)), expected[7:19], atol=1e-12)


@given(st.integers(1, 3000), st.integers(8, 200))
def test_box_samples_are_distinct_and_inside(length, size):
    boxes = Boxes.covering((length, 5), (size, 8))
    samples = boxes.samples(0)
    assert len(samples) % boxes.counts[0] == 0
    assert np.all(np.diff(samples, prepend=-1, append=length) > 0)


@given(generators, st.floats(0, 0.6))
def test_connect_equals_ndimage_label(rng, density):
    image = rng.random((25, 30)) < density
    canvas = Canvas(image.shape)
    labels = groups.connect(canvas.index(*np.nonzero(image)), canvas.stride)
    expected, count = ndimage.label(image, np.ones((3, 3)))
    assert len(set(labels)) == len(set(zip(labels, expected[image], strict=True))) == count


@pytest.mark.parametrize("group", [groups.into_cells, groups.into_tiles])
@given(rng=generators, density=st.floats(0.01, 0.5))
def test_every_seed_is_in_a_cell(group, rng, density):
    seeds = rng.random((40, 33)) < density
    canvas, covered = Canvas(seeds.shape), np.zeros(seeds.shape, bool)
    covered[canvas.position(group(canvas.index(*np.nonzero(seeds)), canvas, 7))] = True
    assert ndimage.maximum_filter(covered, 7)[seeds].all()


@given(generators)
def test_square_operations_equal_ndimage(rng):
    squares, values = Squares(4), rng.random((3, 9, 9)).astype("f4")
    flat, inner = values.reshape(3, -1), np.s_[:, 1:-1, 1:-1]

    def dilated(image):
        return ndimage.maximum_filter(np.pad(image[inner], ((0, 0), (1, 1), (1, 1))), (1, 3, 3))

    np.testing.assert_array_equal(squares.dilate(flat).reshape(values.shape), dilated(values))
    opened = dilated(ndimage.minimum_filter(values, (1, 3, 3)))
    np.testing.assert_array_equal(squares.opening(flat).reshape(values.shape), opened)
    blurred = ndimage.gaussian_filter(values, (0, 1.5, 1.5), mode="constant", truncate=8)
    expected = blurred.reshape(3, -1) * 2 * np.pi * 1.5**2
    np.testing.assert_allclose(squares.blur(flat, 1.5), expected, rtol=1e-5)


def test_patches_and_neighbourhoods():
    image = np.arange(42.0).reshape(6, 7)
    canvas = canvas_of(image)
    index = canvas.index(np.array([0, 3]), np.array([6, 2]))
    padded = np.pad(image, 2, constant_values=np.nan)
    expected = [padded[0:5, 6:11].ravel(), padded[3:8, 2:7].ravel()]
    np.testing.assert_array_equal(canvas.patches(index, 2), expected)
    np.testing.assert_array_equal(
        canvas.around(index, 2), np.unique(index + canvas.offsets(2)[:, None])
    )
    np.testing.assert_array_equal(canvas.flat[canvas.above(39)], [40, 41])


def test_indices_do_not_overflow_past_two_to_the_31():
    canvas = Canvas((1, 1))
    canvas.stride = 70_000 + 2 * MARGIN
    y, x = np.int32([69_998, 69_999]), np.int32([69_999, 69_999])
    index = canvas.index(y, x)
    assert index[1] == (69_999 + MARGIN) * canvas.stride + 69_999 + MARGIN > 2**32
    np.testing.assert_array_equal(canvas.position(index), [y, x])
    assert groups.into_cells(index, canvas, 7).tolist() == [index[0]]
    assert canvas.around(index).max() == index[1] + canvas.stride + 1


@given(st.lists(st.integers(-9, 9)), st.lists(st.integers(-9, 9)))
def test_set_operations_equal_numpy(values, others):
    values, others = np.array(values, int), np.array(others, int)
    np.testing.assert_array_equal(arrays.distinct(values), np.unique(values))
    np.testing.assert_array_equal(arrays.among(values, np.sort(others)), np.isin(values, others))


def test_despike_equals_two_median_filters():
    image = np.random.default_rng(0).normal(size=(20, 23))
    expected = ndimage.median_filter(image, (5, 1), mode="mirror")
    expected = ndimage.median_filter(expected, (1, 5), mode="mirror")
    np.testing.assert_array_equal(despike(image), expected)


def test_star_model_and_its_slopes():
    squares, psf = Squares(6), Psf(3.0, 4.0, 0.6, 0.3)
    fitter = StarFitter(squares, psf)
    parameters = np.float32([[2, 0.1, -0.2, 50, 0.3, -1.2, 0, 20, 3, 2, 0.2]])
    model, _, slopes = fitter.evaluate(parameters)
    y, x, width = squares.y, squares.x, np.exp(0.2)
    expected = 2 + 0.1 * y - 0.2 * x + 50 * psf.at(y - 0.3, x + 1.2)
    expected += 20 * psf.at((y - 3) / width, (x - 2) / width)
    np.testing.assert_allclose(model[0], expected, atol=1e-3)
    for term, step in enumerate(0.01 * np.eye(11, dtype="f4")):
        numeric = (
            fitter.evaluate(parameters + step)[0] - fitter.evaluate(parameters - step)[0]
        ) / 0.02
        np.testing.assert_allclose(slopes[:, term], numeric, atol=0.02)


@pytest.mark.parametrize("name", ["median", "medmask", "meanmask", "idw"])
def test_neighbour_fills_equal_a_loop(name):
    rng = np.random.default_rng(1)
    data, hits, mask = rng.normal(size=(9, 9)), *(rng.random((2, 9, 9)) < 0.2)
    data[4, 4] = np.nan
    rows, columns = np.indices(data.shape)
    y, x = np.nonzero(hits)
    for j, i, fill in zip(y, x, from_neighbours(name, data, mask, hits, y, x), strict=True):
        use = (abs(rows - j) <= 2) & (abs(columns - i) <= 2) & ~mask & np.isfinite(data)
        use &= ~hits | (name == "median")
        weights = 1 / np.hypot(rows - j, columns - i)[use] if name == "idw" else None
        expected = np.median(data[use]) if "med" in name else np.average(data[use], weights=weights)
        assert fill == pytest.approx(expected)


def test_bleeding_keeps_the_charge_in_its_column():
    image = np.zeros((11, 2))
    image[5, 0] = 45
    scenery.overflow(image, 10)
    assert image.T.tolist() == [[0, 0, 0, 7.5, 10, 10, 10, 7.5, 0, 0, 0], [0] * 11]


@pytest.mark.parametrize("count", [0, 5, 64, 1000])
def test_product_equals_matmul(count):
    rng = np.random.default_rng(0)
    rows, matrix = rng.normal(size=(count, 128)), rng.normal(size=(128, 32))
    np.testing.assert_allclose(arrays.product(rows, matrix), rows @ matrix, atol=1e-12)
