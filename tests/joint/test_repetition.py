"""What recurs is light, and what does not is judged by its shape."""

import gc
from types import SimpleNamespace

import numpy as np
import pytest
import scenes
from helpers import aimed_hits, allow_sharp, observe
from joint.stacks import Exposure, Shot, alone, long_slit, paste, stack, together, total
from scipy import ndimage

import crrhoads
from crrhoads._detect.options import Options
from crrhoads._joint.cleaned import CleanedWindow, LightMaps
from crrhoads._joint.difference import find_broad_hits
from crrhoads._joint.predict import MeanPrediction
from crrhoads._joint.series import JointInput, Series, run_joint
from crrhoads._joint.smoothing import blur, grain, widen
from crrhoads._measure.frame import Camera, Frame

pytestmark = [allow_sharp, aimed_hits]
SHIFTS = 0, 5.5 + 2.3j, -3.3 + 7.5j
Y, X = np.indices((280, 280))


def test_the_filters_are_scipys():
    image, inside = np.random.default_rng(0).normal(size=(40, 50)), np.s_[5:-5, 5:-5]
    for quick, kernel in ((blur, np.array([1, 2, 1]) / 4), (grain, np.array([1, -2, 1]) / 6**0.5)):
        slow = ndimage.convolve(image, np.outer(kernel, kernel))
        np.testing.assert_allclose(quick(image)[inside], slow[inside], atol=1e-6)
    np.testing.assert_array_equal(widen(image, 4)[inside], ndimage.maximum_filter(image, 9)[inside])


def test_what_recurs_is_kept_however_sharp():
    exposures = stack([Shot(scenes.peaked(4), shift) for shift in SHIFTS], stars=60, struck=0)
    knots = 50 + 45.3 * np.indices((5, 5)).reshape(2, -1).T @ [1, 1j]
    for one, shift in zip(exposures, SHIFTS, strict=True):
        for place in knots + shift:
            offsets = place.imag - round(place.imag), place.real - round(place.real)
            paste(one.unhit, 6000 * scenes.star(scenes.turned(1, 1, 0), *offsets), place)
    single = total(Exposure.false, exposures, alone(exposures, psffwhm=4))
    assert single > 200
    assert total(Exposure.false, exposures, together(exposures, psffwhm=4)) < single / 10


def test_a_narrow_trace_that_recurs_is_kept():
    lights = [3000 * scenes.peaked(1.2)(Y[:90] - 40 - 0.01 * X[:90] - n / 30, 0) for n in range(4)]
    frames = [observe(light, 30, seed) for seed, light in enumerate(lights)]
    for frame, (cleaned, _) in zip(frames, crrhoads.cosmicray_joint(frames), strict=True):
        assert abs((frame - cleaned).sum()) < 1e-3 * lights[0].sum()


def test_hits_are_found_where_a_shared_pattern_is_weaker_than_the_usual_one():
    rng, hits = np.random.default_rng(0), np.zeros((200, 400), bool)
    hits[20::20, 345::20] = hits[20::20, 346::20] = True
    pattern = rng.normal(0, 1, hits.shape) * np.where(np.arange(400) < 280, 25, 0)
    light = 100 + pattern + 2000 * scenes.peaked(3)(np.arange(200)[:, None] - 110, 0)
    frames = [light + rng.normal(0, 5, hits.shape) for _ in range(2)]
    members = [
        JointInput(Frame(frame + 900 * hits * (frame is frames[0])), Camera()) for frame in frames
    ]
    (outcome,) = run_joint(members, Options(kind="spectrum"), [0])
    assert outcome.references == 1
    assert outcome.mask()[hits].all()


def distance_from_blank_sky(exposure):
    darkest = ndimage.maximum_filter(exposure.light + exposure.hits, 31)[40:-40, 40:-40]
    y, x = np.add(np.unravel_index(darkest.argmin(), darkest.shape), 40)
    return np.hypot(Y - y, X - x)


NOVELTIES = {
    "a star": (lambda r: 2000 * scenes.peaked(2.6)(r, 0), True),
    "a wide blob": (lambda r: 2000 * np.exp(-((r / 4) ** 2)), False),
    "a ring": (lambda r: 600 * np.exp(-(((r - 7) / 1.8) ** 2)), False),
}


@pytest.mark.parametrize("transients", [True, False])
@pytest.mark.parametrize("name", NOVELTIES)
def test_what_is_in_one_exposure_is_kept_only_with_the_shape_of_a_star(name, transients):
    (profile, starlike), exposures = NOVELTIES[name], stack([Shot(shift=s) for s in SHIFTS], 1, 40)
    new = profile(distance := distance_from_blank_sky(exposures[0]))
    members = [
        JointInput(Frame(one.ccd.data + new * (one is exposures[0])), Camera(1))
        for one in exposures
    ]
    (outcome,) = run_joint(members, Options(transients=transients), [0])
    listed = distance[outcome.doubtful.y, outcome.doubtful.x] < 2
    if starlike and transients:
        assert (outcome.mask()[new > 20].sum(), listed.sum()) == (0, 1)
    else:
        assert outcome.mask()[new > 150].mean() > 0.95
        assert not listed.any()


