import numpy as np
import pytest

from faintwatch.design.background import Spectrum, estimate_covariance
from faintwatch.design.canceller import design_canceller
from faintwatch.design.fir import fit_fir
from faintwatch.design.prediction import whitening_filter
from faintwatch.design.recipe import Recipe
from faintwatch.polymat import PolyMatrix
from faintwatch.polymat.subspace import Grid
from faintwatch.statistic.energy import EnergyMeter
from faintwatch.statistic.layout import plan_layout
from faintwatch.statistic.windows import window_means
from tests.support import scenes


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("order", [1, 32, 33, 150])
def test_prediction_equals_a_dense_solve_of_the_normal_equations(is_complex, order):
    r = scenes.array(is_complex=is_complex, mixing="dense").covariance
    toeplitz = r.block_toeplitz(order + 1)
    first_row = np.linalg.inv(toeplitz)[:6]
    whitener = np.hstack(whitening_filter(r.truncate(0, order).coefficients))
    np.testing.assert_allclose(whitener[:, :6].conj().T @ whitener, first_row, atol=1e-8)
    np.testing.assert_allclose(whitener @ toeplitz @ whitener.conj().T, np.eye(6), atol=1e-9)


def test_the_covariance_ignores_unusable_rows_and_the_mean():
    scene = scenes.array()
    x = scene.read(60_000) + 5
    usable = np.ones(len(x), bool)
    usable[20_000:30_000], x[20_000:30_000] = False, 1e6
    r = estimate_covariance(x, usable, 8)
    # Each entry's error is about 1 / sqrt(50,000) of the power, over 17 x 36 entries.
    assert (r - scene.covariance).norm() < 0.2
    assert np.linalg.eigvalsh(r.block_toeplitz(9)).min() > 0


def test_the_fir_fit_equals_constrained_least_squares():
    r, grid, taps = scenes.array().covariance, Grid(64, True), 6
    values, vectors = np.linalg.eigh(r.to_bins(64))
    ideal = np.random.default_rng(0).standard_normal((20, 1, 6)) + 0j
    fitted = fit_fir(grid.to_bins(ideal, -10), values, vectors, grid, -2, taps)

    root = np.linalg.cholesky(r.block_toeplitz(20))
    zero_sum = np.kron(np.eye(20)[8 : 8 + taps - 1] - np.eye(20)[8 + taps - 1], np.eye(6))
    best = np.linalg.lstsq((zero_sum @ root).T, (ideal.ravel() @ root), rcond=None)[0] @ zero_sum

    def error(coefficients):
        return np.linalg.norm((coefficients - ideal.ravel()) @ root) ** 2

    assert error(PolyMatrix(fitted, -2).truncate(-10, 9).coefficients.ravel()) < 1.01 * error(best)
    assert np.abs(fitted.sum(axis=0)).max() < 1e-12


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("active", [range(6), [0, 1, 3, 4, 5]])
def test_the_predicted_level_and_spread_are_those_of_the_output(is_complex, active):
    scene = scenes.array(is_complex=is_complex)
    layout = plan_layout(1000.0, is_complex, (-500.0 * is_complex, 500.0), (0.128,))
    spectrum = Spectrum(scene.covariance, "predicted", 16, layout, active)
    canceller = design_canceller(spectrum, Recipe("predicted", 16, 64, 31, 3), layout)
    assert canceller.fir.shape == (len(active) - 3, 6)
    x = scene.read(130_000).astype(canceller.fir.coefficients.dtype)
    x[:, sorted(set(range(6)) - set(active))] = 1e3
    energy = EnergyMeter(canceller.fir, layout).measure(x, 64, 129_000)
    np.testing.assert_allclose(energy.mean(axis=1), canceller.level, rtol=0.04)
    means = window_means(energy / canceller.level[:, None], np.ones(energy.shape[1], bool), 8)
    # A variance from 1000 windows is good to 5 %.
    np.testing.assert_allclose(means.var(axis=1) * 128, canceller.variance, rtol=0.2)
