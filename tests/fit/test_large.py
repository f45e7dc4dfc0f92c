"""Crossed factors, maps with islands and variances that trade off, against exact answers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_laplace._core.linalg.composite import Scaled
from pymc_laplace._core.nested.design import placement
from pymc_laplace._core.nested.draws.factor_choice import distortion
from pymc_laplace._core.nested.inner.hessian import AssembledHessian, Hessian
from pymc_laplace._core.nested.inner.quadrature import Quadrature
from pymc_laplace._core.nested.inner.solver import Inner
from pymc_laplace._core.nested.outer.density import EXACT, OuterDensity
from pymc_laplace._model.model import Binding, ModelGraphs
from tests.fit.helpers import attrs, fit
from tests.strict import assert_allclose

ROWS = 600
PERSON, ITEM, SITE = np.random.default_rng(0).integers([60, 25, 6], size=(ROWS, 3)).T
X = np.random.default_rng(1).normal(size=(ROWS, 12))


@pytest.fixture(autouse=True)
def _as_in_a_fit():
    with np.errstate(all="ignore"):
        yield


def _effect(name, index):
    return (pm.HalfNormal(f"sd_{name}") * pm.Normal(name, shape=int(index.max()) + 1))[index]


def _crossed():
    return pm.Normal("mu") + _effect("person", PERSON) + _effect("item", ITEM)


def _slopes():
    chol = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))[0]
    lines = pm.Normal("z", shape=(60, 2)) @ chol.T
    centred = pm.Normal("item", 0, pm.HalfNormal("sd"), shape=25)
    return lines[PERSON, 0] + lines[PERSON, 1] * X[:, 0] + centred[ITEM]


def _dense_and_zero_sum():
    return X @ pm.Normal("b", shape=12) + pm.ZeroSumNormal("site", shape=6)[SITE] + _crossed()


def _not_affine():
    ability, slope = pm.Normal("ability", shape=60), pm.LogNormal("slope", 0, 0.3, shape=25)
    return slope[ITEM] * (ability[PERSON] - _effect("item", ITEM))


def _partly_summed():
    return _crossed() + pt.cumsum(pm.Normal("steps", shape=6))[SITE]


def _density(predictor, *, normal=False):
    with pm.Model() as model:
        if normal:
            pm.Normal("y", predictor(), pm.HalfNormal("noise"), observed=X[:, 1] + PERSON % 3)
        else:
            pm.Bernoulli("y", logit_p=predictor(), observed=X[:, 1] + PERSON % 3 > 1)
    binding = Binding(ModelGraphs(model, {}), "numpy")
    return OuterDensity(
        Inner(binding.density(), binding.plan(None).latent, binding.start), binding.start
    )


@pytest.mark.parametrize(
    "predictor", [_crossed, _slopes, _dense_and_zero_sum, _not_affine, _partly_summed]
)
def test_assembled_entries_are_those_of_the_products(predictor):
    inner = _density(predictor).inner
    points = np.random.default_rng(2).normal(0, 0.5, (3, inner.dim + len(inner.outer)))
    assembled = AssembledHessian(inner.target, inner.structure, inner.target.assembly())
    expected = Hessian(inner.target, inner.structure)(points)
    for found, truth in zip(assembled(points), expected, strict=True):
        assert_allclose(found, truth, rtol=1e-9, atol=1e-11)
    assert not inner.is_normal


def test_a_normal_block_is_solved_exactly_from_any_start():
    density = _density(_crossed, normal=True)
    inner, outer = density.inner, np.log([[0.7, 0.2, 1.3]])
    assert inner.is_normal
    solution = inner.solve(outer, np.full((1, inner.dim), 40.0), EXACT)
    design = np.hstack([np.ones((ROWS, 1)), 0.7 * np.eye(60)[PERSON], 0.2 * np.eye(25)[ITEM]])
    covariance, y = design @ design.T + 1.3**2 * np.eye(ROWS), X[:, 1] + PERSON % 3
    expected = -(np.linalg.slogdet(2 * np.pi * covariance)[1] + y @ np.linalg.solve(covariance, y))
    prior = outer - np.exp(2 * outer) / 2 + np.log(2 / np.pi) / 2
    assert_allclose(solution.log_density, expected / 2 + prior.sum(), rtol=1e-10)

    # The scales of standardised effects are the roots of their curvatures.
    scales = density.scales(density.known.outer + np.array([1, -2, 0]))[0]
    counts = np.append(np.bincount(PERSON) * np.e**2, np.bincount(ITEM) / np.e**4)
    assert_allclose(scales**2, np.append(1, 1 + counts))
    factor = inner.structure.factor(solution.entries)
    narrowed = Scaled(factor, np.full((1, inner.dim), 2.0))
    assert_allclose(distortion(inner.structure, solution.entries, narrowed), (1 / 4 - 1) ** 2)


def test_refining_follows_three_variances_that_trade_off(monkeypatch):
    monkeypatch.setattr(placement, "AMPLE_SOLVES", np.inf)
    monkeypatch.setattr(placement, "FEWEST_EXPLORED", np.inf)
    rng = np.random.default_rng(3)
    y = sum(rng.normal(0, 0.5, shape) for shape in [(30, 1, 1), (30, 2, 1), (30, 2, 2)])
    with pm.Model() as model:
        outer, middle = (
            pm.HalfNormal(name) * pm.Normal(f"z_{name}", shape=shape)
            for name, shape in (("outer", (30, 1, 1)), ("middle", (30, 2, 1)))
        )
        pm.Normal(
            "y",
            outer + middle + pm.HalfNormal("own") * pm.Normal("z", shape=y.shape),
            0.5,
            observed=y,
        )
    result = fit(model)
    assert attrs(result)["verdict"] == "ok"

    # The balanced analysis of variance, on a grid of the three sds.
    edges = np.linspace(0, 1.5, 121)
    a, b, c = np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * 3, indexing="ij", sparse=True)
    pairs, groups = y.mean(axis=2, keepdims=True), y.mean(axis=(1, 2), keepdims=True)
    squares = ((y - pairs) ** 2).sum(), 2 * ((pairs - groups) ** 2).sum(), 4 * (groups**2).sum()
    variances = np.cumsum(np.broadcast_arrays(0.25 + c**2, 2 * b**2, 4 * a**2), axis=0)
    terms = zip((60, 30, 30), squares, variances, strict=True)
    log_mass = -(a**2 + b**2 + c**2 + sum(n * np.log(v) + s / v for n, s, v in terms)) / 2
    mass = special.softmax(log_mass)
    for axis, name in enumerate(("outer", "middle", "own")):
        truth = np.moveaxis(mass, axis, 0).sum(axis=(1, 2)).cumsum()
        found = (result["posterior"][name].values.reshape(-1, 1) <= edges[1:]).mean(axis=0)
        assert np.abs(found - truth).max() < 0.015


def test_each_island_keeps_its_own_zero_sum():
    sizes = (70, 40, 5)
    islands = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    first = np.concatenate([island[:-1] for island in islands])
    y = np.sin(np.arange(sum(sizes)) / 5) + np.random.default_rng(4).normal(0, 0.5, sum(sizes))
    with pm.Model() as model:
        field = pm.Flat("field", shape=len(y))
        pm.Potential("smooth", -0.5 * pt.sum((field[first] - field[first + 1]) ** 2))
        pm.Potential("sums", -0.5 * sum((field[x].sum() / 0.1) ** 2 for x in islands))
        pm.Normal("y", field, 0.5, observed=y)
    result = fit(model, latent=["field"])
    differences = np.eye(len(y))[first] - np.eye(len(y))[first + 1]
    sums = np.array([np.isin(np.arange(len(y)), island) for island in islands]) / 0.1
    covariance = np.linalg.inv(differences.T @ differences + sums.T @ sums + 4 * np.eye(len(y)))
    draws, sd = result["posterior"]["field"].values.reshape(-1, len(y)), np.diag(covariance) ** 0.5
    assert np.abs((draws.mean(axis=0) - covariance @ (4 * y)) / sd).max() < 0.05
    assert_allclose(draws.std(axis=0), sd, rtol=0.05)
    assert_allclose((draws @ sums.T).std(axis=0), np.diag(sums @ covariance @ sums.T) ** 0.5, 0.05)


def test_groups_that_differ_by_a_constant_term_are_integrated_apart():
    counts = np.tile([[2, 2], [4, 0], [3, 1]], (20, 1))
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd", 2), shape=60)
        pm.Poisson("y", pt.exp(effect)[:, None], observed=counts)
    binding = Binding(ModelGraphs(model, {}), "numpy")
    inner = Inner(binding.density(), binding.layout.indices(["effect"]), binding.start)
    density = OuterDensity(inner, binding.start)
    density.step = Quadrature.plan(inner, density.known)

    effect = np.linspace(-9, 9, 2001)[:, None]
    each = stats.poisson.pmf(counts, np.exp(effect)[..., None]).prod(axis=2)
    exact = np.log(0.009 * (stats.norm.pdf(effect) * each).sum(axis=0)).sum()
    found = density.values(density.solve(np.zeros((1, 1)), EXACT))
    assert_allclose(found, exact + stats.halfnorm.logpdf(1, 0, 2), atol=1e-3)


@pytest.mark.parametrize("has_hinge", [False, True])
def test_equal_groups_are_integrated_once_and_only_they(has_hinge):
    """Before the hinge, groups of different ages look alike at the start."""
    counts, age = np.arange(120) % 3, np.arange(120) % 8 - 8.0
    with pm.Model() as model:
        log_rate = pm.HalfNormal("sd", 2) * pm.Normal("z", shape=120)
        if has_hinge:
            log_rate += 0.3 * pt.maximum(age - pm.Normal("hinge", 0, 5), 0)
        pm.Poisson("y", pt.exp(log_rate), observed=counts)
    binding = Binding(ModelGraphs(model, {}), "numpy")
    inner = Inner(binding.density(), binding.layout.indices(["z"]), binding.start)
    density = OuterDensity(inner, binding.start)
    density.step = Quadrature.plan(inner, density.known)
    assert len(density.step._equal.counts) == (24 if has_hinge else 3)

    outer, z = np.array([[0.5, -6.0]])[:, : 1 + has_hinge], np.linspace(-9, 9, 2001)[:, None]
    rates = np.exp(np.exp(0.5) * z + has_hinge * 0.3 * np.maximum(age + 6, 0))
    exact = np.log(0.009 * (stats.norm.pdf(z) * stats.poisson.pmf(counts, rates)).sum(axis=0)).sum()
    exact += stats.halfnorm.logpdf(np.exp(0.5), 0, 2) + 0.5
    exact += has_hinge * stats.norm.logpdf(-6, 0, 5)
    assert_allclose(density.values(density.solve(outer, EXACT)), exact, atol=1e-3)
