import pickle
import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_laplace as pml
from pymc_laplace._compat import container, group, group_names
from tests.strict import assert_allclose


def regrouped(result, **changes):
    groups = {name: group(result, name) for name in group_names(result)} | changes
    return container({name: data for name, data in groups.items() if data is not None})


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_rows_are_arvizs_and_columns_are_the_five(result):
    table = pml.summary(result)
    assert isinstance(table, pd.DataFrame)
    assert list(table.index) == list(az.summary(result, kind="stats").index)
    assert list(table.columns) == ["mean", "sd", "lower", "upper", "cdf_error"]
    assert table.notna().all(axis=None)


def test_figures_match_the_exact_law(result):
    law = stats.gamma(3, scale=0.5)
    row = pml.summary(result, "rate", ci_prob=0.8, ci_kind="eti").loc["rate"]
    assert_allclose(row[:4], [law.mean(), law.std(), *law.interval(0.8)], rtol=0.02)
    below = optimize.minimize_scalar(lambda p: law.ppf(p + 0.94) - law.ppf(p), bounds=(0, 0.06)).x
    row = pml.summary(result).loc["rate", ["lower", "upper"]]
    assert_allclose(row, law.ppf([below, below + 0.94]), atol=0.03)
    assert_allclose(row, pml.marginal(result, "rate").hdi(0.94), rtol=1e-4)


@pytest.mark.parametrize(
    ("var_names", "filter_vars", "rows"),
    [
        ("mu", None, ["mu"]),
        (("rate", "mu"), None, ["rate", "mu"]),
        ("1|σ::a[b]", None, ["1|σ::a[b]"]),
        (["by_year[2001]"], None, ["by_year[2001]"]),
        ("dose", "like", ["by_dose[0.1]", "by_dose[2.0]"]),
        ("^(mu|ra)", "regex", ["mu", "rate"]),
        (["~_", "~i", "~:"], "like", ["mu", "rate"]),
    ],
)
def test_var_names(fitted, var_names, filter_vars, rows):
    assert list(pml.summary(fitted, var_names, filter_vars=filter_vars).index) == rows


def test_negation(fitted):
    everything = list(pml.summary(fitted).index)
    assert list(pml.summary(fitted, "~mu").index) == everything[1:]
    with pytest.warns(UserWarning, match="absent") as caught:
        assert list(pml.summary(fitted, "~absent").index) == everything
    assert caught[0].filename == __file__


def test_constant_and_discrete_scalars(result):
    table = pml.summary(result)
    assert list(table.loc["pinned[0]"]) == [2.5, 0, 2.5, 2.5, 0]
    assert table.loc["positive", "mean"] == pytest.approx(stats.norm.cdf(0.5), abs=0.02)
    assert list(table.loc["positive", ["lower", "upper"]]) == [0, 1]


@pytest.mark.parametrize("kind", ["hdi", "eti"])
def test_ten_thousand_scalars_with_and_without_densities(large, kind):
    assert "wide" not in large["marginals"]
    started = time.process_time()
    table = pml.summary(large, ci_kind=kind)
    assert time.process_time() - started < 3
    assert len(table) == 10_201
    assert_allclose(table["upper"] - table["mean"], 1.88, atol=0.3)


def test_a_result_that_the_user_has_edited(fitted):
    posterior = group(fitted, "posterior").sel(year=[2001], dose=2.0)
    edited = regrouped(fitted, posterior=posterior.assign(twice=2 * posterior["mu"]))
    table = pml.summary(edited, ["by_year", "by_dose", "twice"])
    assert list(table.index) == ["by_year[2001]", "by_dose", "twice"]
    assert_allclose(table["mean"], [20, 20, 2], atol=0.05)
    assert np.isnan(table.loc["twice", "cdf_error"])


def test_the_verdict_is_shown_and_follows_the_table(unreliable, result):
    assert "Verdict: ok" in str(pml.summary(result))
    table, (reason,) = pml.summary(unreliable), unreliable["diagnostics"].attrs["reasons"]
    for derived in (table, table.round(2), table[["mean"]], pickle.loads(pickle.dumps(table))):
        assert "unreliable" in repr(derived) and reason in repr(derived)
    page = table._repr_html_()
    assert "unreliable" in page and "&lt;i&gt;" in page and "<i>" not in page
    assert "Verdict" not in table.to_csv()


def test_a_single_reason_survives_netcdf(unreliable, tmp_path):
    unreliable.to_netcdf(tmp_path / "fit.nc")
    assert repr(pml.summary(az.from_netcdf(tmp_path / "fit.nc"))) == repr(pml.summary(unreliable))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"var_names": "nu"}, KeyError, "'nu'.*mu, rate"),
        ({"var_names": "nu"}, ValueError, "'nu'"),
        ({"var_names": []}, ValueError, "leaves none"),
        ({"var_names": 3}, TypeError, "var_names"),
        ({"var_names": "(", "filter_vars": "regex"}, ValueError, "regular expression"),
        ({"filter_vars": "glob"}, ValueError, "filter_vars"),
        ({"ci_prob": 94}, ValueError, "ci_prob"),
        ({"ci_kind": "central"}, ValueError, "ci_kind"),
    ],
)
def test_bad_arguments(fitted, arguments, error, words):
    with pytest.raises(error, match=words):
        pml.summary(fitted, **arguments)


def test_results_that_cannot_be_read(fitted):
    with pytest.raises(ValueError, match=r"not a result of `pml\.fit`"):
        pml.summary(regrouped(fitted, diagnostics=None))
    with pytest.raises(TypeError, match="not dict"):
        pml.summary({"mu": np.zeros(3)})
    with pytest.raises(TypeError, match="no mode"):
        pml.summary(pml.LaplaceError("no mode"))
    newer = group(fitted, "diagnostics").assign_attrs(format_version=2)
    with pytest.raises(ValueError, match=r"format_version 2.*Upgrade"):
        pml.marginal(regrouped(fitted, diagnostics=newer), "mu")


def test_printed_rows_tell_their_ends_apart_and_long_tables_name_their_worst(large):
    label = "a label that is much longer than pandas cares to print, and differs at the end: "
    with pm.Model(coords={"k": [label + "one", label + "two"]}):
        pm.Normal("x", [1e7, 0], [0.01, 1], dims="k")
        table = pml.summary(pml.fit(100, random_seed=1))
    first, second = (line.split()[-6:-1] for line in repr(table).splitlines()[1:3])
    assert first == ["one]", "10000000.00000", "0.01000", "9999999.98119", "10000000.01881"]
    assert second == ["two]", "0.000", "1.000", "-1.881", "1.881"]
    table = pml.summary(large)
    assert repr(table).count(f"for {table['cdf_error'].idxmax()}") == 1


def test_several_results_make_one_table(fitted):
    alone = pml.summary(fitted, ci_prob=0.5)
    table = pml.summary({("a", 1): fitted, "b": pml.LaplaceError("No mode.")}, ci_prob=0.5)
    assert list(table.index) == [*((("a", 1), label) for label in alone.index), ("b", "")]
    np.testing.assert_array_equal(table[alone.columns][:-1], alone)
    assert list(table["verdict"][-2:]) == [alone.attrs["verdict"], "failed"]
    assert "failed" in repr(table)
    assert list(pml.summary([fitted, fitted]).index.unique("result")) == [0, 1]
    with pytest.raises(ValueError, match="no result"):
        pml.summary([])
