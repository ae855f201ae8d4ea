"""Each compiled loop against a slow, obvious version."""

import numpy as np
import pytest
from scipy import ndimage

from crrhoads._detect.spectrum import medians, texture, tracks
from crrhoads._detect.spectrum.medians import BLOCK, KNOT, PAD, REACH, SAMPLES, STRIDE, Paths

HEIGHT, WIDTH = 150, 200


def paths(seed=0, steepest=0.3):
    rng, shape = np.random.default_rng(seed), (-(-HEIGHT // KNOT) + 1, -(-WIDTH // BLOCK))
    slope, bend = rng.uniform(-steepest, steepest, shape), rng.uniform(-1e-3, 1e-3, shape)
    return Paths((HEIGHT, WIDTH), slope, bend)


def smooth(shape, seed=0):
    """Rows that any good interpolation follows to 1% of their scatter, which is 1."""
    rows = ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=shape), 4)
    return (rows / rows.std()).astype(np.float32)


def shift(along, knot, step):
    block = np.arange(WIDTH) // BLOCK
    return step * along.slope[knot, block] + step**2 * along.bend[knot, block]


def at(row, places):
    return ndimage.map_coordinates(np.pad(row, 99, "edge"), [places + 99])


def test_the_network_sorts():
    room = np.random.default_rng(0).integers(0, 20, (SAMPLES, BLOCK)).astype(np.float32)
    expected = np.sort(room, axis=0)
    medians._sort_columns(room)
    np.testing.assert_array_equal(room, expected)


@pytest.mark.parametrize("outside", [0, 6])
def test_quartiles(outside):
    along, rows = paths(), smooth((HEIGHT // STRIDE, WIDTH))
    rows[:outside] = rows[len(rows) - outside :] = rows[40] = rows[30:35, 50:53] = np.nan
    x, first, last = np.arange(WIDTH), outside, len(rows) - 1 - outside
    found = along.quartiles(rows)[..., PAD:-PAD]

    def quartiles(knot, numbers):
        samples = []
        for n in numbers:
            if first <= n <= last and (good := np.isfinite(rows[n])).any():
                moved = shift(along, knot, n * STRIDE - knot * KNOT).clip(-REACH, REACH)
                samples.append(at(np.interp(x, x[good], rows[n, good]), x + moved))
        return np.percentile(samples, [25, 50, 75], axis=0, method="midpoint")

    for knot in range(len(along.slope)):
        middle, half = knot * KNOT // STRIDE, SAMPLES // 2
        reach = max(min(middle - first, last - middle), half // 2)
        expected = quartiles(knot, range(middle - half, middle + half))
        if reach < half:
            expected = quartiles(knot, range(middle - reach, middle + reach + 1))
        if reach < half and outside:
            start = first if middle < len(rows) / 2 else last + 1 - SAMPLES
            expected = np.minimum(expected, quartiles(knot, range(start, start + SAMPLES)))
        np.testing.assert_allclose(found[:, knot], expected, atol=0.04)


def test_interpolation():
    along, x = paths(), np.arange(WIDTH)
    knots = smooth((len(along.slope), WIDTH + 2 * PAD))
    expected = np.zeros((HEIGHT, WIDTH))
    for y in range(HEIGHT):
        for knot, row in enumerate(knots):
            if abs(step := y - knot * KNOT) < KNOT:
                expected[y] += (1 - abs(step) / KNOT) * at(row, PAD + x - shift(along, knot, step))
    np.testing.assert_allclose(along.interpolate(knots), expected, atol=0.03)


def test_tracks():
    """With slopes that move each knot by one whole pixel, nothing is interpolated."""
    rng, count, side, fwhm = np.random.default_rng(0), 20, tracks.SIDE, 3.0
    slope = np.full((count, 2), 1 / KNOT)
    median = rng.exponential(1, (count, WIDTH + 2 * PAD)).astype(np.float32) ** 3
    scatter = (rng.uniform(-0.1, 0.4, median.shape).clip(0) * median).astype(np.float32)
    expected, near = median.copy(), np.arange(-side, side + 1)

    def is_track(here, base, lumps, bare=False):
        excess = np.maximum(here - base, 0)
        peak, wings = excess[side], excess[[side - 2, side + 2]].mean()
        share = 0.5 ** ((4 / (0.95 * fwhm)) ** 2)
        narrow = wings < peak * share
        narrow &= not bare or excess[[side - 2, side + 2]].min() < peak * share**2
        tall, lumpy = peak > tracks._TALL * np.max(base), lumps > tracks._LUMPY * peak
        tall &= peak > 2 * np.max(base - here)
        return peak == excess[side - 1 : side + 2].max() and narrow and tall and lumpy

    for knot in range(count):
        for x in range(PAD, PAD + WIDTH):
            steps = (n for n in (-tracks.FAR, tracks.FAR) if 0 <= knot + n < count)
            others = [median[knot + n, x + n + near] for n in steps if PAD <= x + n < PAD + WIDTH]
            here, lumps = median[knot, x + near], scatter[knot, x]
            if not 0 < lumps <= 2 * here[side] - here[side - 2] - here[side + 2]:
                continue
            if others and is_track(here, far := np.max(others, axis=0), lumps):
                expected[knot, x + near] = np.minimum(expected[knot, x + near], far)
            elif is_track(here, min(here[0], here[-1]), lumps, bare=True):
                bridge = np.interp(near, [-2, 2], here[[side - 2, side + 2]], np.inf, np.inf)
                expected[knot, x + near] = np.minimum(expected[knot, x + near], bridge)
    assert np.sum(expected < median) > 100
    found = tracks.without_tracks(median, scatter, slope, fwhm)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("axis", [0, 1])
def test_texture(axis):
    rng, flank = np.random.default_rng(0), 0.25
    rest = ndimage.gaussian_filter(rng.normal(0, 60, (50, 60)), 1.5) + rng.normal(0, 1, (50, 60))
    rest, variance = rest.astype(np.float32), rng.uniform(1, 2, rest.shape).astype(np.float32)
    found = np.zeros_like(rest)
    texture.add_texture(rest, variance, 1 - axis, axis, flank, found)

    rest, noise, found = (m.T if axis else m for m in (rest, np.sqrt(variance), found))
    least, most = ndimage.minimum_filter(rest, 3), ndimage.maximum_filter(rest, 3)
    dip = np.maximum(ndimage.uniform_filter(np.maximum(-rest, 0), 3) - noise, 0)
    least = np.maximum(least + noise / 2, 0) * (rest > 0)
    crest = ndimage.minimum_filter(rest, (5, 1))
    height, crest = np.clip(crest + noise, 0, least), np.maximum(crest, 0)
    spot = texture._OF_SPOT * height * np.minimum(least / (flank * most), 1) ** 2
    side = np.maximum(ndimage.minimum_filter(rest, (5, 3)) + noise, 0)
    level, wide = np.minimum(2 * crest / most, 1), np.minimum(side / (flank * most), 1)
    square = dip**2 + spot**2 + (crest * level**4 * wide**2) ** 2
    square *= abs(rest) > texture._NOTABLE * noise
    expected = ndimage.convolve(np.pad(square[2:-2, 2:-2], 2), texture._SPREAD, mode="constant")
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
