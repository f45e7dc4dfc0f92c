"""New data without a rebuild, one data set at a time or many."""

import gc
import multiprocessing
import os
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._core.nested.inner import hessian
from pymc_laplace._model.model import Binding, ModelGraphs
from tests.fit.helpers import draws, fit, gap
from tests.strict import assert_array_equal


@pytest.fixture
def builds(monkeypatch):
    """Grows by one each time that a model's log-density graph is built."""
    calls, original = [], pm.Model.logp
    monkeypatch.setattr(pm.Model, "logp", lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls


@pytest.fixture
def model():
    with pm.Model(coords={"row": [0, 1]}) as model:
        rate = pm.Gamma("rate", pm.Data("shape", 2.0), 1)
        pm.Poisson("y", rate, observed=pm.Data("counts", [3, 5], dims="row"), dims="row")
    return model


DATASETS = [
    {"counts": [10, 12], "shape": 6.0},
    {"counts": [-1, 2]},
    ({"counts": [0, 1, 0]}, {"row": ["a", "b", "c"]}),
    {"unknown": [1]},
    {"counts": [4, 4]},
]


def test_refit_follows_new_rows_and_group_indices(builds):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        group, y = pm.Data("group", np.arange(12) % 4), pm.Data("y_data", rng.normal(size=12))
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd"), shape=4)
        pm.Normal("y", effect[group], 1, observed=y, shape=group.shape)
        approx = pml.Laplace(random_seed=0)
        before = approx.fit(progressbar=False)
        pm.set_data({"group": rng.integers(4, size=30), "y_data": rng.normal(2, 1, 30)})
    after = approx.fit(progressbar=False)
    assert len(builds) == 1
    assert draws(before, "effect").mean() < 1 < draws(after, "effect").mean()
    assert_array_equal(draws(after, "effect"), draws(fit(model), "effect"))


def test_refit_sees_data_edited_in_place_and_new_variables(model):
    approx = pml.Laplace(model)
    approx.fit(10)
    model["counts"].get_value(borrow=True)[0] = 23
    assert gap(approx.fit(), "rate", stats.gamma(30, scale=1 / 3).cdf) < 0.005
    with model:
        pm.Poisson("more", model["rate"], observed=10)
    assert gap(approx.fit(), "rate", stats.gamma(40, scale=1 / 4).cdf) < 0.005


def test_pickling(model):
    approx = pml.Laplace(model, random_seed=3)
    expected = draws(approx.fit(), "rate")
    copy = cloudpickle.loads(cloudpickle.dumps(approx))
    assert_array_equal(draws(copy.fit(), "rate"), expected)


def test_map_keeps_order_and_loses_only_the_bad_data_sets(model, builds):
    results = pml.Laplace(model).map(DATASETS, progressbar=False)
    assert len(builds) == 1
    assert [isinstance(r, pml.LaplaceError) for r in results] == [False, True, False, True, False]
    assert "Data set 1" in str(results[1])
    assert gap(results[0], "rate", stats.gamma(28, scale=1 / 3).cdf) < 0.005
    assert gap(results[2], "rate", stats.gamma(3, scale=1 / 4).cdf) < 0.005
    assert gap(results[4], "rate", stats.gamma(10, scale=1 / 3).cdf) < 0.005
    assert list(results[2]["observed_data"]["row"]) == ["a", "b", "c"]
    assert (model["counts"].get_value().tolist(), model.coords["row"]) == ([3, 5], (0, 1))


def test_map_warns_once_and_checks_its_arguments(model):
    approx = pml.Laplace(model)
    with pytest.warns(pml.ApproximationWarning, match="2 of 2 data sets") as caught:
        approx.map([{"counts": [0, 0]}] * 2, method="normal", progressbar=False)
    assert len(caught) == 1
    with pytest.raises(TypeError, match="Data set 1"):
        approx.map([{}, 5])
    with pytest.raises(TypeError, match="get_executor"):
        approx.map([{}], executor=object())
    with pytest.raises(TypeError, match="tuen"):
        approx.map([{}], tuen=5)


def _assert_same_as_serial(model, executor):
    approx = pml.Laplace(model, random_seed=1)
    options = {"draws": 50, "functions": {"wait": 1 / model["rate"]}, "progressbar": False}
    serial, spread = (approx.map(DATASETS, executor=e, **options) for e in (None, executor))
    assert len(serial) == len(DATASETS)
    assert not all(isinstance(one, pml.LaplaceError) for one in serial)
    for one, other in zip(serial, spread, strict=True):
        if isinstance(one, pml.LaplaceError):
            assert str(one) == str(other)
        else:
            assert_array_equal(draws(one, "wait"), draws(other, "wait"))


def test_map_on_threads(model):
    with ThreadPoolExecutor(3) as executor:
        _assert_same_as_serial(model, executor)


class KillsItsWorker:
    """Data that end the process that reads them. Workers cannot import this module."""

    def __reduce__(self):
        return cloudpickle.loads, (cloudpickle.dumps(_fatal_array()),)


def _fatal_array():
    class Fatal:
        def __array__(self, dtype=None, copy=None):
            os._exit(1)

    return Fatal()


def _assert_only_the_fatal_data_set_is_lost(model, executor, survivors):
    datasets = [{"counts": [10, 12]}, {"counts": KillsItsWorker()}, {"counts": [4, 4]}]
    results = pml.Laplace(model).map(datasets, executor=executor, progressbar=False)
    assert gap(results[0], "rate", stats.gamma(24, scale=1 / 3).cdf) < 0.005
    assert isinstance(results[1], pml.LaplaceError)
    assert "Data set 1" in str(results[1])
    assert sum(not isinstance(result, pml.LaplaceError) for result in results) == survivors


class OneAtATime(Executor):
    """So that a worker's death comes between two submissions."""

    def __init__(self, executor):
        self.executor = executor

    def submit(self, *args):
        future = self.executor.submit(*args)
        wait([future])
        return future


def test_map_on_processes(model):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        _assert_same_as_serial(model, executor)
        _assert_only_the_fatal_data_set_is_lost(model, OneAtATime(executor), survivors=1)


def test_map_on_a_dask_cluster(model):
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")
    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
    ):
        _assert_same_as_serial(model, client.get_executor())
        executor = OneAtATime(client.get_executor())
        _assert_only_the_fatal_data_set_is_lost(model, executor, survivors=2)


