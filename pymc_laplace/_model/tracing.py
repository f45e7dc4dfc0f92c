"""Reads a graph: what each variable depends on, and the shapes that the data give it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors, toposort

from .._core.problem.target import Array
from .._tape.lower import lower
from .._tape.meaning import op_name
from .._tape.values import OUTER, Builder, Value
from .graphs import symbolic_work

SHAPE_ONLY = frozenset(("Shape", "Shape_i"))
PICKS = frozenset(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"))
WRITES = frozenset(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"))
SAME_ORDER = frozenset((
    "Reshape", "JoinDims", "SplitDims", "SpecifyShape", "ViewOp", "DeepCopyOp", "ScalarFromTensor",
    "TensorFromScalar", "CheckParameterValue", "Assert", "CheckAndRaise",
))  # fmt: skip

Names = frozenset[str]


def trace(outputs: Sequence[Any], sources: Mapping[Any, str]) -> tuple[dict[Any, Names], list[Any]]:
    """The sources that each variable's value depends on, and the nodes in order."""
    depends: dict[Any, Names] = {variable: frozenset([name]) for variable, name in sources.items()}
    nodes = list(toposort(outputs, blockers=list(sources)))
    for node in nodes:
        inputs = [] if op_name(node) in SHAPE_ONLY else node.inputs
        inputs = inputs[1:] if op_name(node) == "Second" else inputs
        names = frozenset().union(*(depends.get(x, frozenset()) for x in inputs))
        for output in node.outputs:
            depends.setdefault(output, names)
    return depends, nodes


def sources_of(outputs: Sequence[Any], inputs: Mapping[str, Any]) -> list[Names]:
    """For each output, the names of the inputs on whose values it depends."""
    depends, _ = trace(outputs, {variable: name for name, variable in inputs.items()})
    return [depends.get(output, frozenset()) for output in outputs]


class Lowered:
    """Gives any variable of a plain graph its shape, and its value if the data fix that."""

    def __init__(self, examples: Mapping[Any, Array], data: Any) -> None:
        self._builder, self._data = Builder(), data
        self._known: dict[Any, Value] = {}
        for variable, example in examples.items():
            self._known[variable] = self._builder.input(example.shape, "f", OUTER, example.view)

    def __getitem__(self, variable: Any) -> Value:
        if variable not in self._known:
            for leaf in ancestors([variable], blockers=self._known.keys()):
                if isinstance(leaf, SharedVariable) and leaf not in self._known:
                    self._known[leaf] = self._builder.constant(self._data[leaf])
            with symbolic_work(), np.errstate(all="ignore"):
                lower(self._builder, [variable], self._known)
        return self._known[variable]
