"""Models without random effects, against closed forms and quadrature."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_laplace as pml
from tests.fit.helpers import (
    attrs,
    diagnostic,
    draws,
    fit,
    gap,
    grid_cdf,
    grid_cdfs,
    moments,
    routes,
    stored_gap,
)  # fmt: skip
from tests.strict import assert_allclose


def _regression(rows, scale=1.0, order=(0, 1)):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(rows), rng.normal(3, 1, rows)])
    y = design @ [1, 2] + rng.normal(size=rows)
    design = (design * [1, scale])[:, order]
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        variance = pm.InverseGamma("variance", 2, 1)
        pm.Normal("y", design @ beta, variance**0.5, observed=y)
    inverse = np.linalg.inv(design.T @ design)
    centre = inverse @ design.T @ y
    shape, rate = 1 + rows / 2, 1 + np.square(y - design @ centre).sum() / 2
    slope = stats.t(2 * shape, centre[1], np.sqrt(rate / shape * inverse[1, 1]))
    return model, slope, stats.invgamma(shape, scale=rate)


@pytest.mark.parametrize(
    ("method", "limit"), [("auto", 0.002), ("tierney-kadane", 0.0005), ("rstar", 0.01)]
)
def test_conjugate_regression(method, limit):
    model, slope, variance = _regression(14)
    result = fit(model, method=method)
    assert stored_gap(result, "beta", slope.cdf, 1) < limit
    assert stored_gap(result, "variance", variance.cdf) < limit
    assert gap(result, "beta", slope.cdf, 1) < limit + 0.01
    assert_allclose(moments(result, "variance")[0], variance.mean(), rtol=0.02)


def test_normal_method_is_the_gaussian_at_the_mode_and_knows_its_error():
    with pm.Model() as model:
        pm.Gamma("rate", 3, 2)
    with pytest.warns(pml.ApproximationWarning, match='rate .* try method="auto"'):
        result = fit(model, method="normal")
    assert gap(result, "rate", stats.lognorm(3**-0.5, scale=1.5).cdf) < 0.003
    true_error = stored_gap(result, "rate", stats.gamma(3, scale=0.5).cdf)
    assert diagnostic(result, "rate", "cdf_error") == pytest.approx(true_error, rel=0.1)


def test_plentiful_data_need_no_profile():
    model, slope, variance = _regression(2000)
    result = fit(model)
    assert routes(result, "beta") | routes(result, "variance") == {"expansion"}
    assert stored_gap(result, "beta", slope.cdf, 1) < 2e-4
    assert stored_gap(result, "variance", variance.cdf) < 2e-4


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(-8, 8), st.permutations([0, 1]))
def test_units_and_order_do_not_change_the_answer(power, order):
    result = fit(_regression(14, 10.0**power, order)[0], 10)
    slope = _regression(14)[1]
    found = moments(result, "beta")[order.index(1), :2] * 10.0**power
    assert_allclose(found, [slope.mean(), slope.std()], rtol=1e-3)


def test_simplex_is_exact_and_its_draws_are_repaired():
    alpha = np.array([0.8, 2, 6, 3])
    with pm.Model() as model:
        pm.Dirichlet("w", alpha)
    result = fit(model)
    assert_allclose(draws(result, "w").sum(axis=1), 1)
    assert routes(result, "w") == {"hsu"}
    for k, shape in enumerate(alpha):
        law = stats.beta(shape, alpha.sum() - shape)
        assert stored_gap(result, "w", law.cdf, k) < 0.001
        assert gap(result, "w", law.cdf, k) < 0.01


def test_constraints_hold_in_every_draw():
    with pm.Model() as model:
        pm.Normal(
            "sorted", 0, 1, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1]
        )
        pm.ZeroSumNormal("balanced", shape=3)
        total = pm.Gamma("total", 6, 1)
        pm.Uniform("part", 0, total)
    result = fit(model)
    assert (np.diff(draws(result, "sorted")) > 0).all()
    assert (draws(result, "part") < draws(result, "total")).all()
    assert_allclose(draws(result, "balanced").sum(axis=1), 0, atol=1e-12)
    assert gap(result, "sorted", lambda x: special.ndtr(x) ** 2, 1) < 0.015
    assert gap(result, "balanced", stats.norm(0, np.sqrt(2 / 3)).cdf, 2) < 0.015


def test_lkj_prior():
    with pm.Model() as model:
        pm.LKJCholeskyCov("cov", n=2, eta=3, sd_dist=pm.Gamma.dist(4, 2, shape=2))
    result = fit(model)
    assert gap(result, "cov_corr", stats.beta(3, 3, -1, 2).cdf, 0, 1) < 0.015
    assert gap(result, "cov_stds", stats.gamma(4, scale=0.5).cdf, 1) < 0.015
    assert moments(result, "cov_corr")[1, 1, :2] == pytest.approx([1, 0])


@pytest.mark.parametrize(("centre", "kappa"), [(0.5, 30), (3.1, 30), (-2, 0.7)])
def test_angles_stay_within_one_period(centre, kappa):
    with pm.Model() as model:
        pm.VonMises("angle", centre, kappa)
    x = np.linspace(-np.pi, np.pi, 4001)
    result = fit(model)
    assert np.abs(draws(result, "angle")).max() <= np.pi
    assert gap(result, "angle", grid_cdf(x, np.exp(kappa * np.cos(x - centre)))) < 0.015


def test_functions_follow_the_draws_and_have_marginals():
    with pm.Model() as model:
        a, b = pm.Gamma("a", 3, 1), pm.Gamma("b", 5, 1)
        functions = {"share": a / (a + b), "falling": 1 / a, "square": (a - 3) ** 2, "big": a > b}
    result = fit(model, functions=functions, var_names=["a"])
    assert list(result["posterior"].data_vars) == ["a", *functions]
    assert_allclose(draws(result, "falling"), 1 / draws(result, "a"))
    assert stored_gap(result, "share", stats.beta(3, 5).cdf) < 0.001
    assert stored_gap(result, "falling", stats.invgamma(3).cdf) < 0.001
    law = stats.gamma(3)
    assert gap(result, "square", lambda s: law.cdf(3 + s**0.5) - law.cdf(3 - s**0.5)) < 0.015
    assert draws(result, "big").dtype == bool
    assert moments(result, "big")[0] == pytest.approx(stats.beta(3, 5).sf(0.5), abs=0.01)


def _banana():
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 1), pm.Normal("b", 0, 1)
        pm.Normal("y", b + 0.8 * a**2 + 0.3 * a, 0.35, observed=0.3)
    a, b = np.linspace(-4, 4, 801)[:, None], np.linspace(-6, 3, 901)
    log_density = -(a**2 + b**2 + ((b + 0.8 * a**2 + 0.3 * a - 0.3) / 0.35) ** 2) / 2
    return model, grid_cdfs([a[:, 0], b], log_density)


def test_repair_corrects_marginals_and_draws_together():
    model, (of_a, of_b) = _banana()
    result = fit(model)
    assert gap(result, "a", of_a) < 0.01
    assert gap(result, "b", of_b) < 0.01
    assert len(np.unique(draws(result, "a"))) > 3950
    a, b = draws(result, "a"), draws(result, "b")
    assert np.std(b + 0.8 * a**2 + 0.3 * a) < 0.36


def test_a_tighter_tolerance_buys_a_better_answer():
    model, (_, of_b) = _banana()
    loose, tight = (fit(model, tolerance=tolerance) for tolerance in (0.6, 0.006))
    assert stored_gap(tight, "b", of_b) < 0.002 < stored_gap(loose, "b", of_b)


def test_evidence_of_a_conjugate_model():
    with pm.Model() as model:
        pm.Binomial("y", 11, pm.Beta("p", 2, 3), observed=9)
    found = attrs(fit(model))
    assert found["log_evidence"] == pytest.approx(stats.betabinom(11, 2, 3).logpmf(9), abs=0.002)
    assert found["log_evidence_error"] < 0.02


def test_chains_look_independent():
    values = np.asarray(fit(_regression(14)[0])["posterior"]["variance"])
    assert stats.kruskal(*values).pvalue > 0.01
    assert abs(stats.spearmanr(values[0, 1:], values[0, :-1]).statistic) < 0.1


def test_draws_keep_the_dependence_between_a_scale_and_a_spread():
    """Given the variance, the slope is exactly normal, which no Gaussian copula reproduces."""
    model, slope, variance = _regression(8)
    result = fit(model)
    ratio = variance.kwds["scale"] / variance.args[0] / slope.args[2] ** 2
    standard = (draws(result, "beta")[:, 1] - slope.mean()) * np.sqrt(
        ratio / draws(result, "variance")
    )
    smallest = np.argsort(draws(result, "variance"))[:800]
    assert standard[smallest].std() == pytest.approx(1, abs=0.08)


def test_a_ratio_whose_profile_runs_into_a_pole():
    with pm.Model() as model:
        a, b = pm.Normal("a", 1, 0.3), pm.Normal("b", 2.8, 1)
    result = fit(model, method="tierney-kadane", functions={"ratio": a / b})
    rng = np.random.default_rng(0)
    exact = stats.ecdf(rng.normal(1, 0.3, 10**6) / rng.normal(2.8, 1, 10**6)).cdf
    assert gap(result, "ratio", exact.evaluate) < 0.015
