"""One result with every awkward kind of variable, whose marginals are known exactly."""

import datetime

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_laplace as pml

matplotlib.use("agg")

COORDS = {
    "odd level": ["a, b", "c[1]", "$x_1$ <b>/"],
    "day": pd.date_range("2020-01-01", periods=2),
    "date": [datetime.datetime(2021, 3, 1, 12), datetime.datetime(2021, 3, 2)],
    "dose": [0.1, 2.0],
    "year": [2003, 2001],
    "pair": pd.MultiIndex.from_tuples([("u", 1), ("v", 2)]),
}


@pytest.fixture(scope="session")
def fitted():
    with pm.Model(coords=COORDS):
        mu = pm.Normal("mu", 1, 2)
        pm.Gamma("rate", 3, 2)
        pm.Normal("grid", np.arange(6.0).reshape(3, 2), dims=("odd level", "day"))
        for dim in ("date", "dose", "year", "pair"):
            pm.Normal(f"by_{dim}", [10.0, 20.0], dims=dim)
        pm.Normal("plain", [[1.0, 2.0]], shape=(1, 2))
        pm.Normal("1|σ::a[b]", 7)
        pm.Deterministic("pinned", pm.math.stack([0 * mu + 2.5, mu]))
        pm.Deterministic("positive", (mu > 0).astype("int64"))
        return pml.fit(random_seed=1)


@pytest.fixture(scope="session")
def loaded(fitted, tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "fit.nc"
    fitted.to_netcdf(path)
    return az.from_netcdf(path)


@pytest.fixture(scope="session", params=["fitted", "loaded"])
def result(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def unreliable():
    with pm.Model(), pytest.warns(pml.ApproximationWarning):
        pm.Gamma(r"<i>$\skew_$", 3, 1)
        pm.Normal("fine")
        return pml.fit(method="normal", random_seed=1)


@pytest.fixture(scope="session")
def large():
    """``wide`` is too large for the marginals group."""
    with pm.Model():
        z = pm.Normal("z")
        pm.Deterministic("some", z + np.arange(200.0))
        pm.Deterministic("many", z + np.arange(4000.0))
        pm.Deterministic("wide", z + np.arange(6000.0))
        return pml.fit(100, random_seed=1)
