from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from faintwatch.polymat import PolyMatrix
from faintwatch.statistic.convolver import Convolver
from faintwatch.statistic.energy import EnergyMeter
from faintwatch.statistic.history import History
from faintwatch.statistic.layout import plan_layout
from faintwatch.statistic.level import LongLevel, quantiles
from faintwatch.statistic.windows import Batch, evaluations, guard_cells, parts, sliding_means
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
    ("taps", "count", "outputs"),
    [
        (1, 1, 1),
        (2, 7, 2),
        (33, 1, 3),
        (64, 192, 4),
        (64, 193, 5),
        (64, 50_001, 2),
        (128, 45_001, 2),
        (64, 3000, 6),
        (64, 3000, 15),
        (700, 900, 2),
        (700, 30_000, 1),
    ],
)
def test_overlap_save_equals_direct_convolution(engine, is_complex, taps, count, outputs):
    coefficients, x = noise(0, (taps, outputs, 3), is_complex), noise(1, (count + taps - 1, 3), is_complex)
    assert_single_precision(Convolver(coefficients).process(x), direct(coefficients, x))


@pytest.mark.parametrize("count", [5, 3000])
def test_input_may_lie_in_memory_in_any_way(engine, count):
    coefficients, x = noise(0, (9, 2, 3), False), noise(1, (count + 8, 3), False)
    misaligned = np.frombuffer(b"!" + x.tobytes(), x.dtype, offset=1).reshape(x.shape)
    for stored in (np.asfortranarray(x), x.astype(">f8"), x.repeat(2, axis=0)[::2], misaligned):
        assert_single_precision(Convolver(coefficients).process(stored), direct(coefficients, x))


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
def test_the_bands_hold_all_the_energy_of_each_cell(engine, is_complex, window):
    layout = plan_layout(1.0, is_complex, (-0.5 * is_complex, 0.5), (float(window),))
    x = noise(2, (6 * layout.cell_samples, 2), is_complex)
    energy = EnergyMeter(PolyMatrix(np.eye(2, dtype=x.dtype)[None]), layout).process(x)
    np.testing.assert_allclose(
        energy[: layout.equal_bands].sum(axis=0),
        np.sum(abs(x) ** 2, axis=1).reshape(6, -1).mean(axis=1),
        rtol=1e-5,
    )


@pytest.mark.parametrize(("is_complex", "tone_hz"), [(True, -330.0), (True, 70.0), (False, 410.0)])
def test_a_tone_lands_in_the_band_that_names_it(engine, is_complex, tone_hz):
    layout = plan_layout(1000.0, is_complex, (-500.0 * is_complex, 500.0), (0.256,))
    tone = np.exp(2j * np.pi * tone_hz / 1000 * np.arange(100 * layout.cell_samples)).astype(np.complex64)
    x = (tone if is_complex else tone.real.copy())[:, None]
    band = int(
        EnergyMeter(PolyMatrix(np.ones((1, 1, 1), x.dtype)), layout)
        .process(x)[: layout.equal_bands]
        .mean(axis=1)
        .argmax()
    )
    low, high = layout.group_band_hz(layout.groups.index((band, band + 1)))
    assert low < tone_hz < high


def test_a_low_band_holds_the_energy_of_its_sliding_sum_whatever_the_calls(engine):
    layout = plan_layout(1000.0, False, (0.0, 500.0), (0.032,))
    x, frame = noise(5, (400 * layout.cell_samples, 1), False), layout.frame_samples
    meter = EnergyMeter(PolyMatrix(np.ones((1, 1, 1), np.float32)), layout)
    edges = layout.cell_samples * np.array([0, 1, 3, 50, 400])
    energy = np.hstack([meter.process(x[a:b], None, a) for a, b in pairwise(edges)])
    assert layout.low_frames == (1, 3, 8)
    for row, frames in zip(energy[layout.equal_bands :], layout.low_frames, strict=True):
        sums = np.convolve(x[:, 0], np.ones(frames * frame))[frame - 1 : len(x) : frame]
        np.testing.assert_allclose(row, sums**2 / (frames * frame**2), atol=1e-5)


def test_sliding_means_equal_a_direct_sum_over_each_window_and_its_reference(engine):
    suite = scenes.model(bank=True).thresholds.suite
    layout, weights = suite.layout, suite.weights
    energy = np.random.default_rng(3).exponential(size=(layout.n_bands, 1500))
    level = np.linspace(1, 2, layout.n_bands)
    ends = evaluations(layout, 1003, 1500, phase=5)
    means = sliding_means(Batch(energy, 0, ends, LongLevel(layout, 0, level, 1, 0).now), layout, weights)
    values = weights @ (energy / level[:, None])
    for cells, each, part in zip(layout.window_cells, ends, parts(ends), strict=True):
        assert each[0] > 1003 >= each[0] - each.step
        assert (each[0] + 5) % each.step == 0
        before = [end - cells - guard_cells(cells) for end in each]
        np.testing.assert_allclose(
            means.window[:, part].T, [values[:, end - cells : end].mean(1) for end in each], rtol=1e-5
        )
        np.testing.assert_allclose(
            means.recent[:, part].T, [values[:, end - 2 * cells : end].mean(1) for end in before], rtol=1e-5
        )


def test_the_long_level_is_the_mean_of_the_last_quiet_ticks_and_learns_nothing_from_others(engine):
    layout = plan_layout(1000.0, True, (-500.0, 500.0), (0.04,))
    ticks = np.concatenate([np.full(20, 2.0), np.full(30, 1e9), np.arange(1.0, 21)])
    energy = ticks.repeat(6 * layout.window_cells[0])[None]
    levels = LongLevel(layout, 4, np.ones(1), 1, 0).follow(energy, energy[0] < 100)
    assert levels.level.max() < 100
    assert levels.level[0, 20] == pytest.approx(2)
    assert levels.level[0, -1] == pytest.approx(np.arange(5, 21).mean())


def test_a_history_keeps_what_it_holds_through_growth_and_refuses_the_rest():
    tape, rng = History(1, int, start=2**40), np.random.default_rng(4)
    for count in rng.integers(0, 50, 300):
        tape.grow(count)[:, 0] = np.arange(tape.stop, tape.stop + count)
        tape.forget(tape.stop - 60)
        np.testing.assert_array_equal(tape[tape.start : tape.stop][:, 0], np.arange(tape.start, tape.stop))
    with pytest.raises(IndexError):
        tape[tape.start - 1 : tape.stop]


@pytest.mark.parametrize("count", [1, 2, 7, 100])
def test_quantiles_equal_numpys(count):
    values, shares = np.random.default_rng(5).standard_normal((3, count)), (0, 0.16, 0.5, 0.9, 1)
    np.testing.assert_allclose(quantiles(values, *shares), np.quantile(values, shares, axis=1))
