import numpy as np
import pytest
from scipy import linalg

from faintwatch import InputError
from faintwatch.polymat import PolyMatrix, noise_subspace, space_time_covariance
from faintwatch.polymat.subspace import nearest_unitary
from faintwatch.simulation import SimulatedArray


def leak_db(q_perp, scene):
    """The interference left in each output, against the sensor noise."""
    left = (q_perp.parahermitian() @ scene.mixing).norm() ** 2 / q_perp.shape[1]
    return 10 * np.log10(left / scene.noise_power)


def paraunitarity_error(q_perp):
    columns = q_perp.shape[1]
    return (q_perp.parahermitian() @ q_perp - PolyMatrix.identity(columns)).norm() / np.sqrt(columns)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("mixing", ["paraunitary", "dense"])
def test_it_is_paraunitary_and_cancels_a_known_mixing_system(is_complex, mixing):
    scene = SimulatedArray(10, 7, order=10, mixing=mixing, is_complex=is_complex)
    q_perp = noise_subspace(scene.covariance, 7, 257)
    assert (q_perp.shape, q_perp.n_lags, q_perp.is_complex) == ((10, 3), 257, is_complex)
    # The covariance is exact, so only truncation is left, and it decays exponentially.
    assert paraunitarity_error(q_perp) < 1e-3
    assert leak_db(q_perp, scene) < -40


def test_64_taps_from_an_estimate_leave_interference_well_under_the_noise():
    scene = SimulatedArray(10, 7, order=10, mixing="dense", is_complex=True)
    q_perp = noise_subspace(space_time_covariance(scene.read(100_000), 10), 7, 64)
    assert paraunitarity_error(q_perp) < 0.03
    assert leak_db(q_perp, scene) < -8


def test_a_subspace_with_half_a_sample_of_delay_is_still_real():
    # The null vector of (1, z^-1) has no real, centred form, and doing it twice repeats the eigenvalue -1.
    mixing = PolyMatrix([[[1, 0], [0, 0], [0, 1], [0, 0]], [[0, 0], [1, 0], [0, 0], [0, 1]]])
    q_perp = noise_subspace(mixing @ mixing.parahermitian() + PolyMatrix.identity(4) * 0.01, 2, 9)
    assert not q_perp.is_complex
    assert paraunitarity_error(q_perp) < 1e-9
    assert (q_perp.parahermitian() @ mixing).norm() < 1e-9


@pytest.mark.parametrize(("sources", "taps", "message"), [(3, 8, "fewer than the 3"), (1, 0, "taps is 0")])
def test_bad_sizes_are_named(sources, taps, message):
    with pytest.raises(InputError, match=message):
        noise_subspace(PolyMatrix.identity(3), sources, taps)


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_the_nearest_unitary_matrix_is_the_polar_factor_and_exists_for_a_singular_one(size, imaginary):
    real, other = np.random.default_rng(0).standard_normal((2, 20, size, size))
    matrices = real + imaginary * other
    expected = [linalg.polar(each)[0] for each in matrices]
    np.testing.assert_allclose(nearest_unitary(matrices), expected, atol=1e-12)
    for singular in (np.ones_like(matrices), np.zeros_like(matrices)):
        found = nearest_unitary(singular)[0]
        np.testing.assert_allclose(found @ found.conj().T, np.eye(size), atol=1e-12)
