"""Finds the constant blocks that a penalty on a sum adds to an otherwise sparse Hessian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .dense import Array
from .pattern import Multiply, unit_vectors

# Entries this far below a term that was subtracted from them are its rounding error.
ROUNDING = 1e-12
SMALLEST_BLOCK = 16  # Empirical: a smaller block is cheap to treat as dense.
CONSTANT_SHARE = 0.6  # Over half of a column's entries, so that their median is the constant.
PROBES = 8  # Columns of each variable that a round looks at.


@dataclass(frozen=True)
class ConstantBlock:
    """``c 1 1ᵀ`` on some ``members``. The entry at ``row`` and ``column`` holds c alone."""

    members: Array
    row: int
    column: int


def _plain_entries(column: Array, among: Array) -> Array:
    """Those of the coordinates ``among`` whose entry is the column's constant, if it has one."""
    among = among[column[among] != 0]
    if len(among) < SMALLEST_BLOCK:
        return among[:0]
    typical = np.median(column[among])
    plain = among[np.abs(column[among] - typical) <= ROUNDING * abs(typical)]
    return plain if typical < 0 and len(plain) > CONSTANT_SHARE * len(among) else among[:0]


def _block_at(multiply: Multiply, first: int, column: Array, among: Array) -> ConstantBlock | None:
    """A column hides its own neighbours' constants, which the columns of other members show."""
    if not (plain := _plain_entries(column, among)).size:
        return None
    others = multiply(unit_vectors(plain[[len(plain) // 3, len(plain) // 2, -1]], len(column)))
    constant = column[plain[-1]]
    shown = np.abs(np.vstack([column, others])[:, among] - constant) <= ROUNDING * abs(constant)
    members = among[shown.any(axis=0)]
    if first not in members or shown.sum(axis=1).min() <= CONSTANT_SHARE * len(members):
        return None
    return ConstantBlock(members, int(plain[-1]), first)


def constant_blocks(multiply: Multiply, dim: int, spans: Sequence[slice]) -> list[ConstantBlock]:
    """Each lies within one variable, which may have several, as a map has islands."""
    found: list[ConstantBlock] = []
    pending = [np.arange(span.start, span.stop) for span in spans]
    while pending := [among for among in pending if len(among) >= SMALLEST_BLOCK]:
        probed = np.array([x[np.linspace(0, len(x) - 1, PROBES).astype(int)] for x in pending])
        columns = multiply(unit_vectors(probed.ravel(), dim)).reshape(*probed.shape, dim)
        remaining = []
        for whole, firsts, own in zip(pending, probed, columns, strict=True):
            among = whole
            for first, column in zip(firsts.tolist(), own, strict=True):
                if first in among and (block := _block_at(multiply, first, column, among)):
                    found.append(block)
                    among = np.setdiff1d(among, block.members)
            if len(among) < len(whole):
                remaining.append(among)
        pending = remaining
    return found


def without_constant_blocks(
    multiply: Multiply, dim: int, blocks: Sequence[ConstantBlock]
) -> Multiply:
    constants = [multiply(unit_vectors(np.array([b.column]), dim))[0, b.row] for b in blocks]

    def remainder(directions: Array) -> Array:
        products = multiply(directions)
        for block, constant in zip(blocks, constants, strict=True):
            along = constant * directions[:, block.members]
            part = products[:, block.members] - along.sum(axis=1, keepdims=True)
            noise = ROUNDING * np.abs(along).sum(axis=1, keepdims=True)
            products[:, block.members] = np.where(np.abs(part) > noise, part, 0)
        return products

    return remainder
