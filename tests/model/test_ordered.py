"""Ordered cutpoints, which are measured from the middle one."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

from pymc_laplace._model.model import Binding, ModelGraphs
from tests.fit.helpers import fit, gap, routes
from tests.strict import assert_allclose

ORDERED = pm.distributions.transforms.ordered


def cutpoints(start):
    """Standard normal order statistics, which a choice depends on and says nothing about."""
    x = pm.Normal("x", shape=start.shape, transform=ORDERED, initval=start)
    pm.Categorical("y", logit_p=x.sum() + np.zeros(2), observed=0)


@pytest.mark.parametrize("shape", [(1,), (2,), (5,), (2, 4)])
def test_the_start_and_the_density_are_those_of_pymc(shape):
    start = np.cumsum(np.random.default_rng(0).uniform(0.2, 1, shape), axis=-1) - 1
    with pm.Model() as model:
        cutpoints(start)
    binding = Binding(ModelGraphs(model, {}), "numpy")
    posterior = binding.posterior_of_free_variables()[0]
    assert_allclose(posterior.report(posterior.start[None]).reshape(shape), start)
    assert_allclose(posterior.start.reshape(shape)[..., 0], start[..., (shape[-1] - 1) // 2])
    expected = model.compile_logp(mode="FAST_COMPILE")(model.initial_point())
    assert_allclose(posterior.target.value(posterior.start[None]), expected)


def test_order_statistics_have_their_beta_laws():
    with pm.Model() as model:
        cutpoints(np.arange(5.0))
    result = fit(model)
    for k in range(5):
        assert (
            gap(result, "x", lambda x, k=k: special.betainc(k + 1, 5 - k, special.ndtr(x)), k)
            < 0.02
        )


def test_a_rare_first_category_needs_no_chains():
    rng, group = np.random.default_rng(1), np.repeat(np.arange(30), 12)
    ratings = np.digitize(rng.normal(size=30)[group] + rng.logistic(size=360), [-6, -2, -0.5, 1, 3])
    with pm.Model() as model:
        cuts = pm.Normal("cuts", 0, 4, shape=5, transform=ORDERED, initval=np.arange(-2.0, 3))
        effect = pm.HalfNormal("sd") * pm.Normal("z", shape=30)
        pm.OrderedLogistic("y", effect[group], cuts, observed=ratings, compute_p=False)
    assert "chains" not in routes(fit(model), "cuts")
