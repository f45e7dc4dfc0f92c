"""Writes the body of a loop as scalar instructions, for ``scalar_kernels`` to interpret.

One step of a filter or of an ODE solver is a few hundred operations on single numbers. NumPy spends
a microsecond on each call, where the interpreter spends a few nanoseconds. Each element is followed
by itself, so indexing costs nothing, and the zeros of a transition matrix drop out.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.problem.progress import check_time
from . import instructions as i
from .program import ancestry
from .values import INNER, STATIC, Value

Array = np.ndarray

# NumPy calls in one run of a loop. A fit has over a hundred runs, which then repay loading Numba.
FEWEST_CALLS = 3000
MOST_INSTRUCTIONS = 100_000  # Writing them takes a third of a second.
DISPATCH_NANOSECONDS = 3.0  # For each instruction and block of lanes.
LANE_NANOSECONDS = 0.3  # For each instruction and lane.
FUNCTION_NANOSECONDS = 5.0  # The same for one that calls a function.
LARGEST_FOLLOWED = 1024  # Elements of an array whose zeros are looked for: 32 states.
DEEPEST_FOLLOWED = 30  # Steps back from it. Each block of a matrix is one.
MOVES = frozenset(("broadcast", "reshape", "transpose", "view", "settled"))
DIRECT = {
    "TrueDiv": i.DIVIDE, "Exp": i.EXP, "Log": i.LOG, "Sqrt": i.SQRT, "Log1p": i.LOG1P,
    "Expm1": i.EXPM1, "Pow": i.POWER, "Abs": i.ABS, "Sign": i.SIGN, "Tanh": i.TANH, "Sin": i.SIN,
    "Cos": i.COS, "GammaLn": i.LOG_GAMMA, "Maximum": i.MAXIMUM, "Minimum": i.MINIMUM,
    "LT": i.LESS, "LE": i.AT_MOST, "EQ": i.EQUAL,
}  # fmt: skip
REDUCTIONS = {
    np.add: "Add", np.multiply: "Mul", np.maximum: "Maximum", np.minimum: "Minimum",
    np.logical_and: "AND", np.logical_or: "OR",
}  # fmt: skip


class NoScalarCodeError(Exception):
    """A step has no instructions, or there would be too many."""


@dataclass(frozen=True)
class Code:
    prologue: Array  # What is the same at every step.
    body: Array
    numbers: Array
    n_registers: int

    @property
    def dispatch(self) -> float:
        """Nanoseconds a step, however few lanes there are."""
        return DISPATCH_NANOSECONDS * len(self.body)

    @property
    def work(self) -> float:
        """Nanoseconds a step for each lane."""
        calls = int((self.body[:, 0] > i.LITERAL).sum())
        return LANE_NANOSECONDS * len(self.body) + FUNCTION_NANOSECONDS * calls

    def arguments(self) -> tuple[Array, ...]:
        """The first of a kernel's, with registers of the caller's own."""
        return self.prologue, self.body, self.numbers, np.empty((self.n_registers, i.LANES))


class Writer:
    """Scalars are numbered, and an array is an array of those numbers. Equal scalars are shared."""

    def __init__(self) -> None:
        self._scalars: list[tuple[int, ...]] = []
        self._known: dict[tuple[int, ...], int] = {}
        self._numbers: dict[float, int] = {}
        self._varying: set[int] = set()  # The loads whose memory changes from step to step.
        self._stores: list[tuple[int, int, int]] = []
        self.zero, self.one = self.literal(0.0), self.literal(1.0)

    def _emit(self, *instruction: int) -> int:
        scalar = self._known.setdefault(instruction, len(self._scalars))
        if scalar == len(self._scalars):
            if scalar > MOST_INSTRUCTIONS:
                raise NoScalarCodeError
            self._scalars.append(instruction)
        return scalar

    def literal(self, number: float) -> int:
        key = math.nan if number != number else float(number)
        return self._emit(i.LITERAL, self._numbers.setdefault(key, len(self._numbers)))

    def load(self, place: int, shape: Sequence[int], stride: int = 0, *, varies: bool) -> Array:
        if (size := math.prod(shape)) > MOST_INSTRUCTIONS:
            raise NoScalarCodeError
        scalars = [self._emit(i.LOAD, place + k, stride) for k in range(size)]
        self._varying.update(scalars if varies else ())
        return np.array(scalars, int).reshape(shape)

    def store(self, scalars: Array, place: int, stride: int = 0) -> None:
        """Stores follow all loads."""
        self._stores += [(x, place + k, stride) for k, x in enumerate(np.ravel(scalars).tolist())]

    def add(self, x: int, y: int) -> int:
        if self.zero in (x, y):
            return x + y - self.zero
        return self._emit(i.ADD, min(x, y), max(x, y))

    def subtract(self, x: int, y: int) -> int:
        return x if y == self.zero else self._emit(i.SUBTRACT, x, y)

    def multiply(self, x: int, y: int) -> int:
        if self.zero in (x, y):
            return self.zero
        if self.one in (x, y):
            return x + y - self.one
        return self._emit(i.MULTIPLY, min(x, y), max(x, y))

    def divide(self, x: int, y: int) -> int:
        return x if y == self.one or x == self.zero else self._emit(i.DIVIDE, x, y)

    def select(self, condition: int, yes: int, no: int) -> int:
        if condition in (self.zero, self.one) or yes == no:
            return no if condition == self.zero else yes
        return self._emit(i.SELECT, condition, yes, no)

    def call(self, operation: int, x: int, y: int | None = None) -> int:
        return self._emit(operation, x, x if y is None else y)

    def dot(self, xs: Sequence[int], ys: Sequence[int]) -> int:
        return functools.reduce(self.add, map(self.multiply, xs, ys), self.zero)

    @functools.cached_property
    def _formulas(self) -> dict[str, Callable[..., int]]:
        """By the name of an elementwise Op."""
        call, zero, one, infinity = self.call, self.zero, self.one, self.literal(np.inf)

        def negated(x: int) -> int:
            return self.subtract(zero, x)

        def softplus(x: int) -> int:
            tail = call(i.LOG1P, call(i.EXP, negated(call(i.ABS, x))))
            return self.add(tail, call(i.MAXIMUM, x, zero))

        return {name: functools.partial(call, code) for name, code in DIRECT.items()} | {
            "Add": self.add,
            "Sub": self.subtract,
            "Mul": self.multiply,
            "TrueDiv": self.divide,
            "Switch": self.select,
            "Neg": negated,
            "Softplus": softplus,
            "Sqr": lambda x: self.multiply(x, x),
            "Reciprocal": lambda x: self.divide(one, x),
            "Sigmoid": lambda x: self.divide(one, self.add(one, call(i.EXP, negated(x)))),
            "GT": lambda x, y: call(i.LESS, y, x),
            "GE": lambda x, y: call(i.AT_MOST, y, x),
            "NEQ": lambda x, y: self.subtract(one, call(i.EQUAL, x, y)),
            "IsNan": lambda x: self.subtract(one, call(i.EQUAL, x, x)),
            "IsInf": lambda x: call(i.EQUAL, call(i.ABS, x), infinity),
            "finite": lambda x: self.select(call(i.LESS, call(i.ABS, x), infinity), x, zero),
            "Clip": lambda x, low, high: self.select(
                call(i.LESS, x, low), low, call(i.MINIMUM, x, high)
            ),
            "AND": self.multiply,
            "OR": lambda x, y: self.select(x, one, y),
            "Invert": lambda x: self.subtract(one, x),
        }

    def each(self, function: Callable[..., int], *arrays: Any) -> Array:
        """Elementwise, with broadcasting."""
        spread = np.broadcast_arrays(*arrays)
        if spread[0].size > MOST_INSTRUCTIONS:
            raise NoScalarCodeError
        scalars = list(map(function, *(x.ravel().tolist() for x in spread)))
        return np.array(scalars, int).reshape(spread[0].shape)

    def product(self, x: Array, y: Array) -> Array:
        rows, columns = np.broadcast_arrays(x[..., :, None, :], y.swapaxes(-1, -2)[..., None, :, :])
        if np.count_nonzero((rows != self.zero) & (columns != self.zero)) > MOST_INSTRUCTIONS:
            raise NoScalarCodeError
        flat = (z.reshape(-1, x.shape[-1]).tolist() for z in (rows, columns))
        return np.array(list(map(self.dot, *flat)), int).reshape(rows.shape[:-1])

    def _cholesky(self, matrix: Array) -> Array:
        factor = np.full(matrix.shape, self.zero)
        for j in range(len(matrix)):
            known = self.product(factor[j:], factor[j][:, None])[:, 0]
            column = self.each(self.subtract, matrix[j:, j], known).tolist()
            is_positive = self.call(i.LESS, self.zero, column[0])
            root = self.call(i.SQRT, self.select(is_positive, column[0], self.literal(np.nan)))
            factor[j:, j] = [root, *(self.divide(x, root) for x in column[1:])]
        return factor

    def _inverse_of_lower(self, matrix: Array) -> Array:
        inverse = np.full(matrix.shape, self.zero)
        for j in range(len(matrix)):
            pivot = self.divide(self.one, int(matrix[j, j]))
            known = self.product(matrix[j][None], inverse)[0]
            inverse[j] = self.each(self.multiply, known, self.subtract(self.zero, pivot))
            inverse[j, j] = pivot
        return inverse

    def _inverse(self, matrix: Array) -> Array:
        """By cofactors. A larger matrix would need pivoting."""
        if len(matrix) == 1:
            return self.each(self.divide, self.one, matrix)
        if len(matrix) > 2:
            raise NoScalarCodeError
        a, b, c, d = matrix.ravel().tolist()
        determinant = self.subtract(self.multiply(a, d), self.multiply(b, c))
        cofactors = [[d, self.subtract(self.zero, b)], [self.subtract(self.zero, c), a]]
        return self.each(self.divide, np.array(cofactors), determinant)

    def _sums(self, base: Array, positions: Array, addends: Array) -> Array:
        flat = base.ravel().tolist()
        for k, x in zip(positions.ravel().tolist(), addends.ravel().tolist(), strict=True):
            flat[k] = self.add(flat[k], x)
        return np.array(flat, int).reshape(base.shape)

    def _reduced(self, name: str, array: Array, shape: tuple[int, ...]) -> Array:
        axes = [k for k, n in enumerate(shape) if n != array.shape[k]]
        slices = np.moveaxis(array, axes, range(len(axes))).reshape(-1, *shape)
        return functools.reduce(functools.partial(self.each, self._formulas[name]), slices)

    def _step(self, value: Value, args: list[Array]) -> Array:
        op, first, detail = value.op, args[0], value.detail
        has_fixed_index = op in ("gather", "scatter") and value.args[-1].level == STATIC
        matrices = {
            "Cholesky": self._cholesky,
            "invert lower": self._inverse_of_lower,
            "inverse": self._inverse,
        }
        if op in MOVES:
            return value.function(first[None, None])[0, 0]
        if op == "cast" and value.kind == "b":
            return self.each(self._formulas["NEQ"], first, self.zero)
        if op == "cast" and (value.kind == "f" or value.args[0].kind == "b"):
            return first
        if op in self._formulas and (value.kind == "b" or op not in ("AND", "OR", "Invert")):
            is_counting = value.kind == "i" and op not in ("Switch", "Maximum", "Minimum")
            if is_counting and op not in ("Add", "Sub", "Neg"):  # Floats would not wrap round.
                raise NoScalarCodeError
            if value.kind == "b" and op in ("Add", "Sub"):
                raise NoScalarCodeError
            return self.each(self._formulas[op], *args)
        if op == "join":
            return np.concatenate(args, detail)
        if op == "gather" and has_fixed_index:
            return first[value.args[1].static]
        if op == "write" or (op == "scatter" and has_fixed_index and detail != "add once"):
            grid = np.arange(value.size).reshape(value.shape)
            places = grid[detail[0].parts] if op == "write" else value.args[2].static
            result = np.broadcast_to(first, value.shape).copy()
            update = np.broadcast_to(args[1], np.shape(places))
            if not (detail[1] if op == "write" else detail == "set"):
                return self._sums(result, np.asarray(places), update)
            result.reshape(-1)[places] = update
            return result
        if op == "group sums":
            return self._sums(np.full(value.shape, self.zero), detail[0].groups, first)
        if op == "matmul":
            return self.product(*args)
        if op == "inner product":
            return self._reduced("Add", self.each(self.multiply, *args), value.shape)
        if op == "reduce" and first.size:
            return self._reduced(REDUCTIONS[detail[0]], first, value.shape)
        if op in matrices:
            stack = first.reshape(-1, *first.shape[-2:])
            return np.array(list(map(matrices[op], stack))).reshape(first.shape)
        raise NoScalarCodeError(op)

    def write(
        self,
        outputs: Sequence[Value],
        known: dict[Value, Array],
        directions: Mapping[Value, Array] | None = None,
    ) -> list[Array]:
        """The scalars of ``outputs``. ``known`` has those of the inputs, and gains all that is
        written. ``directions`` replace the inner inputs, and so all that follows from them."""
        if directions:
            for value in [x for x in known if x.level == INNER]:
                del known[value]
            known.update(directions)
        for value in sorted(ancestry(outputs) - known.keys(), key=lambda x: x.index):
            known[value] = self.of_step(value, known)
        return [known[value] for value in outputs]

    def of_step(self, value: Value, known: Mapping[Value, Array]) -> Array:
        check_time()
        if value.kind not in "fib":
            raise NoScalarCodeError(value.op)
        if value.level == STATIC:
            return np.broadcast_to(self.each(self.literal, value.compact.static), value.shape)
        return np.asarray(self._step(value, [known[x] for x in value.args]))

    def _needed(self) -> dict[int, tuple[int, ...]]:
        """The instructions that the stores need, in order. A product that only one sum uses goes
        into that sum, and a load waits until its first use."""
        uses = [0] * len(self._scalars)
        for scalar, _, _ in self._stores:
            uses[scalar] += 2
        for scalar in reversed(range(len(uses))):
            for operand in _operands(self._scalars[scalar]) if uses[scalar] else ():
                uses[operand] += 1
        needed: dict[int, tuple[int, ...]] = {}
        for scalar, instruction in enumerate(self._scalars):
            if not uses[scalar] or instruction[0] == i.LOAD:
                continue
            for x, y in (instruction[1:], instruction[:0:-1]) if instruction[0] == i.ADD else ():
                if uses[y] == 1 and self._scalars[y][0] == i.MULTIPLY:
                    instruction = (i.MULTIPLY_ADD, *needed.pop(y)[1:], x)
                    break
            needed.update((x, self._scalars[x]) for x in _operands(instruction) if x not in needed)
            needed[scalar] = instruction
        return needed | {x: self._scalars[x] for x, _, _ in self._stores if x not in needed}

    def code(self) -> Code:
        """A register is used again once its scalar is dead, but never within one instruction, which
        would stop the compiler from taking several lanes at a time."""
        needed, varying, last_use = self._needed(), set(self._varying), {}
        for scalar, instruction in needed.items():
            operands = _operands(instruction)
            if not varying.isdisjoint(operands):
                varying.add(scalar)
            last_use.update(dict.fromkeys(operands, scalar))
        last_use.update((scalar, -1) for scalar, _, _ in self._stores)
        registers: dict[int, int] = {}
        free: list[int] = []
        parts: tuple[list[Any], list[Any]] = ([], [])
        count = 0
        for scalar, instruction in needed.items():
            operands, varies = _operands(instruction), scalar in varying
            if varies and free:
                registers[scalar] = free.pop()
            else:
                registers[scalar], count = count, count + 1
            fields = [registers[x] for x in operands] or instruction[1:]
            parts[varies].append((instruction[0], registers[scalar], *fields, 0, 0)[:5])
            free += [registers[x] for x in set(operands) if last_use[x] == scalar and x in varying]
        parts[1].extend((i.STORE, registers[x], *place, 0) for x, *place in self._stores)
        prologue, body = (np.array(part, np.uint32).reshape(-1, 5) for part in parts)
        return Code(prologue, body, np.array(list(self._numbers)), count)


def structure_of(value: Value) -> Array:
    """For each element, the number that it is at every point, or else NaN. That shows the zeros of
    a matrix that is put together from blocks."""
    writer, known, places = Writer(), dict[Value, Array](), itertools.count(0, LARGEST_FOLLOWED)

    def follow(step: Value, depth: int) -> Array:
        if step not in known:
            is_small = all(x.size <= LARGEST_FOLLOWED and x.kind != "o" for x in step.args)
            if step.op != "input" and is_small and depth < DEEPEST_FOLLOWED:
                for arg in step.args:
                    follow(arg, depth + 1)
                with contextlib.suppress(NoScalarCodeError):
                    known[step] = writer.of_step(step, known)
        if step not in known:
            known[step] = writer.load(next(places), step.shape, varies=False)
        return known[step]

    scalars = follow(value, 0) if value.size <= LARGEST_FOLLOWED else np.full(value.shape, -1)
    return np.select([scalars == writer.zero, scalars == writer.one], [0.0, 1.0], np.nan)


def _operands(instruction: tuple[int, ...]) -> tuple[int, ...]:
    return () if instruction[0] in (i.LOAD, i.LITERAL) else instruction[1:]
