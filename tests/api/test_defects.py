"""Maps of a detector's defects, and the light that must never be in one."""

import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from helpers import FRAMES, SIGMA, SKY, blank, needs_frames, observe
from scipy import ndimage

import crrhoads
from crrhoads._simulate import scenery
from tests.spectra import spectrographs

SHAPE = (192, 208)
HOT, COLD, COLUMN = 1, 2, 4
# Stars lie on one grid and bad pixels on another, between them.
STARS = np.mgrid[12:190:24, 12:200:24].reshape(2, -1).T
BAD_HOT, BAD_COLD = np.s_[24::48, 24::24], np.s_[48::48, 24::24]


def stars(fwhm, brightest=60_000, shift=0.0):
    rng, light = np.random.default_rng(0), np.zeros(SHAPE)
    # Most are at the centres of their pixels, where a star is sharpest.
    offsets = rng.uniform(-0.5, 0.5, STARS.shape) * (rng.random((len(STARS), 1)) < 0.4)
    peaks = rng.permutation(np.geomspace(3 * SIGMA, brightest, len(STARS)))
    for place, peak in zip(STARS + offsets + shift, peaks, strict=True):
        pixel = place.round().astype(int)
        scenery.add_stamp(light, peak * scenery.star(fwhm, 0.001, 1, *place - pixel, 10), *pixel)
    return light


def exposed(light, seed, hot=0):
    """Return an exposure with hits of its own, and any defects ``hot`` sigma high."""
    rng, frame = np.random.default_rng(seed), observe(light, seed=seed)
    scenery.overflow(frame, 120_000)
    for y, x in rng.integers(0, light.shape, (20, 2)):
        scenery.add_stamp(frame, scenery.random_hit(rng), y, x)
    if hot:
        frame[BAD_HOT] += hot * SIGMA
        frame[BAD_COLD] *= 0.2
    return frame


def expected():
    defects = np.zeros(SHAPE, np.uint8)
    defects[BAD_HOT], defects[BAD_COLD] = HOT, COLD
    return defects


@pytest.mark.parametrize(
    ("fwhm", "count", "dither", "hot"),
    [(None, 5, 0, 8), (3, 7, 0, 8), (3, 20, 0, 8), (1, 7, 0, 40), (1, 7, 1.7, 8), (1, 3, 0, 100)],
)
def test_bad_pixels_are_found_and_nothing_else(fwhm, count, dither, hot):
    lights = (stars(fwhm, shift=dither * n) if fwhm else np.zeros(SHAPE) for n in range(count))
    defects = crrhoads.find_defects(exposed(light, n, hot) for n, light in enumerate(lights))
    assert defects.dtype == np.uint8
    np.testing.assert_array_equal(defects, expected())


@pytest.mark.parametrize("count", [2, 3, 7])
@pytest.mark.parametrize(
    ("fwhm", "brightest", "jitter"),
    [(0.8, 6e4, 0), (1, 6e4, 0.4), (1.3, 3e6, 0), (2.5, 3e6, 0), (6, 1e5, 0)],
)
def test_no_star_and_no_bleed_trail_is_a_defect(fwhm, brightest, jitter, count):
    frames = [exposed(stars(fwhm, brightest, jitter * (-1) ** n), n) for n in range(count)]
    assert not crrhoads.find_defects(frames).any()


def test_a_star_beside_a_dead_column_is_no_defect():
    frames = [exposed(stars(1), n) for n in range(5)]
    for frame in frames:
        frame[:, 13::24] = 0
    assert not (crrhoads.find_defects(frames) & HOT).any()


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("arc", {"fwhm": 1.2, "lean": 0, "climb": 0}),
        ("long_slit", {"fwhm": 1.3, "lean": 0, "climb": 0}),
        ("echelle", {}),
        ("fibres", {"flat": True}),
    ],
)
def test_no_line_and_no_trace_is_a_defect(name, options, turned):
    light = getattr(spectrographs, name)(**options)
    frames = [exposed((light.T if turned else light) * (1 + n / 5), n) for n in range(3)]
    assert not crrhoads.find_defects(frames).any()


def test_bad_columns_and_rows():
    bad = np.zeros(SHAPE)
    bad[:, 26], bad[70:, 50], bad[120], bad[:100, 96:98] = 3 * SIGMA, 30 * SIGMA, -SKY / 2, -SKY
    # A trap moves charge to the next column, and the last one saturates and crosses stars.
    bad[:, 144], bad[:, 145], bad[:, 180] = -SKY / 2, SKY / 2, 120_000
    defects = crrhoads.find_defects(exposed(stars(2.5), n) + bad for n in range(5))
    assert (defects[bad != 0] & COLUMN).all()
    # The end of a stretch is known to a bin of 16 rows, and one more is added.
    assert not defects[~ndimage.binary_dilation(bad, np.ones((49, 1)))].any()


def test_a_hot_pixel_s_tail_is_found_too():
    frames = [exposed(np.zeros(SHAPE), n) for n in range(3)]
    for frame in frames:
        frame[50:53, 60] += [8000, 1500, 400]
    assert np.argwhere(crrhoads.find_defects(frames)).tolist() == [[50, 60], [51, 60], [52, 60]]


