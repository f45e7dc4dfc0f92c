from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._compat import group, group_names
from pymc_laplace._results.verdict import strings


def test_every_group_and_attr_survives_netcdf(fitted, loaded):
    assert set(group_names(loaded)) == set(group_names(fitted))
    for name in group_names(fitted):
        xr.testing.assert_equal(group(loaded, name), group(fitted, name))
    for key, value in fitted["diagnostics"].attrs.items():
        back = loaded["diagnostics"].attrs[key]
        np.testing.assert_equal(strings(back) if isinstance(value, list) else back, value)
    pd.testing.assert_frame_equal(
        *(pml.summary(x).reset_index(drop=True) for x in (loaded, fitted))
    )


@pytest.mark.parametrize("name", ["format1-pymc5.nc", "format1-pymc6.nc"])
def test_saved_results_keep_opening(name):
    result = az.from_netcdf(Path(__file__).parent / "saved" / name)
    table = pml.summary(result)
    assert list(table.index) == ["rate", "shift[left]", "shift[right]"]
    np.testing.assert_allclose(table["mean"], [1.5, -1, 1], atol=0.02)
    assert "Verdict: ok" in repr(table)
    x = np.array([0.2, 1.0, 4.0])
    exact = stats.gamma(3, scale=0.5).cdf(x)
    np.testing.assert_allclose(pml.marginal(result, "rate").cdf(x), exact, atol=0.01)
