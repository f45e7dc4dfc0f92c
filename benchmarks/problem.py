"""A model written once as a recipe, and read three ways: as data, in PyMC, and in SciPy."""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from benchmarks import quadrature
from benchmarks.accuracy import PROBS, Reference, make_reference
from benchmarks.laws import Conjugate, Law

# Cells an axis, by dimension: while adapting, for the check of convergence, and for the answer.
CELLS = {1: (1000, 5000, 10_000), 2: (60, 170, 250), 3: (28, 56, 76)}
# For functions and group effects, whose CDFs then carry noise of about 0.002.
DRAWS = 200_000


class Reader(ABC):
    """What a recipe may use: these methods, ``math``, ``expit`` and the covariate ``x``."""

    math: Any = np
    expit: Any = special.expit

    def __init__(self, n: int, y: np.ndarray | None = None) -> None:
        self.n = n
        self.x = np.linspace(-1.5, 1.5, n)
        self.sizes = 1 + np.arange(n) % 4
        self.y: Any = y

    @abstractmethod
    def prior(self, name: str, law: Law, *args: Any, true: float, **options: Any) -> Any:
        """A scalar parameter. Data are simulated at ``true``; ``options`` go to PyMC."""

    @abstractmethod
    def observe(self, law: Law, *args: Any) -> None:
        """The law of the rows."""

    @abstractmethod
    def groups(self, pair: Conjugate, a: Any, b: Any, information: int) -> None:
        """Instead of `observe`: an effect ``theta`` for each row."""

    @abstractmethod
    def derive(self, name: str, value: Any) -> None:
        """A Deterministic."""


@dataclass(frozen=True)
class Problem:
    name: str
    kind: str
    recipe: Callable[[Reader], None]
    n: int

    @property
    def seed(self) -> int:
        """From the name, so that adding a problem changes no other."""
        return zlib.crc32(self.name.encode())

    def build(self) -> pm.Model:
        reader = _Builder(self.n, self._simulate().y)
        with pm.Model() as model:
            self.recipe(reader)
        return model

    def truth(self) -> tuple[Reference, float]:
        """The marginals, and the most that a coarser grid moves the CDF of a parameter."""
        data = self._simulate()
        names, axes = list(data.axes), list(data.axes.values())

        def log_density(points: Sequence[np.ndarray]) -> np.ndarray:
            # The last axis is for the rows.
            values = {name: p[..., None] for name, p in zip(names, points, strict=True)}
            reader = _Density(self.n, data.y, values)
            self.recipe(reader)
            return reader.total

        rough, *finer = CELLS[len(axes)]
        adapted = quadrature.adapt(log_density, axes, rough)
        coarse = quadrature.refine(log_density, adapted, finer[0])
        grid = quadrature.refine(log_density, coarse, finer[1])
        quantiles = {name: grid.quantiles(k, PROBS) for k, name in enumerate(names)}
        dense = np.linspace(0, 1, 2001)
        drift = np.max(
            [
                np.abs(np.interp(quantiles[name], coarse.quantiles(k, dense), dense) - PROBS).max()
                for k, name in enumerate(names)
            ]
        )

        rng = np.random.default_rng(self.seed)
        draws = dict(zip(names, grid.sample(DRAWS, rng), strict=True))
        functions = _Functions(self.n, data.y, {k: v[:, None] for k, v in draws.items()}, rng)
        self.recipe(functions)
        quantiles |= {label: np.quantile(x, PROBS) for label, x in functions.draws.items()}
        return make_reference(quantiles), float(drift)

    def _simulate(self) -> _Simulator:
        reader = _Simulator(self.n, np.random.default_rng(self.seed))
        self.recipe(reader)
        return reader


class _Simulator(Reader):
    def __init__(self, n: int, rng: np.random.Generator) -> None:
        super().__init__(n)
        self.rng = rng
        self.axes: dict[str, quadrature.Axis] = {}

    def prior(self, name: str, law: Law, *args: Any, true: float, **options: Any) -> Any:
        self.axes[name] = quadrature.Axis(*law.scipy(*args).support())
        return true

    def observe(self, law: Law, *args: Any) -> None:
        self.y = law.scipy(*args).rvs(size=self.n, random_state=self.rng)

    def groups(self, pair: Conjugate, a: Any, b: Any, information: int) -> None:
        law = pair.marginal(a, b, information * self.sizes)
        self.y = law.rvs(size=self.n, random_state=self.rng)

    def derive(self, name: str, value: Any) -> None:
        pass


class _Builder(Reader):
    math = pt
    expit = staticmethod(pt.sigmoid)

    def prior(self, name: str, law: Law, *args: Any, true: float, **options: Any) -> Any:
        return law.pymc(name, *args, **options)

    def observe(self, law: Law, *args: Any) -> None:
        law.pymc("y", *args, observed=self.y)

    def groups(self, pair: Conjugate, a: Any, b: Any, information: int) -> None:
        theta = pair.effect.pymc("theta", a, b, shape=self.n)
        self.observe(*pair.outcome(theta, information * self.sizes))

    def derive(self, name: str, value: Any) -> None:
        pm.Deterministic(name, value)


class _Density(Reader):
    def __init__(self, n: int, y: np.ndarray, values: dict[str, np.ndarray]) -> None:
        super().__init__(n, y)
        self.values = values
        self.total = np.zeros(())

    def prior(self, name: str, law: Law, *args: Any, true: float, **options: Any) -> Any:
        self._add(law.scipy(*args), self.values[name])
        return self.values[name]

    def observe(self, law: Law, *args: Any) -> None:
        self._add(law.scipy(*args), self.y)

    def groups(self, pair: Conjugate, a: Any, b: Any, information: int) -> None:
        self._add(pair.marginal(a, b, information * self.sizes), self.y)

    def derive(self, name: str, value: Any) -> None:
        pass

    def _add(self, law: Any, x: np.ndarray) -> None:
        discrete = np.issubdtype(x.dtype, np.integer)
        self.total = self.total + (law.logpmf(x) if discrete else law.logpdf(x)).sum(axis=-1)


class _Functions(Reader):
    """Turns draws of the parameters into draws of Deterministics and group effects."""

    def __init__(
        self, n: int, y: np.ndarray, values: dict[str, np.ndarray], rng: np.random.Generator
    ) -> None:
        super().__init__(n, y)
        self.values, self.rng = values, rng
        self.draws: dict[str, np.ndarray] = {}

    def prior(self, name: str, law: Law, *args: Any, true: float, **options: Any) -> Any:
        return self.values[name]

    def observe(self, law: Law, *args: Any) -> None:
        pass

    def groups(self, pair: Conjugate, a: Any, b: Any, information: int) -> None:
        theta = pair.conditional(a, b, information * self.sizes, self.y).rvs(random_state=self.rng)
        self.draws |= {f"theta[{j}]": theta[:, j] for j in range(self.n)}

    def derive(self, name: str, value: Any) -> None:
        self.draws[name] = value
