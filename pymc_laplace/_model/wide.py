"""Turns the coefficients of a wide matrix, so that the data meet only as many as there are rows.

With ``Xᵀ = Q R``, coefficients ``b = Q c`` give ``X b = Rᵀ c``, in which only the first n of c
appear. A prior that treats all directions alike is the same in c as in b. The Hessian is then a
block of order n beside a diagonal, and a solve costs n³ where it cost p³.

c takes the name and the place of b. Expressions in the model's variables are rewritten, so all that
is reported stays in the user's terms.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import clone_replace
from pytensor.graph.traversal import toposort
from scipy.linalg import lapack

from .._core.problem.target import Array
from .._tape.meaning import op_name
from .bound import Bound
from .graphs import Graph, symbolic_work
from .model_graphs import Graphs, total_of
from .outputs import Outputs
from .rewriting import rewritten
from .tracing import Lowered, sources_of

FEWEST_COLUMNS = 200  # A dense Hessian of fewer costs little.
MOST_ROW_SHARE = 0.7  # Of the columns. Beyond it, a factor would not even be three times as quick.
TRIAL_SIZES = (0.01, 0.1, 1.0)  # Of the moves from the start, at which the density must not change.
ROUNDING = 1e-9  # Relative to the density.


def _wide_products(bound: Bound, name: str) -> Iterator[tuple[Any, int, Array]]:
    """Each product of a data matrix with this variable: the matrix's side, and it as (n, p)."""
    inputs, size = bound.graphs.inputs, bound.layout[name].size
    lowered = Lowered(dict(zip(inputs.values(), bound.examples, strict=True)), bound.data)
    for node in toposort(list(bound.graphs.log_densities.values())):
        if op_name(node) != "Dot":
            continue
        sources = sources_of(node.inputs, inputs)
        for side, factor in enumerate(node.inputs):
            if factor.ndim == 2 and not sources[side] and name in sources[1 - side]:
                matrix = lowered[factor].static.T if side else lowered[factor].static
                if matrix.shape[1] == size:
                    yield node, side, matrix


def _density_at(bound: Bound, points: Array) -> Array:
    graphs = bound.graphs
    total = total_of(graphs.log_densities.values())
    graph = Graph([total], graphs.value_variables, stabilise=False)
    return Outputs(graph, bound.data_for(graph), bound.examples).flat(points)[:, 0]


def _turned(bound: Bound, name: str) -> Bound | None:
    """None unless the density is the same in the turned coefficients."""
    graphs, block, products = bound.graphs, bound.layout[name], list(_wide_products(bound, name))
    ends = np.cumsum([len(matrix) for *_, matrix in products], dtype=int)
    if not products or not 0 < (rank := int(ends[-1])) <= MOST_ROW_SHARE * block.size:
        return None
    # Q = I - V T Vᵀ, from Householder's reflections (Schreiber and Van Loan, 1989).
    packed, joining, _ = lapack.dgeqrt(rank, np.vstack([matrix for *_, matrix in products]).T)
    mirrors = np.tril(packed, -1) + np.eye(*packed.shape)
    triangles = np.split(np.triu(packed[:rank]).T, ends[:-1])
    narrow = {node: (side, own) for (node, side, _), own in zip(products, triangles, strict=True)}

    def shortened(node: Any, inputs: list[Any]) -> list[Any] | None:
        if node not in narrow:
            return None
        side, own = narrow[node]
        product = pt.dot(inputs[0][..., :rank], own.T) if side else pt.dot(own, inputs[1][:rank])
        return [node.out.type.filter_variable(product.astype(node.out.type.dtype))]

    variable, joined = graphs.inputs[name], mirrors @ joining
    original = variable - pt.dot(joined, pt.dot(variable, mirrors))
    terms = rewritten(list(graphs.log_densities.values()), shortened)
    changed = Graphs(
        bound.model,
        graphs.inputs,
        dict(zip(graphs.term_names, terms, strict=True)),
        lambda outputs: clone_replace(graphs.translate(outputs), {variable: original}),
    )
    moves = np.random.default_rng(0).normal(size=(len(TRIAL_SIZES), len(bound.start)))
    points = np.vstack([bound.start, bound.start + np.array(TRIAL_SIZES)[:, None] * moves])
    turned = points.copy()
    turned[:, block.span] -= points[:, block.span] @ joined @ mirrors.T
    found = Bound(changed, [turned[0, b.span].reshape(b.shape) for b in bound.layout], bound.data)
    before, after = _density_at(bound, points[1:]), _density_at(found, turned[1:])
    is_same = np.isfinite(before).any() and np.allclose(after, before, ROUNDING, 0)
    return found if is_same else None


def with_wide_coefficients_turned(bound: Bound) -> Bound:
    """``bound`` itself if it has none."""
    for block in () if bound.graphs.discrete else bound.layout:
        if len(block.shape) == 1 and block.size >= FEWEST_COLUMNS:
            with symbolic_work(), np.errstate(all="ignore"):
                bound = _turned(bound, block.name) or bound
    return bound
