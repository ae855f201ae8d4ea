import numpy as np
import pytest
from helpers import SIGMA, SKY, blank, observe, star_grid
from scipy import ndimage

import crrhoads
from crrhoads import theory


def by_the_book(frame, fwhm, k, passes):
    """Section 3 of the paper, for a known sky, with no shortcuts."""
    xi = 0.9 * fwhm / np.sqrt(8 * np.log(2))
    alpha = 0.5 - theory.optimal_beta(xi, k / SIGMA)
    image, flagged = frame - SKY, np.zeros(frame.shape, bool)
    for _ in range(passes):
        filtered = ndimage.gaussian_filter(image, xi, mode="mirror") - alpha * image
        flagged |= filtered < -k * SIGMA * theory.filtered_noise(xi, alpha)
        image[flagged] = 0
    return flagged


@pytest.mark.parametrize("passes", [1, 3, 30])
def test_equals_the_published_steps(passes):
    frame = crrhoads.simulate((300, 300), sky=SKY, hits=2000, stars=200, seed=1).ccd.data
    known = {"inbkg": np.full(frame.shape, SKY), "invar": np.full(frame.shape, SIGMA**2)}
    cleaned, mask = crrhoads.cosmicray_rhoads(
        frame, method="paper", psffwhm=3.5, gain=1, niter=passes, **known
    )
    expected = by_the_book(frame, 3.5, 4.5, passes)
    assert expected.sum() > 400
    # The kernel is cut off at three sigma, which can tip a pixel that lies on the threshold.
    assert (mask != expected).sum() <= 0.01 * expected.sum()
    assert np.all(cleaned[mask] == SKY)


def test_alpha_is_solved_for_a_kernel_ten_percent_narrow():
    found = crrhoads.detect(blank(), method="paper", psffwhm=4, gain=2, sigclip=5)
    xi, y = 0.9 * 4 / 2.35482, 5 / (2 * np.median(found.noise))
    assert found.alpha == pytest.approx(0.5 - theory.optimal_beta(xi, y), abs=1e-6)


def test_iteration_exposes_a_shielded_pixel():
    frame = blank()
    frame[50, 50:52] += [5000, 250]
    once, more = (crrhoads.detect(frame, method="paper", psffwhm=3, niter=n) for n in (1, None))
    assert (once.crmask[50, 50:52].tolist(), once.iterations) == ([True, False], 1)
    assert (more.crmask[50, 50:52].tolist(), more.iterations) == ([True, True], 3)


def test_sigfrac_lowers_the_threshold_only_beside_a_hit():
    frame = blank()
    frame[50, 50:52], frame[80, 80] = [5000, SKY + 3.9 * SIGMA], SKY + 3.9 * SIGMA
    plain, grown = (
        crrhoads.detect(frame, method="paper", psffwhm=6, sigfrac=share).crmask
        for share in (None, 0.5)
    )
    assert [plain[50, 51], grown[50, 51], grown[80, 80]] == [False, True, False]


@pytest.mark.parametrize("side", [1, 2])
def test_the_published_method_dents_a_hit_star_and_the_default_does_not(side):
    light, y, x = star_grid(3.5, [20_000] * 8)
    frame = observe(light)
    frame[y[0] : y[0] + side, x[0] : x[0] + side] += 30_000
    box = np.s_[y[0] - 6 : y[0] + 7, x[0] - 6 : x[0] + 7]
    kept = {
        method: (crrhoads.cosmicray_rhoads(frame, method=method)[0] - SKY)[box].sum()
        / light[box].sum()
        for method in ("paper", "extended")
    }
    assert kept["paper"] < 1 - 0.037 * side**2
    assert kept["extended"] == pytest.approx(1, abs=0.01)


def test_broken_validity_conditions_warn(exposure):
    with pytest.warns(crrhoads.CosmicRayWarning, match="conditions that protect faint stars"):
        crrhoads.detect(exposure.ccd.data, method="paper", gain=0.05)
