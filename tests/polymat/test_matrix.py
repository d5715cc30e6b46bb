import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from faintwatch.errors import InputError
from faintwatch.polymat import PolyMatrix

OMEGA = np.array([-2.0, 0.0, 0.3, np.pi])


def random(n_lags, rows, columns, first_lag=0, is_complex=True):
    parts = np.random.default_rng(n_lags).standard_normal((2, n_lags, rows, columns))
    return PolyMatrix(parts[0] + 1j * parts[1] if is_complex else parts[0], first_lag)


def test_a_positive_lag_is_a_delay():
    assert_allclose(PolyMatrix([[[2]], [[1]]], 3).evaluate(0.1), [[2 * np.exp(-0.3j) + np.exp(-0.4j)]])


@pytest.mark.parametrize("kinds", [(False, False), (False, True), (True, True)])
@pytest.mark.parametrize("lengths", [(1, 1), (3, 20), (20, 3), (17, 31)])
def test_algebra_agrees_with_the_values_on_the_unit_circle(lengths, kinds):
    a, b = random(lengths[0], 2, 3, -4, kinds[0]), random(lengths[1], 3, 2, 7, kinds[1])
    at_a, at_b = a.evaluate(OMEGA), b.evaluate(OMEGA)
    assert_allclose((a @ b).evaluate(OMEGA), at_a @ at_b, atol=1e-10)
    assert (a @ b).is_complex == any(kinds)
    difference = np.float64(2) * a - b.parahermitian()
    assert_allclose(difference.evaluate(OMEGA), 2 * at_a - at_b.conj().swapaxes(1, 2), atol=1e-10)


@pytest.mark.parametrize("n_bins", [1, 4, 9, 16])
def test_bins_are_exact_for_any_grid(n_bins):
    a = random(9, 2, 3, -13)
    assert_allclose(a.to_bins(n_bins), a.evaluate(2 * np.pi * np.arange(n_bins) / n_bins), atol=1e-12)


@pytest.mark.parametrize("is_complex", [False, True])
def test_bins_give_the_matrix_back(is_complex):
    a = random(9, 2, 3, -4, is_complex)
    for back in (
        PolyMatrix.from_bins(a.to_bins(9), real=not is_complex),
        PolyMatrix.from_bins(a.to_bins(20), -7, real=not is_complex),
    ):
        assert back.is_complex == is_complex
        assert (back - a).norm() < 1e-12


def test_trimming_keeps_to_its_tolerance_and_to_symmetry():
    h = PolyMatrix(random(60, 3, 3).coefficients * 0.6 ** np.arange(60)[:, None, None])
    r = h @ h.parahermitian()
    trimmed = r.trim(1e-4)
    assert trimmed.first_lag == -trimmed.last_lag
    shorter = r.truncate(trimmed.first_lag + 1, trimmed.last_lag - 1)
    assert (r - trimmed).norm() <= 1e-4 * r.norm() < (r - shorter).norm()


def test_trimming_drops_zeros():
    a = random(3, 2, 2, 5)
    assert_array_equal(a.truncate(-9, 20).trim().lags, [5, 6, 7])
    assert_array_equal((a * 0).trim().lags, [0])


def test_block_toeplitz_of_a_filter_convolves_and_gives_the_covariance():
    h, u = random(4, 3, 2), random(8, 2, 1)
    stacked = h.block_toeplitz(5, 8)
    newest_first = (h @ u).truncate(3, 7).coefficients[::-1].ravel()
    assert_allclose(stacked @ u.coefficients[::-1].ravel(), newest_first)
    assert_allclose((h @ h.parahermitian()).block_toeplitz(5), stacked @ stacked.conj().T, atol=1e-12)


def test_submatrices_stay_matrices():
    a = random(3, 4, 4, -1)
    assert_array_equal(a[[0, 2], [1, 3]].coefficients, a.coefficients[:, ::2, 1::2])
    assert (a[:, -1].shape, a[1, 2].shape, a[1, 2].first_lag) == ((4, 1), (1, 1), -1)


def test_nothing_changes_a_matrix():
    given = np.ones((2, 2, 2), np.float32)
    a = PolyMatrix(given, -1)
    given[:] = 0
    for matrix in (a, pickle.loads(pickle.dumps(a))):
        assert (matrix.coefficients.sum(), matrix.coefficients.dtype, matrix.first_lag) == (8, np.float32, -1)
        with pytest.raises(ValueError, match="read-only"):
            matrix.coefficients[0] = 0
        with pytest.raises(AttributeError):
            matrix.first_lag = 0


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: PolyMatrix(np.eye(2)), r"shape \(2, 2\)"),
        (lambda: PolyMatrix([[["a"]]]), "type"),
        (lambda: PolyMatrix([[[1]]], 0.5), "first_lag"),
        (lambda: random(1, 2, 3) @ random(1, 2, 3), "multiply"),
        (lambda: random(1, 2, 3) + random(1, 2, 1), "add"),
        (lambda: random(1, 2, 3).trim(1), "tolerance"),
        (lambda: random(1, 2, 3).truncate(2, 1), "last_lag"),
    ],
)
def test_bad_input_names_its_cause(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()
