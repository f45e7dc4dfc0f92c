import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_laplace as pml
from pymc_laplace._compat import group


def assert_same_draws(first, second):
    assert group(first, "posterior").notnull().all().to_array().all()
    xr.testing.assert_allclose(group(first, "posterior"), group(second, "posterior"))


def test_it_gives_what_fit_gives(regression):
    options = {"chains": 2, "random_seed": 3, "functions": {"twice": 2 * regression["alpha"]}}
    with regression:
        approx = pm.fit(method=pml.LaplaceInference(**options), progressbar=False)
        assert_same_draws(approx.sample(40), pml.fit(40, **options))
        assert_same_draws(
            approx.sample(40, random_seed=4), pml.fit(40, **options | {"random_seed": 4})
        )
    assert approx.sample()["posterior"].sizes["draw"] == 500
    assert "alpha" in repr(approx)


def test_later_data_do_not_change_the_fit(regression):
    with regression:
        approx = pm.fit(method=pml.LaplaceInference(random_seed=1, draws=20))
        expected = pml.fit(20, random_seed=1)
        pm.set_data({"x": np.zeros((30, 2))})
    assert_same_draws(approx.sample(), expected)


def test_outside_a_model_block(regression):
    approx = pm.fit(method=pml.LaplaceInference(model=regression), model=regression)
    assert "beta" in approx.sample(10)["posterior"]
    with pytest.raises(TypeError, match=r"LaplaceInference\(model=model\)"):
        pm.fit(method=pml.LaplaceInference(), model=regression)


def test_the_warning_points_at_the_users_line():
    with pm.Model():
        pm.Gamma("skewed", 0.8, 1)
        approx = pm.fit(method=pml.LaplaceInference(method="normal"))
        for run in (approx.sample, lambda: pml.fit(method="normal")):
            with pytest.warns(pml.ApproximationWarning, match="skewed") as caught:
                run()
            assert caught[0].filename == __file__


def test_refusals_come_early(regression):
    with pytest.raises(TypeError, match="Did you mean 'tune'"):
        pml.LaplaceInference(tuen=10)
    with pytest.raises(ValueError, match="method"):
        pml.LaplaceInference(method="advi")
    with regression:
        with pytest.raises(TypeError, match="tolerance"):
            pm.fit(method=pml.LaplaceInference(), tolerance=0.01)
        with pytest.raises(ValueError, match="draws"):
            pm.fit(method=pml.LaplaceInference()).sample(0)
        pm.Potential("impossible", -np.inf * regression["sigma"])
        with pytest.raises(pml.LaplaceError, match="impossible"):
            pm.fit(method=pml.LaplaceInference())
