"""Holds a sum over discrete variables against enumeration of PyMC's own joint density."""

import itertools

import numpy as np
import pytest
from scipy import special

from tests.strict import assert_allclose


def enumerated(model, binding, ranges, point):
    """Every joint state, and its log-density."""
    values = {model.rvs_to_values[model[b.name]].name: point[b.span].reshape(b.shape)
              for b in binding.layout}  # fmt: skip
    blocks, logp = [binding.joint.layout[name] for name in ranges], model.compile_logp()
    states = np.array(list(itertools.product(*(ranges[b.name] for b in blocks for _ in b.indices))))
    logs = []
    for state in states:
        parts = np.split(state, np.cumsum([block.size for block in blocks]))
        discrete = {b.name: x.reshape(b.shape) for b, x in zip(blocks, parts, strict=False)}
        logs.append(logp(values | discrete))
    return states, np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)


def check_against_enumeration(model, binding, ranges):
    """The sum, its gradient, the moments and the joint draws. Returns a Hessian product, and what
    differences make of it."""
    rng, target = np.random.default_rng(0), binding.target
    point, direction = rng.normal(0, 0.5, (2, target.dim))
    states, logs = enumerated(model, binding, ranges, point)

    value, gradient, product = target.products(point[None], direction[None, None])
    assert_allclose(value, special.logsumexp(logs), 1e-6)
    values, gradients = target.gradient(point + np.outer([-2e-2, -1e-2, 1e-2, 2e-2], direction))
    weights = np.array([1, -8, 8, -1]) / 12e-2
    assert_allclose(gradient @ direction, weights @ values, 1e-5)

    completed = binding.discrete.complete(np.tile(point, (20_000, 1)), rng)
    shares = special.softmax(logs)
    moments = np.vstack([completed.moments[name] for name in ranges])
    assert_allclose(moments[:, 0], shares @ states, 1e-5)
    assert_allclose(moments[:, 1] ** 2, shares @ (states - shares @ states) ** 2, 1e-5, 1e-12)
    drawn = np.hstack([completed.points[:, binding.joint.layout[name].span] for name in ranges])
    frequencies = np.array([(drawn == state).all(axis=1).mean() for state in states])
    assert frequencies[shares > 0].sum() == pytest.approx(1)
    assert (np.abs(frequencies - shares) <= 4 * np.sqrt(shares / 20_000) + 1e-4).all()
    return product[0, 0], weights @ gradients
