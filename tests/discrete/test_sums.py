"""Sums over discrete variables, against enumeration of PyMC's own joint density."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_laplace._api.runtime import numerical_work
from pymc_laplace._model.model import Binding, ModelGraphs
from tests.discrete.enumerated import check_against_enumeration
from tests.strict import assert_allclose

X = np.array([0.3, -1.2, 0.8, 1.5])
Y = np.array([1.1, -0.4, 2.0, 0.2])
ROWS = np.arange(4)


def change_point(a, s):
    at = pm.DiscreteUniform("z", 0, 3)
    pm.Normal("y", pt.switch(at >= ROWS, a[0], a[1]), s, observed=Y)
    return {"z": range(4)}, 4


def change_point_with_many_states(a, s):
    """Each row has two cases. A rate of zero rules out the first states."""
    at = pm.DiscreteUniform("z", -3, 6)
    pm.Poisson("y", pt.switch(at >= ROWS, pt.exp(a[0] * X), s * (ROWS > 1)), observed=[1, 2, 0, 4])
    return {"z": range(-3, 7)}, 10


def ordered_change_points(a, s):
    first = pm.DiscreteUniform("z", 0, 3)
    second = pm.DiscreteUniform("w", first + 1, 3)
    pm.Normal("y", a[(first < ROWS) * 1 + (second < ROWS)], s * (second - first), observed=Y)
    return {"z": range(3), "w": range(1, 4)}, 12


def labels(a, s):
    label = pm.Categorical("z", pt.special.softmax(a), shape=4)
    pm.Normal("y", a[label], s * np.array([1, 2, 3.0]) @ pt.eye(3)[:, label], observed=Y)
    return {"z": range(3)}, 3


def labels_of_groups(a, s):
    label = pm.Bernoulli("z", logit_p=a[:2])
    pm.Normal("y", pt.stack([a[2] * X, s * X])[label[[1, 0, 1, 1]], ROWS], 1, observed=Y)
    return {"z": range(2)}, 2


def labels_of_vectors(a, s):
    label = pm.Categorical("z", [0.3, 0.7], shape=2)
    centres = pt.stack([a[:2], a[1:]])
    pm.MvNormal("y", centres[label], s * np.array([[1, 0.5], [0.5, 1]]), observed=Y.reshape(2, 2))
    return {"z": range(2)}, 2


def one_hot(a, s):
    label = pm.Categorical("z", [0.2, 0.3, 0.5], shape=4)
    pm.Normal("y", pt.set_subtensor(pt.zeros((4, 3))[ROWS, label], 1) @ a, s, observed=Y)
    return {"z": range(3)}, 3


def occupancy(a, s):
    present = pm.Bernoulli("z", logit_p=a[0] + a[1] * X)
    seen = [[0, 1], [0, 0], [1, 1], [0, 0]]
    pm.Bernoulli("y", present[:, None] * pt.sigmoid(a[2] + s), observed=seen)
    return {"z": range(2)}, 2


def invalid_in_one_row(a, s):
    """A scale that is negative rules out z = 0 for the second row, and for no other."""
    z = pm.Bernoulli("z", 0.4, shape=4)
    pm.Normal("y", a[0], s * (X + 2 * z), observed=Y)
    return {"z": range(2)}, 2


def invalid_where_it_is_unused(a, s):
    z = pm.Bernoulli("z", 0.4)
    either = pm.logp(pm.Normal.dist(a[0], s * z), Y), pm.logp(pm.Normal.dist(a[1], 1), Y)
    pm.Potential("y", pt.switch(z, *either))
    return {"z": range(2)}, 2


def branches(a, s):
    z = pm.Bernoulli("z", 0.4)
    pm.Normal("y", pytensor.ifelse(pt.eq(z, 1), a[0] * X, a[1] + X), s, observed=Y)
    return {"z": range(2)}, 2


def table_of_probabilities(a, s):
    z = pm.Categorical("z", [0.3, 0.7], shape=4)
    pm.Categorical("y", pt.special.softmax(pt.stack([a, s * a]), axis=1)[z], observed=[0, 2, 1, 1])
    return {"z": range(2)}, 2


def missing_predictors(a, s):
    u = pm.Bernoulli("u", logit_p=a[0], observed=np.ma.masked_less([1, -1, 0, -1], 0))
    v = pm.Categorical("v", [0.2, 0.3, 0.5], observed=np.ma.masked_less([2, -1, -1, 0], 0))
    pm.Normal("y", pt.stack([u, v, X], axis=1) @ a, s, observed=Y)
    return {"u_unobserved": range(2), "v_unobserved": range(3)}, 6


def change_point_and_outliers(a, s):
    at, outlier = pm.DiscreteUniform("z", -1, 4), pm.Bernoulli("w", 0.2, shape=4)
    pm.Normal("y", pt.switch(at >= ROWS, a[0], a[1]), s * (1 + 4 * outlier), observed=Y)
    return {"z": range(-1, 5), "w": range(2)}, 12


def sites_and_visits(a, s):
    site = pm.Bernoulli("z", logit_p=a[0], shape=2)
    visit = pm.Bernoulli("w", site[:, None] * pt.sigmoid(a[1]), shape=(2, 3))
    pm.Binomial("y", 3, visit * s / (1 + s), observed=[[0, 2, 0], [0, 0, 0]])
    return {"z": range(2), "w": range(2)}, 4


def counts_within_bounds(a, s):
    size = pm.Truncated("z", pm.Poisson.dist(pt.exp(a[0])), upper=4, shape=2)
    part = pm.Binomial("w", np.array([2, 3]), pt.sigmoid(a[1]))
    pm.Binomial("y", size, s / (1 + s), observed=[2, 0])
    pm.Normal("v", a[2] * part, 1, observed=Y[:2])
    return {"z": range(5), "w": range(4)}, 5


def summed_potential(a, s):
    z = pm.Bernoulli("z", 0.5, shape=4)
    pm.Potential("p", 0.5 * (pm.logp(pm.Normal.dist(a[z], s), Y).sum() - (z * X).sum()) + a[2])
    return {"z": range(2)}, 2


def coupled_but_few(a, s):
    z = pm.Bernoulli("z", 0.5, shape=4)
    pm.Normal("y", a[0] * z.cumsum(), s, observed=Y)
    return {"z": range(2)}, 16


def neighbours(a, s):
    z = pm.Bernoulli("z", 0.5, shape=4)
    pm.Normal("y", a[0] * (z[::2] - z[1::2]), s, observed=Y[:2])
    return {"z": range(2)}, 4


def bounds_of_a_parameter(a, s):
    z = pm.Bernoulli("z", 0.3)
    pm.Normal("y", pm.Uniform("u", 0, 1 + z) + a[0], s, observed=Y)
    return {"z": range(2)}, 2


def inside_a_mixture(a, s):
    z = pm.Bernoulli("z", 0.3, shape=4)
    pm.ZeroInflatedPoisson("y", 0.7, s * pt.exp(a[z]), observed=[0, 3, 1, 0])
    return {"z": range(2)}, 2


def inside_a_scan(a, s):
    z = pm.Bernoulli("z", 0.3)
    path = pytensor.scan(
        lambda x, last, r: r * last + x, [X], [pt.zeros(())], [a[z]], return_updates=False
    )
    pm.Normal("y", path, s, observed=Y)
    return {"z": range(2)}, 2


def labelled_dims(a, s):
    import pymc.dims as pmd

    pm.modelcontext(None).add_coords({"row": ROWS, "k": range(3)})
    share = pmd.Dirichlet("share", pmd.as_xtensor(np.ones(3), dims="k"), core_dims="k")
    label = pmd.Categorical("z", share, core_dims="k", dims="row")
    centre = pmd.as_xtensor(a, dims="k").isel(k=label)
    pmd.Normal("y", centre, s, observed=pmd.Data("data", Y, dims="row"))
    return {"z": range(3)}, 3


CASES = [
    change_point, change_point_with_many_states, ordered_change_points,
    labels, labels_of_groups, labels_of_vectors, one_hot,
    occupancy, invalid_in_one_row, missing_predictors, change_point_and_outliers, sites_and_visits,
    counts_within_bounds, summed_potential, coupled_but_few, neighbours, bounds_of_a_parameter,
    inside_a_mixture, inside_a_scan, labelled_dims, invalid_where_it_is_unused, branches,
    table_of_probabilities,
]  # fmt: skip


@pytest.fixture(autouse=True)
def _python_reference():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"), numerical_work():
        yield


@pytest.mark.parametrize("case", CASES)
def test_the_sum_its_derivatives_and_the_draws(case):
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ranges, slots = case(pm.Normal("a", shape=3), pm.HalfNormal("s"))
    binding = Binding(ModelGraphs(model, {}), "numpy")
    binding.refuse_bad_start()
    assert max(len(part.values) for part in binding.discrete.sums) == slots
    product, expected = check_against_enumeration(model, binding, ranges)
    assert_allclose(product, expected, 1e-5, 1e-7)
