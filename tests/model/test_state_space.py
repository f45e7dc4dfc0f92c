"""pymc-extras' state-space models on the tape, against the joint normal of their observations."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, special, stats

from tests.fit.helpers import fit, gap
from tests.model.oracle import assert_close, bind, check_products, is_exact, slopes

statespace = pytest.importorskip("pymc_extras.statespace", reason="run `make test-extras`")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STEPS = np.arange(120)
SERIES = np.cumsum(np.random.default_rng(0).normal(0, 0.3, 120)) + 0.5 * np.sin(7.0 * STEPS**2)
SEEN = ~np.isin(STEPS, [3, 50, 51])
DATA = np.where(SEEN, SERIES, np.nan)[:, None]
JITTER = 1e-4  # The filter adds 1e-8 to each variance at each step.


def joint_normal(covariance):
    return stats.multivariate_normal(cov=covariance[np.ix_(SEEN, SEEN)]).logpdf(SERIES[SEEN])


def local_level(prior, noise=None, **options):
    parts = statespace.structural.LevelTrend(order=1, innovations_order=1, name="level")
    parts += statespace.structural.MeasurementError(name="noise")
    system = parts.build(verbose=False, **options)
    with pm.Model(coords=system.coords) as model:
        pm.Deterministic("sigma_level", pt.exp(prior("log_level"))[None])
        pm.Deterministic("sigma_noise", pt.exp(prior("log_noise") if noise is None else noise))
        pm.Deterministic("P0", 4 * pt.eye(1))
        pm.Deterministic("initial_level", pt.zeros(1))
        system.build_statespace_graph(DATA)
    return model


def level_likelihood(log_level, log_noise):
    walk = np.exp(2 * log_level) * np.minimum.outer(STEPS, STEPS)
    return joint_normal(4 + walk + np.exp(2 * log_noise) * np.eye(120))


def arma():
    system = statespace.BayesianSARIMAX(order=(1, 0, 1), verbose=False)
    with pm.Model(coords=system.coords) as model:
        pm.Flat("ar_params", shape=1)
        pm.Flat("ma_params", shape=1)
        pm.Deterministic("sigma_state", pt.constant(0.7))
        system.build_statespace_graph(DATA)
    return model


def arma_likelihood(ar, ma):
    first = (1 + ar * ma) * (ar + ma) * ar ** STEPS[:-1]
    return joint_normal(0.49 * linalg.toeplitz([1 + 2 * ar * ma + ma**2, *first]) / (1 - ar**2))


@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (lambda: local_level(pm.Flat), level_likelihood),
        (lambda: local_level(pm.Flat, filter_type="univariate"), level_likelihood),
        (arma, arma_likelihood),
    ],
    ids=["level", "univariate filter", "ARMA"],
)
def test_filter_is_batched_and_exact(build, exact):
    target, points = bind(build()).target, np.array([[0.6, -0.4], [-0.5, 0.3]])
    value, gradient = target.gradient(points)
    assert not target.findings
    assert is_exact(target, points[0])
    assert_close(value - [exact(*point) for point in points], np.zeros(2), JITTER)
    assert_close(gradient, slopes(target.value, points, np.eye(2)[None]), 1e-6)
    check_products(target, points)


def test_fit_against_quadrature():
    grid = np.linspace(-2.5, 0, 200)
    masses = special.softmax([level_likelihood(x, -1.0) - x**2 / 2 for x in grid])
    cdf, result = masses.cumsum() - masses / 2, fit(local_level(pm.Normal, noise=np.float64(-1)))
    assert gap(result, "log_level", lambda x: np.interp(x, grid, cdf)) < 0.005
