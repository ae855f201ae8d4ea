"""What is found in a spectrum, what survives, and how hits are filled."""

import numpy as np
import pytest
from astropy.nddata import CCDData
from helpers import aimed_hits

import crrhoads
from tests.spectra import spectrographs as draw
from tests.spectra.spectrographs import CAMERA, PLACE, TRACE, WAVE, Scene, X, Y, gauss, scene

# The least share found and the most pixels left wrong, of about 2,000 that are hit. A flat is so
# bright that most hits are under the 1% by which its pixels may differ.
LIMITS = {
    "long slit": (0.975, 100),
    "arc": (0.97, 130),
    "slit mask": (0.955, 175),
    "echelle": (0.955, 175),
    "fibres": (0.98, 80),
    "steep": (0.975, 105),
    "lone trace": (0.99, 40),
    "echelle flat": (0.54, 660),
    "fibre flat": (0.62, 530),
    "slit flat": (0.61, 490),
}


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("name", LIMITS)
def test_hits_are_found_and_nothing_else(name, turned):
    case = scene(name).turned() if turned else scene(name)
    cleaned, mask = case.clean()
    assert case.found(mask) > LIMITS[name][0]
    assert case.wrong(cleaned) < LIMITS[name][1]
    # Noise alone flags about one pixel.
    assert case.false(mask) <= 4


def emission_lines():
    """Unresolved lines of 100 to 40,000 electrons, on the sky and on its lines."""
    places = [(y + x / 97, x + y / 53) for y in (45, 80, 115, 205) for x in range(25, 500, 31)]
    peaks = np.random.default_rng(0).permutation(np.geomspace(100, 40_000, len(places)))
    return sum(
        peak * gauss(Y[:, :1] - y, 3.6) * gauss(X[0] - x, 3)
        for peak, (y, x) in zip(peaks, places, strict=True)
    )


def rotation_curves():
    """Knotty gas whose lines swing through 45 degrees, as sharp as the optics allow."""
    light = np.zeros(draw.SHAPE)
    s = np.arange(-45, 45, 0.25)
    knots = np.exp(-abs(s) / 25) * (1 + 0.8 * np.sin(s / 2)) / 15
    for x, peak in zip((70, 190, 310, 430), (300, 1500, 6000, 20_000), strict=True):
        across = gauss(X[0] - x - 8 * np.tanh(s[:, None] / 8), 3)
        light += (peak * knots * gauss(Y[:, :1] - 90 - s, 3.6)) @ across
    return light


def absorption_forest():
    """Black lines so close together that the continuum between them looks like spots."""
    wave = np.arange(-10, 530, 0.25)
    passed = np.exp(-draw.comb(wave, 3, 30, gap=9)) @ gauss(X[0] - wave[:, None], 3) / 12.8
    return 20_000 * passed * gauss(PLACE - 80, 3.6)


@pytest.mark.parametrize("feature", [emission_lines, rotation_curves, absorption_forest])
def test_real_features_survive(feature):
    light = feature()
    # The hits elsewhere make hits common, which is what puts real light at risk.
    case = Scene.of(draw.long_slit() + light, draw.shower() * (light < 1))
    cleaned = case.clean()[0]
    lost = (case.frame - cleaned)[light > 20]
    assert np.count_nonzero(lost) <= 2
    assert lost.sum() < 1e-4 * light.sum()


@pytest.mark.parametrize("end", [4, 12, 25, 45, 60])
def test_the_ends_of_a_slit_survive(end):
    lit = draw.window(PLACE - 130, 260 - 2 * end, blur=0.9)
    assert Scene.of(10 + (100 + draw.comb(WAVE, 2.6, 30_000)) * lit).clean()[1].sum() <= 3


@pytest.mark.parametrize("name", ["slit mask", "echelle", "fibres", "echelle flat"])
def test_the_edges_of_slits_and_orders_survive(name):
    assert Scene.of(draw.LIGHTS[name](), seed=1).clean()[1].sum() <= 4


def brightest_line(row):
    return draw.long_slit()[row, 60:460].argmax() + 60


ALONG = {
    "a trace": lambda length: draw.track(169.3, 220, 0.015, length, 3000),
    "a trace's flank": lambda length: draw.track(171, 220, 0.015, length, 2000),
    "a line": lambda length: draw.track(70, brightest_line(70), np.pi / 2 - 0.035, length, 4000),
    "the sky": lambda length: draw.track(60, 100, 0.01, length, 1000),
}


def test_a_track_does_not_hide_by_lying_along_a_row():
    case = Scene.of(draw.long_slit(), ALONG["the sky"](25))
    cleaned, mask = case.clean()
    assert case.found(mask) > 0.9
    assert abs((cleaned - case.unhit).sum()) < 0.1 * case.hits.sum()


@pytest.mark.parametrize("length", [25, 70])
@pytest.mark.parametrize("what", ALONG)
def test_a_track_along_a_ridge_may_stay_but_costs_no_light(what, length):
    """A known fault: such a track is mostly taken for light, or for a defect."""
    case = Scene.of(draw.long_slit(), ALONG[what](length))
    cleaned, mask = case.clean()
    assert case.false(mask) <= 3
    assert np.sum(case.unhit - cleaned > 6 * case.noise) == 0


