"""Rewrites graphs without the labels of ``pymc.dims``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pytensor
from pytensor.graph import clone_replace

from .bound import Bound
from .graphs import Graph, as_plain, stand_in


class Unlabelled:
    """Rewrites graphs of ``bound`` with no ``pymc.dims`` variable, in the plain ``inputs``."""

    def __init__(self, bound: Bound) -> None:
        self._bound = bound
        self._data: dict[Any, Any] = {}
        self.inputs = {name: stand_in(value) for name, value in bound.graphs.inputs.items()}

    def __call__(self, outputs: Sequence[Any]) -> list[Any]:
        graph = Graph(outputs, self._bound.graphs.value_variables, stabilise=False)
        originals = [*self.inputs.values(), *map(self._plain_data, graph.shared)]
        pairs = zip([*graph.inputs, *graph.data], originals, strict=True)
        return clone_replace(graph.outputs, dict(pairs))

    def _plain_data(self, shared: Any) -> Any:
        if as_plain(shared) is shared:
            return shared
        if shared not in self._data:
            self._data[shared] = pytensor.shared(self._bound.data[shared], shape=shared.type.shape)
        return self._data[shared]
