"""Which of a model's terms are not normalised densities, so that its evidence is off by a constant.

This reads the model's variables. The posterior is never changed.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.multivariate import _LKJCholeskyCov
from pymc.distributions.transforms import log
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import walk
from scipy import special

from .._core.problem.findings import Finding, ModelKind, posterior_failure
from .distributions import unwrapped
from .graphs import Graph, symbolic_work
from .model import Binding
from .supports import reaches_support

FLAT = frozenset(("FlatRV", "HalfFlatRV"))
UNNORMALISED = frozenset(("ICARRV", "CARRV", "MinibatchRandomVariable"))
LKJ = frozenset(("_LKJCholeskyCovRV", "LKJCorrRV"))
CAVEATS = (
    ModelKind.FLAT_PRIOR,
    ModelKind.UNNORMALISED_DENSITY,
    ModelKind.POTENTIAL,
    ModelKind.RESTRICTED_SUPPORT,
)


def _kind(variable: Any) -> str:
    return type(variable.owner.op).__name__ if variable.owner else ""


def _lkj_log_mass(n: int, eta: float) -> float:
    """The log integral of ``|R|^(η - 1)`` over n by n correlation matrices, for η > 0.

    It is ``Σ_k [(k/2) log π + log Γ(η + (n - 1 - k)/2) - log Γ(η + (n - 1)/2)]``, for k from 1 to
    n - 1 (Lewandowski, Kurowicka and Joe, 2009).
    """
    k = np.arange(1, n)
    terms = 0.5 * k * np.log(np.pi) + special.gammaln(eta + 0.5 * (n - 1 - k))
    return float(terms.sum() - (n - 1) * special.gammaln(eta + 0.5 * (n - 1)))


def _constant(variable: Any) -> float | None:
    while _kind(variable) in ("DimShuffle", "Elemwise") and len(variable.owner.inputs) == 1:
        if _kind(variable) == "Elemwise" and type(variable.owner.op.scalar_op).__name__ != "Cast":
            return None
        variable = variable.owner.inputs[0]
    return float(variable.data.flat[0]) if isinstance(variable, Constant) else None


def _log_density(distribution: Any, value: np.ndarray) -> float:
    graph = Graph([pm.logp(distribution, value)], [], stabilise=False)
    return float(graph.interpreter(tuple(graph.outputs))([])[0])


@functools.cache
def _lkj_sign_is_wrong() -> bool:
    """PyMC 5.28 to 6.3 add the log of that mass where they should subtract it.

    At the identity of order two, with η = 1 and unit exponential scales, the density is e⁻² / 2.
    """
    prior = _LKJCholeskyCov.dist(n=2, eta=1.0, sd_dist=pm.Exponential.dist(1.0, shape=2))
    return _log_density(prior, np.array([1.0, 0.0, 1.0])) > -2


@functools.cache
def _lkj_factor_lacks_jacobian() -> bool:
    """Early PyMC 6 gives a correlation's Cholesky factor L the density of the matrix itself.

    Of order three and with η = 1, the density of L is proportional to its middle diagonal entry.
    """
    prior, factor = pm.LKJCorr.dist(n=3, eta=1.0), np.array([[1, 0, 0], [0.8, 0.6, 0], [0, 0, 1]])
    if prior.ndim < 2:
        return False
    change = _log_density(prior, factor) - _log_density(prior, np.eye(3))
    return not math.isclose(change, math.log(0.6), rel_tol=1e-6)


def _lkj_constant(rv: Any, size: int) -> float | None:
    """With the wrong sign, the prior has the square of that mass, for each matrix."""
    with symbolic_work():
        if _kind(rv) == "LKJCorrRV" and _lkj_factor_lacks_jacobian():
            return None
        if not _lkj_sign_is_wrong():
            return 0.0
    n, eta = map(_constant, rv.owner.op.dist_params(rv.owner)[:2])
    if n is None or eta is None:
        return None
    free = n * (n - 1) / 2 + n * (_kind(rv) == "_LKJCholeskyCovRV")
    return -2 * _lkj_log_mass(int(n), eta) * size / free


def _has_positive_scales(binding: Binding, rv: Any, shape: tuple[int, ...]) -> bool:
    """The factor reaches no other part of its ``sd_dist``."""
    scales = rv.owner.op.dist_params(rv.owner)[2]
    order = math.isqrt(2 * shape[-1])
    return reaches_support(binding, scales, log, (*shape[:-1], order))


def _alike_along_last_axis(parameter: Any) -> bool:
    if not parameter.type.ndim or parameter.type.shape[-1] == 1:
        return True
    if isinstance(parameter, Constant):
        return bool((parameter.data == parameter.data[..., :1]).all())
    if _kind(parameter) == "Alloc":
        return _alike_along_last_axis(parameter.owner.inputs[0])
    return _kind(parameter) == "Elemwise" and all(
        map(_alike_along_last_axis, parameter.owner.inputs)
    )


def _is_exchangeable(rv: Any) -> bool:
    op = rv.owner.op
    if not hasattr(op, "dist_params") or "Mixture" in _kind(rv) or "Custom" in _kind(rv):
        return False
    alike = all(map(_alike_along_last_axis, op.dist_params(rv.owner)))
    return alike and op.ndim_supp == 0


def _transform_constant(
    binding: Binding, rv: Any, transform: Any, shape: tuple[int, ...]
) -> float | None:
    """Minus the log of the prior mass that the transform can reach, or None if that is unknown."""
    if transform is None:
        return 0.0
    parts = [transform]
    while any(hasattr(part, "transform_list") for part in parts):
        parts = [inner for part in parts for inner in getattr(part, "transform_list", [part])]
    if getattr(parts[0], "positive", False) and type(parts[0]).__name__ == "Ordered":
        parts = [log, type(parts[0])(), *parts[1:]]
    if reaches_support(binding, rv, parts[0], shape):
        parts = parts[1:]
    if not parts:
        return 0.0
    is_ordering = type(parts[0]).__name__ == "Ordered" and not getattr(parts[0], "positive", False)
    if len(parts) == 1 and is_ordering and _is_exchangeable(rv):
        return math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1)
    return None


def evidence_caveats(binding: Binding) -> tuple[float, list[Finding]]:
    """The known constant to add to the log evidence, and findings for what remains unknown.

    Known are the ``log n!`` that ordering takes from n exchangeable variables, and the sign of the
    LKJ constant where PyMC has it wrong.
    """
    model, constant = binding.model, 0.0
    found: dict[ModelKind, list[str]] = {kind: [] for kind in CAVEATS}
    found[ModelKind.POTENTIAL] = [potential.name for potential in model.potentials]

    def own_inputs(part: Any) -> list[Any]:
        return part.owner.inputs if part.owner and part not in model.rvs_to_values else []

    for variable in model.basic_RVs:
        rv, name = unwrapped(variable), variable.name
        # A random walk or a mixture holds other distributions among its inputs.
        parts = [variable, *walk(variable.owner.inputs, own_inputs)]
        kinds = {
            _kind(part) for part in parts if part is variable or part not in model.rvs_to_values
        } | {type(getattr(rv.owner.op, "core_op", None)).__name__}
        if kinds & FLAT:
            found[ModelKind.FLAT_PRIOR].append(name)
        elif kinds & UNNORMALISED:
            found[ModelKind.UNNORMALISED_DENSITY].append(name)
        elif name in binding.layout.blocks:
            block = binding.layout[name]
            known = _transform_constant(
                binding, rv, model.rvs_to_transforms.get(variable), block.shape
            )
            sign = _lkj_constant(rv, block.size) if _kind(rv) in LKJ else 0.0
            if _kind(rv) == "_LKJCholeskyCovRV" and not _has_positive_scales(
                binding, rv, block.shape
            ):
                known = None
            found[ModelKind.RESTRICTED_SUPPORT] += [name] * (known is None)
            found[ModelKind.UNNORMALISED_DENSITY] += [name] * (sign is None)
            constant += (known or 0.0) + (sign or 0.0)
    caveats = [posterior_failure(kind, names) for kind, names in found.items() if names]
    return constant, caveats + binding.point_masses
