"""The likelihood alone, for expansions about its maximum. Whatever is not observed is prior."""

from __future__ import annotations

import weakref

import pytensor.tensor as pt

from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import posterior_failure
from .._core.problem.model_kinds import ModelKind
from .._core.problem.target import Target
from .functions import bind_target
from .graphs import Differentiable, Graph, as_plain, symbolic_work
from .model import Binding, ModelGraphs

_built: weakref.WeakKeyDictionary[ModelGraphs, Differentiable] = weakref.WeakKeyDictionary()


def likelihood_target(binding: Binding) -> Target:
    """In the working coordinates, with no Jacobian. The graph is kept for new data."""
    graphs, model = binding.graphs, binding.model
    if not model.observed_RVs:
        raise NoAnswerError(posterior_failure(ModelKind.NO_LIKELIHOOD))
    if graphs not in _built:
        with symbolic_work():
            terms = model.logp(vars=graphs.observed, sum=False)
            total = pt.add(*(as_plain(term).sum(dtype="float64") for term in terms), 0.0)
        _built[graphs] = Differentiable(Graph([total], graphs.value_variables), len(graphs.names))
    function, active = _built[graphs], range(len(graphs.names))
    data = binding.data_for(function.graph)
    return bind_target(function, data, binding.examples, active, "numpy", binding.counts)
