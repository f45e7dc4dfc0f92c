"""Changes coordinates from the steps of a walk to its path.

In its steps z, a walk ``x[t] = b(x[before t]) + a[t] z[t]`` has a dense Hessian, since each step
moves all that follows. In its path the Hessian is banded. The steps are then ``z = (x - b) / a``,
and the log-Jacobian is ``-Σ log|a|``. Laplace's approximation to the integral over the walk is the
same in both, provided that ``a`` is never zero and holds no variable that is integrated out.

The path takes the name and the place of the steps. Expressions in the model's variables are
rewritten likewise, so all that is reported stays in the user's terms.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import clone_replace
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import toposort

from .._core.problem.target import Array
from .._tape.meaning import op_name
from .._tape.tangents import NO_DERIVATIVE
from .._tape.values import DynamicShapeError
from .bound import Bound
from .discrete.coupling import NONE, Coupling
from .discrete.forward import forward_names
from .functions import Outputs
from .graphs import Graph, symbolic_work
from .model_graphs import Graphs
from .recurrences import CumulativeSum, Loop, Recurrence, is_cumulative_sum, is_loop
from .rewriting import rewritten
from .tracing import PICKS, WRITES, Lowered, sources_of, trace
from .unlabelled import Unlabelled

SHORTEST_WALK = 50  # A dense Hessian of fewer steps costs little.
RECURRENT_OPS = frozenset(("CumOp", "XCumReduce", "Scan"))
LINEAR_OPS = PICKS | WRITES | {
    "Add", "Sub", "Neg", "Cast", "Second", "Identity", "DimShuffle", "Reshape", "JoinDims",
    "SplitDims", "SpecifyShape", "Join", "Alloc", "ViewOp", "Assert", "CheckAndRaise", "Sum",
}  # fmt: skip
# A scale must keep its sign at this many points, up to this far from the start in each coordinate.
SIGN_TRIALS, SIGN_REACH = 16, 8.0
NUDGE = 0.01  # Off a round start, and too little to make a stable recurrence overflow.
ROUND_TRIP = 1e-7  # A rounding guard, relative to the size of an array.


@dataclass(frozen=True)
class _Change:
    """``steps`` maps inputs to expressions in the ``paths``, in which ``node`` is ``outputs``."""

    node: Any
    outputs: list[Any]
    paths: dict[str, Any]
    steps: dict[Any, Any]
    scales: list[Any]
    forward: list[Any]  # The paths, in the steps.

    def __call__(self, expressions: Sequence[Any]) -> list[Any]:
        def rule(node: Any, inputs: list[Any]) -> list[Any] | None:
            is_alike = type(node.op) is type(self.node.op) and node.nout == self.node.nout
            if not (is_alike and equal_computations(node.outputs, self.node.outputs)):
                return None
            pairs = zip(node.outputs, self.outputs, strict=True)
            return [old.type.filter_variable(new.astype(old.type.dtype)) for old, new in pairs]

        return clone_replace(rewritten(expressions, rule), self.steps)


class _Search:
    """Looks for one walk in ``bound``, whose graphs are plain. ``candidates`` may be its steps."""

    def __init__(self, bound: Bound, candidates: Sequence[str], latent: Collection[str]) -> None:
        self._bound, self._candidates, self._latent = bound, candidates, latent
        self._inputs, self._rng = bound.graphs.inputs, np.random.default_rng(0)
        self._lowered = Lowered(
            dict(zip(self._inputs.values(), bound.examples, strict=True)), bound.data
        )
        # Whole numbers stay as they are, since a point's discrete values are rounded towards zero.
        self._point = bound.start + np.copysign(
            NUDGE * self._rng.uniform(0.5, 1, bound.layout.size), bound.start
        )

    def _at(self, outputs: Sequence[Any], inputs: Mapping[str, Any], points: Array) -> Array:
        graph = Graph(outputs, list(inputs.values()), stabilise=False)
        return Outputs(graph, self._bound.data_for(graph), self._bound.examples).flat(points)

    def _steps_in(self, array: Any, name: str) -> Array | None:
        """For each element of ``array``, the element of the variable that moves it, or ``NONE``.
        None unless the graph shows that to be affine and one to one."""
        variable, block = self._inputs[name], self._bound.layout[name]
        if not _is_affine(array, variable):
            return None
        marks = {variable: np.arange(block.size).reshape(block.shape)}
        coupling = Coupling([array], marks, block.size, self._lowered)
        found = coupling.groups_of(array)
        used = found[found != NONE]
        is_one_to_one = coupling.n_groups == block.size and len(np.unique(used)) == len(used) > 0
        return found if is_one_to_one else None

    def _recurrences(self, node: Any) -> Iterator[tuple[Recurrence, tuple[str, ...]]]:
        """Readings of the node, each with the variables that might drive its paths."""
        if is_loop(node):
            loop = Loop(node, self._lowered)
            used = frozenset().union(*sources_of(loop.drivers, self._inputs))
            names = [name for name in self._candidates if name in used]
            for chosen in itertools.permutations(names, len(loop.shapes)):
                yield loop, chosen
            return
        (used,), shape = sources_of(node.inputs, self._inputs), self._lowered[node.out].shape
        for name in (name for name in self._candidates if name in used):
            if (found := self._steps_in(node.inputs[0], name)) is not None:
                moved = np.moveaxis(found.reshape(shape) != NONE, node.op.axis or 0, 0)
                lead = int(moved.reshape(len(moved), -1).any(axis=1).argmax())
                if len(moved) - lead >= SHORTEST_WALK:
                    yield CumulativeSum(node, self._lowered, lead), (name,)

    def _change(self, node: Any, recurrence: Recurrence, names: Sequence[str]) -> _Change | None:
        still = [pt.zeros(shape, "float64") for shape in recurrence.shapes]
        updates = recurrence.unrolled(still, self._held(node.inputs, names), recurrence.drivers)[0]
        places = []
        for update, name in zip(updates, names, strict=True):
            found, others = self._steps_in(update, name), set(names) - {name}
            if found is None or NONE in found or sources_of([update], self._inputs)[0] & others:
                return None
            places.append(found)
        olds = [self._inputs[name] for name in names]
        news = [old.type(old.name) for old in olds]
        paths = [
            _picked(new, at).reshape(shape)
            for new, at, shape in zip(news, places, recurrence.shapes, strict=True)
        ]
        # Elements that are no steps, such as one that starts the walk, keep their meaning.
        rest = {
            old: _placed(new, at, pt.zeros(len(at), "float64"), self._bound.layout[name].shape)
            for old, new, at, name in zip(olds, news, places, names, strict=True)
        }
        inputs = clone_replace(node.inputs, rest)
        updates = recurrence.unrolled(paths, inputs, recurrence.drivers)[0]
        steps, scales = {}, []
        for name, new, at, path, update in zip(names, news, places, paths, updates, strict=True):
            old, shape = self._inputs[name], self._bound.layout[name].shape
            scale, level = clone_replace([_picked(pt.grad(update.sum(), old), at), update], rest)
            steps[old] = old.type.filter_variable(
                _placed(new, at, (path - level).ravel() / scale, shape).astype(old.type.dtype)
            )
            scales.append(scale)
        drivers = clone_replace(recurrence.drivers, steps)
        outputs = recurrence.unrolled(paths, inputs, drivers)[1]
        forward = [
            _placed(old, at, path.ravel(), self._bound.layout[name].shape)
            for old, at, path, name in zip(
                olds, places, recurrence.paths(node.outputs), names, strict=True
            )
        ]
        return _Change(node, outputs, dict(zip(names, news, strict=True)), steps, scales, forward)

    def _held(self, outputs: Sequence[Any], names: Sequence[str]) -> list[Any]:
        zeros = {
            self._inputs[x]: pt.zeros(self._bound.layout[x].shape, self._inputs[x].dtype)
            for x in names
        }
        return clone_replace(list(outputs), zeros)

    def _in_paths(self, change: _Change, point: Array) -> Array:
        moved = point.copy()
        columns = np.concatenate([self._bound.layout[name].indices for name in change.paths])
        moved[columns] = self._at(change.forward, self._inputs, point[None])[0]
        return moved

    def _is_sound(self, change: _Change) -> bool:
        """The scales hold nothing latent and are never zero, and a round trip changes nothing."""
        inputs = {**self._inputs, **change.paths}
        if not all(found.isdisjoint(self._latent) for found in sources_of(change.scales, inputs)):
            return False
        point = self._point.copy()
        for name in change.paths:
            point[self._bound.layout[name].span] = self._rng.normal(
                size=self._bound.layout[name].size
            )
        moved = self._in_paths(change, point)
        far = moved + self._rng.uniform(-SIGN_REACH, SIGN_REACH, (SIGN_TRIALS, len(moved)))
        scales = self._at(change.scales, inputs, np.vstack([moved, far]))
        if not (np.sign(scales) * np.sign(scales[0]) > 0).all():
            return False
        olds = [*change.steps, *change.node.outputs]
        news = [*change.steps.values(), *change.outputs]
        expected, actual = (
            self._at(olds, self._inputs, point[None]),
            self._at(news, inputs, moved[None]),
        )
        if expected.shape != actual.shape:
            return False
        return bool(np.allclose(actual, expected, ROUND_TRIP, ROUND_TRIP))

    def first(self, terms: Sequence[Any]) -> tuple[_Change, Array] | None:
        """A sound change of coordinates, and the start in those."""
        for node in toposort(terms):
            if not (is_cumulative_sum(node) or is_loop(node)):
                continue
            try:
                for recurrence, names in self._recurrences(node):
                    change = self._change(node, recurrence, names)
                    if change and self._is_sound(change):
                        return change, self._in_paths(change, self._bound.start)
            except (DynamicShapeError, *NO_DERIVATIVE):
                continue  # Such a recurrence stays as written, which is slower but as right.
        return None


def _is_affine(array: Any, variable: Any) -> bool:
    depends, nodes = trace([array], {variable: "steps"})
    for node in nodes:
        name, moving = op_name(node), [bool(depends.get(x)) for x in node.inputs]
        if depends[node.outputs[0]] and not (
            node.outputs[0].type.dtype == "float64"
            and (
                name in LINEAR_OPS
                or (name == "Mul" and sum(moving) == 1)
                or (name == "TrueDiv" and not moving[1])
            )
        ):
            return False
    return True


def _picked(array: Any, places: Array) -> Any:
    is_run = np.array_equal(places, places[0] + np.arange(len(places)))
    return array.ravel()[slice(places[0], places[-1] + 1) if is_run else places]


def _placed(array: Any, places: Array, values: Any, shape: tuple[int, ...]) -> Any:
    """``array`` with ``values`` at these flat places."""
    if np.array_equal(places, np.arange(np.prod(shape))):
        return values.reshape(shape)
    return pt.set_subtensor(_picked(array, places), values).reshape(shape)


def _candidates(written: Bound) -> list[str]:
    """Long, unconstrained, and in a recurrence. A prior with a kink is better left on the axes."""
    model, terms = written.model, written.graphs.log_densities
    nodes = toposort(list(terms.values()))
    recurrent = [node.outputs[0] for node in nodes if op_name(node) in RECURRENT_OPS]
    used = frozenset().union(*sources_of(recurrent, written.graphs.inputs))
    return [
        rv.name
        for rv in model.free_RVs
        if rv.name in used
        and rv.type.dtype == "float64"
        and written.layout[rv.name].size >= SHORTEST_WALK
        and model.rvs_to_transforms.get(rv) is None
        and not any(op_name(node) == "Abs" for node in toposort([terms[rv.name]]))
    ]


def with_walks_centred(written: Bound, chosen: Sequence[str] | None) -> Bound:
    """``written`` itself if it has no such walk. ``chosen`` names the user's latent variables."""
    graphs, layout = written.graphs, written.layout
    if layout.size < SHORTEST_WALK or not (candidates := _candidates(written)):
        return written
    if chosen is None:
        chosen = graphs.hierarchy.split({block.name: block.size for block in layout}).inner
    latent = {*chosen, *graphs.discrete}
    candidates = [name for name in candidates if name in latent]
    with symbolic_work():
        fitted, plain = set(graphs.term_names) - set(forward_names(graphs)), Unlabelled(written)
        bound = unchanged = _changed(written, plain, plain.inputs, {}, written.start)
        while found := _Search(bound, candidates, latent).first(
            [term for name, term in bound.graphs.log_densities.items() if name in fitted]
        ):
            change, start = found
            name = f"change of coordinates {len(bound.graphs.term_names)}/{', '.join(change.paths)}"
            jacobian = -sum(pt.log(pt.abs(scale)).sum() for scale in change.scales)
            inputs = {**bound.graphs.inputs, **change.paths}
            bound = _changed(bound, change, inputs, {name: jacobian}, start)
            # A path may be the steps of a further sum, but fresh steps are tried first.
            candidates.sort(key=change.paths.__contains__)
    return written if bound is unchanged else bound


def _changed(
    bound: Bound, rewrite: Any, inputs: Mapping[str, Any], more: Mapping[str, Any], start: Array
) -> Bound:
    graphs = bound.graphs
    terms = dict(zip(graphs.term_names, rewrite(list(graphs.log_densities.values())), strict=True))
    changed = Graphs(
        bound.model, inputs, {**terms, **more}, lambda outputs: rewrite(graphs.translate(outputs))
    )
    return Bound(changed, [start[b.span].reshape(b.shape) for b in bound.layout], bound.data)
