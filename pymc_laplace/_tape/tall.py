"""Runs the work on tall data in blocks of rows that stay in cache.

This serves a program whose long arrays are all computed row by row, and end in sums over rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._core.chunks import run_each, slices
from .program import Program, ancestry, rebuilt
from .values import OUTER, STATIC, Builder, Value, batch_shape

FEWEST_ROWS = 2**14
BLOCK_ELEMENTS = 2**15
SHORTEST_BLOCK = 512
# Stands for a block's width when points are put in chunks, so that several share each block.
NOMINAL_WIDTH = 2**12
SEGMENTS = 8


def _row_function(value: Value, rows: int) -> Callable[..., Any] | None:
    """How a long array is computed on any number of its rows, if it can be."""
    args, long = value.args, [rows in arg.shape for arg in value.args]
    if value.op == "reshape" and value.size == rows and long[0]:
        shape = tuple(-1 if length == rows else 1 for length in value.shape)
        return lambda x: x.reshape(x.shape[:2] + shape)
    if value.op == "matmul" and len(value.shape) == 2 and sum(long) == 1:
        return value.function
    if value.op == "gather" and long == [False, True] and args[1].level == STATIC:
        return value.function
    return value.function if value.is_elementwise else None


def _sum_functions(value: Value, rows: int) -> tuple[Callable[..., Any], np.ufunc] | None:
    """How a short array is computed from a block of rows, and how blocks combine."""
    if value.op == "reduce":
        return value.function, value.detail[0]
    if value.op == "gram" or (value.op == "matmul" and value.args[0].shape[-1] == rows):
        return value.function, np.add
    if value.op == "inner product" and value.args[0].shape == (rows,):
        return lambda x, y: np.vecdot(x, y)[..., None], np.add
    return None


def _emit_pass(builder: Builder, steps: dict[Value, Any], sums: dict[Value, Any], rows: int) -> Any:
    """One loop over the blocks, which gives all of ``sums``."""
    inner, args = Builder(), []
    copies: dict[Value, Value] = {}
    for value, function in steps.items():
        for arg in value.args:
            if arg not in copies:
                copies[arg] = inner.input(arg.shape, arg.kind, OUTER)
                args.append(arg)
        operands = [copies[arg] for arg in value.args]
        copies[value] = inner.emit(value.op, function, operands, value.shape, detail=value)
    body = Program([copies[arg] for arg in args], [copies[value] for value in sums])
    leads = [(slice(None),) * (2 + x.shape.index(rows)) if rows in x.shape else () for x in args]
    work, columns = sum(x.work for x in steps), max(x.size // rows for x in steps)

    def combined(parts: Any) -> list[np.ndarray]:
        totals = next(parts)
        for part in parts:
            totals = [f(x, y) for f, x, y in zip(sums.values(), totals, part, strict=True)]
        return totals

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        def on_block(block: slice) -> list[np.ndarray]:
            cut = [x[(*lead, block)] if lead else x for x, lead in zip(arrays, leads, strict=True)]
            return body.finish(body.start(cut))

        points, directions = batch_shape(arrays)
        length = BLOCK_ELEMENTS // max(points * directions * columns, 8)
        blocks = slices(rows, max(length, SHORTEST_BLOCK))
        segments = [blocks[part] for part in slices(len(blocks), -(-len(blocks) // SEGMENTS))]
        parts = run_each(lambda some: combined(map(on_block, some)), segments, points * work)
        return combined(iter(parts))

    packed = builder.emit("tall pass", run, args, (), "o", detail=object(), work=work)
    packed.width, packed.calls = NOMINAL_WIDTH, len(steps)
    return dict(zip(sums, builder.unpack(packed, [(x.shape, x.kind) for x in sums]), strict=True))


def in_blocks(builder: Builder, outputs: Sequence[Value]) -> list[Value]:
    """The same outputs, by one pass over blocks of rows where the program allows it."""
    moving = sorted((x for x in ancestry(outputs) if x.level != STATIC), key=lambda x: x.index)
    rows = max((length for value in moving for length in value.shape), default=0)
    if rows < FEWEST_ROWS or any(rows in value.shape for value in outputs):
        return list(outputs)
    steps: dict[Value, Any] = {}
    sums: dict[Value, np.ufunc] = {}
    after_sum: set[Value] = set()
    for value in moving:
        waits = any(arg in after_sum for arg in value.args)
        if not any(rows in x.shape for x in (value, *value.args)):
            if waits:
                after_sum.add(value)
            continue
        if waits or any(x.shape.count(rows) > 1 for x in (value, *value.args)):
            return list(outputs)
        if rows in value.shape:
            steps[value] = _row_function(value, rows)
        elif functions := _sum_functions(value, rows):
            steps[value], sums[value] = functions
            after_sum.add(value)
        if steps.get(value) is None:
            return list(outputs)
    members = _emit_pass(builder, steps, sums, rows)
    return rebuilt(builder, outputs, lambda value, args: members.get(value))
