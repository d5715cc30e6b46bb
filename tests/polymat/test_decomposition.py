"""What both decompositions promise."""

import numpy as np
import pytest

from faintwatch.errors import InputError
from faintwatch.polymat import PolyMatrix, analytic_evd, smd
from tests.support.polymat import largest_errors, spectra_of, with_eigenvalues

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.parametrize("decompose", [analytic_evd, smd])]


@pytest.mark.parametrize("scale", [1e-200, -1.0, 1e200])
def test_scale_and_sign_do_not_matter(decompose, scale):
    r, spectra = with_eigenvalues([[3, 0.5], [1, -0.3]], True)
    _, eigenvalues = decompose(r * scale, tolerance=1e-3)
    assert np.allclose(np.sort(spectra_of(eigenvalues).real / scale), np.sort(spectra), atol=1e-3)


@pytest.mark.parametrize("matrix", [np.zeros((3, 3)), np.eye(3), [[2, 1], [1, 2]], [[5]]])
def test_a_constant_matrix_gets_the_ordinary_evd(decompose, matrix):
    r = PolyMatrix([matrix]).truncate(-2, 7)
    q, eigenvalues = decompose(r)
    assert (q.lags.tolist(), eigenvalues.lags.tolist()) == ([0], [0])
    assert max(largest_errors(r, q, eigenvalues)) < 1e-12


@pytest.mark.parametrize(
    ("r", "options", "cause"),
    [
        (np.ones((3, 2, 2)), {}, "expected PolyMatrix"),
        (PolyMatrix(np.ones((1, 2, 3))), {}, "square"),
        (PolyMatrix(np.ones((3, 2, 2))), {}, "is first_lag right"),
        (PolyMatrix([[[np.nan]]]), {}, "not finite"),
        (PolyMatrix.identity(2), {"tolerance": 0}, "tolerance"),
    ],
)
def test_bad_input_names_its_cause(decompose, r, options, cause):
    with pytest.raises(InputError, match=cause):
        decompose(r, **options)
