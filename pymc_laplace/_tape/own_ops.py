"""Ops that stand in for PyTensor's, where its own have no gradient or a fragile one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import linalg

SIGN, LOG_SIZE = 0, 1


class DeterminantPart(Op):
    """``sign(det A)`` or ``log|det A|``, whose gradient is ``A⁻ᵀ``. Neither can overflow."""

    __props__ = ("part",)
    gufunc_signature = "(m,m)->()"

    def __init__(self, part: int) -> None:
        self.part = part

    def make_node(self, matrix: Any) -> Any:
        return Apply(self, [matrix], [pt.dscalar()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.asarray(np.linalg.slogdet(inputs[0])[self.part], float)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        (matrix,) = inputs
        if self.part == SIGN:
            return [pt.zeros_like(matrix, dtype="float64")]
        return [cotangents[0] * pt.linalg.inv(matrix).T]

    if not hasattr(Op, "pullback"):
        L_op = pullback


class Exponential(Op):
    """For PyTensor 2, whose gradient of ``expm`` needs a complex eigenbasis, which may not exist.

    This one is the upper right block of ``exp [[Aᵀ, Ā], [0, Aᵀ]]`` (Higham 2008, section 3.2).
    """

    __props__ = ()
    gufunc_signature = "(m,m)->(m,m)"

    def make_node(self, matrix: Any) -> Any:
        return Apply(self, [matrix], [pt.tensor(dtype="float64", shape=matrix.type.shape)])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = linalg.expm(np.asarray(inputs[0], float))

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        turned, size = inputs[0].T, inputs[0].shape[0]
        rows = [[turned, cotangents[0]], [pt.zeros_like(turned), turned]]
        return [self(pt.join(0, *(pt.join(1, *row) for row in rows)))[:size, size:]]

    if not hasattr(Op, "pullback"):
        L_op = pullback
