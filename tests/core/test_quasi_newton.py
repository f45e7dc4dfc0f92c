"""Quasi-Newton steps reach modes that are known in closed form."""

import numpy as np
import pytest

from pymc_laplace._core.modes.quasi_newton import Slope, approach, approach_by_differences

MIXING = np.array([[1.0, 0.8, 0.0], [0.0, 5.0, 2.0], [0.3, 0.0, 0.5]])
COUNTS = np.array([40.0, 7.0, 300.0])
MODE = np.linalg.solve(MIXING, np.log(COUNTS))


def poisson(points):
    return (COUNTS * (points @ MIXING.T) - np.exp(points @ MIXING.T)).sum(axis=-1)


def slope_at(point):
    return Slope(poisson(point), (COUNTS - np.exp(MIXING @ point)) @ MIXING)


@pytest.mark.parametrize("curvature", [None, MIXING.T @ np.diag(COUNTS) @ MIXING])
def test_exact_gradients(curvature):
    found = approach(slope_at, np.zeros(3), 2.0, 1e-8, curvature=curvature)
    assert poisson(MODE) - poisson(found) < 1e-6


def test_differences():
    found = approach_by_differences(poisson, np.zeros(3), np.full(3, 1e-3), 2.0, 1e-6)
    assert poisson(MODE) - poisson(found) < 1e-3


def test_a_bad_start_is_returned():
    start = np.ones(3)
    assert approach(lambda x: Slope(np.nan, x * np.nan), start, 2.0, 1e-8) is start
