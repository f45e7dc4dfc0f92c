"""The likelihood alone, for expansions about its maximum. Whatever is not observed is prior."""

from __future__ import annotations

import weakref

from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import DiscreteKind, ModelKind, posterior_failure
from .._core.problem.target import Target
from .functions import bind_target
from .graphs import Differentiable
from .model import Binding
from .model_graphs import Graphs

_built: weakref.WeakKeyDictionary[Graphs, Differentiable] = weakref.WeakKeyDictionary()


def _likelihood_terms(binding: Binding) -> list[str]:
    """The prior of a discrete variable is part of the likelihood from which it is summed out."""
    graphs = binding.graphs
    wanted = {*(rv.name for rv in graphs.observed), *binding.joint.graphs.discrete}
    names = [name for name in graphs.term_names if name in wanted]
    for part in binding.discrete.sums if binding.discrete else ():
        if priors := [name for name in part.term_names if name not in wanted]:
            assert binding.discrete is not None
            binding.discrete.require_coordinates(part.names)
            raise NoAnswerError(posterior_failure(DiscreteKind.PRIOR_INSIDE_SUM, priors))
        names.append(part.name)
    return names


def likelihood_target(binding: Binding) -> Target:
    """In the working coordinates, with no Jacobian. The graph is kept for new data."""
    graphs = binding.graphs
    if not graphs.observed:
        raise NoAnswerError(posterior_failure(ModelKind.NO_LIKELIHOOD))
    if graphs not in _built:
        _built[graphs] = Differentiable(graphs.total(_likelihood_terms(binding)), len(graphs.names))
    function, active = _built[graphs], range(len(graphs.names))
    data = binding.data_for(function.graph)
    return bind_target(function, data, binding.examples, active, "numpy", binding.counts)
