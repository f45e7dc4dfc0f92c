"""Tierney and Kadane (1986): Table 1, the exact cases, and the orders of the errors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import pymc_laplace as pml
from tests.papers import examples
from tests.papers.examples import HEART_NAMES, QUANTILES, untransformed
from tests.strict import assert_allclose

needs_heart = pytest.mark.skipif(
    examples.heart_file() is None, reason="PML_CORPUS does not lead to the Stanford heart data"
)
# Means, sds and log Z, recomputed without this package.
HEART = {
    True: ([1.043901, 32.10656, 0.492604], [0.494330, 16.08997, 0.138089], -376.51057),
    False: ([1.042156, 32.56773, 0.496394], [0.496289, 16.555650, 0.142195], -376.25052),
}
HEART_QUANTILES = [
    [0.4233, 0.7074, 0.9377, 1.2581, 2.3111],
    [11.119, 21.089, 29.128, 40.089, 74.27],
    [0.2859, 0.3970, 0.4743, 0.5706, 0.8396],
]


@needs_heart
@pytest.mark.parametrize("original", [True, False])
def test_table_1(original):
    approx = pml.Laplace(examples.heart(original), random_seed=1)
    means = [approx.expectation(name) for name in HEART_NAMES]
    sds = np.sqrt([approx.variance(name) for name in HEART_NAMES])
    assert_allclose([means, sds], HEART[original][:2], rtol=1e-5)
    with pytest.warns(pml.ApproximationWarning, match="flat"):
        assert approx.log_evidence("laplace") == pytest.approx(HEART[original][2], abs=2e-5)
    if original:
        assert_allclose([means, sds], list(examples.HEART_PRINTED.values()), rtol=3e-4)
        assert_allclose(list(approx.mode.values()), [0.813553, 21.87211, 0.434293], 1e-5)


@needs_heart
def test_heart_marginals_and_generating_function():
    model = examples.heart(original=False)
    approx = pml.Laplace(model, random_seed=1)
    exact = [(1.04692, 0.50370), (32.596, 16.73), (0.49690, 0.14388)]
    logs = [(-0.053949, 0.429889), (3.368509, 0.480358), (-0.738144, 0.272219)]
    for name, quantiles, moments, log in zip(
        HEART_NAMES, HEART_QUANTILES, exact, logs, strict=True
    ):
        marginal, g = approx.marginal(name, "tierney-kadane"), pt.log(model[name])
        assert_allclose(marginal.ppf(QUANTILES), quantiles, rtol=0.002)
        assert_allclose([marginal.mean(), marginal.std()], moments, rtol=0.002)
        found = approx.expectation(g, "mgf"), np.sqrt(approx.variance(g, "mgf"))
        assert_allclose(found, log, atol=1e-4)


def marginals(model, entrance):
    """A function from a label to its Tierney-Kadane marginal."""
    if entrance == "Laplace":
        approx = pml.Laplace(model, random_seed=1)
        return lambda label: approx.marginal(label, "tierney-kadane")
    # The margins are exact, but the draws' dependence is not, and the fit counts that too.
    result = pml.fit(model=model, method="tierney-kadane", tolerance=0.2, random_seed=1)
    return lambda label: pml.marginal(result, label)


def assert_exact(marginal, law, entrance):
    levels = np.array([1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1 - 1e-4])
    x, grain = law.ppf(levels), {"Laplace": 1e-5, "fit": 1e-4}[entrance]
    assert_allclose(marginal.cdf(x), levels, atol=grain)
    assert_allclose(marginal.logpdf(x), law.logpdf(x), atol=100 * grain)


@pytest.mark.parametrize("entrance", ["Laplace", "fit"])
@pytest.mark.parametrize("original", [True, False])
def test_normal_gamma_marginals_are_exact(original, entrance):
    with pm.Model() as model:
        r = pm.Gamma("r", 6, 2, **untransformed(original))
        pm.Normal("m", 1, tau=3 * r)
    marginal = marginals(model, entrance)
    assert_exact(marginal("r"), stats.gamma(6, scale=0.5), entrance)
    assert_exact(marginal("m"), stats.t(12, 1, 1 / 3), entrance)


@pytest.mark.parametrize("entrance", ["Laplace", "fit"])
def test_dirichlet_weights_are_exact_in_simplex_coordinates(entrance):
    with pm.Model() as model:
        pm.Dirichlet("w", [3.0, 2, 5, 4])
    marginal = marginals(model, entrance)
    for k, a in enumerate([3, 2, 5, 4]):
        assert_exact(marginal(f"w[{k}]"), stats.beta(a, 14 - a), entrance)
    approx = pml.Laplace(model, random_seed=1)
    assert approx.expectation("w")[0] == pytest.approx(0.215681, abs=1e-6)
    assert np.sqrt(approx.variance("w[0]")) == pytest.approx(0.105903, abs=1e-6)


def test_dirichlet_weights_are_exact_in_their_own_coordinates():
    with pm.Model() as model:
        w = pm.Flat("w", shape=3, initval=np.full(3, 0.25))
        pm.Potential("kernel", pt.log(w) @ np.array([2.0, 1, 4]) + 3 * pt.log(1 - w.sum()))
    assert_exact(marginals(model, "Laplace")("w[0]"), stats.beta(3, 11), "Laplace")


def weibull_errors(n):
    """With a sample of quantiles, so that nothing but n changes. The truth is by quadrature."""
    y = stats.weibull_min(1.5).ppf((np.arange(20) + 0.5) / 20)
    with pm.Model() as model:
        u, v = pm.Normal("u", 0.5, 1), pm.Normal("v", -1, 1)
        pm.Weibull("y", pt.exp(u), pt.exp(v), observed=np.tile(y, n // 20))
        shape = pt.exp(u)
    approx = pml.Laplace(model, tolerance=0.2, random_seed=1)
    a, b = (approx.mode[name] + np.linspace(-9, 9, 601) / np.sqrt(n) for name in "uv")
    terms = stats.weibull_min.logpdf(y, np.exp(a)[:, None, None], scale=np.exp(b)[:, None])
    h = n // 20 * terms.sum(axis=2) + stats.norm.logpdf(a, 0.5)[:, None] + stats.norm.logpdf(b, -1)
    weights = special.softmax(h).sum(axis=1)
    mean, log_mean = weights @ np.exp(a), weights @ a
    # The marginal of u is exact but for the prior, so that of v shows the order.
    cdf = integrate.cumulative_simpson(special.softmax(h).sum(axis=0), initial=0)
    result = pml.fit(model=model, method="tierney-kadane", random_seed=1, progressbar=False)
    normal = pml.fit(model=model, method="normal", tolerance=0.2, random_seed=1, progressbar=False)
    return {
        "evidence": approx.log_evidence("laplace") - special.logsumexp(h) - np.log(0.03**2 / n),
        "plug-in mean": np.exp(approx.mode["u"]) / mean - 1,
        "mean": approx.expectation(shape) / mean - 1,
        "variance": approx.variance(shape) / (weights @ (np.exp(a) - mean) ** 2) - 1,
        "mgf mean": approx.expectation("u") - log_mean,
        "mgf variance": approx.variance("u") / (weights @ (a - log_mean) ** 2) - 1,
        "marginal": np.abs(approx.marginal("v", "tierney-kadane").cdf(b) - cdf).max(),
        "normal": np.abs(approx.marginal("v", "normal").cdf(b) - cdf).max(),
        "fit mean": pml.marginal(result, "u").mean() - log_mean,
        "fit marginal": np.abs(pml.marginal(result, "v").cdf(b) - cdf).max(),
        "fit normal": np.abs(pml.marginal(normal, "v").cdf(b) - cdf).max(),
    }


def test_error_orders():
    small, large = weibull_errors(160), weibull_errors(320)
    orders = dict.fromkeys(["mean", "variance", "mgf mean", "mgf variance", "fit mean"], -2)
    orders |= {"evidence": -1, "plug-in mean": -1, "marginal": -1.5, "fit marginal": -1.5}
    orders |= {"normal": -0.5, "fit normal": -0.5}
    found = {name: np.log2(abs(large[name] / small[name])) for name in orders}
    assert found == pytest.approx(orders, abs=0.15)
