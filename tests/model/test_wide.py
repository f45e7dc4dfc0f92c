"""More coefficients than rows, against the closed form in the rows' dimension."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._core.nested.inner.solver import Inner
from pymc_laplace._model.model import Binding, ModelGraphs
from tests.fit.helpers import attrs, gap

ROWS, COLUMNS = 15, 240
X, Y = np.random.default_rng(0).normal(size=(ROWS, COLUMNS)), np.linspace(-2, 3, ROWS)


def _ridge(coefficients, product=lambda x, b: x @ b):
    with pm.Model() as model:
        pm.Normal("y", product(pm.Data("x", X), coefficients()), 0.5, observed=Y)
    return model


def _largest_block(model):
    binding = Binding(ModelGraphs(model, {}), "numpy")
    with np.errstate(all="ignore"):
        inner = Inner(binding.density(), binding.layout.indices(["b"]), binding.start)
    return inner.structure.blocks[-1].shape[1]


@pytest.mark.parametrize(
    ("coefficients", "product"),
    [
        (lambda: pm.Normal("b", 0, pm.HalfNormal("s"), shape=COLUMNS), pm.math.dot),
        (lambda: pm.HalfNormal("s") * pm.Normal("b", shape=COLUMNS), lambda x, b: b @ x.T),
    ],
)
def test_the_hessian_is_of_the_order_of_the_rows(coefficients, product):
    assert _largest_block(_ridge(coefficients, product)) == ROWS


@pytest.mark.parametrize(
    "coefficients",
    [
        lambda: pm.StudentT("b", 4, shape=COLUMNS),
        lambda: pm.Normal("b", 0.01, 1, shape=COLUMNS),
        lambda: np.linspace(1, 2, COLUMNS) * pm.Normal("b", shape=COLUMNS),
    ],
)
def test_a_prior_that_tells_directions_apart_is_left_alone(coefficients):
    assert _largest_block(_ridge(coefficients)) == COLUMNS


def test_coefficients_and_evidence_are_the_users_own_for_each_data_set():
    model = _ridge(lambda: pm.Normal("b", 0, 0.2, shape=COLUMNS))
    approx = pml.Laplace(model, latent=["b"], random_seed=0)
    for x in (X, X[::-1] ** 2):
        pm.set_data({"x": x}, model=model)
        result, covariance = approx.fit(progressbar=False), 0.04 * x @ x.T + 0.25 * np.eye(ROWS)
        gain = 0.04 * np.linalg.solve(covariance, x[:, 7])
        exact = stats.norm(gain @ Y, np.sqrt(0.04 - 0.04 * gain @ x[:, 7]))
        assert gap(result, "b", exact.cdf, 7) < 0.02
        evidence = stats.multivariate_normal(cov=covariance).logpdf(Y)
        assert attrs(result)["log_evidence"] == pytest.approx(evidence, abs=1e-6)
