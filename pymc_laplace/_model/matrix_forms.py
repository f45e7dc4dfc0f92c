"""Reads how a large matrix is put together from data, so that it need never be formed densely."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape
from pytensor.tensor.type import DenseTensorType
from scipy import sparse

from .._tape.functions import LIBRARIES
from .._tape.meaning import op_name

DEEPEST = 40  # Of the expression for a matrix.
UNCHANGED = frozenset(
    (
        "DenseFromSparse",
        "SparseFromDense",
        "SpecifyShape",
        "SpecifyAssumptions",
        "ViewOp",
        "Identity",
    )
)
# PyTensor 2 and 3 name their sparse Ops differently.
SUMS = frozenset(("AddSS", "AddSD", "AddSparseSparse", "AddSparseDense"))
SCALINGS = frozenset(("SparseDenseMultiply", "MultiplySparseDense"))
PRODUCTS = frozenset(("Dot", "StructuredDot", "TrueDot"))


class Kind(Enum):
    GIVEN = auto()  # Any matrix that has none of the other forms.
    DIAGONAL = auto()
    SCALED = auto()
    SUM = auto()
    PRODUCT = auto()
    KRONECKER = auto()
    TRANSPOSED = auto()


@dataclass(frozen=True, eq=False)
class Matrix:
    """``variable`` is the matrix that is given, the diagonal, or the scalar factor."""

    kind: Kind
    parts: tuple[Matrix, ...] = ()
    variable: Any = None

    def walk(self) -> Iterator[Matrix]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def lengths(self) -> tuple[Any, Any]:
        """The numbers of rows and columns."""
        if self.kind in (Kind.GIVEN, Kind.DIAGONAL):
            shape = Shape()(self.variable)  # A sparse variable's own `shape` makes it dense.
            return shape[0], shape[self.variable.type.ndim - 1]
        first, last = self.parts[0].lengths(), self.parts[-1].lengths()
        if self.kind is Kind.KRONECKER:
            return first[0] * last[0], first[1] * last[1]
        return first[::-1] if self.kind is Kind.TRANSPOSED else (first[0], last[1])

    def times(self, columns: Any, *, transposed: bool = False) -> Any:
        """The matrix, or its transpose, times a dense matrix."""
        kind, parts, variable = self.kind, self.parts, self.variable
        if kind is Kind.GIVEN:
            matrix = variable.T if transposed else variable
            if isinstance(variable.type, DenseTensorType):
                return pt.dot(matrix, columns)
            from pytensor.sparse import structured_dot

            return structured_dot(matrix.astype("float64"), columns)
        if kind is Kind.DIAGONAL:
            return variable[:, None] * columns
        if kind is Kind.SCALED:
            return variable * parts[0].times(columns, transposed=transposed)
        if kind is Kind.TRANSPOSED:
            return parts[0].times(columns, transposed=not transposed)
        if kind is Kind.SUM:
            return pt.add(*(part.times(columns, transposed=transposed) for part in parts))
        if kind is Kind.PRODUCT:
            for part in parts if transposed else reversed(parts):
                columns = part.times(columns, transposed=transposed)
            return columns
        # (A ⊗ B) vec(X) = vec(A X Bᵀ), with X stored by rows.
        count = columns.shape[1]
        (a_rows, a_columns), (b_rows, b_columns) = (
            x.lengths()[:: -1 if transposed else 1] for x in parts
        )
        mixed = parts[0].times(
            columns.reshape((a_columns, b_columns * count)), transposed=transposed
        )
        mixed = mixed.reshape((a_rows, b_columns, count)).swapaxes(0, 1)
        mixed = parts[1].times(mixed.reshape((b_columns, a_rows * count)), transposed=transposed)
        return (
            mixed.reshape((b_rows, a_rows, count)).swapaxes(0, 1).reshape((a_rows * b_rows, count))
        )

    def built(self, values: Mapping[Any, Any]) -> sparse.csr_array:
        """From the value of each ``variable``."""
        kind, parts = self.kind, [part.built(values) for part in self.parts]
        if kind is Kind.GIVEN:
            return sparse.csr_array(values[self.variable], dtype=float)
        if kind is Kind.DIAGONAL:
            return sparse.diags_array(values[self.variable].astype(float), format="csr")
        if kind is Kind.SCALED:
            return parts[0] * float(values[self.variable])
        if kind is Kind.TRANSPOSED:
            return parts[0].T.tocsr()
        if kind is Kind.KRONECKER:
            return sparse.csr_array(sparse.kron(*parts, format="csr"))
        return functools.reduce(operator.add if kind is Kind.SUM else operator.matmul, parts)


def scaled(factor: Any, matrix: Matrix) -> Matrix:
    return Matrix(Kind.SCALED, (matrix,), pt.as_tensor(factor).squeeze().astype("float64"))


def library_name(variable: Any) -> str:
    """Of the Op that gives it, unless that is a user's."""
    node = variable.owner
    is_known = node and type(getattr(node.op, "core_op", node.op)).__module__.startswith(LIBRARIES)
    return op_name(node.op) if is_known else ""


