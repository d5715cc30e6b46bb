import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from faintwatch.errors import InputError
from faintwatch.polymat import space_time_covariance


def noise(n_samples, channels, is_complex=False):
    parts = np.random.default_rng(1).standard_normal((2, n_samples, channels))
    return parts[0] + 1j * parts[1] if is_complex else parts[0]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("n_samples", "max_lag"), [(3, 0), (3, 2), (101, 100), (997, 13), (200_003, 5)])
def test_equals_the_mean_of_lagged_products(n_samples, max_lag, is_complex):
    x = noise(n_samples, 3, is_complex)
    r = space_time_covariance(x, max_lag)
    assert (r.first_lag, r.last_lag, r.is_complex) == (-max_lag, max_lag, is_complex)
    for lag in range(max_lag + 1):
        direct = x[lag:].T @ x[: n_samples - lag].conj() / (n_samples - lag)
        assert_allclose(r.coefficients[max_lag + lag], direct, atol=1e-12)
    assert_array_equal(r.parahermitian().coefficients, r.coefficients)


def test_integers_do_not_overflow():
    r = space_time_covariance(np.full((500, 2), 32767, np.int16), 3)
    assert_allclose(r.coefficients, 32767.0**2)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("echo_lag", [0, 3, 300])
def test_support_reaches_the_last_echo(echo_lag, is_complex):
    x = noise(20_000, 4, is_complex)
    x[:, 1] += np.roll(x[:, 0], echo_lag)
    x[:, 2] *= 1e6
    # Chance can add a lag or two, each of which costs next to nothing.
    assert echo_lag <= space_time_covariance(x).last_lag <= echo_lag + 2


def test_memory_follows_the_result_and_not_the_input():
    x = noise(20_000, 128).astype(np.float32)
    tracemalloc.start()
    r = space_time_covariance(x, 64)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * r.coefficients.nbytes


@pytest.mark.parametrize(
    ("x", "max_lag", "cause"),
    [
        (np.ones(10), 1, "shape"),
        (np.ones((4, 4000)), 1, "transposed"),
        (np.ones((10, 2)), 10, "less than the 10 samples"),
        (np.ones((10, 2)), -1, "at least 0"),
        (np.ones((10, 2)), 1.5, "whole number"),
        (np.array([[1, 1], [1, 1], [1, np.nan]]), 1, "sample 2 of channel 1"),
    ],
)
def test_bad_input_names_its_cause(x, max_lag, cause):
    with pytest.raises(InputError, match=cause):
        space_time_covariance(x, max_lag)
