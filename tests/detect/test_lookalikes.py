"""What the frame's own sources say of a fill."""

import numpy as np
import scenes
from helpers import aimed_hits

import crrhoads
from crrhoads._detect import extended, lookalikes


def test_the_regression_is_the_conditional_mean_of_a_gaussian():
    rng = np.random.default_rng(0)
    patches, shares = rng.normal(50, 9, (1, 30, 81)), rng.random((1, 30))
    light, variance = rng.normal(50, 1, (1, 81)), rng.uniform(20, 40, (1, 81))
    usable = np.arange(81)[None] >= 5
    quick = lookalikes._regress(light, variance, usable, patches, shares)[:, 0]

    mean = np.average(patches[0], 0, shares[0])
    prior = np.cov(patches[0].T, aweights=shares[0], bias=True) + np.outer(mean, mean) / 100 + 9
    gain = prior[:9, 5:] @ np.linalg.inv(prior[5:, 5:] + np.diag(variance[0, 5:]))
    np.testing.assert_allclose(quick[0], mean[:9] + gain @ (light[0] - mean)[5:])
    spread = np.diag(prior[:9, :9] - gain @ prior[5:, :9]) + variance[0, :9] / 9
    np.testing.assert_allclose(quick[1], spread)


@aimed_hits
def test_like_patches_improve_the_fills_on_stars(monkeypatch):
    field = scenes.field(scenes.lopsided(3), count=14, struck=0.4)

    def error():
        cleaned, mask = crrhoads.cosmicray_rhoads(field.frame, gain=1)
        on_stars = mask & (field.light > 1000)
        return np.mean(abs(cleaned - field.unhit)[on_stars] / field.noise[on_stars])

    better = error()
    monkeypatch.setattr(extended, "with_better_fills", lambda residual, hits, *_: hits)
    assert better < 0.75 * error()
