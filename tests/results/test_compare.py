import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import pymc_laplace as pml
from pymc_laplace._compat import container, group
from tests.strict import assert_allclose


def normal(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def test_a_known_shift_and_scale(result):
    table = pml.compare(result, {"mu": 2 + 2 * normal(4, 5000), "other": normal(4, 10)})
    assert list(table.columns) == ["cdf_gap", "mean_gap", "sd_ratio", "reference_noise"]
    expected = [2 * stats.norm.cdf(0.25) - 1, 0.5, 1, 1.358 / np.sqrt(20_000)]
    assert_allclose(table, [expected], rtol=0.06)
    wider = pml.compare(result, {"mu": 1 + 4 * normal(20_000)})
    assert wider.loc["mu", "sd_ratio"] == pytest.approx(0.5, rel=0.03)


def test_noise_grows_with_autocorrelation(fitted):
    sticky = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], normal(4, 2000))
    row = pml.compare(fitted, {"mu": 1 + 2 * sticky}).loc["mu"]
    assert row["reference_noise"] == pytest.approx(1.358 * np.sqrt(19 / 8000), rel=0.25)
    assert row["cdf_gap"] < row["reference_noise"]


def test_a_result_agrees_with_its_own_draws(fitted, loaded):
    table = pml.compare(fitted, loaded)
    assert list(table.index) == list(pml.summary(fitted).index)
    assert (table["cdf_gap"] < 0.03).all()
    assert list(table.loc["pinned[0]"]) == [0, 0, 1, 0]
    assert table.loc["positive", "cdf_gap"] == 0


def test_the_reference_is_aligned_by_dims_and_labels(fitted):
    posterior = group(fitted, "posterior")[["grid", "by_year"]]
    shuffled = posterior.isel(year=[1, 0], day=[1, 0]).transpose("day", "draw", ...)
    expected = pml.compare(fitted, posterior)
    for reference in (shuffled, xr.DataTree(shuffled), posterior.drop_vars(["year", "day"])):
        assert_allclose(pml.compare(fitted, reference), expected)
    assert list(pml.compare(fitted, posterior, ["~grid", "~mu"]).index) == list(expected.index[6:])


def test_references_that_do_not_fit(fitted):
    posterior = group(fitted, "posterior")
    for reference, var_names, words in [
        ({"other": normal(4, 10)}, None, "no variable in common"),
        ({"mu": normal(4, 10)}, "rate", "no variable called 'rate'"),
        ({"by_year": normal(4, 10, 3)}, None, "shape"),
        (posterior.assign_coords(year=[1990, 1991]), "by_year", "1990"),
        (container({"prior": posterior}), None, "no `posterior`"),
    ]:
        with pytest.raises(ValueError, match=words):
            pml.compare(fitted, reference, var_names)
    with pytest.raises(TypeError, match="reference"):
        pml.compare(fitted, normal(4, 10))
