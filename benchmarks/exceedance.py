"""Times every area's exceedance probability on a map, against the fit's own time.

    python -m benchmarks.exceedance

The map is a lattice of 500 areas with Poisson counts and an intrinsic CAR field. The time of the
question includes the fit that it needs. A second model, with independent gamma rates, has an exact
answer, and so gives the error.
"""

import time
import warnings

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_laplace as pml

ROWS, COLUMNS = 20, 25
AREAS = ROWS * COLUMNS


def lattice():
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(AREAS), COLUMNS)
    neighbours = 1 * (abs(row[:, None] - row) + abs(column[:, None] - column) == 1)
    expected = rng.uniform(3, 15, AREAS)
    counts = rng.poisson(expected * np.exp(0.35 * np.sin(row / 3) * np.cos(column / 4)))
    with pm.Model() as model:
        field = pm.HalfNormal("sigma") * pm.ICAR("field", W=neighbours)
        risk = pm.Deterministic("risk", pm.math.exp(pm.Normal("level") + field))
        pm.Poisson("y", expected * risk, observed=counts)
    return model, None


def independent():
    rng = np.random.default_rng(0)
    expected = rng.uniform(3, 15, AREAS)
    counts = rng.poisson(expected * rng.gamma(10, 0.1, AREAS))
    with pm.Model() as model:
        shape = pm.LogNormal("shape", 2, 1)
        pm.Poisson("y", expected * pm.Gamma("risk", shape, shape, shape=AREAS), observed=counts)
    a = np.exp(np.linspace(1, 4, 1500))[:, None]
    log_weights = stats.nbinom.logpmf(counts, a, a / (a + expected)).sum(axis=1)
    weights = special.softmax(log_weights + stats.norm.logpdf(np.log(a[:, 0]), 2, 1))
    return model, weights @ stats.gamma.sf(a + expected, a + counts)


def timed(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pml.ApproximationWarning)
        started, value = time.process_time(), work()
    doubts = [str(w.message) for w in caught if w.category is pml.ApproximationWarning]
    return time.process_time() - started, value, doubts


def run(build):
    model, exact = build()
    fitting, _, _ = timed(lambda: pml.fit(model=model, random_seed=1, progressbar=False))
    asking, areas, doubts = timed(lambda: pml.Laplace(model, random_seed=1).sf("risk", 1.0))
    print(f"{build.__name__}: fit {fitting:.1f} s, sf {asking:.1f} s, ratio {asking / fitting:.1f}")
    print(f"  smallest area {areas.min():.1g}; {' '.join(doubts) or 'no warning'}")
    if exact is not None:
        absolute, relative = np.abs(areas - exact).max(), np.abs(areas / exact - 1).max()
        print(f"  largest error {absolute:.3f}, and {relative:.0%} of the area")


if __name__ == "__main__":
    with pm.Model():  # The first fit of a process also pays for imports.
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=1)
        pml.fit()
    for build in (lattice, independent):
        run(build)
