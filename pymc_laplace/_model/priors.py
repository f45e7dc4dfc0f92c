"""What a variable's prior alone settles about its posterior."""

from __future__ import annotations

from typing import Any

from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

LIGHT_TAILED = frozenset((
    "normal", "halfnormal", "truncated_normal", "multivariate_normal", "skewnormal", "lognormal",
    "laplace", "logistic", "gumbel", "exponential", "gamma", "weibull", "wald", "uniform", "beta",
))  # fmt: skip


def has_light_tails(variable: Any) -> bool:
    """Whether it is a random variable that has every moment, with no random parameter."""
    node = variable.owner
    if node is None or getattr(node.op, "name", None) not in LIGHT_TAILED:
        return False
    parameters = [x for x in node.inputs if not isinstance(x.type, RandomType)]
    return not any(isinstance(x.type, RandomType) for x in ancestors(parameters))
