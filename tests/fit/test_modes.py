"""The main mode is found, several are mixed by their evidence, and any left out count as error."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace._core.modes import survey, whole
from tests.fit.helpers import attrs, diagnostic, draws, fit, gap, grid_cdf, moments, notes


def _bump(x, at, width=1.0, math=np):
    return math.exp(-0.5 * ((x - at) / width) ** 2)


def _position_cdf(grid, designs, y, covariance, log_prior=0.0):
    """For ``y ~ N(design β, covariance)`` with β ~ N(0, 2²), and a design at each grid point."""
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    designs = whiten @ designs
    precision = designs.swapaxes(1, 2) @ designs + np.eye(designs.shape[2]) / 4
    score = (whiten @ y) @ designs
    fitted = (score * np.linalg.solve(precision, score[..., None])[..., 0]).sum(axis=1)
    log_density = (fitted - np.linalg.slogdet(precision)[1]) / 2 + log_prior
    return grid_cdf(grid, np.exp(log_density - log_density.max()))


@pytest.mark.parametrize("height", [1.5, -1.5, 0.25])
def test_a_narrow_peak_in_a_wide_prior_in_any_units(height):
    x = np.linspace(0, 6000, 300)
    y = height * _bump(x, 5100, 30) + np.random.default_rng(0).normal(0, 0.3, len(x))
    with pm.Model() as model:
        mean = pm.Normal("height", 0, 2) * _bump(x, pm.Normal("at", 2000, 1500), 30, pt)
        pm.Normal("y", mean, 0.3, observed=y)
    grid = np.linspace(-6000, 10_000, 8001)
    designs, log_prior = _bump(x, grid[:, None], 30)[..., None], stats.norm.logpdf(grid, 2000, 1500)
    cdf = _position_cdf(grid, designs, y, 0.09 * np.eye(len(x)), log_prior)
    assert stats.kstest(draws(fit(model), "at"), cdf).statistic < 0.025


def test_a_frequency_with_an_unknown_phase():
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0, 60, 150))
    y = np.sin(7.3 * t + 2) + rng.normal(0, 0.7, len(t))
    with pm.Model() as model:
        angle = pm.Uniform("w", 0, 10) * t + pm.Uniform("phase", 0, 2 * np.pi)
        pm.Normal("y", pm.HalfNormal("size", 2) * pt.sin(angle), pm.HalfNormal("sd"), observed=y)
    assert moments(fit(model), "w")[0] == pytest.approx(7.3, abs=0.02)


def test_two_peaks_with_their_widths():
    x = np.linspace(0, 100, 400)
    y = 2 * _bump(x, 12) + 1.2 * _bump(x, 81, 1.5) + np.random.default_rng(2).normal(0, 0.2, 400)
    with pm.Model() as model:
        at, width = pm.Uniform("at", 0, 100, shape=2), pm.LogNormal("width", 0, 0.5, shape=2)
        mean = _bump(x[:, None], at, width, pt) @ pm.HalfNormal("height", 2, shape=2)
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=y)
    result = fit(model)
    assert np.sort(draws(result, "at")).mean(axis=0) == pytest.approx([12, 81], abs=0.3)
    assert (draws(result, "at")[:, 0] < 50).mean() == pytest.approx(0.5, abs=0.015)
    assert "label switching" in notes(result)


def test_the_larger_of_two_changes():
    x = np.arange(200.0)
    y = 0.6 * (x > 105) - 1.8 * (x > 185) + np.random.default_rng(3).normal(0, 0.3, 200)
    with pm.Model() as model:
        step, b = pt.sigmoid(x - pm.Uniform("at", 0, 200)), pm.Normal("b", 0, 2, shape=2)
        pm.Normal("y", b[0] + b[1] * step, 0.3, observed=y)
    grid = np.linspace(0, 200, 4001)
    steps = special.expit(x - grid[:, None])
    designs = np.stack([np.ones_like(steps), steps], axis=2)
    assert gap(fit(model), "at", _position_cdf(grid, designs, y, 0.09 * np.eye(200))) < 0.015


def _mixture_in_many_dimensions(dim=40):
    with pm.Model() as model:
        x = pm.Flat("x", shape=dim, initval=np.full(dim, 3.0))
        skewed = (4 * (x - 5) - 4 * pt.exp(x - 5) + 4 * np.log(4) - special.gammaln(4)).sum()
        normal = pm.logp(pm.Normal.dist(-5, 0.5), x).sum()
        pm.Potential("density", pt.logaddexp(np.log(0.7) + skewed, np.log(0.3) + normal))
    return model


def test_modes_in_many_dimensions_are_mixed_by_their_evidence():
    def cdf(x):
        return 0.7 * stats.gamma.cdf(4 * np.exp(x - 5), 4) + 0.3 * stats.norm.cdf(x, -5, 0.5)

    result = fit(_mixture_in_many_dimensions(), latent=[])
    assert gap(result, "x", cdf, 7) < 0.02
    assert attrs(result)["log_evidence"] == pytest.approx(0, abs=0.05)
    assert "2 modes" in notes(result)


def test_all_relabellings_of_three_components_are_found():
    rng = np.random.default_rng(4)
    y = rng.normal(rng.choice([-6, 0, 7], 90, p=[0.2, 0.3, 0.5]), 1)
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10, shape=3, initval=np.array([-1.0, 0, 1]))
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(3)), mu, 1, observed=y)
    result = fit(model)
    orders = np.unique(draws(result, "mu").argsort(), axis=0, return_counts=True)[1]
    assert orders / 4000 == pytest.approx(np.full(6, 1 / 6), abs=0.02)
    assert "6 modes" in notes(result)
    assert "label switching" in notes(result)


def test_a_mode_far_in_the_tail_of_the_prior():
    y = np.array([9.9, 10, 10.1, 10.05, 9.95])
    with pm.Model() as model:
        pm.Cauchy("y", pm.Normal("a", 0, 1.05), 0.1, observed=y)
    a = np.linspace(-5, 12, 8001)
    density = stats.norm.pdf(a, 0, 1.05) * stats.cauchy.pdf(y[:, None], a, 0.1).prod(axis=0)
    assert gap(fit(model), "a", grid_cdf(a, density)) < 0.015


def test_a_mirror_image_on_a_kink():
    y = np.random.default_rng(5).laplace(1.4, 0.3, 15)
    with pm.Model() as model:
        pm.Laplace("y", pm.Normal("a", 1, 2) ** 2, pm.InverseGamma("b", 2, 1), observed=y)
    a = np.linspace(-2, 2, 4001)
    spread = 1 + np.abs(y - a[:, None] ** 2).sum(axis=1)
    assert gap(fit(model), "a", grid_cdf(a, stats.norm.pdf(a, 1, 2) * spread**-17)) < 0.02


def _waves_in_groups(t, prior):
    """Whole times cannot tell a frequency w from 2π - w."""
    rng, group = np.random.default_rng(6), np.arange(len(t)) % 12
    y = rng.normal(0, 0.5, 12)[group] + np.cos(2.2 * t) + rng.normal(0, 0.5, len(t))
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.Gamma("sd", 400, 800), shape=12)
        wave = pm.Normal("size", 0, 2) * pt.cos(2 * np.pi * pm.Beta("w", *prior) * t)
        pm.Normal("y", level[group] + wave, 0.5, observed=y)
    grid = np.linspace(0, 1, 20_001)[1:-1]
    covariance = 0.25 * (np.eye(len(t)) + (group == group[:, None]))
    designs = np.cos(2 * np.pi * grid[:, None] * t)[..., None]
    return model, _position_cdf(grid, designs, y, covariance, stats.beta.logpdf(grid, *prior))


def test_a_nested_fit_finds_a_frequency():
    model, cdf = _waves_in_groups(np.random.default_rng(7).uniform(0, 40, 72), (1, 1))
    result = fit(model)
    assert "level" in attrs(result)["latent"]
    assert gap(result, "w", cdf) < 0.015


def test_a_nested_fit_mixes_aliases_or_counts_the_one_left_out():
    model, cdf = _waves_in_groups(np.arange(72.0) // 2, (2, 1))
    result = fit(model)
    assert "level" in attrs(result)["latent"]
    assert gap(result, "w", cdf) < 0.015
    with pytest.warns(pml.ApproximationWarning, match="2 modes, which differ in w"):
        result = fit(model, method="tierney-kadane")
    assert diagnostic(result, "w", "cdf_error") == pytest.approx(cdf(0.5), abs=0.02)
    with pytest.warns(pml.ApproximationWarning, match="2 modes"):
        pml.Laplace(model).mode  # noqa: B018


def _one_factor(seed, loading_prior):
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 0.7, (80, 1)) * [1, 0.9, 1.1] + rng.normal(0, 0.6, (80, 3))
    with pm.Model() as model:
        loadings, score = loading_prior()
        pm.Normal("y", score[:, None] * loadings, pm.InverseGamma("sd", 5, 10), observed=y)
    return model


def test_a_factor_whose_sign_is_unknown():
    def prior():
        return pm.Normal("loading", 0, 1, shape=3, initval=np.ones(3)), pm.Normal("z", shape=80)

    result = fit(_one_factor(8, prior))
    assert "2 modes, which differ in loading" in notes(result)
    loading = draws(result, "loading")
    assert (loading.sum(axis=1) > 0).mean() == pytest.approx(0.5, abs=0.015)
    assert np.abs(loading).mean(axis=0) == pytest.approx([0.7, 0.63, 0.77], abs=0.2)


def test_a_factor_started_at_large_loadings_of_the_wrong_sign():
    def prior():
        free = pm.Normal("loading", 1, 10, shape=2, initval=np.full(2, -12.0))
        scale = pm.Exponential("scale", 1, initval=0.05)
        return pt.concatenate([[1.0], free]), pm.Normal("score", 0, scale, shape=80)

    loading = draws(fit(_one_factor(9, prior)), "loading")
    assert np.median(loading, axis=0) == pytest.approx([0.9, 1.1], abs=0.4)


def test_a_search_that_is_cut_short_counts_what_it_may_lack(monkeypatch):
    monkeypatch.setattr(survey, "MOST_ROUNDS", 1)
    with pm.Model() as model:
        pm.NormalMixture("x", [0.7, 0.3], [-3, 3], sigma=0.3, initval=-2.5)
    with pytest.warns(pml.ApproximationWarning, match="still finding more"):
        result = fit(model)
    assert diagnostic(result, "x", "cdf_error") == pytest.approx(0.3, abs=0.01)


def test_proper_priors_are_never_called_improper():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 1e9, shape=2).sum(), observed=[1, 2])
    with pytest.raises(pml.LaplaceError, match="priors are very wide") as caught:
        fit(model, method="rstar")
    assert "improper" not in str(caught.value)


def test_prior_quantiles_follow_transforms_and_know_an_improper_prior():
    with pm.Model() as model:
        pm.Uniform("u", 3, 9), pm.Normal("n", [0, 5e4], [1e-3, 200]), pm.HalfFlat("flat")
    density = pml.Laplace(model)._session.bind()[1].density
    levels = np.outer([0.1, 0.5, 0.8], np.ones(4))
    with np.errstate(all="ignore"):
        u, narrow, wide, flat = density.prior_quantiles(np.arange(4), levels).T
    found = [special.expit(u), stats.norm.cdf(narrow, 0, 1e-3), stats.norm.cdf(wide, 5e4, 200)]
    assert np.transpose(found) == pytest.approx(levels[:, :3], abs=0.02)
    assert np.isnan(flat).all()


def test_a_solver_that_fails_does_not_deny_that_there_is_a_mode():
    with pm.Model() as model:
        x = pm.Normal("x", 3, 1, initval=0.0)
        # Only the start is possible near it, so no step can be taken and no width seen.
        pm.Potential("gap", pt.switch((abs(x) < 50) & pt.neq(x, 0), -np.inf, 0))
    with pytest.raises(pml.LaplaceError, match="may well have one"):
        fit(model, method="rstar")


@pytest.mark.parametrize("prior", ["outer", "latent"])
def test_questions_to_a_nested_fit_see_both_modes(prior):
    rng, group, x = np.random.default_rng(10), np.arange(48) % 8, np.linspace(-1, 1, 48)
    y = rng.normal(0, 0.5, 8)[group] + 2 * x + rng.normal(0, 0.5, 48)
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.Gamma("sd", 400, 800), shape=8)
        a = pm.Normal("a", 0.5, 2) if prior == "latent" else pm.Uniform("a", -3, 3)
        pm.Normal("y", level[group] + a**2 * x, 0.5, observed=y)
    grid, step = np.linspace(-3, 3, 3001, retstep=True)
    rows = stats.multivariate_normal(y, 0.25 * (np.eye(48) + (group == group[:, None])))
    log_prior = stats.norm.logpdf(grid, 0.5, 2) if prior == "latent" else -np.log(6)
    mass = step * np.exp(rows.logpdf(grid[:, None] ** 2 * x) + log_prior)
    laplace = pml.Laplace(model, random_seed=0)
    assert laplace.log_evidence() == pytest.approx(np.log(mass.sum()), abs=0.05)
    mass /= mass.sum()
    assert laplace.expectation("a") == pytest.approx(mass @ grid, abs=0.05)
    assert laplace.cdf("a", 0) == pytest.approx(mass[grid < 0].sum(), abs=0.02)
    assert laplace.marginal("a").cdf(0) == pytest.approx(mass[grid < 0].sum(), abs=0.02)


def test_label_switching_among_latent_components_is_named():
    rng = np.random.default_rng(11)
    y = rng.normal(rng.choice([-8, 0, 7], 60), 1)
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, pm.Gamma("sd", 50, 8), shape=3, initval=np.array([-7.0, 0, 7]))
        pm.NormalMixture("y", np.ones(3) / 3, mu, 1, observed=y)
    with pytest.warns(pml.ApproximationWarning, match=r"mu.*label switching.*does not cover"):
        fit(model, 50, method="tierney-kadane")


def test_a_restart_that_runs_up_an_endless_ridge_finds_no_mode():
    """The ridge begins 30 nats down and rises for ever, until rounding stalls Newton's method."""
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("density", pt.logaddexp(-(x**2) / 2, -30 + pt.softplus(x - 200)))
    density = pml.Laplace(model)._session.bind()[1].density
    with np.errstate(all="ignore"):
        mode, far = whole.first_mode(density), np.array([400.0])
        assert whole._has_run_off(density.target, mode, far, density.target.value(far[None])[0])
        assert whole.WholeSpace(density, mode).climb([mode], far[None], far[None]) == []
