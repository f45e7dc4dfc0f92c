"""Starting points and ``initvals``."""

import numpy as np
import pymc as pm
import pytest

from tests.model.oracle import assert_close, bind
from tests.strict import assert_array_equal


@pytest.fixture
def model():
    with pm.Model(coords={"group": "abc"}) as model:
        top = pm.HalfNormal("top", initval=4.0)
        pm.Uniform("bounded", 0, top, shape=2)
        pm.Dirichlet("shares", np.ones(3), dims="group")
        pm.Normal("effect", dims="group")
        pm.Truncated("cut", pm.Gamma.dist(2, 1), 1, 3)
    return model


def constrained(model, initvals):
    binding = bind(model, initvals)
    values = binding.values(model.free_RVs)
    return {
        rv.name: values.flat(binding.start[None], [k])[0] for k, rv in enumerate(model.free_RVs)
    }


def test_initvals_are_on_the_constrained_scale(model):
    given = {"top": 10, "bounded": [1, 9], "shares": [0.2, 0.3, 0.5], "effect": np.arange(3)}
    start = constrained(model, given)
    for name, value in given.items():
        assert_close(start[name], np.ravel(value), 1e-12)


def test_default_follows_the_start_of_its_parents(model):
    assert constrained(model, {})["bounded"] == pytest.approx([2, 2])
    assert constrained(model, {"top": 10})["bounded"] == pytest.approx([5, 5])


def test_transformed_name_takes_a_transformed_value(model):
    assert constrained(model, {"top_log__": 1.0})["top"] == pytest.approx(np.e)


def test_start_from_the_prior_repeats(model):
    drawn = dict.fromkeys(["top", "bounded", "shares", "effect", "cut"], "prior")
    first = bind(model, drawn).start
    assert np.isfinite(first).all()
    assert len(set(first) | set(bind(model).start)) == len(first) + len(set(bind(model).start))
    assert_array_equal(bind(model, drawn).start, first)


@pytest.mark.parametrize(
    "initvals",
    [
        {"top": [1.0, 2.0]},
        {"bounded": 1.0},
        {"bounded": [1.0, 2.0, 3.0]},
        {"shares": [0.5, 0.5]},
        {"effect": [1.0]},
        {"effect": np.ones(4)},
        {"effect": np.ones((3, 1))},
    ],
    ids=str,
)
def test_wrong_shape_is_named(model, initvals):
    with pytest.raises(ValueError, match=f"initial value of {next(iter(initvals))} has shape"):
        bind(model, initvals)
