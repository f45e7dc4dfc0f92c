"""Writes a Scan that carries no state as operations on all of its steps at once.

PyMC's log-density of a scan of random steps is such a loop, since every state is then given. Only
outside the loop can it be seen which elements each step holds.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.subtensor import indices_from_subtensor

from ..._tape.meaning import op_name
from ..rewriting import inner_graph_at, rewritten
from ..tracing import PICKS, SHAPE_ONLY, trace
from .plain import conjuncts, inlined


def _picked(node: Any, timed: Mapping[Any, Any], n_steps: Any) -> Any:
    """``x[i, j]`` with whole numbers or arrays of them. None for any other index."""
    source, *given = node.inputs
    indices = indices_from_subtensor(given, getattr(node.op, "idx_list", None) or ()) or given
    if not all(getattr(getattr(x, "type", None), "dtype", "bool") != "bool" for x in indices):
        return None
    ndim = max(getattr(x.type, "ndim", 0) for x in indices)
    aligned = [
        pt.expand_dims(timed[x], tuple(range(1, 2 + ndim - timed[x].type.ndim)))
        if x in timed
        else pt.as_tensor(x)
        for x in indices
    ]
    if source in timed:
        return timed[source][
            (pt.expand_dims(pt.arange(n_steps), tuple(range(1, 1 + ndim))), *aligned)
        ]
    return source[tuple(aligned)]


class _Steps:
    """``timed`` maps variables of the body to their values at all steps, along a first axis."""

    def __init__(self, timed: dict[Any, Any], n_steps: Any) -> None:
        self._timed, self._n_steps = timed, n_steps
        self._fixed: dict[Any, Any] = {}

    def __call__(self, variable: Any) -> Any:
        self._visit(variable)
        if variable in self._timed:
            return self._timed[variable]
        fixed = self._fixed.get(variable, variable)
        return pt.broadcast_to(fixed, (self._n_steps, *fixed.shape))

    def _visit(self, variable: Any) -> None:
        timed, fixed = self._timed, self._fixed
        for node in toposort([variable], blockers=[*timed, *fixed]):
            inputs = [fixed.get(x, x) for x in node.inputs]
            if not any(x in timed for x in inputs):
                if inputs != node.inputs:
                    fixed.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
            elif op_name(node) in SHAPE_ONLY:
                fixed[node.out] = node.op(timed[inputs[0]][0])
            else:
                timed.update(zip(node.outputs, self._at_all_steps(node, inputs), strict=True))

    def _at_all_steps(self, node: Any, inputs: list[Any]) -> list[Any]:
        name, timed = op_name(node), self._timed
        if name in ("ScalarFromTensor", "TensorFromScalar"):
            return [timed[inputs[0]]]
        if isinstance(node.op, CheckAndRaise):
            conditions = [self(part).all() for x in node.inputs[1:] for part in conjuncts(x)]
            return [node.op(self(node.inputs[0]), *conditions)]
        step = node.clone_with_new_inputs(inputs, strict=False)
        if name in PICKS and (picked := _picked(step, timed, self._n_steps)) is not None:
            return [picked]
        return vectorize_graph(step.outputs, {x: timed[x] for x in inputs if x in timed})


def without_maps(outputs: Sequence[Any], sources: Mapping[Any, str]) -> list[Any]:
    """Rewrites the loops without a state that depend on the ``sources``."""
    depends, _ = trace(outputs, sources)

    def rule(node: Any, inputs: list[Any]) -> list[Any] | None:
        if op_name(node) != "Scan" or not depends.get(node.outputs[0]):
            return None
        op, info = node.op, node.op.info
        if info.as_while or len(op.inner_inputs) > info.n_seqs + info.n_non_seqs:
            return None
        n_steps, moving = inputs[0], [x.type() for x in op.inner_inputs[: info.n_seqs]]
        body = inlined(inner_graph_at(op, [*moving, *inputs[len(inputs) - info.n_non_seqs :]]))
        steps = _Steps({x: y[:n_steps] for x, y in zip(moving, inputs[1:], strict=False)}, n_steps)
        return list(map(steps, body))

    return rewritten(outputs, rule)
