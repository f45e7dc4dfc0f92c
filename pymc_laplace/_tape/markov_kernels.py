"""Compiled loops over the stages of a Markov chain. ``markov.py`` describes the tables.

The recursions are those of Rabiner (1989), in logarithms, so that a state may be very improbable
for a while and still matter later. ``starts`` holds the first stage of each sequence, and the end.
"""

from __future__ import annotations

import math

import numpy as np

from .._core.linalg.compiling import kernel

Array = np.ndarray


@kernel
def _pair(states: int, stage: int, before: int, now: int) -> int:
    """The row for these states of the stage before and of this one."""
    return before * states + now if stage % 2 else now * states + before


@kernel
def filter_and_smooth(
    tables: Array, starts: Array, states: int, log_sums: Array, shares: Array
) -> None:
    """Fills ``log_sums`` (points, sequences), and ``shares`` unless that is empty."""
    single, smooths = states * states, shares.size > 0
    filtered, updated, logs = np.empty(states), np.empty(states), np.empty(states)
    for point in range(len(tables)):
        table = tables[point]
        for sequence in range(len(starts) - 1):
            first, end = starts[sequence], starts[sequence + 1]
            filtered[:] = -np.inf
            filtered[0] = 0.0
            for stage in range(first, end):
                for now in range(states):
                    own, peak, total = table[single + now, stage], -np.inf, 0.0
                    for before in range(states):
                        logs[before] = -np.inf
                        if filtered[before] != -np.inf and own != -np.inf:
                            move = table[_pair(states, stage, before, now), stage]
                            logs[before] = filtered[before] + move
                        peak = max(peak, logs[before])
                    for before in range(states):
                        gap = logs[before] - peak
                        logs[before] = 0.0 if logs[before] == -np.inf else math.exp(gap)
                        total += logs[before]
                    updated[now] = own + peak + math.log(total) if total != 0 else -np.inf
                    if smooths:  # For now, the probability of the state before, given this one.
                        scale = 1 / total if total != 0 else 0.0
                        for before in range(states):
                            row = _pair(states, stage, before, now)
                            shares[point, row, stage] = logs[before] * scale
                for now in range(states):
                    filtered[now] = updated[now]
            peak, total = -np.inf, 0.0
            for now in range(states):
                peak = max(peak, filtered[now])
            for now in range(states):
                logs[now] = 0.0 if filtered[now] == -np.inf else math.exp(filtered[now] - peak)
                total += logs[now]
            log_sums[point, sequence] = peak + math.log(total) if total != 0 else -np.inf
            if not smooths:
                continue
            for now in range(states):
                updated[now] = logs[now] / total if total != 0 else 0.0
            for stage in range(end - 1, first - 1, -1):
                for now in range(states):
                    shares[point, single + now, stage] = updated[now]
                for before in range(states):
                    total = 0.0
                    for now in range(states):
                        row = _pair(states, stage, before, now)
                        shares[point, row, stage] *= shares[point, single + now, stage]
                        total += shares[point, row, stage]
                    updated[before] = total


@kernel
def covary(shares: Array, changes: Array, starts: Array, states: int, results: Array) -> None:
    """The tangents of ``shares`` (points, ...), for ``changes`` (points or 1, directions, ...).

    Each is the covariance of a row's indicator with the total change along the path. Given a
    stage's state, that total is an ``earlier`` part plus an independent ``later`` one.
    """
    single = states * states
    earlier = np.zeros((shares.shape[2] + 1, states))
    later, updated = np.empty(states), np.empty(states)
    for point in range(len(results)):
        share = shares[point % len(shares)]
        for direction in range(results.shape[1]):
            change, result = changes[point % len(changes), direction], results[point, direction]
            for sequence in range(len(starts) - 1):
                first, end = starts[sequence], starts[sequence + 1]
                earlier[first] = 0.0
                for stage in range(first, end):
                    for now in range(states):
                        total = 0.0
                        for before in range(states):
                            row = _pair(states, stage, before, now)
                            if share[row, stage] != 0:
                                step = change[row, stage] + change[single + now, stage]
                                total += share[row, stage] * (earlier[stage, before] + step)
                        own = share[single + now, stage]
                        earlier[stage + 1, now] = total / own if own != 0 else 0.0
                mean = 0.0
                for now in range(states):
                    mean += share[single + now, end - 1] * earlier[end, now]
                later[:] = -mean
                for stage in range(end - 1, first - 1, -1):
                    for now in range(states):
                        centred = earlier[stage + 1, now] + later[now]
                        result[single + now, stage] = share[single + now, stage] * centred
                    for before in range(states):
                        total = mass = 0.0
                        for now in range(states):
                            row = _pair(states, stage, before, now)
                            weight, rest = share[row, stage], 0.0
                            if weight != 0:
                                rest = change[row, stage] + change[single + now, stage] + later[now]
                            result[row, stage] = weight * (earlier[stage, before] + rest)
                            total += weight * rest
                            mass += weight
                        updated[before] = total / mass if mass != 0 else 0.0
                    for now in range(states):
                        later[now] = updated[now]


@kernel
def draw_backwards(shares: Array, levels: Array, starts: Array, states: int, paths: Array) -> None:
    """Fills ``paths`` (points, stages), by inverting uniform ``levels`` of the same shape."""
    weights = np.empty(states)
    for point in range(len(shares)):
        for sequence in range(len(starts) - 1):
            end = starts[sequence + 1]
            for stage in range(end - 1, starts[sequence] - 1, -1):
                total = 0.0
                for state in range(states):
                    if stage == end - 1:
                        weights[state] = shares[point, states * states + state, stage]
                    else:
                        row = _pair(states, stage + 1, state, paths[point, stage + 1])
                        weights[state] = shares[point, row, stage + 1]
                    total += weights[state]
                level, chosen = levels[point, stage] * total, 0
                for state in range(states):
                    if weights[state] > 0 and level >= 0:
                        chosen = state
                    level -= weights[state]
                paths[point, stage] = chosen