def test_map_outlives_cancelled_futures(model):
    class CancelsTheSecond(Executor):
        def submit(self, function, *task):
            future = Future()
            future.cancel() if task[2] == 1 else future.set_result(function(*task))
            return future

    results = pml.Laplace(model).map([{}] * 3, executor=CancelsTheSecond(), draws=10)
    assert [isinstance(result, pml.LaplaceError) for result in results] == [False, True, False]
    assert "cancelled" in str(results[1])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_process_forked_during_a_fit_can_fit(model, monkeypatch):
    parent, inside, forked, grad = os.getpid(), threading.Event(), threading.Event(), pt.grad
    mode = pytensor.config.mode

    def held_up(*args, **kwargs):
        if os.getpid() == parent:
            inside.set()
            forked.wait()
        return grad(*args, **kwargs)

    def in_child():
        assert gc.isenabled()
        assert pytensor.config.mode == mode
        assert gap(fit(model), "rate", stats.gamma(10, scale=1 / 3).cdf) < 0.005

    monkeypatch.setattr(pt, "grad", held_up)
    thread = threading.Thread(target=fit, args=(model,))
    child = multiprocessing.get_context("fork").Process(target=in_child)
    thread.start()
    inside.wait()
    child.start()
    forked.set()
    thread.join()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


@np.errstate(all="ignore")
def test_priors_are_kept_only_while_their_data_stay_the_same(model):
    graphs, levels = ModelGraphs(model, {}), np.array([[0.1], [0.5], [0.9]])
    for data in ({}, {"counts": [9, 1]}, {"shape": 30.0}, {"shape": 2.0}):
        pm.set_data(data, model=model)
        found = Binding(graphs, "auto").density().prior_quantiles(np.array([0]), levels)
        truth = stats.gamma(model["shape"].get_value()).ppf(levels)
        assert np.abs(found - np.log(truth)).max() < 0.02


def test_a_result_of_map_does_not_depend_on_the_data_sets_before_it(model):
    last = {"counts": [4, 4]}
    one, other = (
        pml.Laplace(model, random_seed=0).map([first, last], progressbar=False)[1]
        for first in ({"counts": [0, 1]}, DATASETS[0])
    )
    assert_array_equal(draws(one, "rate"), draws(other, "rate"))


def test_a_refit_keeps_the_ordering_until_the_pattern_changes(monkeypatch):
    made, original = [], hessian.Structure
    monkeypatch.setattr(hessian, "Structure", lambda *args: made.append(1) or original(*args))
    rng, rows = np.random.default_rng(0), np.arange(40)
    with pm.Model() as model:
        effects = (
            pm.Normal("a", shape=8)[rows % 8] + pm.Normal("b", shape=8)[pm.Data("k", rows // 5)]
        )
        pm.Normal("y", effects, pm.HalfNormal("sd"), observed=pm.Data("seen", rng.normal(size=40)))
    approx = pml.Laplace(model, latent=["a", "b"])
    approx.fit(progressbar=False)
    for data, count in [({"seen": rng.normal(size=40)}, 1), ({"k": (rows + 1) % 8}, 2)]:
        pm.set_data(data, model=model)
        refit = approx.fit(random_seed=1, progressbar=False)
        assert len(made) == count
    fresh = pml.fit(model=model, latent=["a", "b"], random_seed=1, progressbar=False)
    assert (refit["posterior"]["a"] == fresh["posterior"]["a"]).all()
