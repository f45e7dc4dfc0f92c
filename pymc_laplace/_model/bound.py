"""Graphs joined to a private copy of the data, so later changes to the model cannot reach them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.problem.memory import Memory
from .._core.problem.target import Array
from .functions import Outputs
from .graphs import Graph
from .layout import Layout
from .model_graphs import Graphs
from .snapshot import Snapshot


class Bound:
    """Evaluates graphs at flat points. ``examples`` holds an array for each input."""

    def __init__(self, graphs: Graphs, examples: Sequence[Array], data: Snapshot) -> None:
        self.graphs, self.model, self.examples, self.data = graphs, graphs.model, examples, data
        self.layout = Layout(zip(graphs.names, (x.shape for x in examples), strict=True))
        self.start = np.concatenate([x.ravel() for x in examples])
        self._outputs = Memory()

    def data_for(self, graph: Graph) -> list[Any]:
        return self.data.of(graph)

    def example(self, name: str) -> Array:
        return self.examples[self.graphs.names.index(name)]

    def outputs(self, graph: Graph) -> Outputs:
        """Its tape serves a refit too, unless the graph holds data that have changed."""
        return self._outputs.recall(
            graph, lambda: graph.bound(Outputs, self.data_for(graph), self.examples)
        )

    def values(self, expressions: Sequence[Any]) -> Outputs:
        return self.outputs(self.graphs.values_of(expressions))
