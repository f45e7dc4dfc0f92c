"""Conjugate effects, against the closed forms of their compound distributions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace._api.runtime import numerical_work
from pymc_laplace._model.discrete.conjugate import Beta
from pymc_laplace._model.discrete.gamma_draws import log_gamma_draws
from pymc_laplace._model.model import Binding, ModelGraphs
from tests.fit.helpers import attrs, draws, fit, gap, grid_cdf, moments
from tests.model.oracle import check_products
from tests.strict import assert_allclose

GROUPS, RNG = 120, np.random.default_rng(0)
TRIALS = RNG.integers(0, 30, GROUPS)
HITS = RNG.binomial(TRIALS, RNG.beta(2, 6, GROUPS))
TABLE = RNG.multinomial(9, RNG.dirichlet(np.ones(3), GROUPS))
ROWS = RNG.integers(0, GROUPS, 400)
MEASURED = RNG.normal(size=GROUPS)

# Each case gives, for a value of `a`, the log marginal likelihood and the first element's law.


def binomial(a):
    pm.Binomial("y", TRIALS, pm.Beta("effect", a, 6, shape=GROUPS), observed=HITS)
    return lambda a: (
        stats.betabinom.logpmf(HITS, TRIALS, a, 6).sum(),
        stats.beta(a + HITS[0], 6 + TRIALS[0] - HITS[0]),
    )


def uniform_with_single_trials_in_a_potential(a):
    effect, hit = pm.Uniform("effect", shape=GROUPS)[ROWS], np.arange(400) % 3 == ROWS % 3
    pm.Potential("y", a * pt.sum(hit * pt.log(effect) + ~hit * pt.log1p(-effect)))
    hits, misses = (np.bincount(ROWS, x, GROUPS) for x in (hit, ~hit))
    return lambda a: (
        special.betaln(1 + a * hits, 1 + a * misses).sum(),
        stats.beta(1 + a * hits[0], 1 + a * misses[0]),
    )


def poisson_with_large_exposures(a):
    exposure, rate = 1e6 * (1 + TRIALS), 1e7 / 3
    pm.Poisson("y", pm.Gamma("effect", a, rate, shape=GROUPS) * exposure, observed=HITS)
    return lambda a: (
        stats.nbinom.logpmf(HITS, a, rate / (rate + exposure)).sum(),
        stats.gamma(a + HITS[0], scale=1 / (rate + exposure[0])),
    )


def variances(a):
    pm.Normal("y", 0, pt.sqrt(pm.InverseGamma("effect", a, a, shape=GROUPS)), observed=MEASURED)
    return lambda a: (
        stats.t.logpdf(MEASURED, 2 * a).sum(),
        stats.invgamma(a + 0.5, scale=a + MEASURED[0] ** 2 / 2),
    )


def multinomial(a):
    shares = pm.Dirichlet("effect", a * np.array([1, 2, 0.1]), shape=(GROUPS, 3))
    pm.Multinomial("y", 9, shares, observed=TABLE)
    return lambda a: (
        stats.dirichlet_multinomial.logpmf(TABLE, a * np.array([1, 2, 0.1]), 9).sum(),
        stats.beta(a + TABLE[0, 0], 2.1 * a + 9 - TABLE[0, 0]),
    )


@pytest.mark.parametrize(
    "case",
    [
        binomial,
        uniform_with_single_trials_in_a_potential,
        poisson_with_large_exposures,
        variances,
        multinomial,
    ],
)
def test_the_integral_its_derivatives_and_the_draws(case):
    with pm.Model() as model:
        truth = case(pm.LogNormal("a"))
    with numerical_work():
        binding, logs = Binding(ModelGraphs(model, {}), "numpy"), np.array([-1.5, 0.3, 2.0])
        binding.refuse_bad_start()
        assert binding.graphs.names == ["a"]
        expected = [truth(a)[0] for a in np.exp(logs)] + stats.norm.logpdf(logs)
        assert_allclose(binding.target.value(logs[:, None]), expected, 1e-7)
        check_products(binding.target, logs[:, None])
        points = binding.discrete.complete(
            np.full((4000, 1), -1.5), np.random.default_rng(0)
        ).points
        effects, law = binding.values([model["effect"]]).flat(points), truth(np.exp(-1.5))[1]
        part = binding.discrete.integral_of(model["effect"])
        ((_, given),) = binding.discrete.conditionals(part, logs[:1, None])
        for upper, value in ((False, law.ppf(1e-3)), (True, law.isf(1e-3))):
            assert_allclose(given.tails(np.array([0]), np.array([value]), upper=upper), 1e-3, 1e-5)
    assert stats.kstest(effects[:, 0], law.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "chance",
    [
        lambda x: 0.999 * x,
        lambda x: pt.clip(x, 0.001, 0.999),
        lambda x: x * x.mean(),
        lambda x: x * pm.Bernoulli("present", 0.9, shape=GROUPS),
    ],
)
def test_what_is_not_quite_conjugate_stays(chance):
    with pm.Model() as model, numerical_work():
        pm.Binomial("y", TRIALS, chance(pm.Beta("effect", 2, 6, shape=GROUPS)), observed=HITS)
        assert Binding(ModelGraphs(model, {}), "numpy").graphs.names == ["effect"]


@pytest.mark.parametrize("shape", [0.01, 1.0, 40.0])
def test_gamma_draws_are_exact(shape):
    rng = np.random.default_rng(0)
    logs = log_gamma_draws(np.full(200_000, shape), rng.normal(size=200_000), rng)
    assert stats.kstest(logs, stats.loggamma(shape).cdf).pvalue > 0.001


def test_effects_have_less_noise_than_independent_draws():
    """Independent ones would be 0.87 / √n from their CDF, on average."""
    weights = np.tile([[8.0], [30.0]], (1000, 1, 200))
    levels = stats.beta.cdf(special.expit(Beta().draw(weights, np.random.default_rng(0))), 8, 30)
    assert stats.kstest(levels[:, 0], "uniform").statistic.mean() < 0.4 / np.sqrt(1000)


def test_a_form_that_fails_only_where_the_posterior_lies():
    with pm.Model() as model:
        a = pm.Normal("a", 3, 0.1, initval=0)
        effect = pm.Beta("effect", 20, 20, shape=GROUPS)
        pm.Potential("pull", pt.switch(a > 1, -200 * (effect - 0.9) ** 2, -100.0))
    grid = np.linspace(0.4, 0.999, 500)
    density = stats.beta.pdf(grid, 20, 20) * np.exp(-200 * (grid - 0.9) ** 2)
    assert gap(fit(model), "effect", grid_cdf(grid, density), 0) < 0.03


def test_a_fit_its_evidence_and_its_questions():
    with pm.Model() as model:
        truth, grid = binomial(pm.LogNormal("a")), np.linspace(1, 3.5, 300)
    logs = [truth(a)[0] for a in grid] + stats.lognorm.logpdf(grid, 1)
    weights, first = special.softmax(logs), stats.beta(grid + HITS[0], 6 + TRIALS[0] - HITS[0])
    approx = pml.Laplace(model, random_seed=0)
    result = approx.fit(progressbar=False)
    assert gap(result, "a", grid_cdf(grid, weights)) < 0.01
    assert gap(result, "effect", lambda x: first.cdf(x[:, None]) @ weights, 0) < 0.03
    assert moments(result, "effect")[0, 1] == pytest.approx(weights @ first.std(), rel=0.05)
    log_evidence = special.logsumexp(logs) + np.log(grid[1] - grid[0])
    assert attrs(result)["log_evidence"] == pytest.approx(log_evidence, abs=0.01)
    assert approx.expectation("effect[0]") == pytest.approx(weights @ first.mean(), rel=0.01)
    every = stats.beta(grid + HITS[:, None], 6 + (TRIALS - HITS)[:, None])
    assert (every.sf(0.7) @ weights).min() < 1e-9
    assert_allclose(approx.sf("effect", 0.7), every.sf(0.7) @ weights, 0.02)
    assert_allclose(
        approx.cdf(2 * model["effect"][:3], 0.6), (every.cdf(0.3) @ weights)[:3], 0, 0.02
    )
    # This needs the effects as coordinates, and must leave later answers as they were.
    assert approx.mode["effect"].shape == (GROUPS,)
    assert_allclose(draws(approx.fit(progressbar=False), "effect"), draws(result, "effect"), 0)
