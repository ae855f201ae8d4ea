"""What is found, and what is kept, in exposures that differ in every way that they may."""

from functools import cache

import numpy as np
import pytest
from helpers import aimed_hits, allow_sharp
from joint.stacks import Exposure, Shot, alone, long_slit, stack, together, total
from scenes import peaked, ringed, turned

pytestmark = [allow_sharp, aimed_hits]

# Each has the least share found and the most wrong pixels, a little beyond what is reached.
STACKS = {
    "seeing": (
        lambda: stack([Shot(peaked(2.2)), Shot(turned(4, 4.6, 30), 11.3 - 7.6j)]),
        0.955,
        47,
    ),
    # Most of these hits are on the cores of stars, where they are kept if they might be flares.
    "undersampled": (
        lambda: stack([Shot(ringed(1.3), shift) for shift in (0, 5.5 + 2.3j, -3.3 + 7.5j)]),
        0.66,
        460,
    ),
    "flipped and turned, no WCS": (
        lambda: stack(
            [Shot(), Shot(shift=6.4 + 3.3j, degrees=180), Shot(degrees=37)], headers=False
        ),
        0.97,
        37,
    ),
    "mirrored, no WCS": (
        lambda: stack([Shot(), Shot(shift=6.4, degrees=70, mirrored=True)], headers=False),
        0.95,
        40,
    ),
    "unequal times and sizes": (
        lambda: stack([Shot(), Shot(shift=50 + 20j, time=5, shape=(230, 320))]),
        0.945,
        36,
    ),
    "shared pixels": (lambda: stack([Shot(), Shot()], headers=False), 0.97, 32),
    "sky lines that change": (lambda: long_slit((0, 0, 0)), 0.95, 78),
    "nodded": (lambda: long_slit((0, 14.4)), 0.955, None),
}


@cache
def cleaned(name):
    exposures = STACKS[name][0]()
    return exposures, together(exposures)


@pytest.mark.parametrize("name", STACKS)
def test_together_is_better_than_alone(name):
    exposures, results = cleaned(name)
    assert [one.meta["CRJOINT"] for one in results] == [len(exposures) - 1] * len(exposures)
    assert total(Exposure.found, exposures, results) / len(exposures) > STACKS[name][1]
    assert total(Exposure.false, exposures, results) <= 4 * len(exposures)
    singly = total(Exposure.wrong, exposures, alone(exposures))
    assert total(Exposure.wrong, exposures, results) < singly


@pytest.mark.parametrize("name", [name for name in STACKS if name != "nodded"])
def test_few_pixels_are_left_wrong(name):
    assert total(Exposure.wrong, *cleaned(name)) <= STACKS[name][2]


def test_few_pixels_are_left_wrong_in_nodded_spectra():
    # One pair leaves anything from 30 to 70, so several are added up.
    pairs = [long_slit((0, 14.4), seed) for seed in range(6)]
    assert sum(total(Exposure.wrong, pair, together(pair)) for pair in pairs) <= 330


def guests(kind, count):
    """Return a grid of stars from about 20 to 1,000 sigma, as a place and flux in each shot."""
    places = (45 + 47.3 * np.indices((5, 5)).reshape(2, -1).T) @ [1, 1j]
    changes = {
        "supernova": lambda n: (0, float(n == 0)),
        "flare": lambda n: (0, 1 if n == 0 else 0.1),
        "variable": lambda n: (0, (1, 0.6, 1.4)[n]),
        "asteroid": lambda n: (n * (6 + 3j), 1),
        "slow asteroid": lambda n: (n * (1.1 + 0.7j), 1),
    }
    steps = [changes[kind](n) for n in range(count)]
    return [
        [(place + move, flux * share) for move, share in steps]
        for place, flux in zip(places, np.geomspace(4e3, 2e5, len(places)), strict=True)
    ]


