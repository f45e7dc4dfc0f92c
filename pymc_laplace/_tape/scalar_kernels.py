"""A compiled interpreter of scalar instructions, for loops whose steps are too small for NumPy.

It is the same for every model, so it is compiled once and then read from disk.
"""

from __future__ import annotations

import math

import numpy as np

from .._core.linalg.compiling import kernel
from . import instructions as i

Array = np.ndarray


@kernel
def _function(operation: int, x: float, y: float) -> float:
    if operation == i.EXP:
        return np.exp(x)
    if operation == i.LOG:
        return np.log(x)
    if operation == i.SQRT:
        return np.sqrt(x)
    if operation == i.LESS:
        return 1.0 if x < y else 0.0
    if operation == i.AT_MOST:
        return 1.0 if x <= y else 0.0
    if operation == i.EQUAL:
        return 1.0 if x == y else 0.0
    if operation == i.ABS:
        return abs(x)
    if operation == i.MAXIMUM:
        return x if x > y or x != x else y
    if operation == i.MINIMUM:
        return x if x < y or x != x else y
    if operation == i.LOG1P:
        return np.log1p(x)
    if operation == i.EXPM1:
        return np.expm1(x)
    if operation == i.POWER:
        return x**y
    if operation == i.SIGN:
        return np.sign(x)
    if operation == i.TANH:
        return np.tanh(x)
    if operation == i.SIN:
        return np.sin(x)
    if operation == i.COS:
        return np.cos(x)
    return math.lgamma(x)


@kernel
def _execute(code: Array, numbers: Array, registers: Array, memory: Array, step: int) -> None:
    """Once, for each row of ``memory``."""
    r, lanes = registers, np.uint64(len(memory))
    for k in range(len(code)):
        operation, to, a, b, c = code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4]
        if operation == i.MULTIPLY_ADD:
            for lane in range(lanes):
                r[to, lane] = r[a, lane] * r[b, lane] + r[c, lane]
        elif operation == i.MULTIPLY:
            for lane in range(lanes):
                r[to, lane] = r[a, lane] * r[b, lane]
        elif operation == i.ADD:
            for lane in range(lanes):
                r[to, lane] = r[a, lane] + r[b, lane]
        elif operation == i.SUBTRACT:
            for lane in range(lanes):
                r[to, lane] = r[a, lane] - r[b, lane]
        elif operation == i.DIVIDE:
            for lane in range(lanes):
                r[to, lane] = r[a, lane] / r[b, lane]
        elif operation == i.SELECT:
            for lane in range(lanes):
                r[to, lane] = r[b, lane] if r[a, lane] != 0 else r[c, lane]
        elif operation == i.LOAD:
            place = np.uint64(np.int64(a) + np.int64(b) * step)
            for lane in range(lanes):
                r[to, lane] = memory[lane, place]
        elif operation == i.STORE:
            place = np.uint64(np.int64(a) + np.int64(b) * step)
            for lane in range(lanes):
                memory[lane, place] = r[to, lane]
        elif operation == i.LITERAL:
            for lane in range(lanes):
                r[to, lane] = numbers[a]
        else:
            for lane in range(lanes):
                r[to, lane] = _function(operation, r[a, lane], r[b, lane])


@kernel
def repeat(
    prologue: Array, body: Array, numbers: Array, registers: Array, memory: Array, steps: int
) -> None:
    """Runs the body for each step in turn. ``memory`` has a row for each of up to ``LANES``."""
    for step in range(-1, steps):
        _execute(prologue if step < 0 else body, numbers, registers, memory, step)


@kernel
def integrate(
    prologue: Array,
    body: Array,
    numbers: Array,
    registers: Array,
    memory: Array,
    times: Array,
    control: tuple[float, float, float, float, float],
    paths: Array,
    outcomes: Array,
) -> int:
    """The steps of ``runge_kutta.solve``, for up to ``LANES`` problems. Gives their number.

    A row of ``memory`` holds the time, the step's length, its error, the state, the next state and
    the constants. The body takes one step. Problems that end give up their rows to the last.
    """
    safety, shrinking, growth, trial_steps, most_steps = control
    active, size, count = len(memory), paths.shape[2], 0
    problems, reached = np.arange(active), np.zeros(active, np.int64)
    proposed = np.full(active, times[-1] - times[0])
    _execute(prologue, numbers, registers, memory, count)
    while active:
        for lane in range(active):
            memory[lane, 1] = min(proposed[lane], times[reached[lane] + 1] - memory[lane, 0])
        _execute(body, numbers, registers, memory[:active], count)
        count += 1
        for lane in range(active - 1, -1, -1):
            t, length, error = memory[lane, 0], memory[lane, 1], memory[lane, 2]
            goal = times[reached[lane] + 1]
            factor = safety / np.sqrt(np.sqrt(np.sqrt(error)))
            h = length * (min(factor, growth) if factor > shrinking else shrinking)
            if error <= 1:
                for k in range(size):
                    memory[lane, 3 + k] = memory[lane, 3 + size + k]
                if proposed[lane] >= goal - t:
                    for k in range(size):
                        paths[problems[lane], reached[lane], k] = memory[lane, 3 + k]
                    t, h = goal, max(h, proposed[lane])
                    reached[lane] += 1
                else:
                    t += length
            memory[lane, 0], proposed[lane], extra = t, h, count - reached[lane]
            if reached[lane] == len(times) - 1:
                outcomes[problems[lane]] = i.SOLVED
            elif extra > 4 * most_steps or (extra > trial_steps and h * most_steps < times[-1] - t):
                outcomes[problems[lane]] = i.STIFF if t + h > t else i.FAILED
            else:
                continue
            active -= 1
            problems[lane], reached[lane] = problems[active], reached[active]
            proposed[lane] = proposed[active]
            for k in range(memory.shape[1]):
                memory[lane, k] = memory[active, k]
    return count
