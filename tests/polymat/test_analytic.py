import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import firwin

from faintwatch.polymat import ConvergenceWarning, PolyMatrix, analytic_evd, space_time_covariance
from faintwatch.simulation import SimulatedArray
from tests.support.polymat import OMEGA, centres, largest_errors, spectra_of, with_eigenvalues

pytestmark = pytest.mark.filterwarnings("error")
both_kinds = pytest.mark.parametrize("is_complex", [False, True])

SPECTRA = {
    "three that cross": [[1, 0.8], [1, -0.6], [0.9, 0, 0.5]],
    "a crossing on a bin": [[1, 0.5], [np.sqrt(1.25 + np.cos(3 * np.pi / 16))]],
    "three through one point": [[1, 0.5], [1, -0.5], [np.sqrt(1.25)]],
    "a noise floor": [[1, 0.8], [1, -0.6], [0], [0], [0]],
    "repeated pairs that cross": [[1, 0.8], [1, 0.8], [1, -0.6], [1, -0.6], [0]],
    "a flat touch of the floor": [np.poly([-1] * 6) / 64, [1, -0.5], [0], [0]],
    "stop bands 100 dB down": [firwin(31, 0.3, window=("kaiser", 10)), firwin(31, 0.5, pass_zero=False), [0]],
    "all equal": [[1, 0.5]] * 3,
    "one channel": [[1, 0.5, 0.2]],
}


def assert_recovered(r, spectra):
    q, eigenvalues = analytic_evd(r)
    # Each found eigenvalue must be one known eigenvalue at every frequency, and the reverse.
    distance = abs(spectra_of(eigenvalues)[:, :, None] - spectra[:, None]).max(axis=0)
    assert max(distance.min(axis=0).max(), distance.min(axis=1).max()) < 1e-6
    assert max(largest_errors(r, q, eigenvalues)) < 1e-6
    assert q.is_complex == eigenvalues.is_complex == r.is_complex
    return q, eigenvalues


@both_kinds
@pytest.mark.parametrize("name", SPECTRA)
def test_known_eigenvalues_are_recovered(name, is_complex):
    q, eigenvalues = assert_recovered(*with_eigenvalues(SPECTRA[name], is_complex))
    assert abs(centres(q)).max() < 0.6
    assert q.n_lags < 64
    assert np.all(np.diff(np.diagonal(eigenvalues.truncate(0, 0).coefficients[0]).real) < 1e-9)


@settings(max_examples=40)
@given(st.integers(2, 8), st.integers(0, 12), st.booleans(), st.integers(0, 2**32), st.data())
def test_random_scenes_are_recovered(channels, order, is_complex, seed, data):
    filters = np.random.default_rng(seed).normal(scale=0.5, size=(channels, 5))
    filters[data.draw(st.integers(1, channels)) :] = 0
    assert_recovered(*with_eigenvalues(filters, is_complex, order=order, seed=seed))


def test_a_half_sample_centre_stays_real():
    q = PolyMatrix(np.array([[[1, 1], [1, 1]], [[1, -1], [-1, 1]]]) / 2)
    r = q @ PolyMatrix([np.diag([2, 1])]) @ q.parahermitian()
    assert_recovered(r, np.tile([2, 1], (len(OMEGA), 1)))


@both_kinds
def test_eigenvalues_that_are_not_polynomials(is_complex):
    r = SimulatedArray(5, 3, order=3, mixing="dense", is_complex=is_complex).covariance
    assert_recovered(r, np.linalg.eigvalsh(r.evaluate(OMEGA)))


def test_mirror_image_eigenvalues_of_a_real_matrix_get_complex_eigenvectors():
    r = PolyMatrix([[[0, 1], [-1, 0]], [[3, 0], [0, 3]], [[0, -1], [1, 0]]], -1)
    q, eigenvalues = analytic_evd(r)
    assert q.is_complex
    assert max(largest_errors(r, q, eigenvalues)) < 1e-12
    assert np.allclose(abs(eigenvalues[0, 0].coefficients.ravel()), [1, 3, 1])


def test_single_precision_keeps_the_noise_floor_whole():
    r, spectra = with_eigenvalues(SPECTRA["a noise floor"], False)
    q, eigenvalues = analytic_evd(PolyMatrix(r.coefficients.astype(np.float32), r.first_lag))
    assert q.n_lags < 32
    assert abs(spectra_of(eigenvalues) - spectra).max() < 1e-4


@both_kinds
@pytest.mark.parametrize("tolerance", [1e-1, 1e-2, 1e-4])
def test_an_estimated_covariance_meets_the_tolerance(tolerance, is_complex):
    r = space_time_covariance(SimulatedArray(4, 2, order=4, is_complex=is_complex).read(5000), 4)
    q, eigenvalues = analytic_evd(r, tolerance=tolerance)
    assert (q @ eigenvalues @ q.parahermitian() - r).norm() <= tolerance * r.norm()
    assert (q.parahermitian() @ q - PolyMatrix.identity(4)).norm() <= tolerance * 2
    assert q.is_complex == is_complex


def test_too_few_bins_are_reported_with_the_error_reached():
    r = SimulatedArray(5, 3, order=3, mixing="dense").covariance
    with pytest.warns(ConvergenceWarning, match="did not converge in 64 bins.*raise tolerance") as caught:
        q, eigenvalues = analytic_evd(r, max_bins=100)
    error = max(
        (q @ eigenvalues @ q.parahermitian() - r).norm() / r.norm(),
        (q.parahermitian() @ q - PolyMatrix.identity(5)).norm() / 5**0.5,
    )
    assert f"its error is {error:.2g}," in str(caught[0].message)


def test_a_matrix_with_no_analytic_evd_is_reported():
    # Its eigenvalues are 2 +- 2 cos(omega / 2), whose period is 4 pi.
    r = PolyMatrix([[[0, 0], [1, 0]], [[2, 1], [1, 2]], [[0, 1], [0, 0]]], -1)
    with pytest.warns(ConvergenceWarning, match="no analytic EVD"):
        analytic_evd(r, max_bins=256)
