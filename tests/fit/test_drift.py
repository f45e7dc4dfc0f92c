"""Joint draws of many effects: their totals, their support, and the error that is claimed."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import signal, special, stats

import pymc_laplace as pml
from benchmarks.generated.recipes import generate
from pymc_laplace._core.fit import drift_check, nested
from pymc_laplace._core.nested.inner.shapes import Skewed
from tests.fit.helpers import (
    attrs,
    diagnostic,
    draws,
    fit,
    gap,
    keep_conjugate_effects,
    routes,
    use_only,
)


def _rates(groups, shape, mean):
    """Gamma-Poisson rates, and the exact CDFs of their total and their maximum."""
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(shape, mean / shape, groups))
    with pm.Model() as model:
        rate = pm.Gamma("rate", shape, pm.LogNormal("b"), shape=groups)
        pm.Poisson("y", rate, observed=y)
        pm.Deterministic("total", rate.sum())
        pm.Deterministic("largest", rate.max())
    b = shape / mean * np.exp(np.linspace(-0.8, 0.8, 161))
    log_likelihood = stats.nbinom.logpmf(y[:, None], shape, b / (1 + b)).sum(axis=0)
    weights = special.softmax(stats.norm.logpdf(np.log(b)) + log_likelihood)
    counts, times = np.unique(y, return_counts=True)

    def of_total(x):
        return special.gammainc(shape * groups + y.sum(), np.outer(x, 1 + b)) @ weights

    def of_largest(x):
        each = special.gammainc(shape + counts, np.outer(x, 1 + b)[..., None])
        return (each**times).prod(axis=2) @ weights

    return model, of_total, of_largest


@pytest.fixture(autouse=True)
def _nested(monkeypatch):
    keep_conjugate_effects(monkeypatch)


@pytest.fixture
def unrepaired(monkeypatch):
    use_only(monkeypatch, "nested")


@pytest.fixture
def biased(monkeypatch):
    """Moves every effect by 0.02 sd, which no single margin shows, and blinds the weights."""
    compare = nested.NestedApproximation.proposer
    at = Skewed.at

    def shifted(self, scores):
        values, slopes = at(self, scores)
        return values + 0.02, slopes

    def few(self):
        return nested.Proposer(compare(self).propose, 64)

    monkeypatch.setattr(Skewed, "at", shifted)

    monkeypatch.setattr(nested.NestedApproximation, "proposer", few)


def test_totals_and_maxima_of_many_effects_are_right():
    model, of_total, of_largest = _rates(600, 3.0, 10.0)
    result = fit(model)
    assert gap(result, "total", of_total) < 0.03
    assert gap(result, "largest", of_largest) < 0.03
    assert "chains" not in routes(result, "total")


def test_drift_measures_a_bias_that_only_the_total_shows(biased, unrepaired):
    model, of_total, _ = _rates(300, 20.0, 20.0)
    with pytest.warns(pml.ApproximationWarning, match="error of total"):
        result = fit(model)
    true = gap(result, "total", of_total)
    assert true > 0.08
    assert true < diagnostic(result, "total", "cdf_error") < 1.35 * true
    assert diagnostic(result, "rate", "cdf_error").max() < 0.02


def test_chains_remove_that_bias(biased, monkeypatch):
    use_only(monkeypatch, "nested", "blocked chains")
    model, of_total, of_largest = _rates(300, 20.0, 20.0)
    result = fit(model)
    assert routes(result, "total") == {"chains"}
    assert gap(result, "total", of_total) < 0.025
    assert gap(result, "largest", of_largest) < 0.025
    assert attrs(result)["latent"] == ["rate"]


def test_an_error_that_could_not_be_estimated_is_never_ok(biased, unrepaired, monkeypatch):
    monkeypatch.setattr(drift_check.Drift, "error", lambda self, _: np.full(len(self.gap), np.nan))
    with pytest.warns(pml.ApproximationWarning, match="up to 1,"):
        assert attrs(fit(_rates(120, 20.0, 20.0)[0]))["verdict"] == "unreliable"


@pytest.mark.parametrize("method", ["auto", "tierney-kadane"])
def test_no_draw_lies_outside_the_support(method):
    y = np.random.default_rng(1).normal(size=12)
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.LogNormal("scale", 0, 0.2), shape=12)
        pm.Normal("y", effect, 1, observed=y)
        ceiling = y[:6].sum() / 2 + 4.5
        pm.Potential("ceiling", pt.switch(effect[:6].sum() < ceiling, 0, -np.inf))
    totals = draws(fit(model, method=method), "effect")[:, :6].sum(axis=1)
    assert ceiling - 0.3 < totals.max() < ceiling


def test_log_likelihood_tightens_a_nested_fit():
    rng, group = np.random.default_rng(2), np.repeat(np.arange(20), 6)
    y = rng.poisson(np.exp(0.5 + 0.5 * rng.normal(size=20))[group])
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mu"), pm.HalfNormal("scale"), shape=20)
        pm.Poisson("y", pt.exp(effect[group]), observed=y)
    assert routes(fit(model), "effect") == {"nested"}
    assert routes(fit(model, idata_kwargs={"log_likelihood": True}), "effect") == {"importance"}


def test_a_sample_that_collapses_in_a_heavy_tail_is_not_taken_for_a_constant():
    problem = generate(
        1, 34, "conjugate effects"
    )  # Three gamma rates, whose shape has a half-Cauchy prior.
    only = draws(fit(problem.build(), var_names=["ratio"], random_seed=34), "ratio")
    assert np.mean(only > 1.21406) == pytest.approx(0.02, abs=0.01)  # By quadrature.


@pytest.mark.parametrize("seed", range(3))
def test_cauchy_effects_keep_their_tails(seed):
    """Each has one success, which leaves the upper tail of its prior as it was."""
    with pm.Model() as model:
        effect = pm.Cauchy("effect", 0, pm.LogNormal("scale", 0, 0.01), shape=10)
        pm.Bernoulli("y", logit_p=effect, observed=np.ones(10))
        pm.Deterministic("largest", effect.max())
    levels = (np.arange(20_000) + 0.5) / 20_000
    x = stats.cauchy.ppf(levels)
    each = np.cumsum(special.expit(x)) / special.expit(x).sum()
    result = fit(model, random_seed=seed)
    assert gap(result, "largest", lambda at: np.interp(at, x, each) ** 10) < 0.025
    assert routes(result, "largest") == {"importance"}


def test_a_stray_remote_tail_does_not_make_a_latent_variance():
    problem = generate(
        5, 343, "conjugate effects"
    )  # Six gamma rates, whose shape and mean are both uncertain.
    variance = pml.Laplace(problem.build(), random_seed=343).variance("contrast")
    assert variance == pytest.approx(problem.truth().draws["contrast"].var(), rel=0.08)


def _smoothed(y, grid, rho, sd):
    """The exact marginals of an autoregression under Poisson counts, on a grid."""
    steps = stats.norm.pdf(grid, rho * grid[:, None], sd * np.sqrt(1 - rho**2))
    likelihood = stats.poisson.pmf(y[:, None], np.exp(grid - 0.5))
    filtered, ahead = np.empty(likelihood.shape), stats.norm.pdf(grid, 0, sd)
    for t, own in enumerate(likelihood):
        filtered[t] = ahead * own / (ahead @ own)
        ahead = filtered[t] @ steps
    for t in range(len(y) - 2, -1, -1):
        filtered[t] *= steps @ (filtered[t + 1] / (filtered[t] @ steps))
    return filtered


def test_transitions_mend_the_skewness_and_the_total_of_a_field_under_small_counts():
    rng, rho, sd, grid = np.random.default_rng(0), 0.7, 1.2, np.linspace(-7, 6, 261)
    step = sd * np.sqrt(1 - rho**2)
    y = rng.poisson(np.exp(signal.lfilter([step], [1, -rho], rng.normal(size=1000)) - 0.5))
    with pm.Model() as model:
        field = pm.AR("field", [rho], sigma=step, init_dist=pm.Normal.dist(0, sd), shape=len(y))
        pm.Poisson("y", pt.exp(field - 0.5), observed=y)
    result, exact = fit(model), _smoothed(y, grid, rho, sd)
    drawn = draws(result, "field")
    medians = [np.interp(0.5, own.cumsum() - own / 2, grid) for own in exact]
    assert attrs(result)["answered_by"] == "Hamiltonian moves"
    assert abs((drawn < medians).mean() - 0.5) < 0.004
    totals = drawn.sum(axis=1)
    assert abs(totals.mean() - (exact @ grid).sum()) < 0.08 * totals.std()
