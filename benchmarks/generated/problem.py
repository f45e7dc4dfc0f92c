"""A model written once as a recipe, and read as data, in PyMC, and in SciPy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from benchmarks.generated import quadrature
from benchmarks.generated.distributions import Family, Spec

# Cells an axis, by dimension: while adapting, and for the answer.
CELLS = {1: (100, 400), 2: (36, 110), 3: (20, 48)}
# An axis with many narrow modes has this many times the cells, and a single other one has half.
RUGGED = 8
COARSER = 0.7  # The check has this share of the cells, on a grid that adapts by itself.
# For functions of parameters, and for effects. Their CDFs carry noise of about 0.002 and 0.005.
DRAWS, EFFECT_DRAWS = 120_000, 30_000

Draws = dict[str, np.ndarray]


class Effects(Protocol):
    """Effects that can be integrated out, given a few ``hyper`` parameters, with their data."""

    def simulate(self, hyper: Sequence[float], rng: np.random.Generator) -> np.ndarray:
        """The data."""

    def build(self, hyper: Sequence[Any], y: np.ndarray) -> Any:
        """Adds the effects and the data to a model, and returns the vector ``theta``."""

    def log_likelihood(self, hyper: Sequence[Any], y: np.ndarray, fineness: float) -> np.ndarray:
        """With the effects integrated out. Each parameter has a last axis of length 1."""

    def draw(
        self, hyper: Sequence[Any], y: np.ndarray, fineness: float, rng: np.random.Generator
    ) -> Draws:
        """What `summaries` gives, once for each row of the parameters."""


def summaries(theta: Any) -> Draws:
    """Of effects along the last axis, in NumPy or PyTensor."""
    half = theta[..., : theta.shape[-1] // 2]
    pair = of_pair(theta[..., 0], theta[..., -1])
    return pair | {"total": theta.sum(-1), "half_mean": half.mean(-1), "maximum": theta.max(-1)}


def of_pair(first: Any, last: Any) -> Draws:
    return {"first": first, "last": last, "contrast": first - last, "ratio": first / last}


class Reader(ABC):
    """What a recipe may use. Every reader of one problem makes the same choices."""

    math: Any = np
    expit: Any = special.expit
    erfc: Any = special.erfc

    def __init__(self, seed: Sequence[int], y: np.ndarray | None = None) -> None:
        self._choices = np.random.default_rng(seed)
        self.words: list[str] = []
        self.y: Any = y

    def choose(self, options: Sequence[Any], name: str = "") -> Any:
        """One of the options. With a ``name``, it goes into the model's description."""
        chosen = options[self._choices.integers(len(options))]
        if name:
            self.words.append(f"{name}={chosen}")
        return chosen

    def pick(self, options: Mapping[str, Any], name: str) -> Any:
        return options[self.choose(list(options), name)]

    def between(self, low: float, high: float) -> float:
        return float(self._choices.uniform(low, high))

    @abstractmethod
    def prior(
        self, name: str, family: Family, *args: Any, true: float, rugged: bool = False
    ) -> Any:
        """A scalar parameter. Data are simulated at ``true``."""

    @abstractmethod
    def observe(self, n: int, rows: Callable[[], Spec]) -> None:
        """The distribution of ``n`` rows. Only a reader that needs it works it out."""

    @abstractmethod
    def effects(self, effects: Effects, *hyper: Any) -> None:
        """Instead of `observe`."""

    def derive(self, name: str, value: Callable[[], Any]) -> None:  # noqa: B027
        """A Deterministic."""

    def afterwards(self, name: str, value: Callable[[], Any]) -> None:  # noqa: B027
        """A quantity that the fit is not told of, and a user computes from its draws."""


@dataclass(frozen=True)
class Truth:
    """``curves`` hold each scalar's values and its CDF there."""

    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    draws: Draws
    parameters: list[str]
    log_evidence: float

    def cdf(self, name: str, x: Any) -> Any:
        return np.interp(x, *self.curves[name])

    def quantiles(self, name: str, probs: Any) -> Any:
        return np.interp(probs, *self.curves[name][::-1])


