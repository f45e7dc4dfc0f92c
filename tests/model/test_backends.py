"""What each backend may touch, and that they agree."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import ancestors
from pytensor.link.basic import JITLinker
from pytensor.link.c.basic import CLinker
from pytensor.scan import until
from pytensor.tensor.random.type import RandomType

import pymc_laplace as pml
from pymc_laplace._core import chunks
from pymc_laplace._tape import recurrence
from tests.model.oracle import assert_close, bind
from tests.strict import assert_array_equal

Y = np.random.default_rng(0).normal(size=30)


def regression():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a"), pm.HalfNormal("b"), observed=pm.Data("data", Y))
    return model


def series(length=30):
    y = np.resize(Y, length)
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 0.3), pm.HalfNormal("b")
        mean = pytensor.scan(
            lambda y, s, a: pt.tanh(a * y + s / 2), pt.as_tensor(y), a, a, return_updates=False
        )
        pm.Normal("y", mean[:-1], b, observed=y[1:])
    return model


def awkward():
    """Reaches constant folding, a draw from the prior, inner graphs and Ops without a rule."""
    with series() as model:
        cut = pm.Truncated("cut", pm.Gamma.dist(2, 1), 1, 3, initval="prior")
        matrices = pt.stack([cut, cut / 2])[:, None, None] * pt.exp(pt.eye(2))
        pm.Potential("exponential", -pt.linalg.expm(matrices / 9).sum())
        pm.MvNormal("pair", 0, cut * pt.eye(2) + 0.5)
    return model


def stopping():
    with pm.Model() as model:
        a = pm.HalfNormal("a")
        path = pytensor.scan(
            lambda s, a: (s + a, until(s > 2)), None, a, a, n_steps=9, return_updates=False
        )
        pm.Potential("end", -path[-1])
    return model


def evaluate_everything(model):
    binding = bind(model)
    points = binding.start + np.array([[0.1], [-0.1]])
    return [*binding.target.curvature(points), binding.values(model.free_RVs).flat(points)]


@pytest.mark.parametrize("build", [awkward, stopping])
@pytest.mark.parametrize("mode", ["FAST_RUN", "NUMBA"])
def test_nothing_is_compiled(build, mode, monkeypatch):
    model, attempts = build(), []

    def refuse(linker, *args, **kwargs):
        attempts.append(linker)
        raise NotImplementedError

    monkeypatch.setattr(CLinker, "make_thunk", refuse)
    monkeypatch.setattr(JITLinker, "make_all", refuse)
    with pytensor.config.change_flags(cxx="g++", mode=mode):
        results = evaluate_everything(model)
    assert not attempts
    assert all(np.isfinite(result).all() for result in results)


@pytest.mark.parametrize("build", [awkward, stopping, regression])
def test_model_and_settings_are_left_alone(build):
    model = build()

    def snapshot():
        outputs = [*model.basic_RVs, *model.potentials]
        variables = list(ancestors(outputs))
        generators = [v for v in variables if not v.owner and isinstance(v.type, RandomType)]
        return (
            pytensor.dprint(outputs, file="str", print_type=True),
            variables,
            [getattr(v.owner.op, "_fn", None) for v in variables if v.owner],
            pickle.dumps([v.get_value().bit_generator.state for v in generators]),
            dict(model.rvs_to_initial_values),
            str(pytensor.config),
        )

    before = snapshot()
    evaluate_everything(model)
    assert snapshot() == before


def test_threads_do_not_change_the_answer(monkeypatch):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        eta = rng.normal(size=(40_000, 3)) @ pm.Normal("beta", shape=3) + pm.Normal("alpha")
        pm.Bernoulli("y", logit_p=eta, observed=rng.integers(2, size=40_000))
    target, points, results = bind(model).target, rng.normal(size=(24, 4)), []
    for cores in (1, 2):
        monkeypatch.setattr(chunks, "_cores", lambda cores=cores: cores)
        results.append([target.value(points), *target.curvature(points)])
    for one, two in zip(*results, strict=True):
        assert_array_equal(one, two)


@pytest.mark.parametrize("build", [regression, series])
def test_numba_agrees_with_numpy(build):
    pytest.importorskip("numba")
    model = build()
    assert bind(model, backend="numba").target.backend == "numba"
    numba, numpy = (
        pml.fit(model=model, backend=backend, random_seed=1, progressbar=False).posterior
        for backend in ("numba", "numpy")
    )
    for name in ("a", "b"):
        assert_close(numba[name].values, numpy[name].values, 1e-5)


def test_numba_takes_the_same_decisions_in_a_nested_fit():
    pytest.importorskip("numba")
    with pm.Model() as model:
        effects = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=6)
        pm.Poisson("y", 10 * pt.exp(effects), observed=[4, 9, 12, 25, 7, 15])
    numba, numpy = (
        pml.fit(model=model, backend=backend, random_seed=1, progressbar=False).moments["u"].values
        for backend in ("numba", "numpy")
    )
    assert_close(numba, numpy, 1e-6)


def test_auto_compiles_only_a_long_loop_with_no_scalar_code(monkeypatch):
    pytest.importorskip("numba")
    assert bind(series(100), backend="auto").target.backend == "numpy"
    assert bind(series(5000), backend="auto").target.backend == "numpy"
    monkeypatch.setattr(recurrence, "FEWEST_CALLS", np.inf)
    assert bind(series(50_000), backend="auto").target.backend == "numba"
