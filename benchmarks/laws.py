"""Distributions spelt twice, in PyMC and in SciPy, so that a truth owes nothing to PyMC."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats


@dataclass(frozen=True)
class Law:
    """``pymc(name, *parameters)`` and ``scipy(*parameters)`` are the same distribution."""

    pymc: Callable[..., Any]
    scipy: Callable[..., Any]


@dataclass(frozen=True)
class Conjugate:
    """Group effects that integrate out in closed form, given two hyperparameters ``a`` and ``b``.

    A group's ``size`` is its precision, exposure or number of trials.
    """

    effect: Law  # of (a, b)
    outcome: Callable[[Any, Any], tuple[Any, ...]]  # (effect, size) -> a law and its parameters
    marginal: Callable[..., Any]  # (a, b, size) -> the law of y
    conditional: Callable[..., Any]  # (a, b, size, y) -> the law of the effect


NORMAL = Law(pm.Normal, stats.norm)
CAUCHY = Law(pm.Cauchy, stats.cauchy)
LAPLACE = Law(pm.Laplace, stats.laplace)
LOGISTIC = Law(pm.Logistic, stats.logistic)
GUMBEL = Law(pm.Gumbel, stats.gumbel_r)
STUDENT = Law(lambda name, nu, m, s, **kw: pm.StudentT(name, nu, mu=m, sigma=s, **kw), stats.t)
SKEW_NORMAL = Law(
    lambda name, a, m, s, **kw: pm.SkewNormal(name, alpha=a, mu=m, sigma=s, **kw), stats.skewnorm
)
HALF_NORMAL = Law(pm.HalfNormal, lambda s: stats.halfnorm(0, s))
HALF_CAUCHY = Law(pm.HalfCauchy, lambda s: stats.halfcauchy(0, s))
EXPONENTIAL = Law(pm.Exponential, lambda rate: stats.expon(0, 1 / rate))
GAMMA = Law(pm.Gamma, lambda a, rate: stats.gamma(a, 0, 1 / rate))
INVERSE_GAMMA = Law(pm.InverseGamma, lambda a, b: stats.invgamma(a, 0, b))
LOG_NORMAL = Law(pm.LogNormal, lambda m, s: stats.lognorm(s, 0, np.exp(m)))
WEIBULL = Law(pm.Weibull, lambda k, s: stats.weibull_min(k, 0, s))
PARETO = Law(pm.Pareto, lambda a, m: stats.pareto(a, 0, m))
BETA = Law(pm.Beta, stats.beta)
UNIFORM = Law(pm.Uniform, lambda low, high: stats.uniform(low, high - low))
POISSON = Law(pm.Poisson, stats.poisson)
BINOMIAL = Law(pm.Binomial, stats.binom)
GEOMETRIC = Law(pm.Geometric, stats.geom)
NEGATIVE_BINOMIAL = Law(pm.NegativeBinomial, lambda m, a: stats.nbinom(a, a / (a + m)))


@dataclass(frozen=True)
class _TwoNormals:
    """The part of SciPy's interface that a likelihood needs, for two normals of unit sd."""

    weight: Any
    first: Any
    second: Any

    def logpdf(self, y: np.ndarray) -> Any:
        return np.logaddexp(
            np.log(self.weight) + stats.norm.logpdf(y - self.first),
            np.log1p(-self.weight) + stats.norm.logpdf(y - self.second),
        )

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        is_first = random_state.uniform(size=size) < self.weight
        return random_state.normal(np.where(is_first, self.first, self.second))


TWO_NORMALS = Law(
    lambda name, w, a, b, **kw: pm.NormalMixture(
        name, w=pm.math.stack([w, 1 - w]), mu=pm.math.stack([a, b]), sigma=1, **kw
    ),
    _TwoNormals,
)


def _normal_effect(mu: Any, tau: Any, size: Any, y: Any) -> Any:
    precision = tau**-2 + size
    return stats.norm((mu * tau**-2 + y * size) / precision, precision**-0.5)


def _non_centred(name: str, mu: Any, tau: Any, shape: int) -> Any:
    return pm.Deterministic(name, mu + tau * pm.Normal("z", shape=shape))


def _normal_groups(effect: Law) -> Conjugate:
    return Conjugate(
        effect,
        lambda theta, size: (NORMAL, theta, size**-0.5),
        lambda mu, tau, size: stats.norm(mu, np.sqrt(tau**2 + 1 / size)),
        _normal_effect,
    )


CENTRED_GROUPS = _normal_groups(NORMAL)
NON_CENTRED_GROUPS = _normal_groups(Law(_non_centred, stats.norm))
POISSON_GROUPS = Conjugate(
    GAMMA,
    lambda theta, size: (POISSON, theta * size),
    lambda a, b, size: stats.nbinom(a, b / (b + size)),
    lambda a, b, size, y: GAMMA.scipy(a + y, b + size),
)
BINOMIAL_GROUPS = Conjugate(
    BETA,
    lambda theta, size: (BINOMIAL, size, theta),
    lambda a, b, size: stats.betabinom(size, a, b),
    lambda a, b, size, y: stats.beta(a + y, b + size - y),
)