def new_things(stamp, seed=1):
    """Return aligned exposures, of which the first has a grid of things on its blank sky."""
    exposures, rng = (
        stack([Shot(scenes.peaked(3))] * 2, seed, 40, struck=0),
        np.random.default_rng(seed),
    )
    busy = ndimage.maximum_filter(exposures[0].light - np.median(exposures[0].light), 25) > 10
    new = np.zeros(busy.shape)
    for y, x in np.mgrid[25:260:28, 25:260:28].reshape(2, -1).T:
        paste(new, 10 ** rng.uniform(4, 5) * stamp(rng) * ~busy[y, x], x + 1j * y)
    return [exposures[0].unhit + new, exposures[1].unhit], new


def placed(profile):
    return lambda rng: scenes.star(profile, *rng.uniform(-0.5, 0.5, 2))


def two_stars(rng):
    offset = rng.uniform(1.5, 7) * np.exp(2j * np.pi * rng.random())
    star = scenes.peaked(3)
    return scenes.star(star) + rng.uniform(0.3, 1) * scenes.star(star, offset.imag, offset.real)


NEW = {
    "star": (placed(scenes.peaked(3)), 0),
    "trailed star": (placed(scenes.trail(3, 9, 25)), 0),
    "two stars": (two_stars, 0),
    "wider": (placed(scenes.turned(4.8, 4.8, 0)), 1),
    "narrower": (placed(scenes.turned(2, 2, 0)), 1),
    "oval": (placed(scenes.turned(2.2, 5.5, 40)), 1),
    "oval that is nearly as wide as a star": (placed(scenes.turned(2.45, 6, 110)), 1),
}


@pytest.mark.parametrize("name", NEW)
def test_what_is_new_is_a_hit_unless_it_fits_the_psf(name):
    (frames, new), is_hit = new_things(NEW[name][0]), NEW[name][1]
    assert np.sum(new > 200) > 300
    mask = crrhoads.cosmicray_joint(frames, gain=1)[0][1]
    assert mask[new > 200].mean() == pytest.approx(is_hit, abs=0.03)
    assert crrhoads.cosmicray_joint(frames, gain=1, transients=False)[0][1][new > 200].all()


def lost_jointly(field, new):
    frames = [observe(field + new, 100, 0), observe(field, 100, 1)]
    return (frames[0] - crrhoads.cosmicray_joint(frames, gain=1)[0][0]).sum() / new.sum()


def grid_of(profile):
    field, rng = np.zeros((280, 280)), np.random.default_rng(0)
    for place in 60 + 50 * np.indices((4, 4)).reshape(2, -1).T @ [1, 1j]:
        paste(field, 2e5 * placed(profile)(rng), place + rng.integers(-5, 6, 2) @ [1, 1j])
    return field


def test_a_new_star_is_kept_among_galaxies_that_are_all_wider():
    new = sum(3000 * scenes.peaked(3.5)(Y - 22, X - x) for x in range(30, 260, 40))
    assert abs(lost_jointly(grid_of(scenes.peaked(6)), new)) < 0.02


def test_a_new_source_that_the_edge_cuts_is_kept():
    new = sum(30_000 * scenes.peaked(2.5)(Y + 1, X - x) for x in range(30, 260, 40))
    assert abs(lost_jointly(grid_of(scenes.peaked(2.5)), new)) < 0.01


def test_wide_hits_in_a_spectrum_are_removed():
    exposures, blobs = long_slit((0, 0)), np.zeros((200, 420))
    quiet = ndimage.maximum_filter(exposures[0].light, 15) < 200
    for y, x in np.argwhere(quiet[15:-15:20, 15:-15:20]) * 20 + 15:
        paste(blobs, 6e4 * scenes.star(scenes.turned(5.5, 5.5, 0)), x + 1j * y)
    (_, mask), _ = crrhoads.cosmicray_joint([exposures[0].unhit + blobs, exposures[1].unhit])
    assert np.sum(blobs > 150) > 500
    assert mask[blobs > 150].mean() > 0.95


def test_lines_that_recur_in_spectra_as_rows_are_kept():
    rng = np.random.default_rng(0)
    lines = (rng.random((90, 400)) < 0.003) * 10 ** rng.uniform(3, 4, (90, 400))
    light = ndimage.gaussian_filter1d(lines, 1.3) + rng.uniform(10, 500, (90, 1))
    frames = [observe(light, 30, seed) for seed in range(2)]
    for frame, (cleaned, _) in zip(frames, crrhoads.cosmicray_joint(frames), strict=True):
        assert np.sum(frame - cleaned > 6 * np.sqrt(light + 55)) == 0


