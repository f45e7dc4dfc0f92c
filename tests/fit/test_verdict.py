"""Every kind of trouble is repaired, reported or refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_laplace as pml
from tests.fit.helpers import attrs, diagnostic, fit, gap, grid_cdf, grid_cdfs, moments, notes


def _density(log_density, **options):
    with pm.Model() as model:
        pm.Potential("density", log_density(pm.Flat("x", **options)))
    return model


def test_two_modes_are_both_found_and_weighed():
    with pm.Model() as model:
        pm.NormalMixture("x", [0.7, 0.3], [-3, 3], sigma=0.3, initval=2.5)
    result = fit(model)
    assert "2 modes" in notes(result)
    assert gap(result, "x", lambda x: stats.norm.cdf(x[:, None], [-3, 3], 0.3) @ [0.7, 0.3]) < 0.012


def test_label_switching_is_reported_where_it_is_not_repaired():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 50, shape=2, initval=[15, 30])
        pm.NormalMixture("y", [0.5, 0.5], mu, sigma=1, observed=[19, 20, 21, 39, 40, 41])
    with pytest.warns(pml.ApproximationWarning, match=r"2 modes.*mu\[.*ordering") as caught:
        result = fit(model, method="rstar")
    assert len(caught) == 1
    assert caught[0].filename.endswith("helpers.py")
    assert attrs(result)["verdict"] == "unreliable"
    assert diagnostic(result, "mu", "cdf_error") == pytest.approx([0.5, 0.5], abs=0.01)


def test_a_saddle_at_the_start():
    x = np.linspace(-4, 4, 2001)
    result = fit(_density(lambda x: -((x**2 - 2) ** 2)))
    assert gap(result, "x", grid_cdf(x, np.exp(-((x**2 - 2) ** 2)))) < 0.012


@pytest.mark.parametrize("observed", [0.1, 0.55, 1.2])
def test_a_kink_at_or_near_the_mode(observed):
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Laplace("b", 0, 0.5)
        pm.Normal("y", pt.stack([b, a + b]), 0.5, observed=[observed, 0])
    a, b = np.linspace(-4, 4, 401)[:, None], np.linspace(-3, 4, 1401)
    log_density = -(a**2) / 2 - 2 * np.abs(b) - 2 * (b - observed) ** 2 - 2 * (a + b) ** 2
    assert gap(fit(model), "b", grid_cdfs([a[:, 0], b], log_density)[1]) < 0.012


def test_a_mode_on_the_boundary():
    with pm.Model() as model:
        pm.Exponential("rate", 4, default_transform=None)
    assert gap(fit(model), "rate", stats.expon(scale=0.25).cdf) < 0.012
    with pytest.raises(pml.LaplaceError, match=r'boundary.*rate.*method="auto"'):
        fit(model, method="rstar")


def test_a_peak_without_curvature():
    assert gap(fit(_density(lambda x: -(x**4))), "x", stats.gennorm(4).cdf) < 0.012


@pytest.mark.parametrize(
    ("freedom", "finite"), [(1, [False, False]), (2, [True, False]), (4, [True, True])]
)
def test_missing_moments_are_nan_and_leave_the_verdict_alone(freedom, finite):
    with pm.Model() as model:
        pm.StudentT("x", nu=freedom)
    result = fit(model)
    assert np.isfinite(moments(result, "x")[:2]).tolist() == finite
    assert ("too heavy" in notes(result)) == (not all(finite))
    assert gap(result, "x", stats.t(freedom).cdf) < 0.003


def test_a_density_that_levels_off_is_unreliable_or_noted_by_its_depth():
    with pytest.warns(pml.ApproximationWarning, match="x stops falling"):
        fit(_density(lambda x: pt.logaddexp(-(x**2) / 2, -9.0)))
    result = fit(_density(lambda x: pt.logaddexp(-(x**2) / 2, -17.0)), method="tierney-kadane")
    assert "x stops falling" in notes(result)
    assert gap(result, "x", stats.norm.cdf) < 0.003


def test_a_tail_that_falls_too_slowly_is_unreliable():
    with pytest.warns(pml.ApproximationWarning, match="improper"):
        fit(_density(lambda x: -0.4 * pt.log1p(x**2)))


def test_nan_regions_are_noted():
    result = fit(_density(lambda x: 2 * pt.log(x) - x, initval=1.0), method="auto")
    assert gap(result, "x", stats.gamma(3).cdf) < 0.005
    with pytest.warns(pml.ApproximationWarning):
        result = fit(_density(lambda x: 2 * pt.log(x) - x, initval=1.0), method="normal")
    assert "NaN" in notes(result)


def test_a_flat_direction_is_named_with_its_labels():
    with pm.Model(coords={"arm": ["left", "right"]}) as model:
        effect, level = pm.Flat("effect", dims="arm"), pm.Normal("level")
        pm.Normal("y", pt.stack([effect.sum(), level]), observed=[1, 2])
    with pytest.raises(pml.LaplaceError, match=r"flat along effect\[\w+\], effect\[\w+\], so"):
        fit(model)


def test_separation_is_refused():
    with pm.Model() as model:
        pm.Bernoulli(
            "y", logit_p=pm.Flat("slope") * np.array([-2, -1, 1, 3]), observed=[0, 0, 1, 1]
        )
    with pytest.raises(pml.LaplaceError, match=r"no mode.*slope"):
        fit(model)


def test_an_unbounded_density_is_refused():
    with pytest.raises(pml.LaplaceError, match=r"no mode.* x"):
        fit(_density(lambda x: 2 * x))


def test_a_model_without_parameters():
    with pm.Model() as model:
        pm.Normal("y", observed=1)
    with pytest.raises(pml.LaplaceError, match="no free variables"):
        fit(model)


def test_a_bad_term_is_named():
    with pm.Model() as model:
        rate = pm.HalfNormal("rate")
        pm.Exponential("fine", rate, observed=[1, 2])
        pm.Exponential("waits", rate, observed=[1, -2])
    with pytest.raises(pml.LaplaceError, match=r"term of waits \(-inf at element 1\)"):
        fit(model)


def test_minibatches_are_refused():
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("mu"), observed=pm.Minibatch(np.ones(50), batch_size=5), total_size=50
        )
    with pytest.raises(pml.LaplaceError, match=r"y is random"):
        fit(model)


def test_requests_beyond_memory_are_refused_before_the_work():
    with pm.Model() as model:
        pm.Deterministic("huge", pm.Normal("a") * np.arange(1e6))
    with pytest.raises(pml.LaplaceError, match=r"GB.*huge.*limit.*`var_names`"):
        fit(model, 100_000)
    with pm.Model() as model:
        b = pm.Normal("b", 0, np.linspace(1, 2, 20_000))  # Equal scales would be solved by rows.
        pm.Normal("y", np.random.default_rng(0).normal(size=20_000) @ b, observed=0)
    with pytest.raises(pml.LaplaceError, match=r"dense Hessian of 20,000.*limit"):
        fit(model, 5, latent=[])
    with pytest.raises(pml.LaplaceError, match=r"is dense.*limit"):
        fit(model, 5)


def test_another_mode_is_found_although_the_first_is_on_a_boundary():
    with pm.Model() as model:
        pm.NormalMixture("x", [0.4, 0.6], [-2, 2], sigma=0.15)
        pm.Exponential("rate", 1, default_transform=None)
    assert (
        gap(fit(model), "x", lambda x: stats.norm.cdf(x[:, None], [-2, 2], 0.15) @ [0.4, 0.6])
        < 0.012
    )


def test_a_probability_that_rounds_to_one_is_no_sign_of_trouble():
    with pm.Model() as model:
        pm.Beta("p", 0.3, 0.3)
    assert gap(fit(model), "p", stats.beta(0.3, 0.3).cdf) < 0.005


def test_a_start_just_outside_the_support_is_jittered():
    result = fit(_density(lambda x: 4 * pt.log(x - 0.5) - x))
    assert gap(result, "x", stats.gamma(5, 0.5).cdf) < 0.005


def test_the_highest_of_many_narrow_modes_is_found():
    x = np.linspace(0, 30, 200)
    with pm.Model() as model:
        pm.Normal("y", pt.sin(pm.Uniform("w", 0, 5) * x), 0.3, observed=np.sin(0.9 * x))
    assert moments(fit(model), "w")[0] == pytest.approx(0.9, abs=1e-3)


def test_a_nearly_singular_posterior_is_not_taken_for_a_flat_one():
    design = np.vander(np.arange(1990.0, 2020), 3, increasing=True)
    centred = np.vander(np.arange(30.0), 3, increasing=True)
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Flat("b", shape=3), 1, observed=centred @ [1, 0.2, 0.01])
    sd = np.sqrt(np.linalg.inv(centred.T @ centred)[2, 2])
    assert gap(fit(model), "b", stats.norm(0.01, sd).cdf, 2) < 0.01


def test_laplace_gives_the_marginal_across_a_gap():
    with pm.Model() as model:
        pm.NormalMixture("x", [0.5, 0.5], [-3, 3], sigma=0.3, initval=2.5)
    x = np.linspace(-4, 4, 81)
    truth = stats.norm.cdf(x[:, None], [-3, 3], 0.3).mean(axis=1)
    assert np.abs(pml.Laplace(model, random_seed=0).marginal("x").cdf(x) - truth).max() < 0.01


def test_a_mixture_whose_profile_folds_far_down_is_not_called_improper():
    rng = np.random.RandomState(7)
    y = rng.normal(rng.choice([-3, 0, 4], 300, p=[0.3, 0.45, 0.25]), 0.9)
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        mu = pm.Normal("mu", 0, 5, shape=3, transform=ordered, initval=np.array([-2.0, 0, 2]))
        weights, sd = pm.Dirichlet("w", np.ones(3)), pm.HalfNormal("sd", 2, shape=3)
        pm.NormalMixture("y", weights, mu, sd, observed=y)
    result = fit(model)
    assert result["diagnostics"].attrs["verdict"] == "ok"
    assert moments(result, "mu")[:, 0] == pytest.approx([-3, 0, 4], abs=0.25)


@pytest.mark.parametrize("proper", [True, False])
def test_a_remote_tail_takes_the_moments_only_if_the_prior_does_not_end_it(proper):
    with pm.Model() as model:
        x = pm.Normal("x", 0, 1e4) if proper else pm.Flat("x")
        pm.Potential("spike", pt.logaddexp(-(x**2) / 2, -9 - pt.log1p(x**2)))
    result = fit(model, method="tierney-kadane")
    expected = [0, 1] if proper else [np.nan, np.nan]
    assert moments(result, "x")[:2] == pytest.approx(expected, abs=0.01, nan_ok=True)
    assert ("only the prior ends" in notes(result)) == proper


def test_initvals_reach_a_support_that_the_data_set():
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Pareto("limit", 2, 1), observed=[3.0, 9.0, 7.5])
    assert gap(fit(model, initvals={"limit": 12}), "limit", stats.pareto(5, scale=9).cdf) < 0.012


def test_a_flat_prior_on_a_log_scale_is_called_improper():
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Flat("mean"), pt.exp(pm.Flat("log_sd")), shape=8)
        pm.Normal("y", effects, 12, observed=[28, 8, -3, 7, -1, 1, 18, 12])
    with pytest.raises(pml.LaplaceError, match=r"log_sd.*improper"):
        fit(model)
