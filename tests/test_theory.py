import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

from crrhoads import theory
from crrhoads._detect.kernel import Kernel


@pytest.mark.parametrize(
    ("xi", "y", "beta", "efficiency"),
    [(1.27, 0.04, 0.00807, 0.8923), (1, 0.3, 0.04580, 0.7849), (2, 1, 0.15635, 0.9135)],
)
def test_check_values(xi, y, beta, efficiency):
    # The tolerances are the rounding of the values.
    assert theory.optimal_beta(xi, y) == pytest.approx(beta, abs=5e-6)
    assert theory.efficiency(xi, 0.5 - beta) == pytest.approx(efficiency, abs=5e-5)


def test_beta_limit_is_the_corrected_form_and_lies_above_beta():
    assert theory.beta_limit(1.27, 0.04) == pytest.approx(0.00822, abs=5e-6)
    xi, y = np.linspace(0.7, 5, 30)[:, None], np.geomspace(1e-4, 1.9, 30)
    assert np.all(theory.optimal_beta(xi, y) < theory.beta_limit(xi, y))
    np.testing.assert_allclose(
        theory.optimal_beta(xi, 1e-6), theory.beta_limit(xi, 1e-6), rtol=1e-3
    )


def gaussian(xi, q=0):
    y, x = np.mgrid[-25:26, -25:26]
    return np.exp(-(y**2 + (x - q) ** 2) / (2 * xi**2))


def weights(xi, alpha):
    kernel = gaussian(xi) / gaussian(xi).sum()
    kernel[25, 25] -= alpha
    return kernel


@given(st.floats(1.3, 4), st.floats(0.2, 0.5), st.floats(0, 6), st.floats(0, 50))
def test_closed_forms_equal_direct_sums(xi, alpha, q, peak):
    kernel, star = weights(xi, alpha), gaussian(xi, q)
    # Sums over pixels and integrals agree to about exp(-2 pi^2 xi^2 / 3).
    close = {"rel": 1e-4, "abs": 1e-6}
    noise = np.sqrt(np.sum(kernel**2))
    assert theory.filtered_noise(xi, alpha) == pytest.approx(noise, **close)
    assert theory.efficiency(xi, alpha) == pytest.approx(-kernel[25, 25] / noise, **close)
    assert theory.filtered_star(q, xi, alpha) == pytest.approx(np.sum(kernel * star), **close)
    near = np.sqrt(np.sum(kernel**2 * (1 + peak * star)))
    assert theory.filtered_noise_near_star(q, xi, alpha, peak) == pytest.approx(near, **close)


@pytest.mark.parametrize("q", [0, 2])
def test_closed_forms_equal_monte_carlo(q):
    xi, alpha, sky, peak, trials = 1.5, 0.45, 100, 5, 20_000
    window = np.s_[18:33, 18:33]
    counts = np.random.default_rng(0).poisson(
        sky * (1 + peak * gaussian(xi, q)[window]), (trials, 15, 15)
    )
    filtered = np.sum((counts - sky) * weights(xi, alpha)[window], axis=(1, 2))
    noise = np.sqrt(sky) * theory.filtered_noise_near_star(q, xi, alpha, peak)
    # Four standard errors each.
    assert filtered.std() == pytest.approx(noise, rel=4 / np.sqrt(2 * trials))
    expected = sky * peak * theory.filtered_star(q, xi, alpha)
    assert filtered.mean() == pytest.approx(expected, abs=4 * noise / np.sqrt(trials))


@given(st.floats(0.66, 6), st.floats(0.001, 1.99), st.floats(-4, 6))
def test_a_pixel_on_a_star_is_never_likelier_to_be_rejected_than_sky(xi, y, log_peak):
    assume(theory.is_valid(xi, y))
    alpha, peak, k = 0.5 - theory.optimal_beta(xi, y), 10**log_peak, 4.0
    q = np.linspace(0, 8 * xi, 200)
    assert theory.star_margin(q, xi, alpha, y, peak).min() > -1e-12
    # The margin is the paper's statement of it. This is the probability itself.
    distance = k * theory.filtered_noise(xi, alpha) + peak * k / y * theory.filtered_star(
        q, xi, alpha
    )
    chance = stats.norm.sf(distance / theory.filtered_noise_near_star(q, xi, alpha, peak))
    assert chance.max() <= stats.norm.sf(k) * (1 + 1e-9)


def test_any_larger_alpha_breaks_the_guarantee():
    alpha = 0.5 - 0.98 * theory.optimal_beta(1.5, 0.3)
    assert theory.star_margin(0, 1.5, alpha, 0.3, 1e-3) < 0


def test_validity():
    valid = theory.is_valid([1.27, 1.27, 1.27, 0.6], [0.04, 2.1, 0, 0.04])
    assert valid.tolist() == [True, False, False, False]


def test_false_alarms_follow_the_gaussian_and_poisson_tails():
    assert theory.false_alarm_probability(3) == pytest.approx(stats.norm.sf(3))
    # A whole count of 36 or more is a continuous one above 35.5.
    k, skew = (35.5 - 16) / 4, 1 / 4
    assert theory.false_alarm_probability(k, skew) == pytest.approx(stats.poisson.sf(35, 16))


@given(st.floats(1, 8), st.floats(0, 0.5))
def test_threshold_inverts_probability(k, skew):
    probability = theory.false_alarm_probability(k, skew)
    assert theory.false_alarm_threshold(probability, skew) == pytest.approx(k, abs=1e-6)


def test_functions_broadcast():
    xi, other = np.array([[1.0], [2.0]]), [0.1, 0.2, 0.3]
    for name in ("filtered_noise", "efficiency", "optimal_beta", "beta_limit", "is_valid"):
        result = getattr(theory, name)(xi, other)
        assert result.shape == (2, 3)
        assert result[1, 2] == pytest.approx(getattr(theory, name)(2.0, 0.3))


def test_the_detector_takes_alpha_from_the_theory():
    assert Kernel.solve(1.27, 0.04).alpha == 0.5 - theory.optimal_beta(1.27, 0.04)
