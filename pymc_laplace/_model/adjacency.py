"""Reads the edges of a map from its adjacency matrix, without copying the matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Nonzero


def folded_edges(node: Any) -> list[Any] | None:
    """Constants for ``nonzero(tril(W) == 1)``, as in ``pm.ICAR``, or None for any other node.

    PyTensor would fold that through three arrays as large as W, which is 800 MB for 10,000 areas.
    """
    if not isinstance(node.op, Nonzero):
        return None
    matrices = [x for x in ancestors(node.inputs) if isinstance(x, Constant) and x.type.ndim == 2]
    for matrix in matrices:
        if equal_computations(node.inputs, [pt.eq(pt.tril(matrix), 1)]):
            rows, columns = np.nonzero(matrix.data)
            is_edge = (rows >= columns) & (matrix.data[rows, columns] == 1)
            return [pt.constant(ends[is_edge], dtype="int64") for ends in (rows, columns)]
    return None
