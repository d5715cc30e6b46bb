import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from faintwatch.simulation import SimulatedArray, likelihood


def matrix_of(test):
    return (test.axes * test.weights) @ test.axes.conj().T


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("window", [1, 4, 10])
def test_direct_and_woodbury_forms_equal_the_difference_of_inverses(window, is_complex):
    array = SimulatedArray(10, 7, order=10, is_complex=is_complex)
    quiet = array.covariance.block_toeplitz(window)
    transient = array.burst_path(-10).block_toeplitz(window, window + array.order)
    active = quiet + transient @ transient.conj().T
    expected = np.linalg.inv(quiet) - np.linalg.inv(active)
    y = array.read(window).reshape(1, -1)
    for test in (likelihood.likelihood_ratio_test(quiet, active), likelihood.woodbury_test(quiet, transient)):
        assert_allclose(matrix_of(test), expected, atol=1e-9)
        assert_allclose(test.statistic(y), (y.conj() @ expected @ y.T).real[0])


def test_an_indefinite_estimate_is_used_as_it_stands():
    quiet, active = np.array([[1.0, 2], [2, 1]]), np.array([[3.0, 2], [2, 2]])
    test = likelihood.likelihood_ratio_test(quiet, active)
    assert_allclose(matrix_of(test), np.linalg.inv(quiet) - np.linalg.inv(active))
    assert likelihood.condition_number(np.linalg.eigvalsh(quiet)) == pytest.approx(np.linalg.cond(quiet))


@pytest.mark.parametrize(
    ("is_complex", "law"), [(False, stats.chi2(6, scale=3)), (True, stats.gamma(6, scale=3))]
)
def test_the_power_of_white_noise_has_its_textbook_moments(is_complex, law):
    assert likelihood.power_test(6).moments(3 * np.eye(6), is_complex) == pytest.approx(
        (law.mean(), law.std())
    )


def test_separability_is_the_distance_over_the_mean_deviation():
    assert likelihood.separability((10, 1), (4, 3)) == 3


def test_roc_of_two_gaussians():
    quantiles = stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    budgets = np.array([0.01, 0.1, 0.5, 1])
    curve = likelihood.detection_probability(quantiles, quantiles + 2, budgets)
    assert_allclose(curve, stats.norm.sf(stats.norm.isf(budgets) - 2), atol=2e-3)
    assert likelihood.area_under_roc(quantiles, quantiles + 2) == pytest.approx(
        stats.norm.cdf(2**0.5), abs=1e-3
    )
