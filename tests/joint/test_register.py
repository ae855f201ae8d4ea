"""The registration, against the true places of the stars."""

import numpy as np
import pytest
from helpers import aimed_hits, observe
from joint.stacks import SIDE, Shot, long_slit, stack, together
from scenes import peaked

import crrhoads
from crrhoads._detect.options import Options
from crrhoads._joint import series
from crrhoads._joint.register import _match_stars, inside
from crrhoads._joint.series import JointInput, run_joint
from crrhoads._measure.frame import Camera, Frame

pytestmark = aimed_hits


@pytest.fixture
def errors(monkeypatch):
    """Return a function that gives how far each star of the first exposure is misplaced."""
    found, register = [], series.register
    monkeypatch.setattr(series, "register", lambda *a: found.append(register(*a)) or found[-1])

    def measure(exposures):
        together(exposures)
        ours, theirs = exposures
        both = inside(ours.places, ours.light.shape) & inside(theirs.places, theirs.light.shape)
        return abs(found[0](ours.places) - theirs.places)[both]

    return measure


@pytest.mark.parametrize("headers", [True, False])
@pytest.mark.parametrize(
    "other",
    [
        Shot(peaked(4.5), 20.3 - 31.7j),
        Shot(shift=3.6, degrees=180),
        Shot(degrees=113, mirrored=True),
        Shot(shift=110 + 40j, shape=(220, 300)),
    ],
    ids=["shifted", "flipped", "mirrored", "half off"],
)
def test_stars_are_registered_to_a_tenth_of_a_pixel(errors, other, headers):
    assert errors(stack([Shot(), other], headers=headers)).max() < 0.1


def test_distortion_is_taken_from_the_wcs(errors):
    # It moves the frame's edges by 8 pixels, and is of a higher order than the stars may correct.
    shots = Shot(distortion=3), Shot(shift=25 - 18j, degrees=50, distortion=3)
    assert np.percentile(errors(stack(shots)), 90) < 0.15


def test_a_wcs_that_is_far_off_is_overruled(errors):
    exposures = stack([Shot(), Shot(shift=12.5)])
    exposures[1].wcs = Shot(shift=3 * SIDE, degrees=20).wcs()
    assert errors(exposures).max() < 0.1


@pytest.mark.parametrize("nod", [0, 14.4])
def test_a_nod_is_measured(errors, nod):
    assert errors(long_slit((0, nod))).max() < 0.25


@pytest.mark.parametrize("count", [8, 40, 400])
def test_unrelated_stars_do_not_match(count):
    rng = np.random.default_rng(count)
    for _ in range(10):
        ours, theirs = rng.uniform(0, 500, (2, count, 2)) @ [1, 1j]
        assert _match_stars(ours, theirs, 500**2) is None
        turned = ours * np.exp(2j) + 100
        np.testing.assert_allclose(_match_stars(ours, turned, 500**2), turned, atol=1e-6)


@pytest.mark.parametrize(
    ("fwhm", "count", "shift", "registered"),
    [(1.3, 1, 31, False), (4, 1, 31, False), (4, 1, 1, True), (4, 2, 31, True)],
)
def test_a_few_spots_register_two_frames_only_if_that_cannot_be_chance(
    fwhm, count, shift, registered
):
    y, x = np.indices((160, 160))
    spots = [
        sum(400 * peaked(fwhm)(y - 60 - 13 * n - moved, x - 70 - 40 * n) for n in range(count))
        for moved in (0, shift)
    ]
    members = [JointInput(Frame(observe(spot, seed=n)), Camera(1)) for n, spot in enumerate(spots)]
    outcomes = run_joint(members, Options(psffwhm=1.1))
    assert not any(outcome.mask()[50:100, 60:80].any() for outcome in outcomes)
    assert [outcome.references for outcome in outcomes] == [int(registered)] * 2


def test_peaks_of_noise_and_hits_do_not_count_against_a_wcs():
    wcs = Shot(shape=(1300, 1300)).wcs()
    ccds = [crrhoads.simulate((1300, 1300), stars=0, hits=150, seed=seed).ccd for seed in (0, 1)]
    members = [JointInput(Frame(ccd.data), Camera(1), wcs) for ccd in ccds]
    assert run_joint(members, Options(), [0])[0].references == 1
