"""Densities stay finite where the formula, taken literally, would underflow."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

from tests.model.oracle import Case, assert_close, bind


@pytest.mark.parametrize("link", [pm.math.invlogit, lambda x: 1 / (1 + pt.exp(-x))])
def test_logistic_far_from_its_data(link):
    x, y = np.array([1.0, -2.0, 3.0]), np.array([0, 1, 1])
    with pm.Model() as model:
        pm.Bernoulli("y", link(pm.Flat("a") + pm.Flat("b") * x), observed=y)
    value, gradient = bind(model).target.gradient(np.array([[0.0, 50.0]]))
    assert_close(value, np.array([-150.0]), 1e-14)
    assert_close(gradient, np.array([[0.0, -3.0]]), 1e-14)


def test_log_sum_exp_inside_a_scan():
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        path = pytensor.scan(
            lambda s, x: pt.logsumexp(s) + x, None, x, x, n_steps=3, return_updates=False
        )
        pm.Potential("end", pt.logsumexp(path[-1]))
    points = np.array([[-900.0, -901.0]])
    value, gradient, curvature = bind(model).target.curvature(points)
    shares = special.softmax(points[0])
    assert_close(value, 4 * special.logsumexp(points, axis=1), 1e-14)
    assert_close(gradient[0], 4 * shares, 1e-11)
    assert_close(curvature[0], 4 * (np.outer(shares, shares) - np.diag(shares)), 1e-10)


@pytest.mark.parametrize("z", [-0.99, 0.5, 0.96, 0.999999])
def test_hypergeometric_derivatives_up_to_the_edge(z):
    """F(a, b; b; z) = (1 - z)⁻ᵃ, whatever b."""
    series, closed = (
        Case(build, [(3,)]).target().curvature(np.array([[0.3, 0.6, 0.0]]))
        for build in (
            lambda x: pt.log(pt.hyp2f1(x[0], x[1], x[1], z - (1 - z) * x[2] / 100)),
            lambda x: -x[0] * pt.log1p(-z + (1 - z) * x[2] / 100),
        )
    )
    for actual, expected in zip(series, closed, strict=True):
        assert_close(actual, expected, 1e-10 if abs(z) < 0.97 else 1e-4)
