"""Models from Python loops: the same density as PyMC's, from a graph that does not grow."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.graph.traversal import toposort
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._core.problem import progress
from pymc_laplace._model import log_densities, stabilising
from pymc_laplace._model.graphs import Graph
from tests.fit.helpers import fit, gap
from tests.model.oracle import assert_close, bind, check_products, disagreements, reference, slopes


def scalars(count, rng):
    for j in range(count):
        pm.Poisson(f"y{j}", pm.Gamma(f"rate{j}", 2.5 + j, 1), observed=rng.poisson(5, 4))


def bounded_by_parents(count, rng):
    top = pm.HalfNormal("top", 3)
    for j in range(count):
        pm.Normal(f"y{j}", pm.Uniform(f"u{j}", -1.0 - j, top), observed=rng.normal())


def ragged_groups(count, rng):
    mean, sd, slopes = pm.Normal("mean"), pm.HalfNormal("sd"), pm.Normal("slopes", shape=2)
    for j in range(count):
        x = rng.normal(size=(2 + j, 2))
        own = pm.Normal(f"own{j}", mean, sd, shape=2)
        eta = pt.dot(x, slopes) + pt.dot(x, own) + own[0]
        pm.Bernoulli(f"y{j}", logit_p=eta, observed=rng.integers(2, size=2 + j))


def masks_of_data(count, rng):
    group = np.repeat(np.arange(count), 2 + np.arange(count))
    x = pm.Data("x", rng.normal(size=len(group)))
    pm.modelcontext(None).add_coord("group", range(count))
    effect, sd = pm.Normal("effect", dims="group"), pm.HalfNormal("sd", dims="group")
    for j in range(count):
        pm.Normal(f"y{j}", effect[j] * x[group == j], sd[j], observed=rng.normal(size=2 + j))


def counts_of_many_kinds(count, rng):
    level, shape = pm.Normal("level", shape=count), pm.HalfNormal("shape")
    for j in range(count):
        eta, y = level[j] + rng.normal(size=2 + j), rng.integers(1, 5, 2 + j)
        pm.Binomial(f"b{j}", 5, logit_p=eta, observed=y)
        pm.NegativeBinomial(f"n{j}", mu=pt.exp(level[j]), alpha=shape, observed=y)


def running_total(count, rng):
    a, b = pm.Normal("a", shape=(count, 3)), pm.HalfNormal("b")
    pm.Potential("all", sum(-pt.logsumexp(b * a[j] * rng.normal(size=3)) for j in range(count)))


def stacked_means(count, rng):
    a, b = pm.Normal("a"), pm.Normal("b", shape=count)
    means = [pt.tanh(a * x + b[j]) for j, x in enumerate(rng.normal(size=count))]
    pm.Normal("y", pt.stack([a, *means]), observed=rng.normal(size=count + 1))


def walk_of_scalars(count, rng):
    sd, last = pm.HalfNormal("sd"), pm.Normal("first")
    for j in range(count):
        last = pm.Normal(f"x{j}", last, sd)
        pm.StudentT(f"y{j}", nu=4, mu=last, observed=rng.normal())


def nested_loops(count, rng):
    a = pm.Normal("a", shape=(count, 8))
    for j in range(count):
        terms = [pt.cos(a[j, k] * x + a[0, 0]) for k, x in enumerate(rng.normal(size=8))]
        pm.Potential(f"p{j}", sum(terms) ** 2)


def other_distributions(count, rng):
    sd = pm.HalfStudentT("sd", nu=3)
    for j in range(count):
        own = pm.MvNormal(f"own{j}", np.zeros(2), cov=sd * np.eye(2) + 0.3)
        pm.Censored(f"y{j}", pm.Normal.dist(own[0], sd), None, 1.0, observed=[0.2 * j / count, 1.0])


def tabulated_priors(count, rng):
    x = np.linspace(-2, 2, 9)
    for j in range(count):
        pm.Normal(
            f"y{j}", pm.Interpolated(f"u{j}", x, np.exp(-np.abs(x - j / 20 - 0.21))), observed=0.1
        )


def repeats_of_the_only_variable(count, rng):
    x = pm.Normal("x", shape=2)
    pm.Normal("y", pt.sin(pt.concatenate([x] * count)), observed=rng.normal(size=2 * count))


LOOPS = [
    scalars, bounded_by_parents, ragged_groups, masks_of_data, running_total, stacked_means,
    walk_of_scalars, nested_loops, counts_of_many_kinds,
]  # fmt: skip


def built(loop, count):
    with pm.Model() as model:
        loop(count, np.random.default_rng(0))
    return model


def size(binding):
    return len(list(toposort(binding.graphs.density.graph.outputs)))


@pytest.mark.parametrize(
    "loop", [*LOOPS, other_distributions, tabulated_priors, repeats_of_the_only_variable]
)
def test_density_is_pymcs(loop, monkeypatch):
    monkeypatch.setattr(log_densities, "MOST_AT_ONCE", 5)
    model = built(loop, 9)
    binding = bind(model)
    target, variables = binding.target, [model.rvs_to_values[rv] for rv in model.free_RVs]
    points = binding.start + np.random.default_rng(0).uniform(-0.3, 0.3, (2, target.dim))
    terms = model.logp(sum=False)
    expected = reference(variables, terms, binding.examples, points)
    value, gradient = target.gradient(points)
    assert not disagreements(target)
    assert_close(value, expected.sum(axis=1), 1e-7)  # PyMC rounds some constants to single.
    assert_close(gradient, slopes(target.value, points, np.eye(target.dim)[None]), 1e-6)
    check_products(target, points)
    if loop in LOOPS:
        assert size(bind(built(loop, 18))) <= size(binding) + 10


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(1, 4), min_size=8, max_size=20))
def test_each_output_keeps_its_own_values(lengths):
    x, rng = pt.dvector(), np.random.default_rng(0)
    data = [rng.normal(size=n) for n in lengths]
    graph = Graph(
        [pt.exp(x[k] * pt.sin(x[0] + d)) for k, d in enumerate(data)], [x], stabilise=False
    )
    point = rng.normal(size=len(data))
    for k, found in enumerate(graph.interpreter(tuple(graph.outputs))([point])):
        assert_close(found, np.exp(point[k] * np.sin(point[0] + data[k])), 1e-14)


def test_a_failed_check_in_one_member_rules_the_point_out():
    with pm.Model() as model:
        for j in range(9):
            sd = pm.Normal(f"sd{j}", 2.0)
            pm.Normal(f"y{j}", 0, sd**3, observed=np.ones(2 + j))
    points = np.where(np.eye(10, 9), -1.0, 1.0)
    values = bind(model).target.value(points)
    assert (values[:9] == -np.inf).all()
    assert np.isfinite(values[9])


def test_fit_of_a_loop_is_the_conjugate_posterior():
    model = built(scalars, 20)
    result = fit(model)
    for j in (0, 7, 19):
        counts = model.rvs_to_values[model[f"y{j}"]].data
        exact = stats.gamma(2.5 + j + counts.sum(), scale=1 / 5)
        assert gap(result, f"rate{j}", exact.cdf) < 0.005


@pytest.mark.parametrize("checks", [1, 30, 300, 1000, 3000])
def test_reading_stops_at_the_time_limit_and_leaves_nothing_half_built(monkeypatch, checks):
    """The clock is a count of the times that it is read, which also shows how often that is."""
    model, clock = built(scalars, 17), itertools.count()
    approximation = pml.Laplace(model, random_seed=1)
    for module in (progress, stabilising):
        monkeypatch.setattr(module, "is_out_of_time", lambda: next(clock) >= checks)
    with pytest.raises(progress.OutOfTime):
        approximation._session.bind()
    monkeypatch.undo()
    target, expected = approximation._session.bind()[0].target, bind(model).target
    point = np.linspace(1, 2, 17)[None]
    assert_close(target.curvature(point)[2], expected.curvature(point)[2], 0)
    assert not target.findings
