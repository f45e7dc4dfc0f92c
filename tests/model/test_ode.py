"""``pm.ode`` on the tape, against closed forms."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy.integrate import solve_ivp

from pymc_laplace._tape.runge_kutta import Solver
from tests.model.oracle import Case, assert_close, is_exact

TIMES = np.array([0.0, 0.3, 1.0, 1.0, 2.5])
POINTS = np.array([[0.4, 0.7, 0.3], [0.8, 0.2, 0.9]])


def solver(rates, n_states):
    with pytensor.config.change_flags(mode=Mode("py", None)):
        return pm.ode.DifferentialEquation(rates, TIMES, n_states=n_states, n_theta=2)


def logistic(x):
    path = solver(lambda y, t, p: p[0] * t * y[0] * (1 - y[0] / p[1]), 1)(x[:1], x[1:])
    return path, (x[2] / (1 + (x[2] / x[0] - 1) * pt.exp(-x[1] * TIMES**2 / 2)))[:, None]


def compartments(x, speed=1.0):
    rates = solver(lambda y, t, p: [-p[0] * y[0], p[0] * y[0] - p[1] * y[1]], 2)
    fast, slow = speed * (1 + x[1]), x[2]
    gut = x[0] * pt.exp(-fast * TIMES)
    blood = fast / (fast - slow) * (x[0] * pt.exp(-slow * TIMES) - gut)
    return rates([x[0], 0.0], [fast, slow]), pt.stack([gut, blood], axis=1)


def infusion(x):
    rates = solver(lambda y, t, p: pt.switch(t < 0.52, p[0], 0) - p[1] * y[0], 1)
    given = x[1] / x[2] * (pt.exp(x[2] * np.minimum(TIMES, 0.52)) - 1)
    return rates(x[:1], x[1:]), ((x[0] + given) * pt.exp(-x[2] * TIMES))[:, None]


@pytest.mark.parametrize(
    "build",
    [logistic, compartments, lambda x: compartments(x, 1e6), infusion],
    ids=["1", "2", "stiff", "jump"],
)
@pytest.mark.parametrize("compiled", [True, False], ids=["kernel", "numpy"])
def test_solution_and_two_derivatives(build, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(Solver, "compile", lambda *args: None)
    solved, exact = (Case(lambda x, k=k: build(x)[k], [(3,)]).target() for k in range(2))
    assert is_exact(solved, POINTS[0])
    assert not solved.findings
    for actual, expected in zip(solved.curvature(POINTS), exact.curvature(POINTS), strict=True):
        assert_close(actual, expected, 1e-5)


def test_stiff_nonlinear_system_against_radau():
    """Robertson's reactions, whose rates differ by nine orders of magnitude."""

    def rates(y, t, p):
        slow, back, fast = p[0] * y[0], 1e4 * p[1] * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    case, point = Case(lambda x: solver(rates, 3)([1.0, 0, 0], x), [(2,)]), np.array([0.04, 1.0])
    exact = solve_ivp(
        lambda t, y: rates(y, t, point), (0, 2.5), [1.0, 0, 0], "Radau", rtol=1e-10, atol=1e-14
    )
    assert_close(case.values(point[None])[0, -3:] / exact.y[:, -1], np.ones(3), 1e-6)


def test_solution_that_runs_off_spoils_only_itself():
    runaway = solver(lambda y, t, p: p[0] * p[1] * y[0] ** 2, 1)
    case = Case(lambda x: runaway(x[:1], x[1:]), [(3,)])
    paths = case.values(np.array([POINTS[0], [5.0, 1.0, 1.0], [np.nan, 1, 1], POINTS[1]]))
    start, rate = POINTS[:, :1], POINTS[:, 1:].prod(axis=1, keepdims=True)
    assert np.isnan(paths[1:3, -1]).all()
    assert_close(paths[::3], start / (1 - start * rate * TIMES), 1e-7)
