"""The compiled kernels against NumPy, and an install that cannot compile them."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hatchling.builders.wheel import WheelBuilder

from faintwatch.detection.scoring import peak_scores, score
from faintwatch.geometry.evidence import quadratic
from faintwatch.polymat import PolyMatrix
from faintwatch.statistic import kernels
from faintwatch.statistic.energy import EnergyMeter
from faintwatch.statistic.inverses import invert_positive
from faintwatch.statistic.layout import plan_layout
from faintwatch.statistic.level import Levels, memory_cells
from faintwatch.statistic.spread import follow_spread
from faintwatch.statistic.windows import Batch, evaluations, reach_cells, sliding_means
from tests.support import outdoors, scenes

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("signatures", [0, 2])
@pytest.mark.parametrize(
    ("is_complex", "band_hz", "window_s"),
    [
        (False, (0, 500), 0.032),
        (False, (0, 500), 1.1),
        (False, (0, 40), 0.5),
        (False, (130, 170), 2.0),
        (True, (-500, 500), 0.004),
        (True, (-100, 300), 0.9),
    ],
)
def test_band_energies_equal_numpys(compiled, monkeypatch, is_complex, band_hz, window_s, signatures):
    layout, rng = plan_layout(1000.0, is_complex, band_hz, (window_s,)), np.random.default_rng(0)

    def noise(*shape):
        real, imaginary = rng.standard_normal((2, *shape), np.float32)
        return real + np.complex64(1j) * imaginary if is_complex else real

    fir, size = PolyMatrix(noise(1, 4, 5)), layout.cell_samples
    x = noise(600 * size, 5)

    def energy():
        meter, spans = EnergyMeter(fir, layout, signatures), [(0, 1), (1, 4), (4, 300), (310, 600)]
        return np.hstack([meter.process(x[a * size : b * size], None, a * size) for a, b in spans])

    actual = energy()
    monkeypatch.setattr(kernels, "compiled", None)
    np.testing.assert_allclose(actual, energy(), rtol=1e-4, atol=1e-5 * actual.mean())


@pytest.mark.parametrize("is_following", [False, True])
@pytest.mark.parametrize("bank", [False, True])
def test_means_and_peaks_equal_numpys_through_rises_and_changes_of_level(
    compiled, monkeypatch, bank, is_following
):
    thresholds, rng = scenes.model(bank=bank).thresholds, np.random.default_rng(1)
    layout, weights = thresholds.suite.layout, thresholds.suite.weights.astype(np.float32)
    first = 2**40
    start = first + reach_cells(layout.window_cells[-1])
    count = start - first + 3000
    swell = np.interp(np.arange(count), np.linspace(0, count, 30), rng.choice([0.7, 1, 1, 1.2, 3], 30))
    energy = (swell * rng.gamma(20, 1 / 20, (layout.n_bands, count))).astype(np.float32)
    support = memory_cells(layout) * np.array([0.1, 1, 0.5, 1])
    levels = Levels(start + np.array([100, 700, 701, 1500]), rng.uniform(0.9, 1.1, (len(energy), 4)), support)
    batch = Batch(energy, first, evaluations(layout, start, first + count, phase=3), levels)
    energy[:, -500:-450] *= 10
    peaks = peak_scores(batch, weights, thresholds, is_following)
    means = sliding_means(batch, layout, weights)
    monkeypatch.setattr(kernels, "compiled", None)
    expected = score(sliding_means(batch, layout, weights), thresholds, True, is_following)
    assert peaks.min() < 0.2 < 1 < peaks.max()
    np.testing.assert_allclose(peaks, expected.best.max(axis=0), atol=1e-4)
    np.testing.assert_allclose(means[1:3], expected.means[1:3], rtol=1e-5)


@pytest.mark.parametrize("swell_db", [0, 1, 10, 60])
def test_the_spread_is_followed_as_in_numpy(compiled, monkeypatch, swell_db):
    thresholds, rng = scenes.model(bank=True).thresholds, np.random.default_rng(2)
    layout = thresholds.suite.layout
    swell = 10 ** (swell_db * rng.uniform(-1, 1, 143).repeat(21) / 10)
    energy = (swell * rng.gamma(8, 1 / 8, (layout.n_bands, len(swell)))).astype(np.float32)

    def followed():
        level = energy.mean(axis=1, dtype=float)
        return follow_spread(thresholds.suite, thresholds.spread, energy, level, True).variance_ratio

    actual = followed()
    assert not np.allclose(actual, thresholds.spread.variance_ratio, rtol=0.1)
    monkeypatch.setattr(kernels, "compiled", None)
    np.testing.assert_allclose(actual, followed(), rtol=1e-4)


@pytest.mark.parametrize(("count", "channels"), [(1, 1), (8, 2), (21, 7)])
def test_quadratic_forms_equal_the_plain_sum(engine, count, channels):
    rng = np.random.default_rng(3)
    vectors = rng.standard_normal((5, count, 2 * channels), np.float32).view(np.complex64)
    roots = 1e-30 * rng.standard_normal((13, 5, channels, 4 * channels)).view(complex)
    matrices = roots @ roots.conj().swapaxes(2, 3)
    expected = np.einsum("fam,rfmn,fan->rfa", vectors.conj(), matrices, vectors).real
    np.testing.assert_allclose(quadratic(vectors, matrices), expected, rtol=1e-4)
    np.testing.assert_allclose(quadratic(vectors, matrices[1]), expected[1], rtol=1e-4)


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 2, 2), (3, 6, 9, 9)])
def test_positive_matrices_times_their_inverses_give_the_identity(engine, shape):
    roots = 1e-20 * np.random.default_rng(4).standard_normal((*shape[:-1], 4 * shape[-1])).view(complex)
    matrices = roots @ roots.conj().swapaxes(-2, -1)
    identity = np.broadcast_to(np.eye(shape[-1]), shape)
    np.testing.assert_allclose(matrices @ invert_positive(matrices.copy()), identity, atol=1e-10)


def test_gusts_are_tracked_as_in_numpy_even_through_a_very_loud_one(compiled, monkeypatch):
    model, x = outdoors.trained("wind"), outdoors.background("wind", 6000, 1)
    x[3000:3200, 2] *= 1e4

    def energy():
        tracker = model.tracking_filter("gusts", model.short_time(model.active))
        return tracker.energy(x, 0, 100, 5000 // model.layout.cell_samples)

    actual = energy()
    monkeypatch.setattr(kernels, "compiled", None)
    np.testing.assert_allclose(actual, energy(), rtol=1e-5)


def test_a_kernel_refuses_arrays_that_it_would_overrun_or_misread(compiled):
    x, response = np.zeros((24, 2), np.float32), np.zeros((9, 2), np.complex64)
    twiddles, y = np.zeros(16, np.complex64), np.ones((1, 16), np.float32)
    compiled.overlap_save(x, response, twiddles, 8, y)
    assert not y.any()
    for wrong in (x[1:], x.astype(float), np.asfortranarray(x), np.zeros((48, 2), np.float32)[::2]):
        with pytest.raises(ValueError, match=r"do not fit|wrong type"):
            compiled.overlap_save(wrong, response, twiddles, 8, y)
    thresholds = scenes.model().thresholds
    layout, weights = thresholds.suite.layout, thresholds.suite.weights.astype(np.float32)
    levels = Levels(np.zeros(1, np.int64), np.ones((layout.n_bands, 1)), np.ones(1))
    before_the_cells = Batch(np.ones((layout.n_bands, 99), np.float32), 0, evaluations(layout, 0, 99), levels)
    with pytest.raises(ValueError, match="do not fit"):
        peak_scores(before_the_cells, weights, thresholds, True)


def test_without_a_compiler_the_wheel_is_still_built(tmp_path, monkeypatch, capsys):
    for name in ("pyproject.toml", "hatch_build.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    folder = "service/faintwatch/statistic/kernels"
    shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.setenv("CC", str(tmp_path / "no-compiler"))
    (wheel,) = WheelBuilder(str(tmp_path)).build(directory=str(tmp_path / "dist"), versions=["standard"])
    assert wheel.endswith("py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert not any(name.endswith(".so") for name in archive.namelist())
    assert "will be slower" in capsys.readouterr().err
