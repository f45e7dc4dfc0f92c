"""Distributions spelt twice, in PyMC and in SciPy, so that a truth owes nothing to PyMC."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy import special, stats

Spec = tuple[Any, ...]  # A family, then its parameters.


@dataclass(frozen=True)
class Family:
    """``pymc(name, *parameters)`` and ``scipy(*parameters)`` are the same distribution."""

    pymc: Callable[..., Any]
    scipy: Callable[..., Any]
    # SciPy's log-density, for a family whose constants it would work out again in every cell.
    formula: Callable[..., Any] | None = None

    def log_density(self, x: np.ndarray, *parameters: Any) -> np.ndarray:
        if self.formula:
            return self.formula(x, *parameters)
        frozen = self.scipy(*parameters)
        return (
            frozen.logpmf(x) if hasattr(getattr(frozen, "dist", None), "pmf") else frozen.logpdf(x)
        )


NORMAL = Family(pm.Normal, stats.norm)
CAUCHY = Family(pm.Cauchy, stats.cauchy)
LAPLACE = Family(pm.Laplace, stats.laplace)
LOGISTIC = Family(pm.Logistic, stats.logistic)
GUMBEL = Family(pm.Gumbel, stats.gumbel_r)
STUDENT = Family(
    lambda name, nu, m, s, **kw: pm.StudentT(name, nu, mu=m, sigma=s, **kw),
    stats.t,
    lambda y, nu, m, s: (
        stats.t.logpdf(0, nu) - np.log(s) - (nu + 1) / 2 * np.log1p(((y - m) / s) ** 2 / nu)
    ),
)
HALF_NORMAL = Family(pm.HalfNormal, lambda s: stats.halfnorm(0, s))
HALF_CAUCHY = Family(pm.HalfCauchy, lambda s: stats.halfcauchy(0, s))
EXPONENTIAL = Family(pm.Exponential, lambda rate: stats.expon(0, 1 / rate))
GAMMA = Family(pm.Gamma, lambda a, rate: stats.gamma(a, 0, 1 / rate))
INVERSE_GAMMA = Family(pm.InverseGamma, lambda a, b: stats.invgamma(a, 0, b))
LOG_NORMAL = Family(pm.LogNormal, lambda m, s: stats.lognorm(s, 0, np.exp(m)))
WEIBULL = Family(pm.Weibull, lambda k, s: stats.weibull_min(k, 0, s))
BETA = Family(pm.Beta, stats.beta)
UNIFORM = Family(pm.Uniform, lambda low, high: stats.uniform(low, high - low))
POISSON = Family(
    pm.Poisson, stats.poisson, lambda y, m: special.xlogy(y, m) - m - special.gammaln(y + 1)
)
BINOMIAL = Family(
    pm.Binomial,
    stats.binom,
    lambda y, n, p: np.log(special.comb(n, y)) + special.xlogy(y, p) + special.xlog1py(n - y, -p),
)
NEGATIVE_BINOMIAL = Family(pm.NegativeBinomial, lambda m, a: stats.nbinom(a, a / (a + m)))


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


TWO_NORMALS = Family(
    lambda name, w, a, b, **kw: pm.NormalMixture(
        name, w=pm.math.stack([w, 1 - w]), mu=pm.math.stack([a, b]), sigma=1, **kw
    ),
    _TwoNormals,
)
