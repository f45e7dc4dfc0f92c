"""Tall data, which run in blocks of rows and regroup their Hessian products."""

import gc
import tracemalloc
import weakref

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_laplace._model import batched
from tests.model.oracle import assert_close, bind

ROWS = 20_001
rng = np.random.default_rng(0)
X, Y, GROUP = rng.normal(size=(ROWS, 3)), rng.normal(size=ROWS), rng.integers(3, size=ROWS)
SORTED = np.sort(rng.integers(2, size=ROWS))


def _wide(b, stride=1):
    """A factor with too many levels for its table with another to be built."""
    return pt.tile(b, 200)[np.arange(ROWS) // stride % 600]


# Each takes a number, a vector of three and the linear predictor that they make.
TALL = {
    "logistic": lambda a, b, eta: pm.Bernoulli("y", logit_p=eta, observed=Y > 0),
    "normal": lambda a, b, eta: pm.Normal("y", eta, pt.exp(a), observed=Y),
    "counts": lambda a, b, eta: pm.NegativeBinomial("y", pt.exp(eta), pt.exp(a), observed=GROUP),
    "two predictors": lambda a, b, eta: pm.Normal("y", eta, pt.exp(X[:, :2] @ b[1:]), observed=Y),
    "groups": lambda a, b, eta: pm.Poisson("y", pt.exp(eta + b[GROUP]), observed=GROUP),
    "crossed": lambda a, b, eta: pm.Normal("y", pt.sin(b[GROUP] - b[:2][SORTED] * Y), observed=Y),
    "many levels": lambda a, b, eta: pm.Normal("y", pt.sin(_wide(b) + _wide(-b, 7)), observed=Y),
    "mixture": lambda a, b, eta: pm.NormalMixture("y", [0.2, 0.3, 0.5], b, pt.exp(a), observed=Y),
    "centred": lambda a, b, eta: pm.Normal("y", pt.tanh(eta - eta.mean()), observed=Y),
    "largest": lambda a, b, eta: pm.Potential("y", pt.max(eta) ** 2 - (eta**2).sum()),
    "matrix": lambda a, b, eta: pm.Potential("y", pt.sin(X @ pt.outer(b, b[:2])).sum()),
    "pairs": lambda a, b, eta: pm.Potential("y", pt.sin((X[:200] @ b)[:, None] + b).sum()),
    "masked": lambda a, b, eta: pm.Potential("y", pt.switch(Y > 0, pt.sqrt(Y * pt.exp(eta)), 0)),
}


def regression(likelihood, design=X):
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b", shape=design.shape[1])
        likelihood(a, b, a + pt.dot(design, b))
    return model


@pytest.mark.parametrize("name", TALL)
def test_agrees_with_the_plain_program(name, monkeypatch):
    model, points = regression(TALL[name]), np.random.default_rng(1).normal(0, 0.3, (5, 4))

    def everything():
        target = bind(model).target
        few, many = target.products(points, points[:, None]), target.curvature(points)
        return [target.value(points), *target.gradient(points), *few, *many]

    fast = everything()
    monkeypatch.setattr(batched, "in_blocks", lambda builder, outputs: outputs)
    monkeypatch.setattr(batched, "regrouped", lambda builder, product: product)
    for actual, expected in zip(fast, everything(), strict=True):
        assert_close(actual, expected, 1e-12)


def test_memory_does_not_grow_with_the_batch():
    design = np.tile(X, (20, 1))
    model = regression(lambda a, b, eta: pm.Potential("y", -pt.softplus(eta).sum()), design)
    target = bind(model).target
    tracemalloc.start()
    target.curvature(np.zeros((4, 4)))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < design.nbytes


def test_nearly_collinear_columns_keep_their_digits():
    design = np.vander(np.linspace(1990, 2020, 300), 5)
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Flat("b", shape=5), observed=Y[:300])
    whitening = np.linalg.inv(np.linalg.qr(design, mode="r"))
    products = bind(model).target.products(np.zeros((1, 5)), whitening.T[None])[2][0]
    assert_close(-products @ whitening, np.eye(5), 1e-3)


def test_results_are_freed_without_the_cycle_collector():
    target = bind(regression(TALL["groups"])).target
    gc.disable()
    try:
        result = weakref.ref(target.value(np.zeros((4, 4))))
        assert result() is None
    finally:
        gc.enable()


def test_crossed_factors_cost_little_more_for_more_directions():
    first, second = rng.integers(40, size=(2, ROWS))
    with pm.Model() as model:
        eta = pm.Normal("u", shape=40)[first] + pm.Normal("v", shape=40)[second]
        pm.Bernoulli("y", logit_p=eta, observed=Y > 0)
    cost = bind(model).target.cost
    assert cost.hessian(80) < 3 * cost.gradient