@pytest.mark.parametrize("kind", ["flat", "dark"])
def test_a_fixed_pattern_hides_no_hit(kind):
    rng, shape = np.random.default_rng(0), (200, 240)
    dark = kind == "dark"
    light = rng.normal(200, 60, shape).clip(0) if dark else rng.normal(3e4, 900, shape)
    hits = np.zeros(shape, bool)
    hits[10::15, 10::15] = True
    frames = [observe(light, 0, seed) for seed in range(3)]
    frames[0] += 12 * hits * np.sqrt(light + 25)
    options = {"kind": "dark"} if dark else {}
    assert crrhoads.cosmicray_rhoads(frames[0], **options)[1][hits].mean() < 0.3
    mask = crrhoads.cosmicray_joint(frames, **options)[0][1]
    assert mask[hits].mean() > 0.95
    assert mask[~hits].sum() <= 5


def test_stars_whose_shape_changes_keep_their_light():
    shapes = scenes.peaked(1.3), scenes.trail(1.3, 2.5, 20), scenes.turned(1.2, 2.4, 100)
    exposures = stack([Shot(*shot) for shot in zip(shapes, SHIFTS, strict=True)], struck=0)
    assert total(Exposure.false, exposures, together(exposures)) <= 6


def test_transients_can_be_removed_only_jointly(tmp_path):
    with pytest.raises(ValueError, match="only by joint cleaning"):
        crrhoads.clean_files(tmp_path, tmp_path / "out", transients=False)


def test_a_track_beside_a_line_that_recurs_is_not_put_back_as_a_piece_of_it():
    lines = 2500 * scenes.peaked(3)((X + 0.05 * Y) % 70 - 35, 0) * (Y < 150)
    frames = [observe(lines, 30, seed) for seed in range(3)]
    path = (X == 97) & (Y >= 150) & (Y < 162)
    charge = np.random.default_rng(0).gamma(8, 900, X.shape) * path
    track = ndimage.gaussian_filter(charge, 0.75)
    (_, mask), *_ = crrhoads.cosmicray_joint([frames[0] + track, *frames[1:]], kind="spectrum")
    assert mask[track > 300].mean() > 0.9


def test_stars_that_are_drawn_out_along_a_diagonal_are_matched():
    shots = [Shot(scenes.turned(2.8, 4, 45)), Shot(scenes.turned(2.8, 4, 135), 5.5 + 2.3j)]
    exposures = stack(shots, struck=0)
    series = Series([JointInput(Frame(one.unhit), Camera(1)) for one in exposures], Options())
    with np.errstate(all="ignore"):
        ((reference,),) = series.references(0).planes
        predicted = reference.predict(reference.registration.grid(Y[:, 0], X[0])).light
    own, inside = series.light_maps(0)[0].light, np.s_[20:-20, 20:-20]
    assert np.std((own - predicted)[inside]) < 0.14 * np.std(own[inside])


def test_an_excess_that_is_under_the_threshold_starts_no_broad_hit():
    y, x = np.indices((120, 120))
    # Once blurred, this is 9 sigma high: clear, but under the threshold. So are two lone pixels.
    raw = (4.8 * np.exp(-((y - 60) ** 2 + (x - 60) ** 2) / 18)).astype("f4")
    raw[20, 20] = raw[30, 90] = 9
    zero, one = np.zeros_like(raw), np.ones_like(raw)
    own, others = CleanedWindow(raw, raw, one, one), MeanPrediction(zero, one, *[zero] * 5, one)
    model = SimpleNamespace(
        sources=SimpleNamespace(kind="image"), options=Options(transients=False)
    )
    at_7, at_10 = (find_broad_hits(model, k, own, others, raw, None)[0] for k in (7, 10))
    assert len(at_7) > 5
    assert abs(at_7.y - 60).max() < 5
    assert len(at_10) == 0


def test_the_work_on_a_series_is_freed_when_the_call_returns():
    field = crrhoads.simulate((100, 100), stars=3000, hits=0).truth
    frames = list(np.random.default_rng(0).poisson([field, field]).astype(float))
    gc.collect()
    gc.disable()
    try:
        crrhoads.cosmicray_joint(frames)
        assert not [one for one in gc.get_objects() if type(one) is LightMaps]
    finally:
        gc.enable()


def test_a_sky_line_that_is_brighter_in_another_exposure_does_not_cancel_a_hit_on_it():
    heights = np.geomspace(600, 2500, 7)
    hits = (Y % 40 == 20) & (abs(X % 30 - 15) <= 1)
    found = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        lines = 800 * scenes.peaked(3)(X % 30 - 15.2, 0)
        changes = rng.uniform(0.6, 1.7, X.shape[1] // 30 + 1)[X // 30]
        frames = [observe(lines * factor, 80, seed + n) for n, factor in ((0, 1), (9, changes))]
        frames[0] += hits * rng.choice(heights, X.shape)
        found.append(crrhoads.cosmicray_joint(frames, kind="spectrum", gain=1)[0][1][hits].mean())
    assert min(found) > 0.99
