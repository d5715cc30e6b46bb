"""The covariance estimator against one product per lag, and the two decompositions against each other."""

import time
import warnings

from threadpoolctl import threadpool_limits

from faintwatch.polymat import ConvergenceWarning, analytic_evd, smd, space_time_covariance
from faintwatch.polymat.decomposition import decomposition_error
from faintwatch.simulation import SimulatedArray


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def main():
    shaped, dense = (SimulatedArray(10, 7, mixing=kind, is_complex=True) for kind in ("paraunitary", "dense"))
    x = shaped.read(100_000)
    estimate = space_time_covariance(x, 10)
    cases = [
        ("paraunitary mixing", shaped.covariance, analytic_evd, {}),
        ("dense mixing", dense.covariance, analytic_evd, {}),
        ("estimate", estimate, analytic_evd, {}),
        ("estimate", estimate, analytic_evd, {"tolerance": 1e-2}),
        ("paraunitary mixing", shaped.covariance, smd, {}),
        ("dense mixing", dense.covariance, smd, {}),
        ("estimate", estimate, smd, {}),
    ]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        _, by_fft = timed(space_time_covariance, x, 64)
        _, direct = timed(lambda: [x[lag:].T @ x[: len(x) - lag].conj() for lag in range(65)])
        print(f"covariance, 129 lags: {by_fft:.3f} s; baseline, lag by lag: {direct:.3f} s")
        for name, r, decompose, options in cases:
            (q, eigenvalues), seconds = timed(decompose, r, **options)
            error = decomposition_error(r, q, eigenvalues)
            figures = f"{seconds:.2f} s, error {error:.0e}, {q.n_lags} lags"
            print(f"{decompose.__name__} {options or ''} on {name}: {figures}")
