"""What recurs is light, and what does not is judged by its shape."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
from helpers import aimed_hits, allow_sharp, observe
from joint.stacks import Exposure, Shot, alone, paste, stack, together, total
from scipy import ndimage

import crrhoads
from crrhoads._detect.events import decide
from crrhoads._detect.learned.rounds import PixelOdds
from crrhoads._detect.model import prepare
from crrhoads._detect.options import Options
from crrhoads._joint import evidence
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


@pytest.mark.parametrize(("odds", "removed"), [(-1, 1), (-20, 0)])
def test_a_new_blend_is_kept_only_if_the_network_is_sure_that_it_is_light(
    monkeypatch, odds, removed
):
    def with_odds(*arguments):
        judged = judge(*arguments)
        return replace(judged, odds=np.full_like(judged.odds, odds))

    judge, exposures = evidence._judge_together, stack([Shot(shift=s) for s in SHIFTS], 1, 40)
    monkeypatch.setattr(evidence, "_judge_together", with_odds)
    star = NOVELTIES["a star"][0](distance_from_blank_sky(exposures[0]))
    new = star + np.roll(star, (3, 4), (0, 1)) / 2
    frames = [one.unhit + new * (one is exposures[0]) for one in exposures]
    (_, mask), *_ = crrhoads.cosmicray_joint(frames, gain=1)
    assert mask[new > 150].mean() == pytest.approx(removed, abs=0.05)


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


def test_the_wings_of_a_transient_are_kept_with_its_core():
    pixels = PixelOdds(
        *np.array([[20, 20, 40], [20, 21, 40]]),
        *np.array([[80, 6, 6], [0, 0, 0], [0.3] * 3, [1, 1, 1], [-4, 0.3, 0.3]]),
        np.ones(3, bool),
    )
    model = prepare(Frame(observe(np.zeros((60, 60)))), Camera(1), Options())
    assert decide(pixels, 4.5, model, 0, np.ones(3, bool))[0].y.tolist() == [40]
