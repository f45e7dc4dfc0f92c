"""The two factors of a determinant, as Ops. PyTensor's own ``SLogDet`` has no gradient."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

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