def without_padding(variable: Any) -> Any:
    """Past any steps that only add or drop axes of length one."""
    while variable.owner and isinstance(op := variable.owner.op, DimShuffle):
        if list(op.shuffle) != sorted(op.shuffle):
            break
        variable = variable.owner.inputs[0]
    return variable


def is_scalar(variable: Any) -> bool:
    return isinstance(variable.type, DenseTensorType) and all(variable.type.broadcastable)


def present_shape(variable: Any) -> Sequence[int]:
    """A guess, which only decides what is worth rewriting. An unknown length counts as 0."""
    if isinstance(variable, Constant):
        return variable.data.shape
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True).shape
    return [length or 0 for length in variable.type.shape]


class MatrixReader:
    def __init__(self, parameters: Sequence[Any]) -> None:
        self._moves = dict.fromkeys(parameters, True)
        self._known: dict[Any, Matrix] = {}

    def moves(self, variable: Any) -> bool:
        """Whether its value depends on the parameters."""
        pending, moves = [variable], self._moves
        while pending:
            x = pending[-1]
            inputs = [] if x in moves or not x.owner else x.owner.inputs
            if missing := [y for y in inputs if y not in moves]:
                pending += missing
            else:
                moves.setdefault(pending.pop(), any(moves[y] for y in inputs))
        return moves[variable]

    def __call__(self, variable: Any, depth: int = 0) -> Matrix:
        """Of a variable with two axes."""
        if variable not in self._known:
            found = self._read(variable, depth + 1) if depth < DEEPEST else None
            # Dense data are better multiplied out once.
            if found and not self.moves(variable) and not any(map(saves_memory, found.walk())):
                found = None
            self._known[variable] = found or Matrix(Kind.GIVEN, variable=variable)
        return self._known[variable]

    def _read(self, variable: Any, depth: int) -> Matrix | None:
        name, node = library_name(variable), variable.owner
        if not name or 1 in variable.type.shape:
            return None
        op, inputs, read = node.op, node.inputs, functools.partial(self, depth=depth)
        are_matrices = all(
            getattr(x.type, "ndim", 0) == 2 and 1 not in x.type.shape for x in inputs
        )
        if (plain := without_padding(variable)) is not variable:
            return read(plain) if plain.ndim == 2 else None
        if name in UNCHANGED or (name == "Cast" and variable.dtype == "float64"):
            return read(inputs[0])
        if name in ("DimShuffle", "Transpose") and are_matrices:
            return Matrix(Kind.TRANSPOSED, (read(inputs[0]),))
        if name == "AllocDiag" and inputs[0].ndim == 1 and op.offset == 0:
            return Matrix(Kind.DIAGONAL, variable=inputs[0])
        if name == "Eye" and isinstance(inputs[2], Constant) and inputs[2].data == 0:
            rows, columns = inputs[:2]
            is_square = rows is columns or (isinstance(rows, Constant) and rows.equals(columns))
            return Matrix(Kind.DIAGONAL, variable=pt.ones(rows)) if is_square else None
        if name == "CSM" and (step := library_name(inputs[0])) in ("Neg", "Mul"):
            *factors, entries = inputs[0].owner.inputs  # How a sparse matrix is negated.
            if library_name(entries) != "CSMProperties" or inputs[1:] != entries.owner.outputs[1:]:
                return None
            factor = pt.mul(-1.0 if step == "Neg" else 1.0, *factors)
            return scaled(factor, read(entries.owner.inputs[0])) if is_scalar(factor) else None
        if are_matrices and name in PRODUCTS | SUMS | {"KroneckerProduct"}:
            kind = (
                Kind.PRODUCT if name in PRODUCTS else Kind.SUM if name in SUMS else Kind.KRONECKER
            )
            return Matrix(kind, tuple(map(read, inputs)))
        if not (isinstance(op, Elemwise) or name in SCALINGS) or "float" not in variable.dtype:
            return None
        if are_matrices and name in ("Add", "Sub", "Neg"):
            parts = list(map(read, inputs))
            parts[-1] = parts[-1] if name == "Add" else scaled(-1.0, parts[-1])
            return Matrix(Kind.SUM, tuple(parts)) if len(parts) > 1 else parts[0]
        if name == "TrueDiv" and any(inputs[1].type.broadcastable):
            name, inputs = "Mul", [inputs[0], 1 / inputs[1].astype("float64")]
        full = [x for x in inputs if x.type.ndim == 2 and 1 not in x.type.shape]
        if name not in SCALINGS | {"Mul"} or len(full) != 1:
            return None
        matrix = read(full[0])
        for factor in (x for x in inputs if x is not full[0]):
            if is_scalar(factor):
                matrix = scaled(factor, matrix)
            elif name == "Mul":
                pair = (Matrix(Kind.DIAGONAL, variable=factor.squeeze()), matrix)
                matrix = Matrix(Kind.PRODUCT, pair if factor.type.shape[1] == 1 else pair[::-1])
            else:
                return None
        return matrix


def saves_memory(part: Matrix) -> bool:
    is_sparse = part.kind is Kind.GIVEN and not isinstance(part.variable.type, DenseTensorType)
    return is_sparse or part.kind in (Kind.DIAGONAL, Kind.KRONECKER)
