"""Exact gradients of the outer density."""

import numpy as np
import pymc as pm
import pytest

from pymc_laplace._core.nested.inner.solver import Inner
from pymc_laplace._core.nested.outer.density import EXACT, OuterDensity
from pymc_laplace._core.nested.outer.slopes import OuterSlopes
from pymc_laplace._model.model import Binding, ModelGraphs
from tests.strict import assert_allclose


@pytest.fixture(scope="module")
def density():
    """Counts with three correlated effects a group, crossed with a second factor."""
    rng = np.random.default_rng(0)
    group, item, x = np.arange(240) % 20, rng.integers(6, size=240), rng.normal(size=(240, 3))
    with pm.Model() as model:
        root = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        effects = pm.Normal("z", shape=(20, 3)) @ root.T
        items = pm.Normal("item", 0, pm.HalfNormal("item_sd"), shape=6)
        log_rate = pm.Normal("level") + (effects[group] * x).sum(axis=1) + items[item]
        pm.Poisson("y", pm.math.exp(log_rate), observed=rng.poisson(2, 240))
    binding = Binding(ModelGraphs(model, {}), "numpy")
    with np.errstate(all="ignore"):
        inner = Inner(binding.density(), binding.plan(None).latent, binding.start)
        yield OuterDensity(inner, binding.start)


@pytest.mark.parametrize("by_colour", [True, False])
def test_slopes_are_those_of_the_solved_density(density, by_colour):
    slopes, step = OuterSlopes(density.inner), 1e-3
    slopes._by_colour = by_colour
    points = np.random.default_rng(1).uniform(-1, 0.5, (2, density.dim))
    found = density.transform.slopes(points, slopes(density.solve_transformed(points, EXACT)[0]))
    for point, gradient in zip(points, found, strict=True):
        ahead, behind = (
            density.solve_transformed(point + sign * step * np.eye(density.dim), EXACT)[1]
            for sign in (1, -1)
        )
        assert_allclose(gradient, (ahead - behind) / (2 * step), rtol=1e-3, atol=1e-3)
