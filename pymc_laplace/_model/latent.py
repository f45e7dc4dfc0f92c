"""Reads from a model's graph which variables to integrate out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .graphs import Graph
from .tracing import SHAPE_ONLY, Names, op_name, trace

MOST_AUTOMATIC_OUTER = 24  # Beyond this, "auto" integrates out the longest vectors of scales too.
MOST_RESERVED_SCALES = 12  # Empirical: the most outer parameters in a model that has no effects.
SMALLEST_FACTOR = 3  # Empirical: a shorter vector that is multiplied is not taken for an effect.
# Empirical: beyond this many parameters, a long vector is an effect whatever its prior.
LARGE_MODEL = 300
PRODUCTS = frozenset(("Mul", "Dot", "Einsum", "XDot", "Scan", "Convolve1d", "StructuredDot"))
SCALINGS = PRODUCTS | {"TrueDiv", "Pow", "Solve", "SolveTriangular", "CholeskySolve"}
LINEAR_ARITHMETIC = frozenset(("Add", "Sub", "Neg", "Mul", "TrueDiv", "Cast", "Second"))
# Transforms that are linear, so that a variable under one is still a plain coefficient.
LINEAR_TRANSFORMS = frozenset(("NoneType", "ZeroSumTransform"))

LONG_VECTOR = LARGE_MODEL / 3  # Empirical: the length beyond which a vector is long.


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
        if op_name(node) in kinds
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
        self._has_parents = {
            rv.name for rv in names if any(depends.get(x) for x in rv.owner.inputs)
        }
        # Only what is linear in a variable can be a standardised effect.
        linear = {variable: found for variable, found in depends.items() if variable in names}
        self._products: list[tuple[Names, Names]] = []
        for node in nodes:
            passes = not hasattr(node.op, "scalar_op") or op_name(node) in LINEAR_ARITHMETIC
            if passes and op_name(node) not in SHAPE_ONLY:
                found = frozenset().union(*(linear.get(x, ()) for x in node.inputs))
                linear.update((output, found) for output in node.outputs if output not in names)
            if op_name(node) in PRODUCTS:
                for x in filter(linear.get, node.inputs):
                    others = (depends.get(y, ()) for y in node.inputs if y is not x)
                    self._products.append((linear[x], frozenset().union(*others) - linear[x]))
        self._plain = {
            rv.name
            for rv in names
            if type(model.rvs_to_transforms.get(rv)).__name__ in LINEAR_TRANSFORMS
        }
        self._ordered = {rv.name for rv in names if _orders(model.rvs_to_transforms.get(rv))}
        self._density, self._names = density, list(inputs)

    def _effects(self, sizes: Mapping[str, int]) -> set[str]:
        """Vectors with a prior that has parameters, or that a smaller variable multiplies.

        Not a short ordered one, such as cutpoints. Each of its log gaps moves all that follow, so
        it is far from normal given the rest, and the data fix it too well to leave a funnel.
        """
        effects = {name for name in self._has_parents if sizes[name] > 1}
        effects -= {name for name in self._ordered if sizes[name] <= MOST_AUTOMATIC_OUTER}
        for scaled, scales in self._products:
            size = max(sizes[name] for name in scaled)
            if scales and size >= max(SMALLEST_FACTOR, *(sizes[name] for name in scales)):
                effects |= {name for name in scaled & self._plain if sizes[name] == size}
        if sum(sizes.values()) > LARGE_MODEL:
            effects |= {name for name, size in sizes.items() if size > LONG_VECTOR}
        return effects

    def split(self, sizes: Mapping[str, int]) -> Split:
        """Outer are the constrained variables, and any that scale an effect."""
        effects = self._effects(sizes)
        if not effects:
            reserve = tuple(
                name
                for name in self._names
                if name in self._plain or sizes[name] > MOST_RESERVED_SCALES
            )
            n_scales = sum(sizes.values()) - sum(sizes[name] for name in reserve)
            is_split = n_scales > 0 or max(sizes.values()) > MOST_RESERVED_SCALES
            return Split((), (), reserve if is_split and n_scales <= MOST_RESERVED_SCALES else ())
        sources = dict(zip(self._density.inputs, self._names, strict=True))
        depends, nodes = trace(self._density.outputs, sources)
        scales: set[str] = set()
        for operands in _operands(nodes, depends, SCALINGS):
            if any(names & effects for names in operands):
                scales.update(*(names for names in operands if not names & effects))
        outer = (scales | (set(self._names) - self._plain)) - effects
        while (
            sum(sizes[name] for name in outer) > MOST_AUTOMATIC_OUTER
            and max(map(sizes.__getitem__, outer)) > 1
        ):
            outer.remove(max(sorted(outer), key=sizes.__getitem__))
        return Split(
            tuple(name for name in self._names if name in effects),
            tuple(name for name in self._names if name not in outer),
        )
