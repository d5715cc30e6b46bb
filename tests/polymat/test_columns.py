import numpy as np
import pytest

from faintwatch.errors import InputError
from faintwatch.polymat import PolyMatrix, space_time_covariance
from faintwatch.polymat.columns import noise_columns
from faintwatch.simulation import SimulatedArray
from tests.support.polymat import OMEGA, centres, with_eigenvalues


@pytest.mark.parametrize("method", ["analytic", "smd"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_columns_from_an_estimate_cancel_the_sources(method, is_complex):
    array = SimulatedArray(4, 2, order=4, is_complex=is_complex)
    q = noise_columns(space_time_covariance(array.read(50_000), 8), 2, method)
    assert (q.shape, q.is_complex) == ((4, 2), is_complex)
    assert abs(centres(q)).max() < 0.6
    assert (q.parahermitian() @ q - PolyMatrix.identity(2)).norm() < 0.01
    for columns in (q, q.truncate(-16, 16)):
        assert (columns.parahermitian() @ array.mixing).norm() ** 2 / 2 < array.noise_power / 10


def test_the_weakest_analytic_eigenvalue_is_followed_where_it_is_not_the_lowest():
    r, spectra = with_eigenvalues([[1, 0.9], [0.5]], False)
    assert np.any(spectra[:, 0] < spectra[:, 1])
    q = noise_columns(r, 1, "analytic")
    assert np.allclose((q.parahermitian() @ r @ q).evaluate(OMEGA).ravel(), spectra[:, 1], atol=1e-3)


def test_no_sources_leave_every_channel():
    assert (noise_columns(PolyMatrix.identity(3), 0, "smd") - PolyMatrix.identity(3)).norm() == 0


@pytest.mark.parametrize(("sources", "method", "cause"), [(3, "smd", "fewer than"), (1, "sbr2", "method")])
def test_bad_settings_name_their_cause(sources, method, cause):
    with pytest.raises(InputError, match=cause):
        noise_columns(PolyMatrix.identity(3), sources, method)