@pytest.mark.parametrize("kind", ["supernova", "flare", "variable", "asteroid", "slow asteroid"])
@pytest.mark.parametrize(
    "shots",
    [
        [Shot(peaked(2.0)), Shot(peaked(4.0), 7.4 - 3.2j)],
        [Shot(ringed(1.6), shift) for shift in (0, 5.5 + 2.3j, -3.3 + 7.5j)],
        [Shot(), Shot()],
    ],
    ids=["seeing", "undersampled", "shared"],
)
def test_what_changes_on_the_sky_survives(shots, kind):
    exposures = stack(shots, stars=100, guests=guests(kind, len(shots)), struck=0)
    losses = []
    for one, result in zip(exposures[: 1 if kind == "supernova" else 3], together(exposures)):  # noqa: B905
        for place in one.places[100:]:
            y, x = round(place.imag), round(place.real)
            if one.hits[y - 4 : y + 5, x - 4 : x + 5].max() < 1:
                losses.append(one.loss(result, place))
    assert len(losses) >= 20
    assert np.max(np.abs(losses)) < 0.02


def test_beyond_the_overlap_is_the_single_frame_result():
    exposures = stack([Shot(), Shot(shift=130)], stars=200)
    joint, single = together(exposures)[0], alone(exposures[:1])[0]
    beyond, within = np.s_[:, 155:], np.s_[:, :145]
    assert single.mask[beyond].sum() > 100
    np.testing.assert_array_equal(joint.mask[beyond], single.mask[beyond])
    # Fills on stars differ a little, as they are taken from other patches.
    assert np.median(abs(joint.data - single.data)[beyond][single.mask[beyond]]) < 0.01
    assert (joint.data[within] != single.data[within]).any()


@pytest.mark.parametrize("shifts", [(0, 0), (0, 9.3 + 4j, -6 + 11.6j)], ids=["shared", "dithered"])
def test_hot_pixels_are_repaired_and_counted(shifts):
    exposures = stack([Shot(shift=shift) for shift in shifts], struck=0)
    hot = tuple(20 + 40 * np.indices((7, 7)).reshape(2, -1))
    assert not any(result.meta["CRNHOT"] for result in together(exposures))
    for one in exposures:
        one.hits[hot] += np.geomspace(300, 20_000, 49)
    for one, result in zip(exposures, together(exposures), strict=True):
        assert result.mask[hot].sum() >= 48
        assert 46 <= result.meta["CRNHOT"] <= 49
        assert np.sum(abs(result.data - one.unhit)[hot] > 5 * one.noise[hot]) <= 1


def test_undersampled_stars_on_shared_pixels_are_not_hot():
    exposures = stack([Shot(ringed(1.1))] * 2, struck=0)
    for one, result, single in zip(exposures, together(exposures), alone(exposures), strict=True):
        assert result.meta["CRNHOT"] == 0
        assert one.false(result) <= one.false(single)


def test_a_shallow_exposure_does_not_blind_a_deep_one():
    exposures = stack([Shot(shift=10 + 5j, time=25), Shot()])
    deep, single = together(exposures)[0], alone(exposures[:1])[0]
    assert exposures[0].wrong(deep) <= exposures[0].wrong(single) + 3


def test_stars_that_poor_seeing_blends_are_kept_in_good_seeing():
    exposures = stack([Shot(peaked(2.0)), Shot(peaked(4.5), 6.5 + 3j)], stars=500, struck=0)
    assert exposures[0].false(together(exposures)[0]) <= 10


def test_the_uncertainties_of_fills_on_stars_are_nearly_honest():
    exposures = stack([Shot(peaked(2.2)), Shot(peaked(3.2), 8.4j), Shot(shift=5.5)], struck=0.7)
    pulls = []
    for one, result in zip(exposures, together(exposures), strict=True):
        on_stars = result.mask & (one.light > np.median(one.light) + 100)
        pulls += [*((result.data - one.light) / result.uncertainty.array)[on_stars]]
    assert len(pulls) > 500
    # The spread is 1.10 here, and from 1.04 to 1.24 with other seeds. 4% lie beyond 4.
    assert 0.9 < 1.48 * np.median(np.abs(pulls)) < 1.25
    assert np.mean(np.abs(pulls) > 4) < 0.055


def test_a_nod_leaves_the_ends_of_the_sky_lines_alone():
    exposures = long_slit((0, 14.4), slit=(30, 175), sky=7.5)
    results = together(exposures)
    assert round(results[1].meta["CRREGY0"]) == -14
    assert total(Exposure.false, exposures, results) <= 4
