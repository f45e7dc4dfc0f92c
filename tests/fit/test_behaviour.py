"""Arguments, seeds, and what a fit leaves behind."""

import gc
import weakref

import numpy as np
import pymc as pm
import pytensor
import pytest
import threadpoolctl
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._api import runtime
from pymc_laplace._core import chunks
from tests.fit.helpers import diagnostic, draws, fit, gap, moments, notes
from tests.strict import assert_array_equal


@pytest.fixture
def model():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 1)
        pm.Poisson("y", rate, observed=[3, 5])
    return model


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"draws": 0}, ValueError, "draws"),
        ({"draws": 10.5}, TypeError, "draws"),
        ({"chains": True}, TypeError, "chains"),
        ({"method": "nuts"}, ValueError, "rstar"),
        ({"tolerance": 0}, ValueError, "tolerance"),
        ({"tolerance": np.nan}, ValueError, "tolerance"),
        ({"tolerance": "low"}, TypeError, "tolerance"),
        ({"backend": "jax"}, ValueError, "numba"),
        ({"latent": ["y"]}, ValueError, "free variables"),
        ({"latent": None}, TypeError, "latent"),
        ({"var_names": ["rat"]}, ValueError, "rate"),
        ({"initvals": {"rat": 1}}, ValueError, "rate"),
        ({"initvals": 3}, TypeError, "initvals"),
        ({"functions": {"f": lambda x: x}}, TypeError, "expression"),
        ({"functions": {"rate": pytensor.tensor.constant(1.0)}}, ValueError, "taken"),
        ({"random_seed": -1}, ValueError, "random_seed"),
        ({"random_seed": np.random.RandomState(0)}, TypeError, "RandomState"),
        ({"idata_kwargs": {"prior": True}}, ValueError, "log_likelihood"),
    ],
)
def test_bad_arguments_fail_before_any_work(model, monkeypatch, options, error, words):
    monkeypatch.setattr(pm.Model, "logp", None)
    with pytest.raises(error, match=words):
        fit(model, **options)


def test_a_model_is_needed():
    with pytest.raises(TypeError, match="with model"):
        pml.fit()


def test_a_function_of_another_model_is_refused(model):
    with pm.Model():
        stranger = pm.Normal("stranger")
    with pytest.raises(ValueError, match="not in the model"):
        fit(model, functions={"f": 2 * stranger})


def test_seeds(model):
    rng = np.random.default_rng(5)
    first, again, other = (draws(fit(model, random_seed=s), "rate") for s in (rng, rng, [1, 2]))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(("count", "chains"), [(1, 1), (7, 3), (30_000, 2)])
def test_any_number_of_draws(model, count, chains):
    result = fit(model, count, chains=chains)
    assert result["posterior"]["rate"].shape == (chains, count)
    assert moments(result, "rate")[0] == pytest.approx(10 / 3, rel=1e-3)


def test_initvals_are_on_the_constrained_scale():
    with pm.Model() as model:
        x = pm.HalfFlat("x")
        pm.Potential("only above 50", 4 * pm.math.log(x - 50) - (x - 50))
    with pytest.raises(pml.LaplaceError, match="only above 50"):
        fit(model)
    with pytest.raises(pml.LaplaceError, match="x is not inside its support"):
        fit(model, initvals={"x": -1})
    assert gap(fit(model, initvals={x: 60}), "x", stats.gamma(5, 50).cdf) < 0.005


def test_single_precision_and_extreme_scales():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Normal("small", 3e-8, 1e-8)
        pm.Gamma("large", 4, 1e-8)
        pm.Normal("far", 1e8, 1e4, initval=0)
    result = fit(model)
    assert gap(result, "small", stats.norm(3e-8, 1e-8).cdf) < 0.005
    assert gap(result, "large", stats.gamma(4, scale=1e8).cdf) < 0.005
    assert gap(result, "far", stats.norm(1e8, 1e4).cdf) < 0.005


def test_empty_constant_undefined_and_large_quantities():
    with pm.Model() as model:
        x = pm.Normal("x", 1, 1)
        pm.Normal("empty", shape=0)
        pm.Deterministic("fixed", pm.Data("data", [2.0, 3.0]) * 1)
        pm.Deterministic("root", pm.math.sqrt(x))
        pm.Deterministic("medium", x * np.arange(1200))
        pm.Deterministic("large", x + np.arange(6000))
    result = fit(model, 200)
    assert result["posterior"]["empty"].shape == (4, 200, 0)
    assert_array_equal(moments(result, "fixed")[:, :2], [[2, 0], [3, 0]])
    assert "root are not finite" in notes(result)
    assert gap(result, "medium", stats.norm(5, 5).cdf, 5) < 0.01
    assert "large" not in result["marginals"]
    assert moments(result, "large")[5000, 0] == pytest.approx(5001, abs=0.02)
    assert diagnostic(result, "large", "cdf_error").max() < 0.03


def _settings():
    threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    return threads, np.geterr(), gc.isenabled(), pytensor.config.cxx, str(pytensor.config.mode)


def test_an_interrupt_leaves_the_model_and_settings_alone(model, monkeypatch):
    before, graph = _settings(), pytensor.dprint(model.basic_RVs, file="str")

    def interrupt(*args):
        raise KeyboardInterrupt

    fit(model)
    monkeypatch.setattr(np.linalg, "svd", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(model)
    assert _settings() == before
    assert pytensor.dprint(model.basic_RVs, file="str") == graph


def test_nothing_keeps_a_model_alive():
    with pm.Model() as model:
        data = pm.Data("data", np.ones(5))
        pm.Normal("y", pm.Normal("mu"), observed=data)
    fit(model, 10)
    references = [weakref.ref(model), weakref.ref(data)]
    del model, data
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_threads_do_not_change_the_answer(monkeypatch):
    rng = np.random.default_rng(0)
    group = rng.integers(30, size=6000)
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd"), shape=30)
        pm.Poisson("y", pm.math.exp(effect[group]), observed=rng.poisson(1 + group % 3))
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(chunks, "_cores", lambda cores=cores: cores)
        results.append(draws(fit(model), "effect"))
    assert_array_equal(*results)


def test_only_a_long_fit_shows_progress(model, monkeypatch):
    bars, create = [], runtime.create_simple_progress
    monkeypatch.setattr(
        runtime, "create_simple_progress", lambda *a: bars.append(create(*a)) or bars[-1]
    )
    monkeypatch.setattr(runtime, "QUIET_SECONDS", 1e9)
    fit(model, progressbar=True)
    monkeypatch.setattr(runtime, "QUIET_SECONDS", 0)
    fit(model, progressbar=False)
    assert not bars
    fit(model, progressbar=True)
    assert [task.finished for bar in bars for task in bar.tasks] == [True]


def test_a_variable_may_not_take_the_name_of_a_dimension():
    with pm.Model() as model:
        pm.Normal("moment_name")
    with pytest.raises(ValueError, match="Rename"):
        fit(model)
