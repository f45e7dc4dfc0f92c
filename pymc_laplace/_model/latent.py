"""Chooses which variables to integrate out.

The graph shows priors with parameters, and products of variables. What a Potential does is
measured: which variables it is a normal prior for, and which are that prior's scales.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._tape.meaning import op_name
from .curvature import Curvatures
from .graphs import Graph
from .stacking import FEWEST_ALIKE
from .tracing import SHAPE_ONLY, Names, trace

MOST_AUTOMATIC_OUTER = 24  # Beyond this, "auto" integrates out the longest vectors of scales too.
MOST_RESERVED_SCALES = 12  # Empirical: the most outer parameters in a model that has no effects.
MOST_SHAPE_ELEMENTS = 3  # A design follows several modes, or a plateau, in no more dimensions.
SMALLEST_FACTOR = 3  # Empirical: a shorter vector that is multiplied is not taken for an effect.
# Empirical: beyond this many parameters, a long vector is an effect whatever its prior.
LARGE_MODEL = 300
PRODUCTS = frozenset(
    ("Mul", "Prod", "Dot", "Einsum", "XDot", "Scan", "Convolve1d", "StructuredDot")
)
SCALINGS = PRODUCTS | {"TrueDiv", "Pow", "Solve", "SolveTriangular", "CholeskySolve"}
LINEAR_ARITHMETIC = frozenset(("Add", "Sub", "Neg", "Mul", "TrueDiv", "Cast", "Second", "Sum"))
# Ops on whole arrays that are far from linear. The others move elements about, or add them.
NONLINEAR = frozenset((
    "Softmax", "LogSoftmax", "LogSumExp", "Cholesky", "MatrixInverse", "Det", "SLogDet", "Expm",
    "Eigh", "DifferentialEquation",
))  # fmt: skip
# Transforms that are linear, so that a variable under one is still a plain coefficient.
LINEAR_TRANSFORMS = frozenset(("NoneType", "ZeroSumTransform"))

LONG_VECTOR = LARGE_MODEL / 3  # Empirical: the length beyond which a vector is long.
MOST_PENALTIES = 3  # Potentials of one variable that are measured, from each end of the model.


@dataclass(frozen=True)
class Split:
    """``inner`` holds the ``effects`` and the coefficients that are integrated out with them.

    With no effects, ``reserve`` is what nesting on the model's scales would integrate out.
    """

    effects: tuple[str, ...]
    inner: tuple[str, ...]
    reserve: tuple[str, ...] = ()


def _orders(transform: Any) -> bool:
    parts = getattr(transform, "transform_list", ())
    return "Ordered" in type(transform).__name__ or any(map(_orders, parts))


def _operands(nodes: list[Any], depends: dict[Any, Names], kinds: Names) -> list[list[Names]]:
    """For each node of these kinds that combines sources, the sources of each operand."""
    found = (
        [depends[x] for x in node.inputs if depends.get(x)]
        for node in nodes
        if op_name(node.op) in kinds
    )
    return [operands for operands in found if len(operands) > 1]


class Hierarchy:
    """What the graphs say, whatever the data."""

    def __init__(self, model: Any, inputs: Sequence[str], density: Graph) -> None:
        names = {rv: rv.name for rv in model.free_RVs if rv.name in inputs}
        roots = [x for rv in model.basic_RVs for x in rv.owner.inputs] + list(model.potentials)
        blockers = dict.fromkeys(model.basic_RVs, "") | names
        depends, nodes = trace(roots, blockers)
        depends = {variable: found - {""} for variable, found in depends.items()}
        self._parents = {
            rv.name: frozenset().union(*(depends.get(x, ()) for x in rv.owner.inputs))
            for rv in names
        }
        # For each Potential and each observed variable, the free variables in it.
        self._potentials = {x.name: depends.get(x, frozenset()) for x in model.potentials}
        self._observed = frozenset().union(
            *(depends.get(x, ()) for rv in model.observed_RVs for x in rv.owner.inputs)
        )
        # Only what is linear in a variable can be a standardised effect.
        linear = {variable: found for variable, found in depends.items() if variable in names}
        self._products: list[tuple[Names, Names]] = []
        for node in nodes:
            kind = op_name(node.op)
            passes = kind in LINEAR_ARITHMETIC or not hasattr(node.op, "scalar_op")
            if passes and kind not in SHAPE_ONLY | NONLINEAR:
                found = frozenset().union(*(linear.get(x, ()) for x in node.inputs))
                linear.update((output, found) for output in node.outputs if output not in names)
            if kind in PRODUCTS:
                for x in filter(linear.get, node.inputs):
                    others = (depends.get(y, ()) for y in node.inputs if y is not x)
                    self._products.append((linear[x], frozenset().union(*others) - linear[x]))
        # For each sum, the variables in which it is linear, and all in it.
        self._sums = [
            (linear.get(output, frozenset()), depends.get(output, frozenset()))
            for node in nodes
            if op_name(node.op) in ("Add", "Sub")
            for output in node.outputs
        ]
        self._plain = {
            rv.name
            for rv in names
            if type(model.rvs_to_transforms.get(rv)).__name__ in LINEAR_TRANSFORMS
        }
        self._ordered = {rv.name for rv in names if _orders(model.rvs_to_transforms.get(rv))}
        self._density, self._names = density, list(inputs)
        self._kinds = {rv.name: (type(rv.owner.op), rv.name in self._plain) for rv in names}

    def _families(self, sizes: Mapping[str, int]) -> dict[str, tuple[str, ...]]:
        """For each variable, all that a loop made with it, and that a vector could have held: they
        have one distribution and size, and the same common parents and factors."""
        sources = {name: set(self._parents.get(name, ())) for name in self._names}
        for scaled, scales in self._products:
            for name in scaled:
                sources[name] |= scales
        counts = Counter(x for found in sources.values() for x in found)
        alike: dict[Any, list[str]] = {}
        for name, found in sources.items():
            common = frozenset(x for x in found if counts[x] >= FEWEST_ALIKE)
            is_rooted = bool(common) or not found  # Otherwise each has a role of its own.
            key = (self._kinds.get(name), sizes[name], common) if is_rooted else name
            alike.setdefault(key, []).append(name)
        large = [tuple(members) for members in alike.values() if len(members) >= FEWEST_ALIKE]
        return {name: (name,) for name in self._names} | {x: some for some in large for x in some}

    def _effects(self, sizes: Mapping[str, int], totals: Mapping[str, int]) -> set[str]:
        """Vectors with a prior that has parameters, or that a smaller variable multiplies.

        Not a short ordered one, such as cutpoints. Each of its log gaps moves all that follow, so
        it is far from normal given the rest, and the data fix it too well to leave a funnel.
        """
        effects = {name for name, parents in self._parents.items() if parents and totals[name] > 1}
        effects -= {name for name in self._ordered if sizes[name] <= MOST_AUTOMATIC_OUTER}
        for scaled, scales in self._products:
            size = max(totals[name] for name in scaled)
            if scales and size >= max(SMALLEST_FACTOR, *(sizes[name] for name in scales)):
                effects |= {name for name in scaled & self._plain if totals[name] == size}
        if sum(sizes.values()) > LARGE_MODEL:
            effects |= {name for name, size in totals.items() if size > LONG_VECTOR}
        return effects

    def _penalised(
        self, candidates: Collection[str], measure: Callable[..., set[str] | None]
    ) -> dict[str, set[str]]:
        """Those with a normal prior that is written as a Potential, each with that prior's scales.

        A Potential is a prior for what the data, or another Potential, also involve.
        """
        found: dict[str, set[str]] = {}
        for name in candidates:
            holding = [term for term, names in self._potentials.items() if name in names]
            if len(holding) + (name in self._observed) < 2:
                continue
            # A likelihood from a loop has many Potentials, and a prior is written first or last.
            for term in dict.fromkeys(holding[:MOST_PENALTIES] + holding[-MOST_PENALTIES:]):
                names = self._potentials[term]
                if len(names) > 1 and (scales := measure(term, name, names)) and name not in scales:
                    found.setdefault(name, set()).update(scales)
        return found

    def _shape_parameters(self, linear: Collection[str], totals: Mapping[str, int]) -> set[str]:
        """Small variables that bend a predictor which is linear in one of these, as the place of a
        hinge does. Given them it is an ordinary one, with no plateau and no second mode."""
        sums = [every - own for own, every in self._sums if not own.isdisjoint(linear)]
        return {name for name in set().union(*sums) if totals[name] <= MOST_SHAPE_ELEMENTS}

    def _reserve(self, sizes: Mapping[str, int], totals: Mapping[str, int]) -> tuple[str, ...]:
        coefficients = self._plain - self._shape_parameters(self._plain, totals)
        reserve = tuple(
            name
            for name in self._names
            if name in coefficients or totals[name] > MOST_RESERVED_SCALES
        )
        n_scales = sum(sizes.values()) - sum(sizes[name] for name in reserve)
        is_split = n_scales > 0 or max(totals.values()) > MOST_RESERVED_SCALES
        return reserve if is_split and n_scales <= MOST_RESERVED_SCALES else ()

    def _multipliers(self, effects: set[str]) -> set[str]:
        sources = dict(zip(self._density.inputs, self._names, strict=True))
        depends, nodes = trace(self._density.outputs, sources)
        scales: set[str] = set()
        for operands in _operands(nodes, depends, SCALINGS):
            if any(names & effects for names in operands):
                scales.update(*(names for names in operands if not names & effects))
        return scales

    def split(self, sizes: Mapping[str, int], curvatures: Curvatures | None = None) -> Split:
        """Outer are the constrained variables, and any that scale an effect. Without
        ``curvatures`` it goes by the graph alone."""
        families = self._families(sizes)
        totals = {name: sizes[name] * len(family) for name, family in families.items()}

        def measure(term: str, name: str, among: Collection[str]) -> set[str] | None:
            blocks = list({families[x][0]: families[x] for x in among}.values())
            return curvatures.changers(term, families[name], blocks) if curvatures else None

        effects = self._effects(sizes, totals)
        vectors = [x for x in sorted(self._plain - effects) if sizes[x] >= SMALLEST_FACTOR]
        penalised = self._penalised(vectors, measure)
        scales = set().union(*penalised.values())
        if not (effects := effects | (penalised.keys() - scales)):
            return Split((), (), self._reserve(sizes, totals))
        scales |= self._multipliers(effects) | self._shape_parameters(effects, totals)
        outer = (scales | (set(self._names) - self._plain)) - effects

        def length(name: str) -> int:
            return sizes[name] if name in scales else totals[name]

        while sum(sizes[x] for x in outer) > MOST_AUTOMATIC_OUTER and max(map(length, outer)) > 1:
            longest = max(sorted(outer), key=length)
            outer -= {longest} if longest in scales else set(families[longest])
        return Split(
            tuple(name for name in self._names if name in effects),
            tuple(name for name in self._names if name not in outer),
        )
