"""Simulated models for the speed and scaling benchmarks. Each builder has a fixed seed."""

from __future__ import annotations

import numpy as np
import pymc as pm
from scipy import special, stats

from benchmarks.accuracy import Reference, exact_reference

# Small models whose marginals are known exactly

COUNTS = np.array([0, 1, 3, 8, 21])
EXPOSURES = np.array([1.5, 0.8, 2.0, 3.1, 4.4])


def poisson_rates() -> pm.Model:
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 1, shape=len(COUNTS))
        pm.Poisson("y", rate * pm.Data("exposure", EXPOSURES), observed=COUNTS)
    return model


def poisson_rates_truth() -> Reference:
    pairs = enumerate(zip(COUNTS, EXPOSURES, strict=True))
    return exact_reference(
        {f"rate[{i}]": stats.gamma(2 + y, 0, 1 / (1 + t)) for i, (y, t) in pairs}
    )


def shares() -> pm.Model:
    with pm.Model() as model:
        share = pm.Dirichlet("share", np.full(len(COUNTS), 2.0))
        pm.Multinomial("y", COUNTS.sum(), share, observed=COUNTS)
    return model


def shares_truth() -> Reference:
    weights = COUNTS + 2
    laws = {f"share[{i}]": stats.beta(w, weights.sum() - w) for i, w in enumerate(weights)}
    return exact_reference(laws)


def linear() -> pm.Model:
    X, y = _linear_data()
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=X.shape[1])
        variance = pm.InverseGamma("variance", 2, 1)
        pm.Normal("y", pm.Data("X", X) @ beta, pm.math.sqrt(variance), observed=y)
    return model


def linear_truth() -> Reference:
    X, y = _linear_data()
    estimate, (squares,), *_ = np.linalg.lstsq(X, y, rcond=None)
    shape, scale = 2 + (len(y) - X.shape[1]) / 2, 1 + squares / 2
    spread = np.sqrt(scale / shape * np.diag(np.linalg.inv(X.T @ X)))
    laws = {f"beta[{i}]": stats.t(2 * shape, estimate[i], s) for i, s in enumerate(spread)}
    return exact_reference(laws | {"variance": stats.invgamma(shape, scale=scale)})


def _linear_data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(1)
    X, eta = _design(rng, 20, 4)
    return X, rng.normal(eta)


# Large regressions


def logistic_data(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(2)
    X, eta = _design(rng, rows, columns)
    return X, rng.binomial(1, special.expit(eta))


def logistic(rows: int, columns: int = 20) -> pm.Model:
    X, y = logistic_data(rows, columns)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=_predictor(X), observed=y)
    return model


def tall_poisson() -> pm.Model:
    rng = np.random.default_rng(3)
    X, eta = _design(rng, 100_000, 20)
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(_predictor(X)), observed=rng.poisson(np.exp(eta)))
    return model


def tall_negative_binomial() -> pm.Model:
    # Fewer rows than the others, as NUTS pays for log-gamma and digamma terms in every row.
    rng = np.random.default_rng(4)
    X, eta = _design(rng, 50_000, 10)
    y = rng.negative_binomial(3, 3 / (3 + np.exp(eta)))
    with pm.Model() as model:
        alpha = pm.Exponential("alpha", 0.2)
        pm.NegativeBinomial("y", mu=pm.math.exp(_predictor(X)), alpha=alpha, observed=y)
    return model


def tall_student_t() -> pm.Model:
    rng = np.random.default_rng(5)
    X, eta = _design(rng, 100_000, 10)
    y = eta + rng.standard_t(5, len(eta))
    with pm.Model() as model:
        nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma", 2)
        pm.StudentT("y", nu=nu, mu=_predictor(X), sigma=sigma, observed=y)
    return model


def _design(rng: np.random.Generator, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Mildly correlated columns, and a linear predictor whose spread does not grow with them."""
    X = rng.normal(size=(rows, columns))
    X += 0.5 * rng.normal(size=(rows, 1))
    return X, 0.3 + X @ rng.normal(0, 0.8 / np.sqrt(columns), columns)


def _predictor(X: np.ndarray) -> object:
    beta = pm.Normal("beta", 0, 2.5, shape=X.shape[1])
    return pm.Normal("intercept", 0, 5) + pm.math.dot(X, beta)


# Large latent fields


def poisson_glmm(groups: int) -> pm.Model:
    rng = np.random.default_rng(6)
    group = np.repeat(np.arange(groups), 20)
    X, eta = _design(rng, len(group), 3)
    y = rng.poisson(np.exp(eta + rng.normal(0, 0.6, groups)[group]))
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("sigma", 1), shape=groups)
        pm.Poisson("y", pm.math.exp(_predictor(X) + effect[group]), observed=y)
    return model


def poisson_walk(steps: int) -> pm.Model:
    rng = np.random.default_rng(7)
    # A walk folded into a band, so that long series have counts of the same size as short ones.
    path = 1.5 + np.arcsin(np.sin(np.cumsum(rng.normal(0, 0.1, steps))))
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 0.5)
        start = pm.Normal.dist(0, 3)
        level = pm.GaussianRandomWalk("level", sigma=sigma, init_dist=start, shape=steps)
        pm.Poisson("y", pm.math.exp(level), observed=rng.poisson(np.exp(path)))
    return model
