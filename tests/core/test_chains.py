"""The parts of the chains, against normal targets and autoregressions with known answers."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from pymc_laplace._core.chains.metric import Metric
from pymc_laplace._core.chains.mixing import Mixing
from pymc_laplace._core.nested.draws.drift import STEP, scalar_drift
from pymc_laplace._core.nested.inner import shapes as shapes_module
from pymc_laplace._core.nested.inner.quadrature import _rule
from pymc_laplace._core.nested.inner.shapes import (
    KNOTS,
    Skewed,
    Spline,
    spline_from_masses,
    spline_parameters,
)
from pymc_laplace._core.sampling import sobol
from pymc_laplace._core.sampling.bins import CUTS
from tests.strict import assert_allclose


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-6, 6))
def test_the_metric_whitens_a_normal_from_points_that_have_not_settled(seed, log_units):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    root = np.exp(log_units * rng.uniform(size=(6, 1))) * turn * np.geomspace(0.1, 10, 6)
    points = 3 + rng.uniform(-1, 1, (3000, 6)) @ root.T * 5
    metric = Metric.estimated(points, -points @ np.linalg.inv(root @ root.T))
    lengths = np.linalg.svd(np.linalg.solve(root, metric.root(np.eye(6)).T), compute_uv=False)
    assert lengths.max() / lengths.min() < 2


def _autoregressions(rho, draws, chains, rng):
    x = rng.normal(size=(draws, chains))
    for t in range(1, draws):
        x[t] = rho * x[t - 1] + np.sqrt(1 - rho**2) * x[t]
    return x


def _mixing(values):
    return Mixing.of((64 * special.ndtr(values)).astype(np.uint8).clip(max=63)[None])


@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_the_noise_is_that_of_the_autocorrelated_median(rho):
    mixing = _mixing(_autoregressions(rho, 400, 256, np.random.default_rng(0)))
    # The indicators of a normal's sign have correlation (2 / π) arcsin ρ.
    time = 1 + 2 * (2 / np.pi * np.arcsin(rho ** np.arange(1, 400))).sum()
    assert mixing.noise[0] == pytest.approx(0.5 * np.sqrt(time / (400 * 256)), rel=0.15)
    assert mixing.trend[0] == 0


def test_chains_on_different_modes_hold_one_draw_each():
    rng = np.random.default_rng(1)
    values = np.abs(rng.normal(size=(300, 64))) * rng.choice([-1, 1], 64)
    assert _mixing(values).per_chain[0] == pytest.approx(1, abs=0.05)


def test_a_drift_that_all_chains_share_counts():
    values = np.random.default_rng(2).normal(size=(200, 64)) + np.linspace(-0.3, 0.3, 200)[:, None]
    assert _mixing(values).error[0] == pytest.approx(0.4 * 0.3, rel=0.2)


def _spline():
    quantiles = np.log(special.gammaincinv(2.0, special.ndtr(KNOTS)))[None, None]
    mean, sd = np.array([[[special.digamma(2.0)]], [[np.sqrt(special.polygamma(1, 2.0))]]])
    return spline_parameters(quantiles, mean, sd)


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [(partial(Spline, which=np.zeros(1, int)), _spline()), (Skewed, np.array([[0.1, -0.2, 0.5]]))],
)
def test_a_shape_has_the_derivatives_that_it_claims(kind, parameters):
    scores = np.random.default_rng(3).uniform(-5, 5, (200, 1))
    shapes = kind(np.repeat(parameters, len(scores), axis=0))
    (ahead, steeper), (behind, flatter) = shapes.at(scores + 1e-6), shapes.at(scores - 1e-6)
    assert_allclose((ahead - behind) / 2e-6, shapes.at(scores)[1], atol=1e-6)
    assert_allclose((steeper - flatter) / 2e-6, shapes.bends(scores), atol=1e-6)


def test_a_spline_has_the_moments_that_it_was_given():
    scores = special.ndtri((np.arange(40_000) + 0.5) / 40_000)[:, None]
    values = Spline(np.repeat(_spline(), len(scores), axis=0), np.zeros(1, int)).at(scores)[0]
    assert values.mean() == pytest.approx(special.digamma(2.0), abs=1e-4)
    assert values.var() == pytest.approx(special.polygamma(1, 2.0), abs=1e-3)


@pytest.mark.parametrize(("shape", "most"), [(1.0, 0.004), (3.0, 0.0005)])
def test_a_spline_from_quadrature_gets_the_mean_of_a_gamma_rate(shape, most):
    """A total of n rates is off by √n times this many sds."""
    nodes, log_weights = _rule(15)
    log_rate = nodes / np.sqrt(shape)
    masses = special.softmax(shape * (log_rate - np.exp(log_rate)) + nodes**2 / 2 + log_weights)
    parameters = spline_from_masses(masses[None, None], nodes, log_weights)
    scores = special.ndtri((np.arange(40_000) + 0.5) / 40_000)[:, None]
    whitened = Spline(np.repeat(parameters, len(scores), axis=0), np.zeros(1, int)).at(scores)[0]
    assert abs(np.exp(whitened / np.sqrt(shape)).mean() - 1) * np.sqrt(shape) < most


@pytest.mark.parametrize("threshold", [None, -0.8, 0.0, 0.8])
def test_drift_measures_a_shift_in_a_scalar_and_in_its_indicators(threshold):
    def report(z):
        return (z if threshold is None else 1.0 * (z > threshold))[None]

    z, shift = np.random.default_rng(4).normal(size=4096), 0.15
    edges = report(special.ndtri(CUTS))
    gap, _, growth = scalar_drift(report(z), report(z + STEP * shift), edges, len(edges))
    gap *= growth
    at = threshold or 0.0
    assert gap.min() == pytest.approx(special.ndtr(at - shift) - special.ndtr(at), rel=0.35)


def test_compiled_rows_of_draws_are_those_of_numpy(monkeypatch):
    parameters, found = np.random.default_rng(0).uniform(-0.9, 0.9, (7, 3 * 90)), []
    for columns in (10**9, 0):
        for module in (sobol, shapes_module):
            monkeypatch.setattr(module, "WORTH_COMPILING_COLUMNS", columns)
        rows = np.array([0, 1, 5, 9, 4, 599, 2])
        scores = sobol.ScoreRows(600, 90, np.random.default_rng(1))[rows]
        found.append([scores, *Skewed(parameters).pushed(scores)])
    for plain, compiled in zip(*found, strict=True):
        assert_allclose(compiled, plain, rtol=1e-12, atol=1e-14)
    assert_allclose(scores[0], -scores[1])
