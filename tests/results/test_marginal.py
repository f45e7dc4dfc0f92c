import datetime
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot
from scipy import stats

import pymc_laplace as pml
from tests.strict import assert_allclose


def test_it_behaves_as_a_scipy_distribution(result):
    ours, exact = pml.marginal(result, "mu"), stats.norm(1, 2)
    x, q = np.array([[-5.0, 0.3], [1.0, 8.0]]), np.array([0.001, 0.4, 0.99])
    for method in ("pdf", "logpdf", "cdf", "sf"):
        assert_allclose(getattr(ours, method)(x), getattr(exact, method)(x), rtol=0.01)
    assert_allclose(ours.ppf(q), exact.ppf(q), atol=0.01)
    assert_allclose([ours.interval(0.9), ours.hdi(0.9)], [exact.interval(0.9)] * 2, 0.01)
    assert_allclose([ours.mean(), ours.std()], [1, 2], atol=0.01)
    assert stats.kstest(ours.rvs(2000, random_state=1), exact.cdf).pvalue > 0.01
    assert (ours.cdf(-np.inf), ours.cdf(1e9), ours.pdf(1e9)) == (0, 1, 0)
    assert np.isnan([ours.cdf(np.nan), ours.ppf(1.5)]).all()
    assert 0 <= ours.cdf_error < 0.03


def test_the_hdi_of_a_falling_density_starts_at_its_bound():
    with pm.Model():
        pm.Exponential("wait", 1)
        result = pml.fit(random_seed=1)
    assert_allclose(pml.marginal(result, "wait").hdi(0.9), [0, np.log(10)], atol=0.03)


def test_every_row_label_finds_its_scalar(result):
    table = pml.summary(result, "~positive").drop("pinned[0]")
    found = [pml.marginal(result, label) for label in table.index]
    assert [law.name for law in found] == list(table.index)
    assert [law.mean() for law in found] == list(table["mean"])


@pytest.mark.parametrize(
    ("name", "coords", "mean"),
    [
        ("grid", {"odd level": "c[1]", "day": "2020-01-02"}, 3),
        ("grid", {"day": pd.Timestamp("2020-01-01"), "odd level": ["c[1]"]}, 2),
        ("grid[a, b, 2020-01-02]", None, 1),
        ("grid[c[1],2020-01-01 00:00:00]", None, 2),
        ("by_date", {"date": datetime.date(2021, 3, 2)}, 20),
        ("by_dose", {"dose": 2}, 20),
        ("by_year", {"year": 2003}, 10),
        ("by_pair", {"pair": ("v", 2)}, 20),
        ("plain", {"plain_dim_1": 1}, 2),
        ("plain[0,1]", None, 2),
    ],
)
def test_picking_a_scalar(result, name, coords, mean):
    assert pml.marginal(result, name, coords).mean() == pytest.approx(mean, abs=0.02)


@pytest.mark.parametrize(
    ("name", "coords", "words"),
    [
        ("grid", None, "6 scalars"),
        ("grid", {"day": "2020-01-01"}, "3 scalars"),
        ("by_year", {"year": 1999}, "1999.*2003, 2001"),
        ("by_year", {"month": 1}, "month"),
        ("by_year[0]", None, r"by_year\[2003\]"),
        ("by_year[2001]", {"year": 2003}, "No element"),
        ("pinned[0]", None, "constant at 2.5"),
        ("positive", None, "no density"),
    ],
)
def test_refusals(fitted, name, coords, words):
    with pytest.raises(ValueError, match=words):
        pml.marginal(fitted, name, coords)


def test_a_variable_too_large_for_marginals(large):
    assert pml.marginal(large, "many[7]").mean() == pytest.approx(7, abs=0.1)
    with pytest.raises(ValueError, match=r"wide\[7\].*too large"):
        pml.marginal(large, "wide[7]")


def test_representations_keep_names_as_text(fitted):
    law = pml.marginal(fitted, "grid", {"odd level": "$x_1$ <b>/", "day": "2020-01-01"})
    assert law.name in repr(law) and "HDI" in repr(law)
    page = ElementTree.fromstring(law._repr_html_())
    assert page.find("b").text == law.name
    assert page.find("svg/polyline") is not None


def test_a_marginal_with_a_gap():
    with pm.Model():
        pm.NormalMixture("x", [0.4, 0.6], [-2.0, 2.0], 0.15)
        result = pml.fit(random_seed=1)
    law, row = pml.marginal(result, "x"), pml.summary(result, ci_prob=0.6, ci_kind="eti").loc["x"]
    assert_allclose(law.cdf([-2, -1, 1, 2]), [0.2, 0.4, 0.4, 0.7], atol=0.03)
    assert_allclose(row[["lower", "upper"]], law.interval(0.6), atol=0.01)
    (axes,) = pml.plot_marginals(result).axes
    assert axes.get_ylim()[1] > axes.lines[0].get_ydata().max()
    pyplot.close(axes.figure)


def test_median_and_variance(fitted):
    marginal, exact = pml.marginal(fitted, "rate"), stats.gamma(3, scale=0.5)
    assert_allclose([marginal.median(), marginal.var()], [exact.median(), exact.var()], rtol=0.01)
