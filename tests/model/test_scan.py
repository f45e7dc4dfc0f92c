"""Every form of Scan against PyTensor's own loop."""

import functools

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.scan import until

from pymc_laplace._tape import recurrence
from tests.model.oracle import Case, assert_close, is_exact

scan = functools.partial(pytensor.scan, return_updates=False)
LABELS = pt.as_tensor([2, 0, 1, 1, 0])


def linear(x, y):
    return scan(lambda a, s, c: c[0] + a**2 + c[1] * s, x, y[2], y)


def varying_slope(x, y):
    return scan(lambda a, s, c: (c - s * a) / (1 + a) - s * c / 2, x, y, y)


def running_sum(x, y):
    return scan(lambda a, s, c: s + pt.exp(a * c), x, pt.zeros(3, "float64"), y)[-1]


def forgetful(x, y):
    return scan(lambda a, s: a * 2, x, y[0])


def nonlinear(x, y):
    return scan(lambda a, s, c: pt.tanh(s * c + a), x, y, y)


def quadratic(x, y):
    return scan(lambda a, s: s * s * a, x, y[0])


def reset(x, y):
    return scan(lambda a, s: pt.switch(a > 0.5, a, s * a), x, y[0])


def taps(x, y):
    state = {"initial": y, "taps": [-3, -1]}
    return scan(lambda a, old, new, c: a + c * old * new, x, state, y[0])


def distant_tap(x, y):
    return scan(lambda a, s: a + 0.5 * s, x, {"initial": y[:2], "taps": [-2]})


def sequence_taps(x, y):
    return scan(lambda a, b, s: a * s + b, {"input": x, "taps": [-1, 1]}, y[0])


def several_outputs(x, y):
    def step(a, level, trend, spent, c):
        error = a - level - trend
        return level + trend + c[0] * error, trend + c[1] * error, error**2, spent + level * trend

    return scan(step, x, [y[0], y[1], None, y[2]], y)


def chained(x, y):
    return scan(lambda a, u, v, w: (pt.sin(u + v), a * v + 1, w * u + v), x, [y[0], y[1], y[2]])


def swapped(x, y):
    return scan(lambda u, v: (v, u * v), outputs_info=[x[0], y[0]], n_steps=4)


def mapped(x, y):
    return scan(lambda a, c: [pt.outer(c, c * a).sum(0), c, pt.ones(2) * c.size], x, None, y)


def matrix_state(x, y):
    return scan(lambda a, s, m: m @ s * a, x, y, pt.outer(y, y[::-1]) + 0.1)


def hidden_markov(x, y):
    def step(emission, forward, transition):
        return pt.logsumexp(forward[:, None] + transition, axis=0) + emission

    return scan(step, x[:, None] * y, y, pt.outer(y, y**2))[-1]


def integer_sequence(x, y):
    return scan(lambda k, a, s, c: s[k].inc(c[k] * a * s[0]), [LABELS, x], y, y)


def lookup(x, y):
    return scan(lambda k, s, c: s * c[k] + c[2 - k], LABELS, x[0], y)


def counter(x, y):
    return scan(lambda k, s, c: (k + 1, s * c[k]), None, [np.int64(0), y[0]], x, n_steps=4)


def nested(x, y):
    def outer(a, s, c):
        return scan(lambda b, u, d: pt.sin(u * b + d), c, s, a)[-1]

    return scan(outer, x, y[0], y)


def nested_linear(x, y):
    return scan(lambda a, c: scan(lambda b, u, d: u * b + d, c, a, a), x, None, y)


def backwards(x, y):
    return scan(lambda a, s: s * a + 1, x, y, go_backwards=True)


def one_step(x, y):
    return scan(lambda a, s, u: (pt.sin(s * a), u * a), x, [y, y], n_steps=1)


def uneven_sequences(x, y):
    return scan(lambda a, b, s: s * a + b, [x, y], y[0])


def filtering(x, y):
    def step(a, mean, cov, noise):
        gain = pt.linalg.solve(cov + noise, cov, assume_a="pos").T
        cov = cov - gain @ cov + noise
        return mean + gain @ (a - mean), (cov + cov.T) / 2, pt.linalg.det(cov)

    return scan(step, x, [y, pt.eye(3) + pt.outer(y, y), None], pt.diag(y))


def masked(x, y):
    missing = pt.as_tensor([False, True, False, True, False])
    return scan(lambda m, a, s: pt.switch(m, s, pt.sin(s + a)), [missing, x], y[0])