def test_a_thick_track_at_the_edge_is_not_painted_back():
    light = 100 + draw.comb(X, 3, 3000)
    case = Scene.of(light, draw.track(-1, 135, np.pi / 2 - 0.15, 35, 8000, spread=0.55))
    cleaned, mask = case.clean()
    assert case.found(mask) > 0.88
    assert abs(cleaned - case.unhit).sum() < 0.04 * case.hits.sum()


def aimed():
    """A long slit with short tracks all along its trace, and on its sky lines."""
    light, rng = draw.long_slit(), np.random.default_rng(3)
    on_trace = [(abs(PLACE[:, x] - TRACE).argmin(), x) for x in range(15, 510, 14)]
    on_lines = rng.permutation(np.argwhere((light > 1500) & (abs(PLACE - TRACE) > 15)))[:60]
    hits = sum(
        draw.track(*(place + rng.normal(0, 1, 2)), rng.uniform(0, 7), 3, 4000, seed=n)
        for n, place in enumerate(np.vstack([on_trace, on_lines]))
    )
    return Scene.of(light, hits)


@aimed_hits
def test_the_extracted_spectrum_has_no_spike_or_dip():
    case, aperture = aimed(), abs(PLACE - TRACE) < 5
    noise = np.sqrt((case.noise**2 * aperture).sum(0))
    before, after = (
        ((frame - case.light) * aperture).sum(0) / noise for frame in (case.frame, case.clean()[0])
    )
    assert np.sum(before > 20) > 40
    assert before.max() > 60
    # A known fault: two of the hits pass for knots on the trace, and stay.
    assert np.sum(abs(after) > 8) <= 5
    assert after.max() < 32
    assert after.min() > -9
    assert np.percentile(abs(after[before > 20]), 80) < 2.5
    assert abs(after[before > 20].mean()) < 1.6


@aimed_hits
def test_the_uncertainty_of_a_fill_is_honest():
    case = aimed()
    result = crrhoads.cosmicray_rhoads(CCDData(case.frame, unit="electron"), readnoise=4)
    pulls = ((result.data - case.light) / result.uncertainty.array)[result.mask]
    assert len(pulls) > 400
    assert 0.6 < np.percentile(abs(pulls), 68) < 1.2
    assert np.mean(abs(pulls) > 4) < 0.01


def test_repair_follows_the_lines():
    case = Scene.of(draw.long_slit())
    holes = (Y % 40 < 4) & (X % 23 < 5) & (abs(PLACE - 130) < 100)
    filled = crrhoads.repair(np.where(holes, np.nan, case.frame), holes, **CAMERA)
    error = ((filled - case.light) / case.noise)[holes & (case.light > 500)]
    assert np.percentile(abs(error), 90) < 3


def test_gaps_and_dead_columns_cause_no_flags():
    case = scene("long slit")
    gaps = (abs(X - 300) < 12) | (abs(Y - 100) < 3) | (X % 61 == 0)
    cleaned, mask = crrhoads.cosmicray_rhoads(np.where(gaps, np.nan, case.frame), **CAMERA)
    np.testing.assert_array_equal(np.isnan(cleaned), gaps)
    assert case.false(mask) <= 4
    assert case.found(mask | gaps) > 0.96


def test_tiles_and_threads_leave_no_mark():
    frame = np.tile(scene("echelle").frame, (2, 2))
    one, many = (crrhoads.cosmicray_rhoads(frame, workers=n, **CAMERA)[0] for n in (1, 3))
    np.testing.assert_array_equal(one, many)


@pytest.mark.filterwarnings("ignore::crrhoads.CosmicRayWarning")
@pytest.mark.parametrize("shape", [(1, 1), (2, 300), (9, 300), (31, 33), (200, 12), (65, 129)])
def test_a_small_frame_may_be_called_a_spectrum(shape):
    frame = scene("long slit").unhit[40 : 40 + shape[0], : shape[1]]
    cleaned, mask = crrhoads.cosmicray_rhoads(frame, kind="spectrum", **CAMERA)
    assert np.isfinite(cleaned).all()
    assert mask.sum() <= 2


@pytest.mark.parametrize("fwhm", [1.3, 1.5, 2.0])
def test_bright_narrow_lines_are_no_colour_mosaic_and_are_interpolated_with_care(fwhm):
    wave = draw.coordinates(lean=0.1)[0]
    assert Scene.of(40 + draw.comb(wave, fwhm, 40_000, gap=17)).clean()[1].sum() < 40


def test_a_slope_that_bad_columns_have_spoilt_makes_no_track_of_a_line():
    case, gaps = scene("arc"), (abs(X % 47 - 9) < 2) | (X % 61 == 0) | (abs(Y - 100) < 3)
    mask = crrhoads.cosmicray_rhoads(np.where(gaps, np.nan, case.frame), **CAMERA)[1]
    # Seven pixels of one line are flagged where it leaves a gap.
    assert case.false(mask) <= 10
