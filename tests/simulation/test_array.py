import numpy as np
import pytest
from numpy.testing import assert_allclose

from faintwatch.errors import InputError
from faintwatch.polymat import PolyMatrix, space_time_covariance
from faintwatch.simulation import SimulatedArray
from faintwatch.simulation.mixing import random_paraunitary

pytestmark = pytest.mark.parametrize("is_complex", [False, True])


def test_the_mixer_is_lossless(is_complex):
    q = random_paraunitary(np.random.default_rng(0), 5, 7, is_complex)
    assert (q.last_lag, q.is_complex) == (7, is_complex)
    assert (q @ q.parahermitian() - PolyMatrix.identity(5)).norm() < 1e-13


@pytest.mark.parametrize("mixing", ["paraunitary", "dense"])
@pytest.mark.parametrize("interferers", [0, 3])
def test_samples_have_the_stated_covariance(mixing, interferers, is_complex):
    array = SimulatedArray(4, interferers, order=5, snr_db=10, mixing=mixing, is_complex=is_complex)
    x = array.read(50_000)
    assert np.iscomplexobj(x) == is_complex
    assert np.mean(abs(x) ** 2) == pytest.approx(1.1 if interferers else 0.1, rel=0.03)
    # 240 entries, each off by about 1 / sqrt(50,000) of the power, come to 4 % of the norm.
    assert (space_time_covariance(x, 7) - array.covariance).norm() < 0.06 * array.covariance.norm()


def test_a_burst_has_its_level_and_its_span(is_complex):
    array = SimulatedArray(is_complex=is_complex)
    array.add_burst(100, 20_000, -20)
    burst = array.read(21_000) - SimulatedArray(is_complex=is_complex).read(21_000)
    assert np.flatnonzero(burst.any(axis=1))[[0, -1]].tolist() == [100, 20_099 + array.order]
    assert np.mean(abs(burst[100:20_100]) ** 2) == pytest.approx(0.01, rel=0.05)


def test_block_size_does_not_matter(is_complex):
    def record(sizes):
        array = SimulatedArray(is_complex=is_complex)
        array.add_burst(3, 30, 0)
        array.add_burst(20, 200, -3, source=1)
        return np.concatenate([array.read(size) for size in sizes])

    assert_allclose(record([1, 0, 7, 26, 1, 2, 190, 73]), record([300]), atol=1e-12)


def test_another_take_is_a_new_recording_of_the_same_scene(is_complex):
    first, second = (SimulatedArray(is_complex=is_complex, take=take) for take in (0, 1))
    assert (first.mixing - second.mixing).norm() == 0
    assert abs(np.mean(first.read(5000) * second.read(5000).conj())) < 0.05


def test_a_burst_cannot_start_in_the_past(is_complex):
    array = SimulatedArray(is_complex=is_complex)
    array.read(10)
    with pytest.raises(InputError, match="at least 10"):
        array.add_burst(9, 5, 0)
