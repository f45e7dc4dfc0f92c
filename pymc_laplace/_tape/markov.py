"""The sum over all paths of a Markov chain, as an Op with two exact derivatives, and its rule.

With k states, a *table* has k² + k rows, and a column for each stage. Row ``k a + b`` holds the log
weight of the move into that stage, where a is the state of the even one of the two stages and b
that of the odd one. Row ``k² + a`` holds the log weight of the stage's own state a. A sequence
starts from state 0. The gradient of the log sum holds the probability that a path uses each entry.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from .._core.problem.target import Array
from .values import Builder, Value, batch_shape

LOG_SUMS, SHARES, COVARIANCES = range(3)
ENTRY_NANOSECONDS = (10, 13, 5)  # For each entry of a table: measured, for the three in turn.


def _kernels() -> Any:
    from . import markov_kernels  # Numba takes long to import, and few models need it.

    return markov_kernels


def _contiguous(array: Array) -> Array:
    """Each other layout would be compiled apart."""
    return np.require(array, float, ["C", "W"])


class Paths:
    """``sequences`` numbers the independent sequence of each stage, in rising order."""

    def __init__(self, sequences: Array, rows: int) -> None:
        self._starts = np.flatnonzero(np.diff(sequences, prepend=-1, append=-1))
        self.count, self._states = len(self._starts) - 1, math.isqrt(rows)

    def _passes(self, tables: Array, shares: Array) -> tuple[Array, Array]:
        log_sums = np.empty((len(tables), self.count))
        _kernels().filter_and_smooth(
            _contiguous(tables), self._starts, self._states, log_sums, shares
        )
        return log_sums, shares

    def log_sums(self, tables: Array) -> Array:
        """(points, sequences), from (points, rows, stages)."""
        return self._passes(tables, np.empty((0, 0, 0)))[0]

    def smoothed(self, tables: Array) -> tuple[Array, Array]:
        """The log sums, and the probability of each entry."""
        return self._passes(tables, np.empty(tables.shape))

    def covariances(self, shares: Array, changes: Array) -> Array:
        """How the probabilities move with ``changes`` (points, directions, rows, stages)."""
        results = np.empty((max(len(shares), len(changes)), *changes.shape[1:]))
        _kernels().covary(
            _contiguous(shares), _contiguous(changes), self._starts, self._states, results
        )
        return results

    def draw(self, shares: Array, levels: Array) -> Array:
        """(points, stages): a whole path at each point, from as many uniform ``levels``."""
        paths = np.empty(levels.shape, int)
        _kernels().draw_backwards(shares, _contiguous(levels), self._starts, self._states, paths)
        return paths


class PathSum(Op):
    """Of ``(table, sequences)``: the ``LOG_SUMS`` or their gradient, the ``SHARES``. Of
    ``(shares, sequences, change)``: the Hessian times that change, the ``COVARIANCES``."""

    __props__ = ("order",)

    def __init__(self, order: int) -> None:
        self.order = order

    def make_node(self, *inputs: Any) -> Any:
        output = pt.dvector() if self.order == LOG_SUMS else inputs[0].type()
        return Apply(self, list(inputs), [output])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        paths, table = Paths(inputs[1], len(inputs[0])), inputs[0][None]
        if self.order == COVARIANCES:
            outputs[0][0] = paths.covariances(table, inputs[2][None, None])[0, 0]
        else:
            outputs[0][0] = paths.smoothed(table)[self.order][0]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[k != 1] for k in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if self.order == COVARIANCES:
            raise NotImplementedError("A sum over paths has no third derivative.")
        table, sequences = inputs
        if self.order == LOG_SUMS:
            pulled = cotangents[0][sequences] * PathSum(SHARES)(table, sequences)
        else:
            pulled = PathSum(COVARIANCES)(outputs[0], sequences, cotangents[0])
        return [pulled, DisconnectedType()()]

    if not hasattr(Op, "pullback"):
        L_op = pullback


def lower_path_sum(builder: Builder, node: Any, inputs: list[Value]) -> list[Value] | None:
    table, sequences = inputs[:2]
    order, paths = node.op.order, Paths(sequences.static, table.shape[0])
    if order == COVARIANCES:  # Only a compiled backend builds this one.
        return None

    def run(tables: Array, _: Array) -> Array:
        flat = tables.reshape(-1, *table.shape)
        result = paths.log_sums(flat) if order == LOG_SUMS else paths.smoothed(flat)[1]
        return result.reshape(tables.shape[:2] + result.shape[1:])

    def covary(shares: Array, changes: Array) -> Array:
        if shares.shape[1] == 1:
            return paths.covariances(shares[:, 0], changes)
        shape = batch_shape([shares, changes]) + table.shape  # Inside a loop, both axes may vary.
        shares, changes = (
            np.broadcast_to(x, shape).reshape(-1, *shape[2:]) for x in (shares, changes)
        )
        return paths.covariances(shares, changes[:, None]).reshape(shape)

    def pushforward(tangents: list[Any]) -> Value:
        work = ENTRY_NANOSECONDS[COVARIANCES] * table.size
        change = builder.broadcast(tangents[0], table.shape)
        return builder.emit("path covariances", covary, [value, change], table.shape, work=work)

    shape = (paths.count,) if order == LOG_SUMS else table.shape
    work = ENTRY_NANOSECONDS[order] * table.size
    value = builder.emit("path sum", run, [table, sequences], shape, detail=order, work=work)
    if order == SHARES:
        value.pushforward = pushforward
    return [value]
