"""A density that is costly, and has no gradient."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Op
from scipy import stats

from pymc_laplace._core.modes.quasi_newton import approached
from pymc_laplace._core.problem.differences import Differenced
from pymc_laplace._core.problem.target import Cost
from tests.fit.helpers import fit, gap

X = np.random.default_rng(0).normal(size=(12, 3))
Y = X @ [1.0, -2.0, 0.5] + np.random.default_rng(1).normal(size=12)


class Simulator(Op):
    itypes, otypes = [pt.dvector], [pt.dvector]

    def __init__(self):
        self.design, self.seen, self._buffer = X, [], np.empty(len(X))

    def perform(self, node, inputs, outputs):
        self.seen.append(inputs[0].tobytes())
        outputs[0][0] = np.matmul(self.design, inputs[0], out=self._buffer)


def test_fit_is_conjugate_and_repeats_no_call_nor_keeps_one():
    simulator = Simulator()
    with pm.Model() as model:
        sd = pt.sqrt(pm.InverseGamma("variance", 3, 2))
        pm.Normal("y", simulator(pm.Normal("beta", 0, 3 * sd, shape=3)), sd, observed=Y)
    for design in (X, -2 * X):
        simulator.design, simulator.seen = design, []
        result = fit(model)
        precision = design.T @ design + np.eye(3) / 9
        mean = np.linalg.solve(precision, design.T @ Y)
        shape, rate = 3 + len(Y) / 2, 2 + (Y @ Y - mean @ precision @ mean) / 2
        assert gap(result, "variance", stats.invgamma(shape, scale=rate).cdf) < 0.03
        sds = np.sqrt(np.diag(np.linalg.inv(precision)) * rate / (shape - 1))
        assert (np.abs(result["moments"]["beta"][:, 0] - mean) < 0.05 * sds).all()
        assert len(simulator.seen) - len(set(simulator.seen)) < 50  # The guard's own.


def test_conditional_modes_are_approached_without_a_hessian():
    covariance, sizes = np.linalg.inv(X.T @ X), []

    def log_density(points):
        sizes.append(len(points))
        return -0.5 * np.square(points @ X.T).sum(axis=1)

    target = Differenced(log_density, np.full(3, 0.01), Cost(value=1e-3, call=1e-5))
    found = approached(target, 3 * np.eye(3), np.diag([1, 0.2, 0.5]), 1e-3, np.eye(3, dtype=bool))
    assert np.abs(found - 3 * covariance / np.diag(covariance)[:, None]).max() < 0.02
    assert max(sizes) <= 3