@pytest.mark.parametrize("header", [{}, {"BAYERPAT": "RGGB"}])
def test_a_colour_mosaic(header):
    response = np.tile([[0.5, 1], [1, 0.3]], (SHAPE[0] // 2, SHAPE[1] // 2))
    light = (stars(1.6) + 2000) * response
    ccds = [CCDData(exposed(light, n, 100), unit="adu", meta=header) for n in range(5)]
    np.testing.assert_array_equal(crrhoads.find_defects(ccds), expected())


def test_masked_pixels_are_not_judged_and_the_input_is_kept():
    cube = np.array([exposed(np.zeros(SHAPE), n, 50) for n in range(3)], ">f4")
    cube[:, 24, 48] = np.nan
    cube.flags.writeable = False
    mask, wanted = np.zeros(cube.shape, bool), expected()
    mask[:, 24, 24], wanted[24, [24, 48]] = True, 0
    np.testing.assert_array_equal(crrhoads.find_defects(np.ma.MaskedArray(cube, mask)), wanted)


def test_memory_does_not_grow_with_the_night():
    def peak(count):
        tracemalloc.start()
        try:
            crrhoads.find_defects(blank(SHAPE, seed=n) for n in range(count))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    frame = 4 * np.prod(SHAPE)
    few = peak(14)
    assert peak(42) < few + 3 * frame


def test_a_blank_exposure_is_left_out():
    frames = [exposed(np.zeros(SHAPE), n, 50) for n in range(3)]
    with pytest.warns(crrhoads.CosmicRayWarning, match=r"ccds\[0\] is blank"):
        defects = crrhoads.find_defects([np.full(SHAPE, 65535.0), *frames])
    np.testing.assert_array_equal(defects, expected())


@pytest.mark.parametrize(
    ("ccds", "error", "message"),
    [
        (blank(), TypeError, "list of exposures"),
        (["a.fits", "b.fits"], TypeError, r"ccds\[0\] must be a 2-D numpy array"),
        ([], ValueError, "two or more"),
        ([blank()], ValueError, "two or more"),
        ([blank(), blank().T], ValueError, r"ccds\[1\] must have the frame's shape"),
    ],
)
def test_bad_input(ccds, error, message):
    with pytest.raises(error, match=message):
        crrhoads.find_defects(ccds)


@needs_frames
def test_real_columns_and_real_spectra():
    names = "img_nickel_m13_60s.fits", "img_nickel_ugc9837_600s.fits"
    nickel = crrhoads.find_defects(fits.getdata(FRAMES / name) for name in names)
    assert np.flatnonzero((nickel & COLUMN).any(0)).tolist() == [256, 783, 784]
    isis = (fits.getdata(FRAMES / "more" / f"spec_isis_red_{n}.fits.gz") for n in (1, 2))
    assert not crrhoads.find_defects(isis).any()


@needs_frames
def test_a_real_night_s_hot_pixels():
    cube = fits.getdata(FRAMES / "more" / "series_microobservatory.fits.gz")
    defects = crrhoads.find_defects(cube)
    # The stars drift by many pixels, so a spike that is in every exposure is the detector's.
    spikes = (cube - ndimage.median_filter(cube, (1, 3, 3)).astype(float)).min(0)
    assert (defects[spikes > 10] == HOT).mean() > 0.97
    assert np.all(
        np.median(cube - ndimage.median_filter(cube * 1.0, (1, 3, 3)), 0)[defects == HOT] > 3
    )


@pytest.mark.parametrize("scale", [1, 1 / 40_000])
@pytest.mark.parametrize(("response", "marked"), [(0.98, False), (1.04, False), (0.7, True)])
def test_only_what_a_flat_cannot_correct_is_marked(response, marked, scale):
    light = np.full(SHAPE, 40_000.0)
    light[30] *= response
    light[90, 100] *= response
    defects = crrhoads.find_defects(scale * observe(light, seed=n) for n in range(3))
    np.testing.assert_array_equal(defects > 0, marked & (light != 40_000))


def test_three_drifting_frames_show_faint_hot_pixels_and_no_sharp_star():
    field = crrhoads.simulate((220, 240), fwhm=1.1, stars=4000, hits=0).truth - 300
    frames = [exposed(field[4 * n :, 3 * n :][: SHAPE[0], : SHAPE[1]], n, 8) for n in range(3)]
    hot = crrhoads.find_defects(frames) & HOT > 0
    assert hot[BAD_HOT].mean() > 0.9
    assert hot.sum() == hot[BAD_HOT].sum()


@needs_frames
def test_three_real_frames_show_most_of_a_night_s_hot_pixels():
    cube = fits.getdata(FRAMES / "more" / "series_microobservatory.fits.gz").astype(float)
    spikes = cube - ndimage.median_filter(cube, (1, 3, 3))
    hot = crrhoads.find_defects(cube[:3]) & HOT > 0
    assert hot[spikes.min(0) > 10].mean() > 0.93
    assert np.mean(np.median(spikes, 0)[hot] < 3) < 0.01


@pytest.mark.parametrize("response", [0, 0.5])
def test_a_bad_column_is_marked_whole_among_many_stars(response):
    field = crrhoads.simulate((520, 520), stars=1500, hits=0, seed=1).truth
    bad = np.arange(500) % 25 == 12
    frames = (
        observe(field[3 * n : 3 * n + 500, 2 * n : 2 * n + 500], seed=n)
        * np.where(bad, response, 1)
        for n in range(4)
    )
    columns = crrhoads.find_defects(frames) & COLUMN > 0
    assert columns[:, bad].mean() > 0.995
    assert not columns[:, ~bad].any()
