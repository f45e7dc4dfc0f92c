"""Checks at run time that the tape computes the model that PyTensor defines.

The tape is a second implementation of PyTensor. Where it differed, the importance check would weigh
the wrong density against itself. So values are compared with those of ``reference``, and each
derivative with differences of the one before it. A graph that rewrites of our own have changed is
also compared with the graph as it was written.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import ModelKind, posterior_failure
from .._core.problem.target import Array, Target, moved
from .._tape.meaning import op_name
from .._tape.program import Program
from .._tape.values import BadMemberError
from .batched import Lowering
from .graphs import Graph, symbolic_work
from .pointwise import split

# A log-density may be off by this much, which moves no probability by more than as much.
DENSITY_TOLERANCE = 1e-3
# Beyond that, relative rounding. PyTensor rounds some results to single precision.
DOUBLE_ROUNDING, SINGLE_ROUNDING = 1e-9, 1e-5
# A reported array, relative to its largest element. Solvers and ill-conditioned factors reach this.
ARRAY_TOLERANCE = 1e-5
NODE_TOLERANCE = 1e-7  # The same for one node, in the search for where a mismatch begins.
DERIVATIVE_TOLERANCE = 1e-3  # Relative. Laplace's own error is larger.
# In units of the direction. The first nearly always settles it. Shorter ones pass between kinks,
# and longer ones rise above noise.
FIRST_STEP, STEPS = 1e-4, np.array([1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
LAST_DIGITS = 1e-14  # Relative, and enough to change how every later step rounds.
NOISE_TRIALS, NOISE_MARGIN = 4, 10  # A few trials understate the largest rounding.
MOST_DISTRUSTED = 4  # With more Ops at fault, the cause lies elsewhere.
ROUNDING = 1e-14  # Of a sum of many terms, relative.


def arrays_agree(actual: Any, expected: Any, tolerance: float, noise: float = 0.0) -> bool:
    """The tape may give NaN for an infinity and the reverse: either marks a bad point."""
    if np.shape(actual) != np.shape(expected):
        return False
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    finite = np.isfinite(expected)
    scale = np.abs(expected).max(where=finite, initial=1.0)
    close = np.abs(actual - expected) <= tolerance * scale + noise
    return bool(np.where(finite, close, ~np.isfinite(actual)).all())


def _largest_gap(one: Any, other: Any) -> float:
    gaps = np.abs(np.asarray(one, float) - np.asarray(other, float))
    return float(gaps.max(where=np.isfinite(gaps), initial=0.0))


def _rounded_otherwise(rng: np.random.Generator, result: Any) -> Any:
    """Monte Carlo arithmetic (Parker 1997). Whole numbers are taken for exact."""
    if getattr(result, "dtype", None) != np.float64 or not isinstance(result, np.ndarray | float):
        return result
    nudged = result + np.spacing(result) * rng.choice([-1, 1], np.shape(result))
    return np.where(result == np.round(result), result, nudged)


def with_distrusted(names: list[str], culprit: str | None) -> list[str]:
    """One more Op to run by its own code. Refuses if that cannot mend the mismatch."""
    if culprit is None or culprit in names or len(names) == MOST_DISTRUSTED:
        suspects = [culprit] if culprit else names
        raise NoAnswerError(posterior_failure(ModelKind.NOT_REPRODUCED, suspects))
    return [*names, culprit]


class Reference:
    """Some outputs of a graph with its data, at points that hold its inputs in ``order``."""

    def __init__(
        self,
        graph: Graph,
        outputs: Sequence[Any],
        data: Sequence[Any],
        examples: Sequence[Array],
        order: Sequence[int],
    ) -> None:
        self._graph, self._outputs, self._data = graph, list(outputs), list(data)
        self._examples, self._order = examples, order
        self._interpreter = graph.interpreter(tuple(outputs))

    def _trace(self, point: Array, interpreter: Any = None, rounding: Any = None) -> dict[Any, Any]:
        inputs = self._graph.inputs
        arguments = split(point, inputs, self._examples, self._order, double=True)
        with symbolic_work(), np.errstate(all="ignore"):
            return (interpreter or self._interpreter).trace([*arguments, *self._data], rounding)

    def at(self, point: Array) -> list[Any]:
        """An output that PyTensor cannot compute there is NaN."""
        known = self._trace(point)
        return [np.nan if isinstance(known[x], Exception) else known[x] for x in self._outputs]

    @functools.cached_property
    def _rounding(self) -> float:
        nodes = self._interpreter.nodes
        single = any(getattr(node.outputs[0].type, "dtype", "") == "float32" for node in nodes)
        return SINGLE_ROUNDING if single else DOUBLE_ROUNDING

    def contradicts(self, value: float, point: Array, *, in_support: bool) -> bool:
        """Whether a log-density is wrong. Unless the point must be ``in_support``, the tape may be
        finite where PyTensor's arithmetic overflows."""
        expected = float(self.at(point)[0])
        if not np.isfinite(expected):
            return in_support and bool(np.isfinite(value))
        gap = abs(value - expected)
        if gap <= DENSITY_TOLERANCE or gap <= self._rounding * abs(expected):
            return False
        return not gap <= self.noise(point)[0]

    def contradicts_rewrites(self, point: Array, relative: float, absolute: float) -> bool:
        """Whether the graph as written gives other numbers. Where it overflows it says nothing, and
        where it cancels it says only as much as survives a change in how each step rounds."""
        if (written := self._graph.as_written) is None:
            return False
        rounding = functools.partial(_rounded_otherwise, np.random.default_rng(0))

        def evaluate(rounding: Any = None) -> list[Array]:
            known = self._trace(point, written, rounding)
            values = [known[x] for x in written.outputs]
            return [np.asarray(np.nan if isinstance(x, Exception) else x, float) for x in values]

        trials = functools.cache(lambda: [evaluate(rounding) for _ in range(NOISE_TRIALS)])
        tolerance = max(relative, self._rounding)
        for k, (found, expected) in enumerate(zip(self.at(point), evaluate(), strict=True)):
            if not (finite := np.isfinite(expected)).any():
                continue
            if np.shape(found) not in (expected.shape, ()):
                return True
            actual, right = np.broadcast_to(found, expected.shape)[finite], expected[finite]
            if arrays_agree(actual, right, tolerance, absolute):
                continue
            moves = np.array([np.abs(trial[k] - expected)[finite] for trial in trials()])
            if np.isfinite(moves).all() and not arrays_agree(
                actual, right, tolerance, NOISE_MARGIN * moves.max()
            ):
                return True
        return False

    def noise(self, point: Array) -> list[float]:
        """How far apart two sound evaluations of each output may be, where the model itself cancels
        or is ill-conditioned. It shows in how PyTensor's answer moves with the point's last digits.
        """
        shifts = np.random.default_rng(0).uniform(-1, 1, (NOISE_TRIALS, len(point)))
        # Whole numbers may be indices, and are exact.
        nudges = LAST_DIGITS * shifts * point * (point != np.round(point))
        centre, again, *others = (self.at(x) for x in (point, point, *(point + nudges)))
        return [
            NOISE_MARGIN * max(_largest_gap(other[k], x) for other in others)
            if _largest_gap(again[k], x) == 0  # Otherwise an Op is random, which is no rounding.
            else 0.0
            for k, x in enumerate(centre)
        ]

    def culprit(self, lowering: Lowering, point: Array) -> str | None:
        """The first Op whose result on the tape is not PyTensor's, at this point."""
        expected = self._trace(point)
        lowering.values(self._outputs)
        variables = [x for node in self._interpreter.nodes for x in node.outputs]
        variables = [x for x in variables if lowering.known[x].kind in "fib"]
        program = Program([lowering.point], [lowering.known[x] for x in variables])
        try:
            with np.errstate(all="ignore"):
                arrays = program.finish(program.start([point[None, None]]))
        except BadMemberError:
            return None
        tolerance = max(NODE_TOLERANCE, self._rounding)
        for variable, array in zip(variables, arrays, strict=True):
            right = expected[variable]
            if isinstance(right, Exception):
                right = np.full(array.shape[2:], np.nan)
            if not arrays_agree(array[0, 0], right, tolerance):
                return op_name(variable.owner.op)
        return None


