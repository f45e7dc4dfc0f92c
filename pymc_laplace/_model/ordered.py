"""Measures ordered cutpoints from the middle one, where PyMC measures them from the first.

PyMC's coordinates are the first element and the logs of the gaps. Data fix the outer cutpoints of
an ordinal model poorly and the inner ones well, so the first element and the first gap then lie on
a curved ridge. With the middle element in place of the first, an outer gap moves only what lies
beyond it. The change is a shear, so its Jacobian is 1 and the log-density keeps its value.
"""

from __future__ import annotations

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from .graphs import as_plain

CHOICES = ("categorical", "multinomial")


def are_cutpoints(model: Any, rv: Any) -> bool:
    """Whether its coordinates are a first element and log gaps, and it sets the probabilities of
    categories. The ordered means of a mixture have no such ridge, and are left as they are."""
    transform = model.rvs_to_transforms.get(rv)
    is_plain = type(transform).__name__ == "Ordered" and as_plain(rv) is rv and rv.ndim > 0
    if not is_plain or getattr(transform, "positive", False):
        return False
    choices = [x for x in model.basic_RVs if getattr(x.owner.op, "name", None) in CHOICES]
    return rv in ancestors(choices)


def _sheared(coordinates: Any, sign: int) -> Any:
    middle = (coordinates.shape[-1] - 1) // 2
    distance = pt.exp(coordinates[..., 1 : middle + 1]).sum(axis=-1, keepdims=True)
    moved = pt.inc_subtensor(coordinates[..., :1], sign * distance.astype(coordinates.dtype))
    return coordinates.type.filter_variable(moved)


def from_middle(coordinates: Any) -> Any:
    """Ours, from PyMC's."""
    return _sheared(coordinates, 1)


def from_first(coordinates: Any) -> Any:
    """PyMC's, from ours."""
    return _sheared(coordinates, -1)