class Problem:
    def __init__(self, kind: str, recipe: Callable[[Reader], None], seed: Sequence[int]) -> None:
        self.kind, self._recipe, self._seed = kind, recipe, seed
        self._data = self._read(_Simulator(seed))
        self.description = " ".join(self._data.words)

    def _read(self, reader: Any) -> Any:
        self._recipe(reader)
        return reader

    def build(self) -> pm.Model:
        with pm.Model() as model:
            self._read(_Builder(self._seed, self._data.y))
        return model

    def afterwards(self, draws: Mapping[str, np.ndarray]) -> Draws:
        """From the draws of a fit."""
        with np.errstate(all="ignore"):
            return self._read(_Afterwards(self._seed, draws)).draws

    def truth(self, fineness: float = 1.0) -> Truth:
        data, names = self._data, list(self._data.axes)

        def log_density(points: Sequence[np.ndarray]) -> np.ndarray:
            # The last axis is for the rows.
            values = {name: p[..., None] for name, p in zip(names, points, strict=True)}
            return self._read(_Density(self._seed, data.y, values, fineness)).total

        others = 0.5 if data.rugged and len(names) < 3 else 1
        factors = fineness * np.array([RUGGED if n in data.rugged else others for n in names])
        rough, cells = ((count * factors).astype(int).tolist() for count in CELLS[len(names)])
        grid = quadrature.integrate(log_density, list(data.axes.values()), rough, cells)

        rng = np.random.default_rng([*self._seed, *cells])
        count = int(fineness * (EFFECT_DRAWS if data.has_effects else DRAWS))
        draws = dict(zip(names, grid.sample(count, rng), strict=True))
        with np.errstate(all="ignore"):
            derived = self._read(_Functions(self._seed, data.y, draws, fineness, rng)).draws
        levels = (np.arange(count) + 0.5) / count
        curves = {name: grid.curve(k) for k, name in enumerate(names)}
        curves |= {name: (np.sort(x), levels) for name, x in derived.items()}
        return Truth(curves, draws | derived, names, grid.log_integral)


class _Simulator(Reader):
    def __init__(self, seed: Sequence[int]) -> None:
        super().__init__(seed)
        self._rng = np.random.default_rng([*seed, 1])
        self.axes: dict[str, quadrature.Axis] = {}
        self.rugged: list[str] = []
        self.has_effects = False

    def prior(
        self, name: str, family: Family, *args: Any, true: float, rugged: bool = False
    ) -> Any:
        self.axes[name] = quadrature.Axis(*family.scipy(*args).support())
        self.rugged += [name] * rugged
        return true

    def observe(self, n: int, rows: Callable[[], Spec]) -> None:
        family, *args = rows()
        self.y = family.scipy(*args).rvs(size=n, random_state=self._rng)

    def effects(self, effects: Effects, *hyper: Any) -> None:
        self.y, self.has_effects = effects.simulate(hyper, self._rng), True


class _Builder(Reader):
    math = pt
    expit, erfc = staticmethod(pt.sigmoid), staticmethod(pt.erfc)

    def prior(
        self, name: str, family: Family, *args: Any, true: float, rugged: bool = False
    ) -> Any:
        return family.pymc(name, *args)

    def observe(self, n: int, rows: Callable[[], Spec]) -> None:
        family, *args = rows()
        family.pymc("y", *args, observed=self.y)

    def effects(self, effects: Effects, *hyper: Any) -> None:
        for name, value in summaries(effects.build(hyper, self.y)).items():
            pm.Deterministic(name, value)

    def derive(self, name: str, value: Callable[[], Any]) -> None:
        pm.Deterministic(name, value())


class _Density(Reader):
    def __init__(self, seed: Sequence[int], y: np.ndarray, values: Draws, fineness: float) -> None:
        super().__init__(seed, y)
        self._values, self._fineness = values, fineness
        self.total = np.zeros(())

    def prior(
        self, name: str, family: Family, *args: Any, true: float, rugged: bool = False
    ) -> Any:
        self.total = self.total + family.log_density(self._values[name], *args)[..., 0]
        return self._values[name]

    def observe(self, n: int, rows: Callable[[], Spec]) -> None:
        family, *args = rows()
        self.total = self.total + family.log_density(self.y, *args).sum(axis=-1)

    def effects(self, effects: Effects, *hyper: Any) -> None:
        self.total = self.total + effects.log_likelihood(hyper, self.y, self._fineness)


class _AtDraws(Reader):
    """Reads a model at draws of its parameters, and collects what is computed from them."""

    def __init__(
        self, seed: Sequence[int], values: Mapping[str, np.ndarray], y: np.ndarray | None = None
    ) -> None:
        super().__init__(seed, y)
        self._values = values
        self.draws: Draws = {}

    def prior(
        self, name: str, family: Family, *args: Any, true: float, rugged: bool = False
    ) -> Any:
        return self._values[name][:, None]

    def observe(self, n: int, rows: Callable[[], Spec]) -> None:
        pass

    def afterwards(self, name: str, value: Callable[[], Any]) -> None:
        self.draws[name] = value()[:, 0]


class _Functions(_AtDraws):
    """Turns draws of the parameters into draws of Deterministics."""

    def __init__(
        self,
        seed: Sequence[int],
        y: np.ndarray,
        values: Draws,
        fineness: float,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(seed, values, y)
        self._fineness, self._rng = fineness, rng

    def effects(self, effects: Effects, *hyper: Any) -> None:
        self.draws |= effects.draw(hyper, self.y, self._fineness, self._rng)

    derive = _AtDraws.afterwards


class _Afterwards(_AtDraws):
    def effects(self, effects: Any, *hyper: Any) -> None:
        if hasattr(effects, "afterwards"):
            self.draws |= effects.afterwards(hyper, self._values)
