"""Finds priors that give weight to a single value, which a density cannot."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pytensor.tensor.random.op import RandomVariable

from .._core.problem.findings import Finding, ModelKind, posterior_failure
from .bound import Bound
from .discrete.forward import CannotDrawError, Forward
from .distributions import distribution_of, is_foreign
from .graphs import symbolic_work

PRIOR_DRAWS = 128  # They show an atom of 5% nine times in ten.
EQUAL_DRAWS = 4  # Fewer may meet by chance, in a long vector of single precision.
LARGEST_WHOLE = 2**20  # Beyond it, single precision has hardly any fractions.


def _draws_show_atom(joint: Bound, name: str) -> bool:
    """For a sampler that cannot be read: its draws repeat, or are whole, where the log-density is
    finite. A value that repeats because it underflows has no finite density."""
    op = distribution_of(joint.model[name])
    if not (isinstance(op, RandomVariable) and is_foreign(op)) or op.ndim_supp:
        return False
    points, span = np.tile(joint.start, (PRIOR_DRAWS, 1)), joint.layout[name].span
    try:
        with symbolic_work():
            sampler = Forward(joint, name)
        points[:, span] = sampler.draw(points, np.random.default_rng(0))
    except CannotDrawError:  # Then the log-density is all that defines the variable.
        return False
    draws = np.sort(points[np.isfinite(sampler.log_density(points)), span], axis=0)
    if len(draws) < EQUAL_DRAWS:
        return False
    is_whole = ((draws == draws.round()) & (np.abs(draws) < LARGEST_WHOLE)).all(axis=0)
    return bool(is_whole.any() or (draws[EQUAL_DRAWS - 1 :] == draws[: 1 - EQUAL_DRAWS]).any())


def point_masses(joint: Bound, fitted: Sequence[str]) -> list[Finding]:
    """Among the variables that are ``fitted`` as continuous."""
    ranges = joint.graphs.ranges
    names = [
        x for x in fitted if x in ranges and (ranges[x].has_atom or _draws_show_atom(joint, x))
    ]
    return [posterior_failure(ModelKind.POINT_MASS, names)] if names else []