def _is_contradicted(exact: Array, differences: Array, noise: Array, floor: float) -> bool:
    """True if no step gives the ``exact`` vector, while two neighbouring steps give the same other
    one. Noise and kinks make the steps disagree with each other, and then nothing is known."""
    allowed = DERIVATIVE_TOLERANCE * (np.linalg.norm(differences, axis=1) + floor)
    if (np.linalg.norm(differences - exact, axis=1) <= allowed).any():
        return False
    settled = np.linalg.norm(np.diff(differences, axis=0), axis=1) <= allowed[1:] / 4
    return bool((settled & (noise < allowed)[1:]).any())


def _wrong_order_at(target: Target, n_orders: int, point: Array, direction: Array) -> int | None:
    if n_orders == 3:
        value, gradient, product = target.products(point[None], direction[None, None])
    else:
        value, gradient = target.gradient(point[None])
    if not np.isfinite(value[0]):
        return None
    # Weighted by the direction, each coordinate counts in its own units.
    slopes, units = gradient[0] * direction, np.abs(direction)
    size = float(np.linalg.norm(slopes))

    @functools.cache
    def differences(steps: tuple[float, ...]) -> tuple[Array, Array]:
        lengths = np.array(steps)[:, None]
        values, gradients = target.gradient(
            moved(point, np.vstack([lengths, -lengths]) * direction)
        )
        ends = np.column_stack([values, gradients * units]).reshape(2, len(steps), -1)
        changes = (ends[0] - ends[1]) / (2 * lengths)
        return changes[:, :1], changes[:, 1:]

    exact = [slopes.sum(keepdims=True)] + ([product[0, 0] * units] if n_orders == 3 else [])
    for k, (derivative, level, floor) in enumerate(
        zip(exact, (abs(value[0]), size), (size, 0.0), strict=False)
    ):
        first = differences((FIRST_STEP,))[k][0]
        if np.linalg.norm(first - derivative) <= DERIVATIVE_TOLERANCE * (
            np.linalg.norm(first) + floor
        ):
            continue
        if _is_contradicted(
            derivative, differences(tuple(STEPS))[k], ROUNDING * level / STEPS, floor
        ):
            return k + 1
    return None


def wrong_order(target: Target, n_orders: int, points: Array, directions: Array) -> int | None:
    """1 if the gradient is wrong, or else 2 if the Hessian product is, of the first ``n_orders``.

    A fault at the first point must show at a second, since one may lie on a kink by chance.
    """
    if n_orders == 1:
        return None
    check: Callable[..., int | None] = functools.partial(_wrong_order_at, target, n_orders)
    with np.errstate(all="ignore"):
        first = check(points[0], directions[0])
        second = first and check(points[1], directions[1])
    return min(first, second) if first and second else None
