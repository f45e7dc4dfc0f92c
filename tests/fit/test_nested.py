"""Hierarchical models, against quadrature over their scales."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_laplace as pml
from tests.fit.helpers import (
    attrs,
    draws,
    fit,
    gap,
    grid_cdf,
    grid_cdfs,
    keep_conjugate_effects,
    moments,
    notes,
    use_only,
)

ERRORS = np.linspace(0.8, 1.6, 9)
OBSERVED = np.array([0.3, -1.1, 0.9, 2.2, 0.1, -0.4, 1.5, 0.6, -0.8])


def _schools(centred):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 3), pm.HalfNormal("tau", 2)
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=9)
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=9))
        pm.Normal("y", theta, ERRORS, observed=OBSERVED)
    return model


def _gaussian_truth(scales, log_prior, covariance, noise, y):
    """The CDFs of a scale and of the first latent value, and the log evidence."""
    log_weights, means, sds = [], [], []
    for scale in scales:
        prior = covariance(scale)
        total = prior + np.diag(noise**2 * np.ones(len(y)))
        gain = np.linalg.solve(total, prior[0])
        log_weights.append(
            -0.5 * (y @ np.linalg.solve(total, y) + np.linalg.slogdet(2 * np.pi * total)[1])
        )
        means.append(gain @ y)
        sds.append(np.sqrt(prior[0, 0] - gain @ prior[0]))
    density = np.exp(np.array(log_weights) + log_prior(scales))
    weights = density * np.gradient(scales) / (density @ np.gradient(scales))
    log_evidence = np.log(np.trapezoid(density, scales))
    return (
        grid_cdf(scales, density),
        lambda x: special.ndtr((x[:, None] - means) / sds) @ weights,
        log_evidence,
    )


@pytest.mark.parametrize(
    ("centred", "method"),
    [(True, "auto"), (False, "auto"), (True, "rstar"), (False, "tierney-kadane")],
)
def test_a_scale_that_piles_up_at_zero(centred, method):
    of_tau, of_first, log_evidence = _gaussian_truth(
        np.linspace(0, 8, 800),
        stats.halfnorm(0, 2).logpdf,
        lambda t: 9 + t**2 * np.eye(9),
        ERRORS,
        OBSERVED,
    )
    result = fit(_schools(centred), method=method)
    assert attrs(result)["latent"] == ["mu", "theta" if centred else "z"]
    assert gap(result, "tau", of_tau) < (0.02 if method == "rstar" else 0.008)
    assert gap(result, "theta", of_first, 0) < 0.015
    assert attrs(result)["log_evidence"] == pytest.approx(log_evidence, abs=0.01)


def test_each_draws_effects_belong_with_its_scale():
    result = fit(_schools(centred=True))
    tau = draws(result, "tau")
    standardised = (draws(result, "theta") - draws(result, "mu")[:, None]) / tau[:, None]
    assert len(np.unique(tau)) == 4000
    assert standardised[np.argsort(tau)[:100]].std() == pytest.approx(1, abs=0.1)


def test_a_random_walk_is_factored_sparsely():
    rng, steps = np.random.default_rng(0), 150
    y = np.cumsum(rng.normal(0, 0.3, steps)) + rng.normal(size=steps)
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", 1)
        walk = pm.GaussianRandomWalk(
            "walk", sigma=sd, init_dist=pm.Normal.dist(0, 2), steps=steps - 1
        )
        pm.Normal("y", walk, 1, observed=y)
    shared = np.minimum.outer(np.arange(steps), np.arange(steps))
    of_sd, of_first, _ = _gaussian_truth(
        np.linspace(0.02, 1, 150), stats.halfnorm.logpdf, lambda s: 4 + s**2 * shared, np.ones(1), y
    )
    result = fit(model)
    assert gap(result, "sd", of_sd) < 0.008
    assert gap(result, "walk", of_first, 0) < 0.015
    assert attrs(result)["hessian_product_evaluations"] < 40 * steps * 10


def test_icar_keeps_its_soft_constraint():
    row, column = np.divmod(np.arange(144), 12)
    adjacency = (abs(row[:, None] - row) + abs(column[:, None] - column) == 1).astype(int)
    y = np.sin(row / 2) + np.random.default_rng(0).normal(0, 0.5, 144)
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", 1)
        field = pm.Deterministic("field", sd * pm.ICAR("phi", W=adjacency))
        pm.Normal("y", field, 0.5, observed=y)
    covariance = np.linalg.inv(np.diag(adjacency.sum(axis=1)) - adjacency + 0.144**-2)
    of_sd, of_first, _ = _gaussian_truth(
        np.linspace(0.2, 1.3, 120),
        stats.halfnorm.logpdf,
        lambda s: s**2 * covariance,
        np.array([0.5]),
        y,
    )
    result = fit(model)
    assert gap(result, "sd", of_sd) < 0.008
    assert gap(result, "field", of_first, 0) < 0.015
    assert draws(result, "phi").sum(axis=1).std() == pytest.approx(0.144, rel=0.06)


@pytest.mark.parametrize(
    ("trials", "sd", "step"), [(2, 2.5, "quadrature"), (40, 0.7, "shun-mccullagh")]
)
def test_binomial_groups(trials, sd, step):
    rng = np.random.default_rng(1)
    y = rng.binomial(trials, special.expit(rng.normal(0.4, sd, 60)))
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 2), pm.HalfNormal("sigma", 3)
        pm.Binomial("y", trials, logit_p=mu + pm.Normal("u", 0, sigma, shape=60), observed=y)
    mus, sigmas, z = (
        np.linspace(-3, 3.5, 261),
        np.linspace(0.02, 3.5 * sd, 200),
        np.linspace(-6, 6, 161),
    )
    eta = mus[:, None, None] + sigmas[:, None] * z
    log_density = stats.norm.logpdf(mus, 0, 2)[:, None] + stats.norm.logpdf(sigmas, 0, 3)
    log_failure = -trials * np.logaddexp(0, eta) - z**2 / 2
    for count, groups in zip(*np.unique(y, return_counts=True), strict=True):
        log_density = log_density + groups * np.log(np.exp(count * eta + log_failure).sum(axis=2))
    of_mu, of_sigma = grid_cdfs([mus, sigmas], log_density)
    result = fit(model)
    assert attrs(result)["inner_step"] == step
    assert gap(result, "mu", of_mu) < 0.012
    assert gap(result, "sigma", of_sigma) < 0.012


def test_gamma_effects():
    y = np.random.default_rng(2).negative_binomial(1.5, 0.4, 25)
    with pm.Model() as model:
        shape = pm.LogNormal("shape", 0, 1)
        pm.Poisson("y", pm.Gamma("rate", shape, 0.7, shape=25), observed=y)
    shapes = np.linspace(0.2, 4, 600)
    density = np.exp(
        stats.nbinom.logpmf(y[:, None], shapes, 0.7 / 1.7).sum(axis=0)
    ) * stats.lognorm.pdf(shapes, 1)
    result, k = fit(model), y.argmin()
    assert gap(result, "shape", grid_cdf(shapes, density)) < 0.008
    mixed = density / density.sum()
    assert (
        gap(result, "rate", lambda x: special.gammainc(shapes + y[k], 1.7 * x[:, None]) @ mixed, k)
        < 0.015
    )


def test_groups_of_two_effects_by_quadrature():
    counts = np.array([[1, 0, 1], [0, 0, 2], [2, 0, 0], [0, 1, 1], [1, 0, 1], [0, 0, 2]] * 2)
    with pm.Model() as model:
        strength = pm.LogNormal("strength", 0, 0.5)
        pm.Multinomial(
            "y", 2, pm.Dirichlet("p", strength * np.ones(3), shape=(12, 3)), observed=counts
        )
    grid = np.linspace(0.03, 8, 800)
    log_mass = [stats.dirichlet_multinomial.logpmf(counts, [s] * 3, 2).sum() for s in grid]
    result = fit(model)
    assert attrs(result)["inner_step"] == "quadrature"
    assert (
        gap(result, "strength", grid_cdf(grid, np.exp(log_mass) * stats.lognorm.pdf(grid, 0.5)))
        < 0.015
    )


def test_ten_outer_parameters():
    y = np.random.default_rng(3).normal(0, np.sqrt(np.linspace(1.2, 5, 10)), (12, 10))
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", 2, shape=10)
        pm.Normal("y", pm.Normal("u", 0, sd, shape=(12, 10)), 1, observed=y)
    result, grid = fit(model), np.linspace(0, 8, 800)
    for k in range(10):
        likelihood = stats.norm.logpdf(y[:, [k]], 0, np.hypot(grid, 1)).sum(axis=0)
        assert gap(result, "sd", grid_cdf(grid, np.exp(likelihood - grid**2 / 8)), k) < 0.02


def test_many_effects_raise_no_false_alarm(monkeypatch):
    keep_conjugate_effects(monkeypatch)
    y = np.random.default_rng(4).poisson(3, 1500)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=1500), observed=y)
    result = fit(model, 500)
    assert attrs(result)["verdict"] == "ok"
    assert gap(result, "rate", stats.gamma(2 + y[7], scale=0.5).cdf, 7) < 0.015


def _slopes():
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
    return (pm.Normal("z", shape=(6, 2)) @ chol.T).sum(axis=1)


def _autoregression():
    rho, sd = pm.Normal("rho", 0, 0.4), pm.HalfNormal("sd")
    return pm.AR("x", [rho], sigma=sd, init_dist=pm.Normal.dist(), shape=6)


def _process():
    cov = pm.gp.cov.Matern32(1, pm.Gamma("length", 4, 2))
    return pm.gp.Latent(cov_func=cov).prior("f", np.arange(6.0)[:, None])


def _crossed():
    rows = pm.ZeroSumNormal("rows", pm.HalfNormal("sd"), shape=2)
    return (rows[:, None] + pt.exp(pm.Normal("log_sd")) * pm.Normal("columns", shape=3)).ravel()


def _imputed():
    x = pm.Normal("x", pm.Normal("centre"), 1, observed=[1, np.nan, 0.3, np.nan, -1, 2])
    return pm.Normal("slope") * x


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    ("effects", "latent"),
    [
        (_slopes, {"z"}),
        (_autoregression, {"x"}),
        (_process, {"f_rotated_"}),
        (_crossed, {"rows", "columns"}),
        (_imputed, {"x_unobserved", "centre"}),
    ],
)
def test_the_split_is_read_from_the_graph(effects, latent):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("level") + effects(), 1, observed=OBSERVED[:6])
    assert set(attrs(fit(model, 50, tolerance=0.1))["latent"]) == latent | {"level"}


def test_names_override_the_split():
    assert attrs(fit(_schools(centred=True), latent=["theta"]))["latent"] == ["theta"]
    with pytest.raises(pml.LaplaceError, match=r"no mode.*tau.*`latent`"):
        fit(_schools(centred=True), latent=[], method="tierney-kadane")


def test_a_failed_inner_solve_names_the_outer_values():
    with pm.Model() as model:
        b = pm.Laplace("b", 0, pm.Gamma("scale", 5, 10), shape=3)
        pm.Normal("y", b, 1, observed=[0.1, 3, -0.2])
    with pytest.raises(pml.LaplaceError, match=r"inner solve for b .* scale = 0\.5"):
        fit(model, latent=["b"], method="tierney-kadane")
    assert "inner solve for b" in notes(fit(model))


def test_a_mirror_mode_is_reported():
    rng = np.random.default_rng(5)
    y = rng.normal(size=(40, 1)) * [1, 0.8, 1.2] + rng.normal(0, 0.4, (40, 3))
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("score", shape=(40, 1)) * pm.Normal("loading", shape=3), 0.4, observed=y
        )
    with pytest.warns(pml.ApproximationWarning, match="2 modes"):
        fit(model, 50, method="tierney-kadane")


def test_two_variances_that_trade_off():
    y = np.random.default_rng(0).normal(0, 1.4, 40)
    with pm.Model() as model:
        between, within = pm.HalfNormal("between", 2), pm.HalfNormal("within", 2)
        pm.Normal("y", between * pm.Normal("z", shape=40), within, observed=y)
    grid = np.linspace(1e-4, 3, 1000)
    total = grid[:, None] ** 2 + grid**2
    log_density = -20 * np.log(total) - y @ y / (2 * total) - total / 8
    assert gap(fit(model), "between", grid_cdfs([grid, grid], log_density)[0]) < 0.015


def test_a_second_mode_of_the_scale_is_found():
    y = np.array([1.0, -3, 2, 0])
    with pm.Model() as model:
        log_sd = pm.NormalMixture("log_sd", [0.5, 0.5], [-2, 1], sigma=0.1, initval=1.0)
        pm.Normal("y", pm.Normal("u", 0, pt.exp(log_sd), shape=4), 2, observed=y)
    grid = np.linspace(-3, 2, 2000)
    prior = stats.norm.pdf(grid[:, None], [-2, 1], 0.1).sum(axis=1)
    likelihood = stats.norm.pdf(y[:, None], 0, np.hypot(np.exp(grid), 2)).prod(axis=0)
    result = fit(model)
    assert "2 modes" in notes(result)
    assert gap(result, "log_sd", grid_cdf(grid, prior * likelihood)) < 0.015


def test_a_noise_scale_whose_lower_tail_bends_away():
    rng = np.random.default_rng(6)
    y = np.cumsum(rng.normal(0, 0.5, 60)) + rng.normal(0, 0.35, 60)
    with pm.Model() as model:
        step, noise = pm.HalfNormal("step"), pm.HalfNormal("noise")
        level = pm.GaussianRandomWalk("level", sigma=step, init_dist=pm.Flat.dist(), steps=59)
        pm.Normal("y", level, noise, observed=y)
    # The differences of y have the covariance step² I + noise² D Dᵀ.
    spectrum, vectors = np.linalg.eigh(2 * np.eye(59) - np.eye(59, k=1) - np.eye(59, k=-1))
    grid = np.linspace(1e-4, 1.3, 400)
    variances = grid[:, None, None] ** 2 + grid[:, None] ** 2 * spectrum
    log_density = -0.5 * (np.log(variances) + (np.diff(y) @ vectors) ** 2 / variances).sum(axis=2)
    truth = grid_cdfs([grid, grid], log_density - (grid[:, None] ** 2 + grid**2) / 2)[1]
    result = fit(model)
    assert gap(result, "noise", truth) < 0.015
    assert moments(result, "noise")[0] == pytest.approx(
        np.trapezoid(1 - truth(grid), grid), rel=0.02
    )


def test_an_effect_with_two_conditional_modes_gets_both():
    rng = np.random.default_rng(7)
    y = rng.normal(0, 2, (50, 1)) + rng.normal(0, 0.2, (50, 4))
    y[3] = [-2, -2.1, 2.2, 2.05]
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd", 3), shape=50)
        pm.StudentT("y", nu=3, mu=effect[:, None], sigma=0.2, observed=y)
    # The other effects fix the sd near 2, and it hardly bears on this one.
    x = np.linspace(-4, 4, 2000)
    density = stats.norm.pdf(x, 0, 2) * stats.t.pdf(y[3, :, None], 3, x, 0.2).prod(axis=0)
    assert gap(fit(model), "effect", grid_cdf(x, density), 3) < 0.03


def test_many_independent_skewed_parameters_fall_back_on_quadrature(monkeypatch):
    use_only(monkeypatch, "direct", "nested", "quadrature")
    keep_conjugate_effects(monkeypatch)
    with pm.Model() as model:
        pm.Binomial("y", 20, pm.Beta("p", 0.7, 1, shape=200), observed=np.arange(200) % 2)
    assert gap(fit(model), "p", stats.beta(0.7, 21).cdf, 0) < 0.015


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_start_far_from_the_scale_of_the_data(centred, unit):
    y = 3 * OBSERVED
    with pm.Model() as model:
        tau = pm.HalfFlat("tau")
        theta = pm.Normal("theta", 0, tau, shape=9) if centred else tau * pm.Normal("z", shape=9)
        pm.Normal("y", theta, unit * ERRORS, observed=unit * y)
    of_tau = _gaussian_truth(
        np.linspace(0, 25, 1500), np.zeros_like, lambda t: t**2 * np.eye(9), ERRORS, y
    )[0]
    assert gap(fit(model), "tau", lambda x: of_tau(x / unit)) < 0.008


def test_dependence_within_a_group_counts_in_the_error():
    """Each group has a mean and a log sd, which form a funnel."""
    y = np.random.default_rng(5).normal(size=(5, 12))
    with pm.Model() as model:
        mean = pm.Normal("mean", pm.Normal("centre", 0, 1e-3), 1, shape=12)
        log_sd = pm.Normal("log_sd", pm.Normal("level", 0, 1e-3), 0.5, shape=12)
        pm.Normal("y", mean, pt.exp(log_sd), observed=y)
    result, axes = fit(model), [np.linspace(-5, 5, 400), np.linspace(-3, 3, 200)]
    assert attrs(result)["inner_step"] == "quadrature"
    m, s = np.ix_(*axes)
    for k in range(12):
        likelihood = stats.norm.logpdf(y[:, k, None, None], m, np.exp(s)).sum(axis=0)
        truth = grid_cdfs(axes, likelihood - m**2 / 2 - 2 * s**2)[0]
        assert gap(result, "mean", truth, k) < 0.016


def _uninformative_classifier(rows, columns, prior):
    """Orthogonal rows make every outcome a fair coin at any scale, which so keeps its prior."""
    rng = np.random.default_rng(0)
    matrix = np.sqrt(columns) * np.linalg.qr(rng.normal(size=(columns, rows)))[0].T
    with pm.Model() as model:
        slopes = pm.Normal("slopes", 0, pm.HalfNormal("scale", prior), shape=columns)
        pm.Bernoulli("y", logit_p=matrix @ slopes, observed=rng.integers(2, size=rows))
    return model


@pytest.mark.parametrize("rows, columns", [(50, 60), (60, 80)])
def test_mass_beyond_the_corrected_nodes_counts_in_the_error(rows, columns, monkeypatch):
    use_only(monkeypatch, "nested")
    with pytest.warns(pml.ApproximationWarning):
        result = fit(_uninformative_classifier(rows, columns, 0.3))
    claimed = result["diagnostics"]["scale"].sel(diagnostic_name="cdf_error")
    assert claimed > gap(result, "scale", stats.halfnorm(0, 0.3).cdf) / 2 > 0.05
