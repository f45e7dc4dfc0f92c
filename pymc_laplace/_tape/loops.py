"""Rules for Ops with an inner graph that runs many times: Blockwise and scalar loops."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._core.problem.progress import check_time
from .algebra import cast, common_shape
from .program import Program, probed
from .tangents import NoTangentError, push_forward
from .values import (
    DTYPES,
    OUTER,
    STATIC,
    Builder,
    DynamicShapeError,
    Lower,
    Value,
    batch_shape,
    kind_of,
)

FEWEST_SERIES_STEPS = 20  # The example point may be one at which a series ends at once.

Body = Callable[[Builder, list[Value]], list[Value]]


def stand_in(
    inner: Builder, outer: Builder, value: Value, index: tuple[int, ...], level: int
) -> Value:
    """An input of ``inner`` that takes parts of ``value``, such as ``value[index]``."""
    shape = value.shape[len(index) :]

    def probe() -> np.ndarray:
        if not value.size:
            return np.ones(shape, DTYPES[value.kind])
        return probed(outer, [value])[0][(0, 0, *index, ...)]

    argument = inner.input(shape, value.kind, level, probe)
    argument.defined = False
    return argument


def emit_loop(
    builder: Builder, run: Callable[..., Any], args: Sequence[Value], body: Program, repeats: int
) -> Value:
    op = "loop" if body.thread_safe else "serial loop"
    packed = builder.emit(op, run, args, (), "o", detail=object(), work=repeats * sum(body.work))
    packed.width, packed.slow_ops = repeats * max(body.width), body.slow_ops
    packed.calls = body.calls[0] + repeats * (body.calls[1] + 4)
    return packed


def graph_body(inputs: Sequence[Any], outputs: Sequence[Any], lower: Lower) -> Body:
    return lambda inner, arguments: lower(inner, outputs, dict(zip(inputs, arguments, strict=True)))


def _same_in_all_blocks(array: np.ndarray, ndim: int) -> bool:
    return 0 not in array.shape[:ndim] and bool((array == array[(0,) * ndim]).all())


def map_blocks(builder: Builder, body: Body, inputs: list[Value], ndim: int) -> list[Value]:
    """Runs ``body`` with the leading ``ndim`` axes of the inputs folded into the direction axis."""
    block = np.broadcast_shapes(*(value.shape[:ndim] for value in inputs))
    inner, arguments, moving = Builder(careful=builder.careful), [], []
    for k, value in enumerate(inputs):
        if value.kind == "o":
            arguments.append(inner.constant(value.static))
        elif value.level == STATIC and _same_in_all_blocks(value.compact.static, ndim):
            core = inner.constant(value.compact.static[(0,) * ndim])
            arguments.append(inner.broadcast(core, value.shape[ndim:]))
        else:
            arguments.append(stand_in(inner, builder, value, (0,) * ndim, OUTER))
            moving.append(k)
    outputs, count = body(inner, arguments), math.prod(block)
    if any(value.kind == "o" for value in outputs):
        raise DynamicShapeError
    if all(value.level == STATIC for value in outputs):
        return [builder.broadcast(builder.constant(v.static), block + v.shape) for v in outputs]
    program = Program([arguments[k] for k in moving], outputs)

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        batch = batch_shape(arrays)
        folded = (batch[0], batch[1] * count)
        cores = [x.shape[2 + ndim :] for x in arrays]
        full = [
            np.broadcast_to(x, batch + block + shape).reshape(folded + shape)
            for x, shape in zip(arrays, cores, strict=True)
        ]
        return [
            np.broadcast_to(x, folded + x.shape[2:]).reshape(batch + block + x.shape[2:])
            for x in program.finish(program.start(full))
        ]

    def pushforward(tangents: list[Value | None]) -> list[Value]:
        seeded = {k: tangent for k, tangent in zip(moving, tangents, strict=True) if tangent}

        def tangent_body(inner: Builder, arguments: list[Value]) -> list[Value]:
            primal, changes = arguments[: len(inputs)], arguments[len(inputs) :]
            seeds = {primal[k]: change for k, change in zip(seeded, changes, strict=True)}
            return push_forward(inner, body(inner, primal), seeds)

        return map_blocks(builder, tangent_body, [*inputs, *seeded.values()], ndim)

    packed = emit_loop(builder, run, [inputs[k] for k in moving], program, count)
    packed.calls, packed.pushforward = program.calls[0], pushforward
    return builder.unpack(packed, [(block + value.shape, value.kind) for value in outputs])


def lower_blockwise(builder: Builder, node: Any, inputs: list[Value], lower: Lower) -> list[Value]:
    ndim, core = node.op.batch_ndim(node), node.op._create_dummy_core_node(node.inputs)
    body = graph_body(core.inputs, core.outputs, lower)
    if any(math.prod(value.shape[:ndim]) != 1 for value in inputs):
        return map_blocks(builder, body, inputs, ndim)
    outputs = body(builder, [builder.reshape(value, value.shape[ndim:]) for value in inputs])
    return [builder.reshape(value, (1,) * ndim + value.shape) for value in outputs]


def lower_scalar_loop(builder: Builder, op: Any, inputs: list[Value], lower: Lower) -> list[Value]:
    """The series behind the derivatives of incomplete gamma and beta functions, on whole arrays."""
    shape, inner = common_shape(inputs), Builder()
    typed = zip(inputs[1:], op.fgraph.inputs, strict=True)
    inputs = [inputs[0], *(cast(builder, value, kind_of(x.dtype)) for value, x in typed)]
    arguments = [stand_in(inner, builder, x, (0,) * len(shape), OUTER) for x in inputs[1:]]
    outputs = lower(inner, op.fgraph.outputs, dict(zip(op.fgraph.inputs, arguments, strict=True)))
    body = Program(arguments, outputs)
    n_states = len(outputs) - op.is_while

    def counted(*arrays: np.ndarray) -> tuple[list[np.ndarray], int, int]:
        """With the number of steps, and of steps times the elements that took them."""
        full = batch_shape(arrays) + shape
        limit, *flat = (np.broadcast_to(x, full).reshape(-1, 1) for x in arrays)
        flat = [x.copy() for x in flat]
        results = flat[:n_states] + [np.ones(limit.shape, bool)] * op.is_while
        active, step, terms = np.flatnonzero(limit > 0), 0, 0
        while active.size:
            check_time()
            updates = body.finish(body.start([x[active] for x in flat]))
            for result, update in zip(results, updates, strict=True):
                result[active] = update
            step, terms = step + 1, terms + active.size
            going = (limit[active, 0] > step) & ~np.isnan(results[0][active, 0])
            active = active[going & ~results[-1][active, 0] if op.is_while else going]
        return [result.reshape(full) for result in results], step, terms

    def no_tangent(tangents: list[Value | None]) -> None:
        raise NoTangentError(op.name or type(op).__name__)

    steps, terms = counted(*probed(builder, inputs))[1:] if any(x.level for x in inputs) else (0, 0)
    packed = emit_loop(
        builder, lambda *x: counted(*x)[0], inputs, body, max(steps, FEWEST_SERIES_STEPS)
    )
    packed.width, packed.pushforward = math.prod(shape), no_tangent
    # Each step also gathers and scatters the state of the elements that go on.
    packed.work = max(terms, FEWEST_SERIES_STEPS * packed.width) * (
        sum(body.work) + 4 * len(inputs)
    )
    return builder.unpack(packed, [(shape, value.kind) for value in outputs])
