import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from faintwatch.polymat import PolyMatrix
from faintwatch.statistic.convolver import Convolver, compiled_kernel
from faintwatch.statistic.energy import EnergyMeter
from faintwatch.statistic.layout import plan_layout
from faintwatch.statistic.level import LevelTracker
from faintwatch.statistic.tape import Tape
from tests.support import scenes


def noise(seed, shape, is_complex):
    parts = np.random.default_rng(seed).standard_normal((2, *shape), np.float32)
    return parts[0] + np.complex64(1j) * parts[1] if is_complex else parts[0]


def direct(coefficients, x):
    rows = coefficients.astype(np.result_type(coefficients, float)).transpose(1, 2, 0)
    return np.array([sum(np.convolve(x[:, m], taps, "valid") for m, taps in enumerate(row)) for row in rows])


def assert_single_precision(actual, expected):
    assert np.abs(actual - expected).max() < 1e-5 * np.abs(expected).max()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("taps", "count"), [(1, 1), (2, 7), (33, 1), (64, 192), (64, 193), (64, 50_001), (700, 9000)]
)
def test_overlap_save_equals_direct_convolution(is_complex, taps, count):
    coefficients, x = noise(0, (taps, 2, 3), is_complex), noise(1, (count + taps - 1, 3), is_complex)
    assert_single_precision(Convolver(coefficients).process(x), direct(coefficients, x))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("taps", "count"), [(2, 769), (33, 1600), (64, 50_001), (700, 30_000)])
def test_the_compiled_kernel_equals_it_too(is_complex, taps, count):
    pytest.importorskip("numba")
    coefficients, x = noise(0, (taps, 2, 3), is_complex), noise(1, (count + taps - 1, 3), is_complex)
    assert compiled_kernel()
    convolver = Convolver(coefficients)
    assert_single_precision(convolver.process(x, count, position=0), direct(coefficients, x))
    assert convolver._compiled


@settings(max_examples=20)
@given(
    st.booleans(),
    st.sampled_from([512, 601]),
    st.lists(st.integers(-2, 9).filter(bool), min_size=1, max_size=12),
)
def test_partitioned_overlap_save_equals_it_too_whatever_the_calls(is_complex, taps, hops):
    coefficients, x = noise(0, (taps, 2, 3), is_complex), noise(1, (9000, 3), is_complex)
    expected, convolver, position = direct(coefficients, x), Convolver(coefficients, 70), 0
    for count in hops:
        stop = position + 70 * abs(count)
        if count > 0:
            assert_single_precision(
                convolver.process(x[position : stop + taps - 1], None, position), expected[:, position:stop]
            )
        position = stop


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("window", [1, 7, 40, 1600])
def test_the_bands_hold_all_the_energy_of_each_cell(is_complex, window):
    layout = plan_layout(1.0, is_complex, (-0.5 * is_complex, 0.5), (float(window),))
    x = noise(2, (6 * layout.cell_samples, 2), is_complex)
    energy = EnergyMeter(PolyMatrix(np.eye(2, dtype=x.dtype)[None]), layout).process(x)
    np.testing.assert_allclose(
        energy.sum(axis=0), np.sum(abs(x) ** 2, axis=1).reshape(6, -1).mean(axis=1), rtol=1e-5
    )


@pytest.mark.parametrize(("is_complex", "tone_hz"), [(True, -330.0), (True, 70.0), (False, 410.0)])
def test_a_tone_lands_in_the_band_that_names_it(is_complex, tone_hz):
    layout = plan_layout(1000.0, is_complex, (-500.0 * is_complex, 500.0), (0.256,))
    tone = np.exp(2j * np.pi * tone_hz / 1000 * np.arange(100 * layout.cell_samples)).astype(np.complex64)
    x = (tone if is_complex else tone.real.copy())[:, None]
    band = int(EnergyMeter(PolyMatrix(np.ones((1, 1, 1), x.dtype)), layout).process(x).mean(axis=1).argmax())
    low, high = layout.group_band_hz(layout.groups.index((band, band + 1)))
    assert low < tone_hz < high


def test_scores_are_window_means_over_thresholds():
    bank = scenes.model(bank=True).bank()
    values = np.random.default_rng(3).standard_normal((bank.layout.n_bands, 700))
    results = bank.score(values, 403, 700, np.full(297, np.inf))
    for cells, thresholds, scores in zip(bank.layout.window_cells, bank.thresholds, results, strict=True):
        ends, best = scores.ends, scores.best()
        means = np.array([bank.weights @ values[:, end - cells : end].mean(axis=1) for end in ends])
        expected = np.max((means / thresholds)[:, np.isfinite(thresholds)], axis=1)
        assert ends[0] > 403 >= ends[0] - ends.step
        np.testing.assert_allclose(best, expected, atol=1e-9)


def follow(energy, learnable=None):
    layout = plan_layout(1000.0, True, (-500.0, 500.0), (0.04,))
    tracker = LevelTracker(layout, 4, energy[:1], 1e9)
    energy = np.repeat(energy, tracker.tick_cells)[None]
    learnable = (
        np.ones(energy.shape[1], bool) if learnable is None else np.repeat(learnable, tracker.tick_cells)
    )
    return tracker.follow(energy, learnable)[0].level[0, 1:], tracker.delay_ticks


def test_the_level_keeps_up_with_a_steady_rise():
    rise = 1.002 ** np.arange(400)
    level, delay = follow(rise)
    # A plain smoother would be 4 % behind by now.
    np.testing.assert_allclose(level[200 : -delay - 1], rise[200 + delay + 1 :], rtol=0.005)


def test_the_level_never_undershoots_a_fall_and_learns_nothing_from_excluded_cells():
    energy = np.concatenate([np.ones(10), np.full(20, 1e9), np.full(300, 0.1)])
    level, _ = follow(energy, energy < 2)
    assert level.max() == pytest.approx(1)
    assert level.min() > 0.0999
    assert level[-1] == pytest.approx(0.1, rel=0.01)


def test_a_tape_keeps_what_it_holds_through_growth_and_refuses_the_rest():
    tape, rng = Tape(1, int, start=2**40), np.random.default_rng(4)
    for count in rng.integers(0, 50, 300):
        tape.grow(count)[:, 0] = np.arange(tape.stop, tape.stop + count)
        tape.forget(tape.stop - 60)
        np.testing.assert_array_equal(tape[tape.start : tape.stop][:, 0], np.arange(tape.start, tape.stop))
    with pytest.raises(IndexError):
        tape[tape.start - 1 : tape.stop]
