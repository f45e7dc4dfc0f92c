import pickle
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._api import loo as entrance
from pymc_laplace._compat import pointwise_scores
from pymc_laplace._plots.loo import LEVELS, simultaneous_band
from pymc_laplace._queries.cache import QueryCache
from tests.strict import assert_allclose, assert_array_equal

matplotlib.use("agg")
Y = np.random.default_rng(0).normal(size=24)
HALF = np.arange(24) // 12


def normal(sd=1.0, y=Y, **options):
    with pm.Model(coords={"day": [f"$d_{k}" for k in range(24)]}):
        pm.Data("third", np.arange(24) % 3)
        pm.Normal("y", pm.Normal("mean"), sd, observed=y, dims="day")
        return pml.Laplace(random_seed=1, **options)


def separate_halves(**options):
    """Each half has more effects than can be integrated out, so it needs a refit."""
    with pm.Model():
        pm.Normal("y", pm.Normal("effect", 0, 3, shape=24), 1, observed=3 * Y)
        return pml.Laplace(random_seed=1, **options)


@pytest.fixture(scope="module")
def results():
    return {"right": normal().loo(), "narrow $": normal(0.4).loo()}


def test_arviz_compares_and_prints_the_results(results):
    table = az.compare(results)
    assert list(table.index) == ["right", "narrow $"]
    assert "elpd_loo" in repr(results["right"]) and "24 observations" in str(results["right"])
    assert_array_equal(pickle.loads(pickle.dumps(results["right"])).pit, results["right"].pit)


def test_a_result_depends_on_the_seed_and_the_data_alone(results):
    approx = normal()
    by_name = approx.loo(groups="third", joint=True)
    assert pointwise_scores(approx.loo()).identical(pointwise_scores(results["right"]))
    by_labels = approx.loo(groups=pd.Series(list("abc") * 8), joint=True)
    assert_array_equal(pointwise_scores(by_name), pointwise_scores(by_labels))
    assert list(by_labels.error["group"].values) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"groups": range(23)}, ValueError, "each of the 24 rows"),
        ({"groups": ["a", np.nan, *"b" * 22]}, ValueError, "missing labels, at rows 1"),
        ({"groups": [None, *range(23)]}, ValueError, "missing labels, at rows 0"),
        ({"groups": np.ma.masked_equal(range(24), 5)}, ValueError, "missing labels, at rows 5"),
        ({"groups": np.zeros(24)}, ValueError, "none is left"),
        ({"groups": "thrid"}, ValueError, "There are: third"),
        ({"leave_out": {3: range(24)}}, ValueError, "holds every row"),
        ({"leave_out": {3: [4]}}, ValueError, "row 3 itself"),
        ({"leave_out": {3: [3, 24]}}, ValueError, "only 24 rows"),
        ({"leave_out": {3: [3.5]}}, TypeError, "whole numbers"),
        ({"leave_out": {"d": [3]}}, TypeError, "positions"),
        ({"leave_out": {}}, ValueError, "empty"),
        ({"leave_out": [3]}, TypeError, "dictionary"),
        ({"leave_out": {3: [3]}, "groups": HALF}, ValueError, "not both"),
        ({"joint": True}, ValueError, "needs groups"),
        ({"var_name": "mean"}, ValueError, "observed variables"),
        ({"executor": 4}, TypeError, "concurrent.futures"),
    ],
)
def test_bad_input_is_refused_before_the_fit(monkeypatch, options, error, words):
    monkeypatch.delattr(QueryCache, "estimate")
    with pytest.raises(error, match=words):
        normal().loo(**options)


def test_models_without_rows_are_refused():
    with pm.Model():
        mean = pm.Normal("mean")
        pm.Potential("fit", pm.logp(pm.Normal.dist(mean), Y))
        with pytest.raises(pml.LaplaceError, match=r"Potential.*observed="):
            pml.Laplace().loo()
        pm.MvNormal("y", mean * np.ones(24), np.eye(24), observed=Y)
        with pytest.raises(ValueError, match="one log-likelihood for all"):
            pml.Laplace().loo()
        pm.Normal("z", mean, observed=Y)
        with pytest.raises(ValueError, match=r"Give var_name.*y, z"):
            pml.Laplace().loo()