def stopping(x, y):
    return scan(lambda s, c: (s + c, until(s > 1)), None, y[0], x[0], n_steps=20)[-1]


def window(x, y):
    return scan(lambda t, s, c: s * c[t : t + 2].sum(), pt.arange(4), y[0], x)


BATCHED = [
    linear, varying_slope, running_sum, forgetful, nonlinear, quadratic, reset, taps, distant_tap,
    sequence_taps, several_outputs, chained, swapped, mapped, matrix_state, hidden_markov,
    integer_sequence, lookup, counter, nested, nested_linear, backwards, one_step,
    uneven_sequences, filtering, masked,
]  # fmt: skip


@pytest.mark.parametrize("build", BATCHED)
def test_scan_is_batched(build, slow_ops):
    case = Case(build, [(5,), (3,)])
    assert is_exact(case.check(), case.points[0])
    assert not slow_ops


@pytest.fixture
def scalar_loops(monkeypatch):
    """Has even short loops run as scalar code, and collects those that do."""
    seen, interpreted = [], recurrence._interpreted
    monkeypatch.setattr(recurrence, "FEWEST_CALLS", 0)
    monkeypatch.setattr(recurrence, "CALL_NANOSECONDS", 10**9)
    monkeypatch.setattr(recurrence, "_interpreted", lambda *x: seen.append(x) or interpreted(*x))
    return seen


def every_function(x, y):
    def step(a, s):
        smooth = pt.softplus(s) * pt.sigmoid(a) + pt.log1p(s**2) - pt.expm1(-a) + a ** pt.cos(s)
        kinked = pt.maximum(s, a) - pt.minimum(s, 0.5) + abs(s - a) + pt.clip(s, 0.3, 0.6)
        chosen = pt.switch((s > a) | ~((s <= 0.4) & pt.neq(a, s)), pt.sqrt(a), 1 / a)
        return pt.tanh((smooth + kinked + chosen) / 9)

    return scan(step, x, y)


def blocks_and_gaps(x, y):
    def step(seen, mean, cov, move):
        seen = pt.set_subtensor(seen[pt.isnan(seen)], 0.0)
        root = pt.linalg.cholesky(cov[:2, :2] + pt.eye(2))
        gain = pt.linalg.solve_triangular(root, cov[:2], lower=True).T / 3
        spread = pt.linalg.inv(cov[1:, 1:] + pt.eye(2)).sum()
        mean, cov = mean + gain @ (seen - mean[:2]), cov - gain @ cov[:2]
        return move @ mean, move @ cov @ move.T + pt.eye(3), pt.log(pt.diag(root)).sum() + spread

    seen = np.array([[0.3, 1.0], [np.nan, 0.2], [0.5, -1.0], [np.nan, np.nan]])
    move = pt.linalg.block_diag(x[:4].reshape((2, 2)), pt.ones((1, 1)))
    return scan(step, pt.as_tensor(seen), [y, pt.eye(3) + pt.outer(y, y), None], move)


@pytest.mark.parametrize(
    "build",
    [nonlinear, taps, distant_tap, several_outputs, swapped, matrix_state, hidden_markov, counter,
     masked, every_function, blocks_and_gaps],
)  # fmt: skip
def test_scan_as_scalar_code(build, scalar_loops, slow_ops):
    case = Case(build, [(5,), (3,)])
    assert is_exact(case.check(), case.points[0])
    assert scalar_loops
    assert not slow_ops


def test_a_member_does_not_depend_on_its_batch(scalar_loops):
    target = Case(matrix_state, [(5,), (3,)]).target()
    points = np.random.default_rng(0).uniform(0.1, 0.9, (150, 8))
    points[70] = np.nan
    alone = np.concatenate([target.gradient(point[None])[1] for point in points[[0, 69, 71, 149]]])
    assert_close(target.gradient(points)[1][[0, 69, 71, 149]], alone, 1e-14)


@pytest.mark.parametrize("build", [stopping, window])
def test_scan_with_changing_shapes(build):
    assert Case(build, [(5,), (3,)]).check().backend == "python"


@pytest.mark.parametrize("length", [2, 3, 4, 8, 33])
def test_linear_recurrence_of_any_length(length):
    Case(varying_slope, [(length,), (3,)]).check()


def test_linear_recurrence_takes_no_loop():
    short, long = (Case(linear, [(length,), (3,)]).target().cost.call for length in (50, 5000))
    assert long < 2 * short
