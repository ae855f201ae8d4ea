"""Accuracy on stars whose shapes the package was not told, each pooled over three seeds."""

import numpy as np
import pytest
import scenes
from helpers import aimed_hits

import crrhoads

# The least share found, and the most flux error at the 90th percentile of the struck stars.
SHAPES = {
    "turned": (scenes.turned(3, 5.5, 35), 0.91, 0.031),
    "turned back": (scenes.turned(3, 5.5, 125), 0.935, 0.026),
    "peaked": (scenes.peaked(3.5), 0.94, 0.025),
    "lopsided": (scenes.lopsided(3), 0.935, 0.026),
    "varying": (scenes.varying(2.5, 4.5), 0.935, 0.026),
    # A known fault: the verdict leaves a hit on a ring if removing it might take the ring too.
    "rings": (scenes.ringed(3), 0.70, 0.13),
}


@pytest.mark.parametrize("name", SHAPES)
@aimed_hits
def test_hits_are_found_and_stars_keep_their_flux(name):
    profile, least, most = SHAPES[name]
    found, errors = [], []
    for seed in range(3):
        field = scenes.field(profile, seed)
        cleaned, mask = crrhoads.cosmicray_rhoads(field.frame, gain=1)
        error = field.flux_errors(cleaned)
        assert error[~field.struck].max() < 0.01
        found.append(field.found(mask))
        errors.extend(error[field.struck])
    assert np.mean(found) > least
    assert np.percentile(errors, 90) < most


def test_the_rim_of_a_hit_is_taken_at_half_the_threshold():
    frame = np.random.default_rng(0).normal(0, 1, (400, 400))
    frame[10::20, 10::20] = frame[10::20, 11::20] = 200
    rim = np.s_[11::20, 10::20]
    frame[rim] = np.repeat([1.8, 2.7], 10)
    mask = crrhoads.detect(frame, psffwhm=4).crmask
    assert mask[rim][:, :10].mean() < 0.03
    # A tenth of them have a fill that is too high or too unsure.
    assert mask[rim][:, 10:].mean() > 0.87