def test_refits_do_not_depend_on_the_executor():
    approx = separate_halves()
    with ThreadPoolExecutor(2) as executor:
        here, there = (approx.loo(groups=HALF, executor=x) for x in (None, executor))
    assert (here.method == "refit").all()
    assert_array_equal(pointwise_scores(here), pointwise_scores(there))
    assert_allclose(pointwise_scores(here), stats.norm.logpdf(3 * Y, 0, 10**0.5), atol=0.05)


def test_the_time_limit_stops_refits_and_the_warning_names_the_rows(monkeypatch):
    run_tasks, now = entrance.run_tasks, entrance.time.time

    def an_hour_later(*arguments):
        monkeypatch.setattr(entrance.time, "time", lambda: now() + 3600)
        return run_tasks(*arguments)

    monkeypatch.setattr(entrance, "run_tasks", an_hour_later)
    with pytest.warns(pml.ApproximationWarning, match=r"y\[\d+\].*max_seconds=600") as caught:
        result = separate_halves(max_seconds=600).loo(groups=HALF)
    assert caught[0].filename == __file__ and result.warning
    assert np.isfinite(pointwise_scores(result)).all() and (result.method != "refit").all()


def test_a_fold_without_which_the_posterior_is_improper_is_named():
    with pm.Model(), pytest.warns(pml.ApproximationWarning, match=r"without y\[0\] should not"):
        pm.Normal("y", pm.Flat("mean", shape=2)[np.minimum(np.arange(24), 1)], observed=Y)
        result = pml.Laplace(random_seed=1).loo()
    assert result.error[0] > 0.1 > result.error[1:].max()


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_missing_values_are_no_rows():
    result = normal(y=np.where(HALF, np.nan, Y)).loo("y")
    expected = stats.norm.logpdf(Y[:12], (Y[:12].sum() - Y[:12]) / 12, np.sqrt(13 / 12))
    assert_allclose(pointwise_scores(result), expected, atol=0.05)


def test_a_bambi_column_names_the_groups():
    bmb = pytest.importorskip("bambi")
    data = pd.DataFrame({"y": Y, "site": list("abcdef") * 4})
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=1), "sigma": 1.0}
    result = pml.Laplace(bmb.Model("y ~ 1", data, priors=priors), random_seed=1).loo(groups="site")
    others = Y.sum() - data.groupby("site")["y"].transform("sum")
    expected = stats.norm.logpdf(Y, others / 21, np.sqrt(22 / 21))
    assert_allclose(pointwise_scores(result), expected, atol=0.05)


def test_the_plots_show_a_narrow_model_and_its_worst_row(results):
    from matplotlib import pyplot

    right, narrow = (pml.plot_loo(result).axes[0] for result in results.values())
    assert len(right.lines[-1].get_xdata()) == 0 < len(narrow.lines[-1].get_xdata())
    figure = pml.plot_loo(results)
    figure.canvas.draw()
    assert figure.axes[0].get_title("left").startswith("narrow $ minus right: -")
    assert figure.axes[0].texts[0].get_text() == f"$d_{abs(Y - Y.mean()).argmax()}"
    pyplot.close("all")
    joint = normal().loo(groups=HALF, joint=True)
    for wrong, words in ((joint, "no PIT"), (results | {"joint": joint}, "same rows")):
        with pytest.raises(ValueError, match=words):
            pml.plot_loo(wrong)


def test_the_band_holds_uniform_values_as_often_as_it_says():
    low, high = simultaneous_band(80)
    shares = (np.random.default_rng(1).random((2000, 80, 1)) <= LEVELS).mean(axis=1)
    assert ((low <= shares) & (shares <= high)).all(axis=1).mean() == pytest.approx(0.95, abs=0.02)
