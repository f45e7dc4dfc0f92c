"""Where each named array sits in a flat vector, and what its elements are called."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compat import index_origin


@dataclass(frozen=True)
class Block:
    name: str
    shape: tuple[int, ...]
    span: slice

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    @property
    def indices(self) -> np.ndarray:
        return np.arange(self.span.start, self.span.stop)


class Layout:
    def __init__(self, shapes: Iterable[tuple[str, tuple[int, ...]]]) -> None:
        self.blocks: dict[str, Block] = {}
        self.size = 0
        for name, shape in shapes:
            span = slice(self.size, self.size + math.prod(shape))
            self.blocks[name], self.size = Block(name, shape, span), span.stop

    def __iter__(self) -> Iterator[Block]:
        return iter(self.blocks.values())

    def __getitem__(self, name: str) -> Block:
        return self.blocks[name]

    @property
    def spans(self) -> list[slice]:
        return [block.span for block in self]

    def indices(self, names: Iterable[str]) -> np.ndarray:
        parts = [self[name].indices for name in names]
        return np.sort(np.concatenate([np.zeros(0, int), *parts]))

    def names_at(self, indices: np.ndarray) -> list[str]:
        chosen = np.zeros(self.size, bool)
        chosen[indices] = True
        return [block.name for block in self if chosen[block.span].any()]

    def labels(self, dims: Mapping[str, Sequence[Any]], coords: Mapping[str, Any]) -> list[str]:
        """Such as ``beta[dose]``; by position along an axis whose coordinates do not fit."""
        labels = []
        for block in self:
            names = list(dims.get(block.name, ()))
            names = names if len(names) == len(block.shape) else [None] * len(block.shape)
            axes = []
            for name, length in zip(names, block.shape, strict=True):
                values = coords.get(name)
                if values is None or len(values) != length:
                    values = range(index_origin(), index_origin() + length)
                axes.append([str(value) for value in values])
            if block.shape:
                labels += [f"{block.name}[{', '.join(at)}]" for at in itertools.product(*axes)]
            else:
                labels.append(block.name)
        return labels
