"""One run of the scaling benchmark, in a process of its own."""

from __future__ import annotations

import timeit

import numpy as np

from benchmarks import simulated
from benchmarks.methods import finish_imports, run_pml
from benchmarks.process import peak_megabytes, serve
from benchmarks.report import Row

BUILDERS = {
    "groups": simulated.poisson_glmm,
    "steps": simulated.poisson_walk,
    "rows": simulated.logistic,
}


def measure(series: str, size: int) -> Row:
    model = BUILDERS[series](size)
    finish_imports()
    before = peak_megabytes()
    _, row = run_pml(model)
    row |= {"megabytes": peak_megabytes(), "megabytes_before": before}
    if series == "rows":
        row["pass_seconds"] = time_density_pass(size)
    return row


def time_density_pass(rows: int) -> float:
    """One logistic log-likelihood in bare NumPy: the unit of work that no method avoids."""
    X, y = simulated.logistic_data(rows, 20)
    beta, outcome = np.full(20, 0.1), y.astype(float)

    def density() -> float:
        eta = X @ beta
        # Several times faster than np.logaddexp, which would flatter the fit.
        return float(outcome @ eta - np.log1p(np.exp(eta)).sum())

    return min(timeit.repeat(density, number=1, repeat=7))


if __name__ == "__main__":
    serve(measure)
