"""The findings of docs/paper.md, on one mixer, and the agreement of simulation with the closed form."""

import dataclasses

import numpy as np
import pytest

from faintwatch.simulation.study import TESTS, Setting, StudyPlan, run_mixer

FAINT = Setting(20, 20.0)
PLAN = StudyPlan(windows=(1, 4, 8, 10, 32), trials=200)


def by_test(plan):
    return {(result.test, result.window): result for result in run_mixer(plan, FAINT, 0)}


@pytest.fixture(scope="module")
def results():
    return by_test(PLAN)


@pytest.mark.parametrize("is_complex", [False, True])
def test_simulated_delta_is_within_its_sampling_error_of_the_closed_form(is_complex):
    plan = StudyPlan(
        windows=(1, 3, 6), channels=4, sources=2, snapshots=4000, trials=2000, is_complex=is_complex
    )
    runs = [list(run_mixer(plan, Setting(3, 18.0), mixer)) for mixer in range(16)]
    errors = np.array([[result.delta - result.delta_closed_form for result in run] for run in runs])
    assert errors.shape == (16, 3 * len(TESTS))
    # The mixers are independent, so their scatter gives the sampling error of the mean.
    standard_error = errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
    assert np.all(abs(errors.mean(axis=0)) < 4 * standard_error)
    assert standard_error.max() < 0.03


def test_the_projection_wins_at_small_t(results):
    for window in (1, 4):
        direct = results["LRT(x)", window].delta_closed_form
        assert min(results[test, window].delta_closed_form for test in TESTS[2:]) > 2 * direct


def test_the_direct_lrt_gains_and_passes_the_power_test(results):
    ratios = [
        results["LRT(x)", t].delta_closed_form / results["LRT(s)", t].delta_closed_form for t in PLAN.windows
    ]
    assert ratios == sorted(ratios)
    assert 0.9 < ratios[-1] < 1
    assert results["LRT(x)", 32].delta_closed_form > results["power(s)", 32].delta_closed_form


def test_the_direct_glrt_breaks_down_only_past_the_lag_support(results):
    def kept(found, window):
        return found["GLRT(x)", window].delta_closed_form / found["LRT(x)", window].delta_closed_form

    short, long = (by_test(dataclasses.replace(PLAN, max_lag=lag)) for lag in (7, 31))
    assert min(kept(results, 10), kept(short, 8), kept(long, 32)) > 0.95
    assert max(kept(results, 32), kept(short, 10)) < 0.7
    assert not results["GLRT(x)", 32].positive_definite


def test_the_projected_matrices_are_far_better_conditioned(results):
    assert results["LRT(s)", 10].condition_h0 == pytest.approx(1, abs=1e-3)
    assert results["LRT(x)", 10].condition_h1 > 30 * results["GLRT(s)", 10].condition_h1
