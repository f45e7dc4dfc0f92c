"""A result goes wherever one from ``pm.sample`` does."""

import arviz as az
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._compat import group, group_names
from tests.strict import assert_allclose


def test_the_layout_is_that_of_pm_sample(regression, no_compiler):
    with regression:
        ours = pml.fit(5, chains=2, random_seed=1)
        theirs = pm.sample(
            5,
            tune=0,
            chains=2,
            cores=1,
            step=pm.Metropolis(**no_compiler),
            progressbar=False,
            compute_convergence_checks=False,
        )
    assert type(ours) is type(theirs)
    added = {"marginals", "moments", "diagnostics"}
    assert set(group_names(ours)) == set(group_names(theirs)) | added
    xr.testing.assert_equal(*(xr.zeros_like(group(x, "posterior")) for x in (ours, theirs)))
    assert set(theirs["posterior"].attrs) <= set(ours["posterior"].attrs)
    for name in ("observed_data", "constant_data"):
        xr.testing.assert_equal(group(ours, name), group(theirs, name))
    assert set(pml.compare(ours, theirs).index) == set(pml.summary(ours).index)


def test_arviz_summary_and_plots(regression):
    result = pml.fit(model=regression, random_seed=1)
    theirs, ours = az.summary(result, ["alpha", "beta"], round_to=6), pml.summary(result)
    assert (theirs["r_hat"] < 1.01).all() and (theirs["ess_bulk"] > 3000).all()
    assert_allclose(theirs["mean"], ours.loc[theirs.index, "mean"], atol=0.005)
    for count, plot in enumerate((az.plot_forest, az.plot_trace, az.plot_pair), 1):
        plot(result, var_names=["beta"])
        assert len(pyplot.get_fignums()) == count


def test_log_likelihood_and_loo(regression, no_compiler):
    result = pml.fit(model=regression, random_seed=1, idata_kwargs={"log_likelihood": True})
    draws, y = group(result, "posterior"), result["observed_data"]["y"].to_numpy()
    exact = stats.norm.logpdf(y, draws["mu"], draws["sigma"].to_numpy()[..., None])
    assert_allclose(result["log_likelihood"]["y"], exact, rtol=1e-8)
    loo = az.loo(result)
    assert 2 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 6

    plain = pml.fit(10, model=regression, random_seed=1)
    pm.compute_log_likelihood(plain, model=regression, progressbar=False, **no_compiler)
    assert plain["log_likelihood"]["y"].shape == (4, 10, 30)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("saved", [False, True])
def test_predictions_use_the_posterior(regression, no_compiler, saved, tmp_path):
    result = pml.fit(50, model=regression, random_seed=1)
    if saved:
        result.to_netcdf(tmp_path / "fit.nc")
        result = az.from_netcdf(tmp_path / "fit.nc")
    with regression:
        pm.set_data({"x": [[0.0, 0.0], [1.0, 0.0]]}, coords={"row": [0, 1]})
        drawn = pm.sample_posterior_predictive(
            result, predictions=True, random_seed=1, progressbar=False, **no_compiler
        )["predictions"]["y"]
    assert_allclose(drawn.mean(("chain", "draw")), [5, 7], atol=0.3)
    assert (drawn.std(("chain", "draw")) < 0.5).all()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020", periods=3),
        pd.date_range("2020", periods=3, tz="Europe/Paris"),
        pd.date_range("2020", periods=3).date,
        pd.period_range("2020", periods=3, freq="M"),
        pd.interval_range(0, 3),
    ],
    ids=["times", "zoned times", "dates", "periods", "intervals"],
)
def test_labels_are_kept_so_that_predictions_use_the_posterior(labels, no_compiler):
    with pm.Model(coords={"when": labels}):
        level = pm.Normal("level", 0, 10, dims="when")
        pm.Normal("y", level, 0.1, observed=[4.0, 5.0, 6.0], dims="when")
        result = pml.fit(25, random_seed=1)
        drawn = pm.sample_posterior_predictive(result, progressbar=False, **no_compiler)
    assert (drawn["posterior_predictive"]["y"].std(("chain", "draw")) < 0.5).all()
    assert list(pml.summary(result).index) == list(az.summary(result, kind="stats").index)
    assert pml.marginal(result, "level", {"when": labels[1]}).mean() == pytest.approx(5, abs=0.01)


def test_a_model_can_be_fitted_again_after_predicting_from_it():
    with pm.Model() as model:
        mean = pm.Normal("mean")
        pm.Normal("y", mean, observed=[1.0, 2.0])
        pm.Normal("z", mean, observed=[3.0])
        pm.Potential("pull", -(mean**2) / 2)
        first = pml.fit(5, random_seed=1, idata_kwargs={"log_likelihood": True})
        pm.sample_posterior_predictive(first, progressbar=False)
        second = pml.fit(5, random_seed=1, idata_kwargs={"log_likelihood": True})
    for name in ("posterior", "log_likelihood"):
        xr.testing.assert_equal(group(first, name), group(second, name))
    assert pml.Laplace(model).cdf("mean", 1.2, center="mle") == pytest.approx(0.5, abs=1e-3)
