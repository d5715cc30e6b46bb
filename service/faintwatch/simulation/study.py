"""The paper's experiment: five tests against the window length T, on measurements x and projections s.

An LRT knows the true covariances and the true Q_perp(z). A GLRT, and the power test, get theirs from
two training recordings, one with the transient and one without. Every test is scored on further
recordings, and its separability is also worked out in closed form from the true covariances.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from faintwatch.errors import InputError
from faintwatch.polymat import PolyMatrix, noise_subspace, space_time_covariance
from faintwatch.polymat.columns import noise_columns
from faintwatch.polymat.matrix import Array, whole_number
from faintwatch.simulation import likelihood
from faintwatch.simulation.array import Mixing, SimulatedArray

Subspace = Literal["procrustes", "analytic", "smd"]
TESTS = ("LRT(x)", "GLRT(x)", "LRT(s)", "GLRT(s)", "power(s)")
FALSE_ALARM_PROBABILITIES = np.array([a * 10.0**b for b in (-3, -2, -1) for a in (1, 1.5, 2, 3, 5, 7)] + [1])

_LONGEST_STACK = 2048
_LARGEST_RECORDING_VALUES = 1 << 25


@dataclass(frozen=True)
class Setting:
    order: int
    """J, of every mixing system."""
    down_db: float
    """How far the transient is under the stationary sources, at the sensors."""

    def __str__(self) -> str:
        return f"J = {self.order}, transient {self.down_db:g} dB down"


@dataclass(frozen=True)
class StudyPlan:
    """Every parameter of a study. The defaults are the paper's, where it gives one."""

    settings: tuple[Setting, ...] = (Setting(10, 10.0), Setting(20, 20.0))
    windows: tuple[int, ...] = (*range(1, 11), 12, 16, 20, 24, 32, 64)
    channels: int = 10
    sources: int = 7
    snr_db: float = 20.0
    snapshots: int = 100_000
    mixing: Mixing = "paraunitary"
    is_complex: bool = True
    max_lag: int | None = None
    subspace: Subspace = "procrustes"
    taps: int = 64
    mixers: int = 4
    trials: int = 2000
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in {
            "channels": 2,
            "sources": 1,
            "taps": 1,
            "mixers": 1,
            "trials": 10,
            "seed": 0,
        }.items():
            whole_number(name, getattr(self, name), least)
        if self.sources >= self.channels:
            raise InputError(f"sources is {self.sources}, expected fewer than the {self.channels} channels")
        if not self.settings or not self.windows:
            raise InputError("a study needs at least one setting and one window")
        whole_number("the shortest window", min(self.windows), 1)
        stack = self.channels * max(self.windows)
        if stack > _LONGEST_STACK:
            raise InputError(
                f"channels times the longest window is {stack}, expected at most {_LONGEST_STACK}"
            )
        whole_number("snapshots", self.snapshots, stack)
        if self.max_lag is not None and whole_number("max_lag", self.max_lag, 0) >= self.snapshots:
            raise InputError(f"max_lag is {self.max_lag}, expected less than the {self.snapshots} snapshots")
        for setting in self.settings:
            whole_number("a setting's order", setting.order, 0)
            if not (abs(setting.down_db) <= 100 and abs(self.snr_db) <= 100):
                raise InputError(
                    f"the levels are {self.snr_db:g} and {setting.down_db:g} dB, expected -100 to 100"
                )
            longest = max(self.snapshots, self.trials * self.spacing(setting)) + 2 * self.taps
            if longest * self.channels > _LARGEST_RECORDING_VALUES:
                raise InputError(
                    f"a recording would hold {longest * self.channels} values, expected at most "
                    f"{_LARGEST_RECORDING_VALUES}; ask for fewer snapshots or trials, and more mixers"
                )

    def spacing(self, setting: Setting) -> int:
        """The samples from one trial to the next, so that trials on x are independent."""
        return max(self.windows) + setting.order


@dataclass(frozen=True)
class StudyResult:
    """One test at one window length on one mixer. The power test has no covariances, so None for those."""

    setting: Setting
    mixer: int
    test: str
    window: int
    delta: float
    delta_closed_form: float
    area_under_roc: float
    condition_h0: float | None
    condition_h1: float | None
    positive_definite: bool | None
    max_lag: int | None
    """The lag support of the estimate under H0, for a GLRT."""
    roc: Array = field(repr=False)
    """The probability of detection at each of FALSE_ALARM_PROBABILITIES."""


