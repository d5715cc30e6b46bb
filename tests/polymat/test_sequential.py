import numpy as np
import pytest

from faintwatch.polymat import ConvergenceWarning, PolyMatrix, smd
from faintwatch.polymat.sequential import Diagonalisation
from tests.support.polymat import centres, spectra_of, with_eigenvalues

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.parametrize("is_complex", [False, True])]

CROSSING = [[1, 0.8], [1, -0.6], [0]]


def test_separate_eigenvalues_are_recovered(is_complex):
    r, spectra = with_eigenvalues([[3, 0.5], [1, -0.3], [0], [0]], is_complex)
    q, eigenvalues = smd(r, tolerance=1e-3)
    assert (q @ eigenvalues @ q.parahermitian() - r).norm() <= 1e-3 * r.norm()
    assert (q.parahermitian() @ q - PolyMatrix.identity(4)).norm() <= 2e-3
    assert abs(spectra_of(eigenvalues) - spectra).max() < 1e-3
    assert q.is_complex == eigenvalues.is_complex == is_complex
    assert abs(centres(q)).max() <= 0.51


def test_crossing_eigenvalues_come_out_sorted(is_complex):
    r, spectra = with_eigenvalues(CROSSING, is_complex)
    _, eigenvalues = smd(r, tolerance=3e-3)
    assert np.median(abs(spectra_of(eigenvalues) - np.sort(spectra)[:, ::-1]).max(axis=1)) < 0.01


def test_a_looser_tolerance_gives_shorter_factors(is_complex):
    r, _ = with_eigenvalues(CROSSING, is_complex)
    assert 2 * smd(r, tolerance=0.05)[0].n_lags < smd(r, tolerance=0.005)[0].n_lags


def test_steps_are_lossless_and_move_energy_to_lag_zero(is_complex):
    r, _ = with_eigenvalues(CROSSING, is_complex)
    state, gathered = Diagonalisation(r, trim=0), []
    for _ in range(12):
        state.step()
        q, eigenvalues = state.factors(0)
        rest = q.parahermitian() @ r @ q - eigenvalues
        assert rest.norm() / r.norm() == pytest.approx(state.remainder, abs=1e-12)
        assert (q @ q.parahermitian() - PolyMatrix.identity(3)).norm() < 1e-12
        gathered.append(eigenvalues.truncate(0, 0).norm())
    assert np.all(np.diff(gathered) > 0)


def test_too_few_iterations_are_reported(is_complex):
    with pytest.warns(ConvergenceWarning, match="did not converge in 3 iterations"):
        smd(with_eigenvalues(CROSSING, is_complex)[0], max_iterations=3)
