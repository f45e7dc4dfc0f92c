"""Every question on hierarchical models, against quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_laplace as pml
from tests.strict import assert_allclose

Y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SIGMA = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


class Schools:
    """Given tau everything is normal, so one sum over tau gives the truth."""

    log_tau = np.linspace(-14, 12, 20001)
    tau = np.exp(log_tau)
    _total = SIGMA**2 + tau[:, None] ** 2
    mu_variance = 1 / (1 / 25 + (1 / _total).sum(axis=1))
    mu_mean = mu_variance * (Y / _total).sum(axis=1)
    _log_weights = (
        stats.halfcauchy.logpdf(tau, scale=5) + log_tau + stats.norm.logpdf(mu_mean, 0, 5)
    )
    _log_weights += stats.norm.logpdf(Y, mu_mean[:, None], np.sqrt(_total)).sum(axis=1)
    _log_weights += 0.5 * np.log(2 * np.pi * mu_variance)
    log_evidence = special.logsumexp(_log_weights) + np.log(26 / 20000)
    weights = special.softmax(_log_weights)
    _pull = SIGMA[0] ** 2 / _total[:, 0]
    first_mean = _pull * mu_mean + (1 - _pull) * Y[0]
    first_variance = _pull**2 * mu_variance + (1 - _pull) * SIGMA[0] ** 2

    @classmethod
    def mixed(cls, function, values, mean, variance):
        return cls.weights @ function(values, mean[:, None], np.sqrt(variance)[:, None])


@pytest.fixture(scope="module", params=["centred", "non-centred"])
def schools(request):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if request.param == "centred":
            theta = pm.Normal("theta", mu, tau, shape=8)
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=8))
        pm.Normal("y", theta, SIGMA, observed=Y)
    return pml.Laplace(model, random_seed=1)


def test_mode_and_evidence(schools):
    best = Schools.weights.argmax()
    assert schools.mode["tau"] == pytest.approx(Schools.tau[best], rel=2e-3)
    assert schools.mode["mu"] == pytest.approx(Schools.mu_mean[best], rel=1e-3)
    for method in ("auto", "laplace", "shun-mccullagh"):
        assert schools.log_evidence(method) == pytest.approx(Schools.log_evidence, abs=0.005)


def test_tails_of_outer_and_latent_scalars(schools):
    cuts = np.exp(Schools.log_tau[[7000, 12000, 14500]] + 13 / 20000)
    exact = [Schools.weights[Schools.tau > cut].sum() for cut in cuts]
    assert_allclose(schools.sf("tau", cuts), exact, rtol=0.01)
    assert_allclose(schools.sf("tau", cuts, "rstar"), exact, rtol=0.15)
    values = np.array([0.0, 15, 24])
    exact = Schools.mixed(stats.norm.sf, values, Schools.mu_mean, Schools.mu_variance)
    assert_allclose(schools.sf("mu", values), exact, rtol=0.02)
    assert_allclose(schools.sf("mu", values, "lugannani-rice"), exact, rtol=0.15)
    values = np.array([0.0, 30, 85])
    exact = Schools.mixed(stats.norm.sf, values, Schools.first_mean, Schools.first_variance)
    assert_allclose(schools.sf("theta[0]", values), exact, rtol=0.1)
    exact = Schools.mixed(stats.norm.pdf, values[:2], Schools.first_mean, Schools.first_variance)
    assert_allclose(schools.marginal("theta[0]").pdf(values[:2]), exact, rtol=0.03)


def test_moments_and_prediction(schools):
    w, tau, model = Schools.weights, Schools.tau, schools.model
    assert schools.expectation("tau") == pytest.approx(w @ tau, rel=1e-3)
    assert schools.variance("tau") == pytest.approx(w @ tau**2 - (w @ tau) ** 2, rel=0.01)
    assert schools.expectation("theta")[0] == pytest.approx(w @ Schools.first_mean, abs=0.1)
    assert schools.expectation("mu", "mgf") == pytest.approx(w @ Schools.mu_mean, abs=0.1)
    exact = w @ (Schools.mu_mean * (tau - w @ tau))
    assert schools.covariance("mu", "tau") == pytest.approx(exact, abs=0.3)
    values = np.array([0.0, 25])
    exact = Schools.mixed(
        stats.norm.pdf, values, Schools.mu_mean, Schools.mu_variance + tau**2 + 100
    )
    new = pm.Normal.dist(model["mu"], pt.sqrt(model["tau"] ** 2 + 100))
    assert_allclose(schools.predictive(new, values), exact, rtol=0.02)


def test_joint_marginal(schools):
    joint = schools.joint_marginal("mu", "tau")
    mu, tau = np.meshgrid(joint["mu"], joint["tau"], indexing="ij")
    terms = stats.norm.logpdf(Y, mu[..., None], np.hypot(SIGMA, tau[..., None])).sum(axis=2)
    exact = (
        np.exp(terms - Schools.log_evidence)
        * stats.norm.pdf(mu, 0, 5)
        * stats.halfcauchy.pdf(tau, scale=5)
    )
    assert_allclose(joint, exact, atol=0.02 * exact.max())


def test_what_cannot_apply_names_what_can(schools):
    with pytest.raises(pml.LaplaceError, match=r'integrated out.*method="auto"'):
        schools.cdf("theta[0]", 0, "rstar")
    with pytest.raises(pml.LaplaceError, match='center="mode"'):
        schools.cdf("tau", 1, "rstar", "mle")


def test_binomial_effects():
    successes = np.array([0, 1, 1, 2, 3, 3, 4, 6, 7, 9])
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 1)
        effect = pm.Normal("effect", -1, sigma, shape=10)
        pm.Binomial("y", 12, logit_p=effect, observed=successes)
    approx = pml.Laplace(model, random_seed=1)
    s, x = np.linspace(0.02, 7, 350), np.arange(-30, 30, 0.01) + 0.005
    prior = 0.01 * stats.norm.pdf(x, -1, s[:, None])
    likelihood = stats.binom.pmf(successes[:, None], 12, special.expit(x))
    groups = prior @ likelihood.T
    weights = 0.02 * stats.halfnorm.pdf(s) * groups.prod(axis=1)
    assert approx.log_evidence() == pytest.approx(np.log(weights.sum()), abs=0.02)
    first = (weights / weights.sum() / groups[:, 0]) @ prior * likelihood[0]
    below, above = np.array([-12, -6, -2.5]), np.array([0, 1.0])
    assert_allclose(approx.cdf("effect[0]", below), [first[x < v].sum() for v in below], rtol=0.15)
    found = approx.sf(pm.math.invlogit(effect[0]), special.expit(above))
    assert_allclose(found, [first[x > v].sum() for v in above], rtol=0.15)


def test_far_tails_of_a_coefficient_that_quadrature_leaves_outside():
    successes = np.repeat([0, 1, 2], [12, 6, 14])
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.LogNormal("sd", 0.7, 1e-3), shape=32)
        pm.Binomial("y", 2, logit_p=pm.Normal("mu", 0, 2) + effects, observed=successes)
    mu, (nodes, weights) = np.linspace(-6, 6, 2401), special.roots_hermitenorm(150)
    chances = special.expit(mu[:, None] + np.exp(0.7) * nodes)
    masses = stats.binom.pmf(successes[:, None, None], 2, chances) @ weights
    density = special.softmax(np.log(masses).sum(axis=0) - mu**2 / 8)
    cuts = np.array([1.5, 3]) + 0.0025
    expected = [density[mu > cut].sum() for cut in cuts]
    assert pml.Laplace(model).sf("mu", cuts) == pytest.approx(expected, rel=0.05)


def test_lower_tail_of_a_rate_whose_log_has_a_long_tail():
    counts, values = np.array([0, 2, 0]), np.array([0.003, 0.03, 0.3])
    with pm.Model():
        shape = pm.LogNormal("shape", 1, 0.8)
        rates = pm.Gamma("rates", shape, shape, shape=3)
        pm.Poisson("y", rates, observed=counts)
        marginal = pml.Laplace(random_seed=1).marginal(rates[0], method="tierney-kadane")
    shapes = np.exp(np.linspace(-5, 6, 2000))[:, None]
    weights = stats.nbinom.pmf(counts, shapes, shapes / (shapes + 1)).prod(axis=1)
    weights *= stats.norm.pdf(np.log(shapes[:, 0]), 1, 0.8)
    exact = weights @ stats.gamma.cdf(values, shapes, scale=1 / (shapes + 1)) / weights.sum()
    assert marginal.cdf(values) == pytest.approx(exact, rel=0.12)
