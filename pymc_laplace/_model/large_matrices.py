"""Rewrites the products and determinants of large matrices that are put together from data.

That is how precisions are written: ``κ⁴ C + 2 κ² G + G₂`` for a Matérn field, ``D - ρ W`` for a
map, a Kronecker product for space and time. Each term then multiplies a vector by itself, the tape
finds which are sparse, and the determinant comes from a sparse factor.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort, walk
from pytensor.tensor.type import DenseTensorType
from scipy import sparse

from .._core.linalg.determinants import Requirement
from .._tape.chebyshev import Point
from .._tape.log_determinant import LogDeterminant, MatrixAt, MatrixForm
from .matrix_forms import (
    PRODUCTS,
    Kind,
    Matrix,
    MatrixReader,
    is_scalar,
    library_name,
    present_shape,
    saves_memory,
    scaled,
    without_padding,
)
from .reference import Interpreter
from .rewriting import rewritten

SMALLEST_ORDER = 48  # Below this, dense arithmetic on a whole batch is as quick.
MOST_EIGENVALUES = 400  # Up to here, `CAR` may find them all once, as PyMC has it do.


def _through(variable: Any, *names: str) -> Any:
    """The x of ``first(second(... x))``, where the Ops have these names. Otherwise None."""
    for name in names:
        if library_name(variable := without_padding(variable)) != name:
            return None
        if name == "ExtractDiag" and variable.owner.op.offset:
            return None
        variable = variable.owner.inputs[0]
    return without_padding(variable)


def _equals(variable: Any, number: float) -> bool:
    source = without_padding(variable)
    return isinstance(source, Constant) and is_scalar(source) and bool(source.data == number)


def _order(matrix: Matrix) -> int:
    """A guess, from the largest part whose size shows."""
    if matrix.kind is Kind.KRONECKER:
        return max(_order(matrix.parts[0]), 1) * max(_order(matrix.parts[1]), 1)
    if matrix.parts:
        return max(map(_order, matrix.parts))
    return min(present_shape(matrix.variable))


def _like(old: Any, new: Any) -> list[Any]:
    new = pt.shape_padleft(new, old.ndim - new.ndim).astype(old.dtype)
    return [new if new.type == old.type else pt.specify_shape(new, old.type.shape)]


class _Rewriter:
    def __init__(self, outputs: Sequence[Any], parameters: Sequence[Any]) -> None:
        self._read, self._determinants = MatrixReader(parameters), dict[Any, Any]()
        self.largest_order = 0
        # Where a Cholesky factor also solves, its determinant costs nothing more.
        self._solving = {
            without_padding(x)
            for node in toposort(outputs)
            for x in node.inputs
            if library_name(node.outputs[0])
            not in ("ExtractDiag", "DimShuffle", "Shape", "Shape_i")
        }

    def _large(self, variable: Any) -> Matrix | None:
        """Its form, if it is large, and all of it that moves is small beside it."""
        if variable is None or getattr(variable.type, "ndim", 0) != 2 or not variable.owner:
            return None
        if any(length is not None and length < SMALLEST_ORDER for length in variable.type.shape):
            return None
        matrix = self._read(variable)
        is_plain = matrix.kind is Kind.GIVEN and not saves_memory(matrix)
        is_worthwhile = not is_plain and _order(matrix) >= SMALLEST_ORDER
        if not is_worthwhile or self._has_dense_part(matrix):
            return None
        self.largest_order = max(self.largest_order, _order(matrix))
        return matrix

    def _has_dense_part(self, matrix: Matrix) -> bool:
        if matrix.kind is Kind.GIVEN:
            return self._read.moves(matrix.variable)
        if matrix.kind is Kind.KRONECKER:  # A dense factor is small, but a sparse one has no rule.
            given = [x for x in matrix.walk() if x.kind is Kind.GIVEN and saves_memory(x)]
            return any(map(self._has_dense_part, given))
        return any(map(self._has_dense_part, matrix.parts))

    def _sources(self, variables: Sequence[Any]) -> tuple[list[Any], list[Any]] | None:
        """The scalars nearest to the parameters that these follow from, and the data that they use.
        None if they need a whole array of parameters."""
        moves = self._read.moves

        def inputs_of(x: Any) -> list[Any]:
            if not (moves(x) and x.owner):
                return []
            is_source = is_scalar(x) and any(moves(y) and not is_scalar(y) for y in x.owner.inputs)
            return [] if is_source else x.owner.inputs

        leaves = [x for x in walk(variables, inputs_of) if not inputs_of(x)]
        scalars = list(filter(moves, leaves))
        if not all(is_scalar(x) and x.dtype == "float64" for x in scalars):
            return None
        return scalars, [x for x in leaves if not moves(x)]

    def _sparse_determinant(self, matrix: Matrix, requirement: Requirement) -> Any:
        variables = list(dict.fromkeys(x.variable for x in matrix.walk() if x.variable is not None))
        if (sources := self._sources(variables)) is None:
            return None
        scalars, data = sources
        moving = list(filter(self._read.moves, variables))
        interpreter = Interpreter([*scalars, *data], moving)
        given = {x.variable for x in matrix.walk() if x.kind is Kind.GIVEN}

        def bind(arrays: Sequence[Any]) -> MatrixAt:
            pairs = zip(data, arrays, strict=True)
            fixed = {x: sparse.csr_array(y, dtype=float) if x in given else y for x, y in pairs}

            def matrix_at(point: Point) -> sparse.csr_array:
                own = [np.full(x.type.shape, y) for x, y in zip(scalars, point, strict=True)]
                return matrix.built(
                    fixed | dict(zip(moving, interpreter([*own, *arrays]), strict=True))
                )

            return matrix_at

        form, order = MatrixForm(bind, len(scalars), requirement), matrix.lengths()[0]
        first_entry = matrix.times(pt.eq(pt.arange(order), 0).astype("float64")[:, None])[0, 0]
        rest = LogDeterminant(form, (0,) * len(scalars))(*scalars, *data)
        size = first_entry if requirement is Requirement.DEFINITE else abs(first_entry)
        return order * pt.log(size) + rest

    def _log_determinant(self, matrix: Matrix, requirement: Requirement) -> Any:
        """None if it has no quick form. ``det(A ⊗ B) = det(A)ⁿ det(B)ᵐ``, for orders m and n."""
        inner, factor = matrix, pt.constant(1.0, dtype="float64")
        while inner.kind is Kind.SCALED:
            inner, factor = inner.parts[0], factor * inner.variable
        if inner.kind is not Kind.KRONECKER or requirement is Requirement.POSITIVE:
            return self._sparse_determinant(matrix, requirement)
        total = 0.0
        for part, other in zip(
            (scaled(factor, inner.parts[0]), inner.parts[1]), inner.parts[::-1], strict=True
        ):
            is_large = _order(part) >= SMALLEST_ORDER and not self._has_dense_part(part)
            found = self._log_determinant(part, requirement) if is_large else None
            if found is None:
                dense = part.times(pt.eye(part.lengths()[0], dtype="float64"))
                if requirement is Requirement.DEFINITE:
                    found = 2 * pt.log(pt.diagonal(pt.linalg.cholesky(dense))).sum()
                else:
                    found = pt.log(abs(pt.linalg.det(dense)))
            total += other.lengths()[0] * found
        return total

    def _determinant(self, variable: Any, requirement: Requirement) -> Any:
        if (key := (variable, requirement)) not in self._determinants:
            matrix = self._large(variable)
            self._determinants[key] = matrix and self._log_determinant(matrix, requirement)
        return self._determinants[key]

    def _of_factor(self, old: Any, new: Any) -> Any:
        """The log-determinant of the Cholesky factor whose diagonal this is."""
        if (source := _through(new, "ExtractDiag", "Cholesky")) is None:
            return None
        if (precision := _through(source, "MatrixInverse")) is not None:
            found = self._determinant(precision, Requirement.DEFINITE)
            return None if found is None else -found / 2
        if _through(old, "ExtractDiag") in self._solving:
            return None
        found = self._determinant(source, Requirement.DEFINITE)
        return None if found is None else found / 2

    def _of_eigenvalues(self, terms: Any) -> Any:
        """``Σ log(1 - α λ) = log det(I - α M)``, which is how `CAR` has its determinant."""
        if library_name(terms) != "Sub" or not _equals(terms.owner.inputs[0], 1):
            return None
        product = terms.owner.inputs[1]
        if library_name(product) != "Mul" or len(product.owner.inputs) != 2:
            return None
        for weight, values in (product.owner.inputs, product.owner.inputs[::-1]):
            if is_scalar(weight) and library_name(values := without_padding(values)) == "Eigvalsh":
                source, *metric = values.owner.inputs
                matrix = self._large(source)
                is_standard = all(library_name(x) == "Eye" for x in metric)
                if matrix and is_standard and _order(matrix) > MOST_EIGENVALUES:
                    identity = Matrix(Kind.DIAGONAL, variable=pt.ones(matrix.lengths()[0]))
                    whole = Matrix(Kind.SUM, (identity, scaled(-weight, matrix)))
                    return self._log_determinant(whole, Requirement.DEFINITE)
        return None

    def _quadratic_form(self, node: Any, squares: Any) -> Any:
        """``|L⁻¹ x|² = xᵀ Q x``, where ``L Lᵀ = Q⁻¹``."""
        name = library_name(squares)
        if not (name == "Sqr" or (name == "Pow" and _equals(squares.owner.inputs[1], 2))):
            return None
        solved = squares.owner.inputs[0]
        matrix = self._large(_through(solved, "SolveTriangular", "Cholesky", "MatrixInverse"))
        if matrix is None or library_name(solved) != "SolveTriangular":
            return None
        root, vectors = solved.owner.inputs
        solver, factor = (
            getattr(x.op, "core_op", x.op) for x in (solved.owner, without_padding(root).owner)
        )
        sums_all = node.op.axis is None or solved.ndim - 1 in node.op.axis
        if (
            not (sums_all and solver.b_ndim == 1 and solver.lower and factor.lower)
            or solver.unit_diagonal
        ):
            return None
        columns = vectors.reshape((-1, vectors.shape[-1])).T
        return node.op(
            (columns * matrix.times(columns)).T.reshape(vectors.shape, ndim=vectors.ndim)
        )

    def _sum(self, node: Any, terms: Any) -> Any:
        if (inside := _through(terms, "Log")) is None:
            return self._quadratic_form(node, terms)
        if not is_scalar(node.out):
            return None
        found = self._of_factor(_through(node.inputs[0], "Log"), inside)
        return self._of_eigenvalues(inside) if found is None else found

    def _product(self, left: Any, right: Any) -> Any:
        """A product of two matrices that both have a form is left for the next step to read."""
        for turned, (one, other) in enumerate(((left, right), (right, left))):
            if (
                not isinstance(other.type, DenseTensorType)
                or other.ndim not in (1, 2)
                or one.ndim != 2
            ):
                continue
            is_thin = other.ndim == 1 or 1 in other.type.shape
            if not is_thin and (not self._read.moves(other) or self._large(other)):
                continue
            if matrix := self._large(one):
                columns = other[:, None] if other.ndim == 1 else other.T if turned else other
                result = matrix.times(columns.astype("float64"), transposed=bool(turned))
                return result[:, 0] if other.ndim == 1 else result.T if turned else result
        return None

    def _rewrite(self, node: Any, inputs: list[Any]) -> Any:
        name, first = library_name(node.outputs[0]), inputs[0]
        if name in PRODUCTS and isinstance(node.out.type, DenseTensorType):
            return self._product(*inputs)
        if name == "Sum":
            return self._sum(node, first)
        if name == "GT" and _equals(inputs[1], 0):
            if (found := self._of_factor(node.inputs[0], first)) is not None:
                shape: Any = self._shape(_through(first, "ExtractDiag", "Cholesky"))
                return pt.alloc(~pt.isnan(found), shape[0])
        elif name == "Log" and is_scalar(node.out):
            if (source := _through(first, "Abs", "Det")) is not None:
                return self._determinant(source, Requirement.NONE)
            return self._determinant(_through(first, "Det"), Requirement.POSITIVE)
        elif name in ("Shape", "Shape_i") and (shape := self._shape(first)):
            return pt.as_tensor(shape[node.op.i]) if name == "Shape_i" else pt.stack(shape)
        elif name == "Second" and first.ndim == 1 and library_name(first) == "Subtensor":
            # PyMC gives the mean its length from one column of the covariance.
            source, (index, *_) = first.owner.inputs[0], first.owner.op.idx_list
            if index == slice(None) and (shape := self._shape(source)):
                return pt.second(pt.zeros(shape[0]), inputs[1])
        return None

    def _shape(self, variable: Any) -> tuple[Any, Any] | None:
        """Without the matrix, or at least without its inverse."""
        is_inverse = library_name(variable) == "MatrixInverse" and variable.ndim == 2
        source = variable.owner.inputs[0] if is_inverse else variable
        if matrix := self._large(source):
            return matrix.lengths()
        return (source.shape[0], source.shape[1]) if is_inverse else None

    def __call__(self, node: Any, inputs: list[Any]) -> list[Any] | None:
        new = self._rewrite(node, inputs) if inputs and len(node.outputs) == 1 else None
        return None if new is None else _like(node.outputs[0], new)


def with_matrices_kept_sparse(
    outputs: Sequence[Any], parameters: Sequence[Any]
) -> tuple[list[Any], int]:
    """The same values, and the order of the largest matrix that has a form. The graph is not
    changed, and is given back if there is none."""
    rewriter = _Rewriter(outputs, parameters)
    return rewritten(outputs, rewriter), rewriter.largest_order
