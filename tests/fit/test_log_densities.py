"""``lp`` and ``log_prior`` against PyMC's and SciPy's own, and labels after ``set_data``."""

import copy
import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._api import assemble
from pymc_laplace._api.deferred import deferred
from pymc_laplace._results.building import Labeller
from tests.fit.helpers import draws, fit
from tests.strict import assert_allclose

Y = np.random.default_rng(0).normal(1, 2, 30)


def _lp(result):
    mu, sd = draws(result, "mu"), draws(result, "sd")
    prior = stats.norm.logpdf(mu, 0, 5) + stats.expon.logpdf(sd) + np.log(sd)
    return prior + stats.norm.logpdf(Y[:, None], mu, sd).sum(axis=0)


@pytest.mark.parametrize("eager_seconds", [0, np.inf])
def test_lp_is_that_of_the_fitted_data_however_it_is_read(eager_seconds, monkeypatch, tmp_path):
    monkeypatch.setattr(assemble, "EAGER_LP_SECONDS", eager_seconds)
    with pm.Model():
        y = pm.Data("y", Y)
        pm.Normal("obs", pm.Normal("mu", 0, 5), pm.Exponential("sd", 1), observed=y)
        approx = pml.Laplace(random_seed=0)
        results = [approx.fit(50, progressbar=False) for _ in range(4)]
        pm.set_data({"y": Y + 1})
    results[0].to_netcdf(tmp_path / "saved.nc")
    results[0] = az.from_netcdf(tmp_path / "saved.nc")
    results[1], results[2] = pickle.loads(pickle.dumps(results[1])), copy.deepcopy(results[2])
    for result in results:
        lp, expected = result["sample_stats"]["lp"], _lp(result).reshape(4, 50)
        assert_allclose(lp.isel(draw=[3, 1]), expected[:, [3, 1]])
        assert_allclose(lp, expected)


def test_a_deferred_array_is_computed_once_and_only_when_read():
    calls = []
    array = deferred(lambda: calls.append(1) or np.arange(6.0), (2, 3))
    dataset = Labeller({}, {}).dataset({"lp": array}, ("chain", "draw"))
    part = dataset.isel(chain=1)
    assert not calls
    assert part["lp"].values.tolist() == [3, 4, 5]
    assert dataset["lp"].sum() == 15
    assert calls == [1]


def test_a_row_label_follows_new_coords():
    with pm.Model(coords={"shop": ["a", "b"]}):
        y = pm.Data("y", [0.0, 10.0], dims="shop")
        pm.Normal("sales", pm.Normal("mu", 0, 100, dims="shop"), 1, observed=y, dims="shop")
        approx = pml.Laplace(random_seed=1)
        assert approx.expectation("mu[b]") == pytest.approx(10, abs=0.01)
        pm.set_data({"y": [0.0, 10.0]}, coords={"shop": ["b", "a"]})
        assert approx.expectation("mu[b]") == pytest.approx(0, abs=0.01)


def test_log_prior_is_what_pymc_computes():
    with pm.Model(coords={"k": ["a", "b", "c"]}) as model:
        share = pm.Dirichlet("share", np.full(3, 9.0), dims="k")
        ordered = pm.distributions.transforms.ordered
        centre = pm.Normal("centre", [-3, 0, 3], 0.3, dims="k", transform=ordered)
        pm.Normal("y", share @ centre, pm.HalfNormal("sd", 3), observed=Y)
    result = fit(model, 20, idata_kwargs={"log_prior": True})
    expected = pm.stats.compute_log_prior(
        result,
        model=model,
        extend_inferencedata=False,
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    for name in ("share", "centre", "sd"):
        assert result["log_prior"][name].dims == expected[name].dims
        assert_allclose(result["log_prior"][name], expected[name])