@dataclass(frozen=True)
class _View:
    """What a test sees of the array, under H0 and under H1."""

    truth: list[PolyMatrix]
    trials: list[Array]
    """(n_trials, longest T, channels), newest snapshot first."""


def run_mixer(plan: StudyPlan, setting: Setting, mixer: int) -> Iterator[StudyResult]:
    """Every test at every window, on the random mixer of this number."""

    def scene(take: int) -> SimulatedArray:
        return SimulatedArray(
            plan.channels,
            plan.sources,
            order=setting.order,
            snr_db=plan.snr_db,
            mixing=plan.mixing,
            is_complex=plan.is_complex,
            seed=plan.seed << 32 | mixer,
            take=take,
        )

    def record(take: int, n_samples: int, active: bool) -> Array:
        array = scene(take)
        if active:
            array.add_burst(0, setting.order + n_samples, -setting.down_db)
        return array.read(setting.order + n_samples)[setting.order :]

    quiet, path = scene(0).covariance, scene(0).burst_path(-setting.down_db)
    truth = [quiet, quiet + path @ path.parahermitian()]
    training = [record(take, plan.snapshots, active) for take, active in ((0, False), (1, True))]
    estimates = [space_time_covariance(x, plan.max_lag) for x in training]
    exact_q, estimated_q = noise_columns(quiet, plan.sources, "analytic"), _estimate_q(plan, estimates[0])

    spacing = plan.spacing(setting)
    margin = max(exact_q.n_lags, estimated_q.n_lags)
    newest = margin + spacing * np.arange(1, plan.trials + 1)
    picks = newest[:, np.newaxis] - np.arange(max(plan.windows))
    scoring = [record(take, newest[-1] + margin + 1, active) for take, active in ((2, False), (3, True))]

    def view(q: PolyMatrix) -> _View:
        return _View([q.parahermitian() @ r @ q for r in truth], [_project(q, x)[picks] for x in scoring])

    direct, exact, estimated = _View(truth, [x[picks] for x in scoring]), view(exact_q), view(estimated_q)
    projected = [space_time_covariance(_project(estimated_q, x), plan.max_lag) for x in training]
    beliefs = [truth, estimates, exact.truth, projected, None]
    for test, seen, belief in zip(TESTS, [direct, direct, exact, estimated, estimated], beliefs, strict=True):
        for window in plan.windows:
            yield _score(setting, mixer, test, window, seen, belief)


def _estimate_q(plan: StudyPlan, r: PolyMatrix) -> PolyMatrix:
    if plan.subspace == "procrustes":
        return noise_subspace(r, plan.sources, plan.taps)
    return noise_columns(r, plan.sources, plan.subspace).truncate(-((plan.taps - 1) // 2), plan.taps // 2)


def _project(q: PolyMatrix, x: Array) -> Array:
    """s[n], the sum over v of Q^H[-v] x[n - v], on x's clock."""
    s = q.parahermitian() @ PolyMatrix(x[:, :, np.newaxis])
    return s.truncate(0, len(x) - 1).coefficients[:, :, 0]


def _score(
    setting: Setting, mixer: int, name: str, window: int, seen: _View, belief: list[PolyMatrix] | None
) -> StudyResult:
    stacks = [trials[:, :window].reshape(len(trials), -1) for trials in seen.trials]
    covariances = [r.block_toeplitz(window) for r in belief or []]
    test = (
        likelihood.likelihood_ratio_test(*covariances)
        if belief
        else likelihood.power_test(stacks[0].shape[1])
    )
    spectra = [np.linalg.eigvalsh(r) for r in covariances]
    quiet, active = (test.statistic(y) for y in stacks)
    exact = (test.moments(r.block_toeplitz(window), np.iscomplexobj(stacks[0])) for r in seen.truth)
    return StudyResult(
        setting,
        mixer,
        name,
        window,
        delta=likelihood.separability(*((float(t.mean()), float(t.std())) for t in (quiet, active))),
        delta_closed_form=likelihood.separability(*exact),
        area_under_roc=likelihood.area_under_roc(quiet, active),
        condition_h0=likelihood.condition_number(spectra[0]) if belief else None,
        condition_h1=likelihood.condition_number(spectra[1]) if belief else None,
        positive_definite=bool(np.min(spectra) > 0) if belief else None,
        max_lag=belief[0].last_lag if belief and belief is not seen.truth else None,
        roc=likelihood.detection_probability(quiet, active, FALSE_ALARM_PROBABILITIES),
    )
