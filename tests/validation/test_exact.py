"""Scores against exact values. `benchmarks/loo.py` runs these cases and the slower ones."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_laplace as pml
from benchmarks import loo_cases
from pymc_laplace._compat import pointwise_scores
from pymc_laplace._validation.folds import disjoint_batches
from tests.strict import assert_allclose


def loo(model, **options):
    return pml.Laplace(model, random_seed=1).loo(progressbar=False, **options)


def assert_right(result, expected):
    gaps = pointwise_scores(result).values - expected
    assert (abs(gaps) <= np.maximum(0.05, 2 * result.error.values)).all()
    assert result.error.max() <= max(0.1, 0.012 * np.sqrt(gaps.size))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("influential_point", "integration"),
        ("largest_of_a_uniform", "refit"),
        ("row_effects", "integration"),
        ("gamma_effects", "integration"),
        ("bym2", "integration"),
        ("binary_by_group", "integration"),
        ("gaussian_process", "integration"),
        ("mixture", "importance"),
        ("latent_classes_by_group", "importance"),
    ],
)
def test_scores_are_exact_and_take_no_more_than_they_need(name, method):
    case, order = loo_cases.CASES[name](), ["importance", "integration", "refit"]
    result, expected = loo(case.model, **case.options), case.expected()
    assert_right(result, expected)
    assert abs(pointwise_scores(result).sum() - expected.sum()) < result.se / 5
    assert max(map(order.index, result.method.values)) == order.index(method)


def test_the_near_future_is_integrated_and_the_far_future_refitted():
    case = loo_cases.walk_by_its_future()
    case.options["leave_out"] = {row: np.arange(row, 40) for row in (37, 15)}
    result = loo(case.model, **case.options)
    assert_right(result, case.expected())
    assert list(result.method.values) == ["integration", "refit"]


@pytest.mark.parametrize("joint", [False, True])
def test_two_folds_of_a_conjugate_model(joint):
    y, half = np.random.default_rng(0).normal(np.repeat([0, 1.5], 20)), np.repeat(["b", "a"], 20)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), 1, observed=y)
    others = np.repeat([y[20:].sum(), y[:20].sum()], 20) / 21
    expected = stats.norm.logpdf(y, others, np.sqrt(1 + 1 / 21))
    if joint:
        residuals = (y - others).reshape(2, 20)[::-1]
        expected = stats.multivariate_normal(cov=np.eye(20) + 1 / 21).logpdf(residuals)
    result = loo(model, groups=half, joint=joint)
    assert_right(result, expected)
    assert np.isnan(result.pit).all() == joint


def test_pit_values_and_the_penalty_with_an_effect_for_each_row():
    y = np.random.default_rng(1).normal(0, 2.2, 30)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effect", pm.Normal("mean"), 2, shape=30), 1, observed=y)
    predictive = stats.norm((y.sum() - y) / 34, np.sqrt(5 + 5 / 34))
    result = loo(model)
    assert_right(result, predictive.logpdf(y))
    assert_allclose(result.pit, predictive.cdf(y), atol=0.03)
    fitted = stats.norm.logpdf(y, 0.8 * y + 0.2 * y.sum() / 35, np.sqrt(1.8 + 0.04 / 7))
    penalty = result["p_loo" if pm.__version__ < "6" else "p"]
    assert penalty == pytest.approx((fitted - predictive.logpdf(y)).sum(), abs=0.6)


@pytest.mark.parametrize("kind", ["counts", "censored", "labels"])
def test_pit_values_are_spread_over_each_point_mass(kind):
    rng = np.random.default_rng(2)
    with pm.Model() as model:
        if kind == "censored":
            y = np.maximum(rng.normal(size=200), 0)
            latent = pm.Normal.dist(pm.Normal("mean", 0, 1e-3))
            pm.Censored("y", latent, lower=0, upper=None, observed=y)
            below, upto = stats.norm.cdf(y) * (y > 0), stats.norm.cdf(y)
        elif kind == "counts":
            y = rng.poisson(1.0, 200)
            pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=y)
            below, upto = stats.nbinom.cdf([y - 1, y], 2 + y.sum() - y, 200 / 201)
        else:
            y = rng.poisson(rng.choice([0.5, 6], 200))
            rate = pm.math.switch(pm.Bernoulli("label", 0.5, shape=200), 6, 0.5)
            pm.Poisson("y", rate, observed=y)
            below, upto = sum(stats.poisson.cdf([y - 1, y], rate) for rate in (0.5, 6)) / 2
    pit, is_wide = loo(model).pit.values, upto - below > 0.2
    assert (pit > below - 0.005).all() and (pit < upto + 0.005).all()
    assert stats.kstest((pit - below)[is_wide] / (upto - below)[is_wide], "uniform").pvalue > 0.01


def test_other_observed_variables_stay_and_further_axes_are_elements():
    y, other = np.random.default_rng(3).normal(size=(4, 2)), np.array([2.0, 3.0])
    with pm.Model("sub", coords={"site": list("pqrs"), "side": [0, 1]}) as model:
        mean = pm.Normal("mean")
        pm.Normal("y", mean, 1, observed=y, dims=("site", "side"))
        pm.Normal("other", mean, 1, observed=other)
    approx, total = pml.Laplace(model, random_seed=1), y.sum() + other.sum()
    assert_right(approx.loo("y"), stats.norm.logpdf(y, (total - y) / 10, np.sqrt(1.1)))
    expected = stats.norm.logpdf(y, (total - y.sum(axis=1, keepdims=True)) / 9, np.sqrt(10 / 9))
    assert_right(approx.loo("y", groups=range(4)), expected)
    listed = approx.loo("y", leave_out={-1: [3], 0: [0]})
    assert_right(listed, expected[[3, 0]])
    assert list(listed.error["site"].values) == ["s", "p"]


def test_multivariate_rows():
    counts = np.random.default_rng(4).multinomial(6, [0.2, 0.3, 0.5], 12)
    with pm.Model() as model:
        pm.Multinomial("y", 6, pm.Dirichlet("shares", np.ones(3)), observed=counts)
    others = 1 + counts.sum(axis=0) - counts
    expected = (special.gammaln(others + counts) - special.gammaln(others)).sum(axis=1)
    expected += special.gammaln([69, 7]).sum() - special.gammaln(75)
    assert_right(loo(model), expected - special.gammaln(counts + 1).sum(axis=1))


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sets(st.integers(0, 12), min_size=1), min_size=1, max_size=12))
def test_batches_hold_each_set_once_and_share_no_member(sets):
    batches = disjoint_batches([np.array(sorted(members)) for members in sets])
    assert sorted(np.concatenate(batches)) == list(range(len(sets)))
    for batch in batches:
        assert sum(len(sets[k]) for k in batch) == len(set().union(*(sets[k] for k in batch)))


@pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
@pytest.mark.parametrize("kind", ["derived", "labelled"])
def test_wrapped_distributions_have_scores_and_pit_values(kind):
    y = np.random.default_rng(5).normal(size=12)
    with pm.Model(coords={"row": range(12)}) as model:
        if kind == "derived":
            mean = pm.Normal("mean")
            pm.CustomDist("y", mean, dist=lambda m, size: m + pm.Normal.dist(size=size), observed=y)
        else:
            dims = pytest.importorskip("pymc.dims")
            data = dims.as_xtensor(y, dims=("row",))
            dims.Normal("y", dims.Normal("mean"), 1, observed=data, dims="row")
    predictive, result = stats.norm((y.sum() - y) / 12, np.sqrt(13 / 12)), loo(model)
    assert_right(result, predictive.logpdf(y))
    assert_allclose(result.pit, predictive.cdf(y), atol=0.03)
