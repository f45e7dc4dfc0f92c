"""Finds the like terms that a Python loop leaves in a graph, and computes each kind as one array.

All later work grows with the number of nodes: rewriting, differentiating, lowering, evaluating.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.type import DenseTensorType

from .._core.problem.progress import check_time
from .._tape.meaning import op_name
from .rewriting import rewritten
from .vectorising import NotAlikeError, Vectoriser

FEWEST_ALIKE = 8  # Fewer cost little as they are.
SHALLOWEST = 3  # Nodes deep. Shallower terms cost no more than picking them from a stack.
DEEPEST = 150  # A deeper term is a recurrence, and would exhaust Python's stack.
MOST_PASSES = 3  # One for each level of nested loops.


class _Forms:
    """Numbers variables by how they are computed. The values of constants do not count, nor, unless
    ``exact``, their lengths."""

    def __init__(self, nodes: Sequence[Any], *, exact: bool) -> None:
        self._exact = exact
        self._numbers: dict[Hashable, int] = {}
        self._of: dict[Any, int] = {}
        self.depths: dict[Any, int] = {}
        for node in nodes:
            inputs = tuple(map(self.__getitem__, node.inputs))
            depth = 1 + max((self.depths.get(x, 0) for x in node.inputs), default=0)
            for output in node.outputs:
                self._of[output] = self._number((node.op, output.index, inputs))
                self.depths[output] = depth

    def _number(self, form: Hashable) -> int:
        return self._numbers.setdefault(form, len(self._numbers))

    def __getitem__(self, variable: Any) -> int:
        if variable not in self._of:
            kind, is_constant = variable.type, isinstance(variable, Constant)
            if is_constant and not self._exact and isinstance(kind, DenseTensorType):
                kind = kind.dtype, kind.broadcastable
            self._of[variable] = self._number((is_constant, kind))
        return self._of[variable]

    def classes(self, variables: Sequence[Any], among: Sequence[int]) -> list[list[int]]:
        """The positions of like variables, for each form that is worth stacking."""
        found: dict[int, list[int]] = {}
        for k in among:
            is_array = isinstance(variables[k].type, DenseTensorType)
            if is_array and SHALLOWEST <= self.depths.get(variables[k], 0) <= DEEPEST:
                found.setdefault(self[variables[k]], []).append(k)
        return [members for members in found.values() if len(members) >= FEWEST_ALIKE]


def _is_sum(variable: Any) -> bool:
    node = variable.owner
    return bool(node) and isinstance(node.op, Elemwise) and op_name(node.op) == "Add"


class _Pass:
    def __init__(self, outputs: Sequence[Any], nodes: Sequence[Any]) -> None:
        self._outputs, self._nodes = outputs, nodes
        self._uses = Counter([*outputs, *(x for node in nodes for x in node.inputs)])
        self._forms: dict[bool, _Forms] = {}
        self._vectoriser = Vectoriser()
        self._new: dict[Any, Any] = {}

    def _stacks(
        self, variables: Sequence[Any], among: Sequence[int], *, exact: bool = False
    ) -> Iterator[tuple[list[int], Any]]:
        """Positions of like variables, with their stack. Groups of unequal length go together if
        they can, and otherwise by length."""
        if len(among) < FEWEST_ALIKE:
            return
        if exact not in self._forms:
            self._forms[exact] = _Forms(self._nodes, exact=exact)
        for members in self._forms[exact].classes(variables, among):
            check_time()
            try:
                stack = self._vectoriser(tuple(variables[k] for k in members))
            except (NotAlikeError, NotImplementedError):
                yield from () if exact else self._stacks(variables, members, exact=True)
            else:
                yield members, stack

    def _addends(self, total: Any) -> list[Any]:
        """Looks through the running total of ``sum(terms)``."""
        addends: list[Any] = []
        while True:
            first, *others = total.owner.inputs
            addends += reversed(others)
            if not _is_sum(first) or self._uses[first] > 1:
                return [first, *reversed(addends)]
            total = first

    def _gathered(self, parts: Sequence[Any], use: Callable[[Any], Any]) -> tuple[list, list]:
        """``use`` of each stack among the parts, with its positions, and the parts left over."""
        found = [
            (members, use(stack))
            for members, stack in self._stacks(parts, range(len(parts)))
            if stack.lengths is None and stack.is_stacked
        ]
        taken = {k for members, _ in found for k in members}
        return found, [k for k in range(len(parts)) if k not in taken]

    def _visit(self, variable: Any) -> list[Any]:
        """Replaces a sum or a vector of like parts. Gives the variables still to be looked at."""
        if _is_sum(variable):
            parts = self._addends(variable)
            found, rest = self._gathered(parts, lambda x: x.array.sum(0, dtype=variable.dtype))
            if found:
                whole = pt.add(*(x for _, x in found), *(parts[k] for k in rest), 0)
        elif isinstance(variable.owner.op, MakeVector):
            parts = variable.owner.inputs
            found, rest = self._gathered(parts, lambda x: x.array)
            if found:
                order = [k for members, _ in found for k in members] + rest
                pieces = [x for _, x in found] + [parts[k][None] for k in rest]
                whole = pt.concatenate(pieces)[sorted(range(len(order)), key=order.__getitem__)]
        else:
            return variable.owner.inputs
        if found:
            self._new[variable] = _typed_like(variable, whole)
        return [parts[k] for k in rest]

    def run(self) -> list[Any] | None:
        """None if nothing was alike."""
        for members, stack in self._stacks(self._outputs, range(len(self._outputs))):
            for position, k in enumerate(members):
                output = self._outputs[k]
                self._new[output] = _typed_like(output, stack.member(position))
        pending, seen = list(self._outputs), set(self._new)
        while pending:
            if (variable := pending.pop()) not in seen and variable.owner:
                seen.add(variable)
                pending += self._visit(variable)
        return rewritten(self._outputs, given=self._new) if self._new else None


def _typed_like(old: Any, new: Any) -> Any:
    new = new.astype(old.dtype)
    return new if new.type == old.type else pt.specify_shape(new, old.type.shape)


def stacked(outputs: Sequence[Any]) -> list[Any]:
    """The same values. The graph is not changed, and is given back if no terms are alike."""
    outputs = list(outputs)
    for _ in range(MOST_PASSES):
        nodes = list(toposort(outputs))
        if len(nodes) < FEWEST_ALIKE * SHALLOWEST or not (new := _Pass(outputs, nodes).run()):
            break
        outputs = new
    return outputs
