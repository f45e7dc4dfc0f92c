"""The lecture notes' examples, their conjugate families and their grid method."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace._compat import USES_DATATREE
from tests.papers import examples
from tests.papers.examples import QUANTILES
from tests.strict import assert_allclose


def stirling(x):
    return (x - 0.5) * np.log(x) - x + 0.5 * np.log(2 * np.pi)


@pytest.mark.parametrize(
    ("original", "mode", "log_mass", "mean", "sd"),
    [
        (True, 0.676988, 7.352453, 0.625728, 0.151480),
        (False, special.expit(0.581802), 7.259967, 0.633872, 0.148206),
    ],
)
def test_example_6_1(original, mode, log_mass, mean, sd):
    approx = pml.Laplace(examples.linkage(original), random_seed=1)
    moments = (ask("theta", method="ratio") for ask in (approx.expectation, approx.variance))
    found = approx.mode["theta"], next(moments), np.sqrt(next(moments))
    assert_allclose(found, [mode, mean, sd], atol=1e-5)
    exact = [0.31041, 0.53216, 0.64407, 0.74321, 0.88342]
    assert_allclose(approx.marginal("theta").ppf(QUANTILES), exact, atol=1e-5)
    with pytest.warns(pml.ApproximationWarning, match="Potential q"):
        assert approx.log_evidence("laplace") == pytest.approx(log_mass, abs=1e-5)
    with pytest.warns(pml.ApproximationWarning, match="Potential q"):
        assert approx.log_evidence() == pytest.approx(7.294126, abs=0.02)


@pytest.mark.parametrize(("original", "log_mass"), [(True, -11.702235), (False, -11.843398)])
def test_example_6_2(original, log_mass):
    approx = pml.Laplace(examples.normal_sample(original), random_seed=1)
    exact = {
        "mu": [-0.697634, 0.550703, -1.75583, -1.04744, -0.71283, -0.36547, 0.45080],
        "tau": [0.766686, 0.435374, 0.16678, 0.44695, 0.68509, 0.99825, 1.82797],
    }
    for name, numbers in exact.items():
        for method in ("auto", "tierney-kadane"):
            marginal = approx.marginal(name, method)
            found = [marginal.mean(), marginal.std(), *marginal.ppf(QUANTILES)]
            assert_allclose(found, numbers, atol=1e-4)
    assert approx.log_evidence("laplace") == pytest.approx(log_mass, abs=1e-5)
    assert approx.log_evidence() == pytest.approx(-11.730036, abs=0.02)


def test_the_grid_method_agrees_with_covariance_joint_marginal_and_predictive():
    model = examples.normal_sample()
    approx = pml.Laplace(model, random_seed=1)
    mu, tau = np.meshgrid(np.linspace(-7, 6, 400), np.linspace(1e-3, 7, 400), indexing="ij")
    weights = examples.normal_sample_density(mu, tau)
    weights /= weights.sum()
    exact = np.cov(mu.ravel(), tau.ravel(), aweights=weights.ravel())
    scale = np.sqrt(exact[0, 0] * exact[1, 1])
    assert approx.covariance("mu", "tau") == pytest.approx(exact[0, 1], abs=0.03 * scale)

    joint = approx.joint_marginal("mu", "tau")
    assert joint.dims == ("mu", "tau")
    nodes = np.meshgrid(joint["mu"], joint["tau"], indexing="ij")
    assert_allclose(joint, examples.normal_sample_density(*nodes) / np.exp(-11.730036), 1e-3)

    values = np.array([-0.7, 2.0, 12.0])
    exact = [(weights * stats.norm.pdf(z, mu, tau**-0.5)).sum() for z in values]
    found = approx.predictive(pm.Normal.dist(model["mu"], tau=model["tau"]), values)
    assert_allclose(found, exact, rtol=0.05)


def test_gamma_kernel_closed_forms():
    y = np.array([2, 0, 3, 1])
    with pm.Model() as model:
        rate = pm.Gamma("rate", np.float64(2), np.float64(1))
        pm.Poisson("y", rate, observed=y)
    approx, a, b = pml.Laplace(model, random_seed=1), 8, 5
    laplace = stirling(a) - a * np.log(b) - special.gammaln(y + 1).sum()
    assert approx.mode["rate"] == pytest.approx(a / b, abs=1e-9)
    assert approx.log_evidence("laplace") == pytest.approx(laplace, abs=1e-9)
    assert approx.log_evidence("shun-mccullagh") == pytest.approx(laplace + 1 / 12 / a, abs=1e-7)
    for s in (1, 2, -1):
        expected = np.exp(stirling(a + s) - stirling(a)) / b**s
        assert approx.expectation(rate**s) == pytest.approx(expected, abs=1e-9)
    counts = np.arange(12)
    exact = stats.nbinom.pmf(counts, a, b / (b + 1))
    assert_allclose(approx.predictive(pm.Poisson.dist(rate), counts), exact, rtol=0.01)


def test_dirichlet_kernel_closed_forms():
    counts = np.array([2, 1, 4, 3])
    with pm.Model() as model:
        pm.Multinomial("y", counts.sum(), pm.Dirichlet("w", np.ones(4)), observed=counts)
    approx, alpha = pml.Laplace(model, random_seed=1), counts + 1
    constant = special.gammaln(4) + special.gammaln(11) - special.gammaln(alpha).sum()
    assert_allclose(approx.mode["w"], alpha / 14, atol=1e-9)
    laplace = stirling(alpha).sum() - stirling(14) + constant
    assert approx.log_evidence("laplace") == pytest.approx(laplace, abs=1e-9)
    assert approx.log_evidence() == pytest.approx(-np.log(special.comb(13, 3)), abs=0.02)
    assert approx.covariance("w[0]", "w[2]") == pytest.approx(-15 / 14**2 / 15, rel=0.02)

    joint = approx.joint_marginal("w[0]", "w[2]")
    x, y = np.meshgrid(*(joint[d] for d in joint.dims), indexing="ij")
    exact = x**2 * y**4 * (1 - x - y).clip(0) ** 5 * special.gamma(14) / (2 * 24 * 120)
    assert_allclose(joint, exact, atol=1e-3 * exact.max())


def regression_data():
    rng = np.random.default_rng(5)
    design = np.column_stack([np.ones(15), rng.normal(size=(15, 2))])
    return design, design @ [1, -0.5, 0] + 0.7 * rng.normal(size=15)


def test_the_linear_model_with_known_precision_is_exact():
    design, y = regression_data()
    with pm.Model() as model:
        # PyTensor would take the logarithm of a plain 2 in single precision.
        beta = pm.Normal("beta", 0.3, np.float64(2), shape=3)
        pm.Normal("y", design @ beta, tau=np.float64(2), observed=y)
    approx = pml.Laplace(model, random_seed=1)
    covariance = np.linalg.inv(np.eye(3) / 4 + 2 * design.T @ design)
    mean = covariance @ (0.3 / 4 + 2 * design.T @ y)
    evidence = stats.multivariate_normal(
        design @ np.full(3, 0.3), 4 * design @ design.T + np.eye(15) / 2
    )
    for method in ("auto", "laplace", "shun-mccullagh"):
        assert approx.log_evidence(method) == pytest.approx(evidence.logpdf(y), abs=1e-9)
    assert_allclose(approx.expectation("beta"), mean, atol=1e-9)
    assert_allclose(approx.variance("beta"), np.diag(covariance), atol=1e-9)
    assert approx.covariance("beta[0]", beta[1]) == pytest.approx(covariance[0, 1], abs=1e-9)
    law = stats.norm(mean.sum(), np.sqrt(covariance.sum()))
    for method in ("auto", "rstar", "lugannani-rice", "refined"):
        found = approx.sf(beta.sum(), law.isf([0.5, 0.49, 1e-10]), method)
        assert_allclose(found, [0.5, 0.49, 1e-10], rtol=1e-5)


@pytest.mark.parametrize("latent", ["auto", []])
def test_example_5_1_with_a_prior_that_depends_on_the_precision(latent):
    design, y = regression_data()
    with pm.Model() as model:
        tau = pm.Gamma("tau", 2, 1)
        beta = pm.Normal("beta", 0, tau=0.5 * tau, shape=3)
        pm.Normal("y", design @ beta, tau=tau, observed=y)
    approx = pml.Laplace(model, latent=latent, random_seed=1)
    inverse = np.linalg.inv(0.5 * np.eye(3) + design.T @ design)
    mean, a = inverse @ design.T @ y, 2 + 7.5
    b = 1 + 0.5 * (y @ y - y @ design @ mean)
    laws = {
        "tau": stats.gamma(a, scale=1 / b),
        "beta[1]": stats.t(2 * a, mean[1], np.sqrt(b / a * inverse[1, 1])),
    }
    for name, law in laws.items():
        assert_allclose(approx.marginal(name).cdf(law.ppf(QUANTILES)), QUANTILES, atol=1e-3)
        assert approx.sf(name, law.isf(1e-8)) == pytest.approx(1e-8, rel=0.05)
        assert approx.cdf(name, law.ppf(0.01), "rstar") == pytest.approx(0.01, rel=0.1)
    evidence = stats.multivariate_t(np.zeros(15), (np.eye(15) + 2 * design @ design.T) / 2, df=4)
    assert approx.log_evidence() == pytest.approx(evidence.logpdf(y), abs=0.02)


@pytest.mark.skipif(not USES_DATATREE, reason="PyMC 5 cannot use a Wishart variable as a prior")
def test_wishart_precision():
    y = np.random.default_rng(2).normal(size=(12, 2)) @ [[1, 0.5], [0, 1]]
    with pm.Model() as model:
        precision = pm.Wishart("Q", nu=4, V=np.eye(2))
        pm.MvNormal("y", np.zeros(2), tau=precision, observed=y)
    approx, scale = pml.Laplace(model, random_seed=1), np.linalg.inv(np.eye(2) + y.T @ y)
    assert_allclose(approx.expectation("Q"), 16 * scale, rtol=0.01)
    law = stats.chi2(16, scale=scale[1, 1])
    assert_allclose(approx.cdf("Q[1, 1]", law.ppf(QUANTILES)), QUANTILES, atol=0.003)
    exact = special.multigammaln(8, 2) - special.multigammaln(2, 2) - 12 * np.log(np.pi)
    assert approx.log_evidence() == pytest.approx(
        exact + 8 * np.log(np.linalg.det(scale)), abs=0.02
    )
