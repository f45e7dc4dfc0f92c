import numpy as np
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.text import Text
from scipy import stats

import pymc_laplace as pml
from tests.strict import assert_allclose


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def words(artist):
    return " ".join(text.get_text() for text in artist.findobj(Text))


def test_curves_are_the_densities_and_the_reference_is_behind(result):
    figure = pml.plot_marginals(result, ["mu", "rate"], reference={"mu": np.linspace(-3, 5, 99)})
    assert [axes.get_title() for axes in figure.axes] == ["mu", "rate"]
    assert [len(axes.patches) for axes in figure.axes] == [1, 0]
    x, y = figure.axes[0].lines[0].get_data()
    assert_allclose(y, stats.norm(1, 2).pdf(x), atol=1e-3)


def test_scalars_without_a_density(fitted):
    figure = pml.plot_marginals(fitted, ["pinned", "positive"], reference=fitted)
    figure.canvas.draw()
    assert "constant at 2.5" in words(figure.axes[0])
    heights = [bar.get_height() for bar in figure.axes[2].patches]
    assert_allclose(heights, 2 * [stats.norm.cdf(-0.5), stats.norm.cdf(0.5)], atol=0.01)


def test_unreliable_scalars_are_marked_and_names_are_not_markup(unreliable):
    figure = pml.plot_marginals(unreliable)
    figure.canvas.draw()  # The name is not valid mathtext.
    assert ["unreliable" in words(axes) for axes in figure.axes] == [True, False]
    assert "Verdict: unreliable" in words(figure)


def test_many_scalars_are_capped_and_do_not_overlap(large):
    figure = pml.plot_marginals(large, kind="density")
    assert len(figure.axes) == 200 and "200 of 10,201" in words(figure)
    assert figure.axes[0].get_title() == "z"
    first, beside, below = (figure.axes[k].get_tightbbox() for k in (1, 2, 11))
    assert not first.overlaps(beside) and not first.overlaps(below)


def test_a_long_variable_gets_one_panel_of_intervals(large):
    density, some, *others = pml.plot_marginals(large).axes
    assert density.get_title() == "z" and len(others) == 2
    ends = np.array(some.collections[0].get_segments())[:, :, 1]
    assert_allclose(ends - np.arange(200)[:, None], 200 * [stats.norm.interval(0.94)], atol=0.1)
    with pytest.raises(ValueError, match="kind"):
        pml.plot_marginals(large, kind="violin")


def test_marginals_plot_themselves_and_share_axes(fitted, unreliable):
    axes = pml.marginal(fitted, "mu").plot(color="k")
    x, y = axes.lines[0].get_data()
    assert_allclose(y, stats.norm(1, 2).pdf(x), atol=1e-3)
    assert axes.get_xlabel() == "mu"
    assert pml.marginal(unreliable, r"<i>$\skew_$").plot(axes) is axes
    axes.legend()
    axes.figure.canvas.draw()  # The name is not valid mathtext.
    assert len(axes.lines) == 2 and axes.get_xlabel() == ""


def test_a_scalar_that_spans_orders_of_magnitude_is_drawn_as_its_logarithm():
    with pm.Model():
        pm.LogNormal("x", 0, 3)
        (axes,) = pml.plot_marginals(pml.fit(100, random_seed=1)).axes
    x, y = axes.lines[0].get_data()
    assert axes.get_title() == "log10 x"
    assert_allclose(y, stats.norm(0, 3 / np.log(10)).pdf(x), atol=1e-3)


def test_a_refusal_leaves_no_figure_open(fitted):
    with pytest.raises(ValueError, match="shape"):
        pml.plot_marginals(fitted, reference={"by_year": np.zeros((4, 10, 3))})
    assert not pyplot.get_fignums()


def test_diagnostics_show_each_error(unreliable, loaded, large):
    figure = pml.plot_diagnostics(unreliable)
    figure.canvas.draw()
    bars = [bar.get_width() for bar in figure.axes[0].patches]
    assert_allclose(bars, pml.summary(unreliable)["cdf_error"])
    assert "constant" in words(pml.plot_diagnostics(loaded))
    worst, everything = pml.plot_diagnostics(large).axes
    assert len(worst.patches) == 30
    assert sum(bar.get_height() for bar in everything.patches) == 10_201


def test_joint_regions_hold_their_shares():
    x, y = np.linspace(-5, 5, 101), np.linspace(-10, 10, 81)
    values = np.outer(stats.norm.pdf(x), stats.norm(0, 2).pdf(y))
    figure = pml.plot_joint_marginal(xr.DataArray(values, {r"$\a_$": x, "b": y}))
    figure.canvas.draw()
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == (r"$\a_$", "b")
    half = axes.collections[1].get_paths()[-1].vertices
    assert_allclose(np.hypot(*(half / [1, 2]).T), stats.chi(2).ppf(0.5), rtol=0.02)


def test_joint_plot_takes_what_laplace_returns():
    with pm.Model():
        pm.Normal("b", pm.Normal("a", 10), 1)
        (axes,) = pml.plot_joint_marginal(pml.Laplace().joint_marginal("b", "a")).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("b", "a")
    assert np.ptp(axes.get_xlim()) > np.ptp(axes.get_ylim()) > 6


def test_joint_plot_refuses_other_things(fitted):
    with pytest.raises(TypeError, match="joint_marginal"):
        pml.plot_joint_marginal(fitted)
    with pytest.raises(ValueError, match="two dims"):
        pml.plot_joint_marginal(xr.DataArray(np.ones((3, 3))))
