"""Checks arguments before any work is done."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from .._arguments import choice, fraction, full_name, generator, positive_count, seconds
from .._core.problem.request import JOINT_TOLERANCE, TIGHT_JOINT_TOLERANCE, Request
from .._results.building import RESERVED_DIMS
from . import bambi, sampler_keywords
from .bambi_data import Formula, rows_used

TAKEN_NAMES = ("chain", "draw", *RESERVED_DIMS)
METHODS = ("auto", "rstar", "tierney-kadane", "normal")
BACKENDS = ("auto", "numpy", "numba")
DEFAULT_CHAINS = 4
IDATA_KEYWORDS = (
    "log_likelihood",
    "log_prior",
    "include_transformed",
    "coords",
    "dims",
    "save_warmup",
)


def names_among(argument: str, given: Any, known: Collection[str], what: str) -> list[str]:
    items = [given] if isinstance(given, str | Variable) else given
    if not isinstance(items, Collection):
        raise TypeError(f"{argument} must be a list of names, not {given!r}.")
    names = [item.name if isinstance(item, Variable) else item for item in items]
    names = [full_name(name, known) if isinstance(name, str) else name for name in names]
    if unknown := [name for name in names if not isinstance(name, str) or name not in known]:
        raise ValueError(f"{argument} names {unknown}, but the model's {what} are {list(known)}.")
    return list(dict.fromkeys(names))


def _chosen_or_all(argument: str, given: Any, variables: Sequence[Any], what: str) -> list[str]:
    known = [variable.name for variable in variables]
    if given is None or isinstance(given, bool | np.bool_):
        given = known if given else []
    return names_among(argument, given, known, what)


def _model_to_fit(model: Any) -> Any:
    """A submodel is fitted alone, as by ``pm.sample``, unless it needs variables from outside."""
    if model is model.root:
        return model
    outside = set(model.root.basic_RVs) - set(model.basic_RVs)
    used = ancestors([*model.basic_RVs, *model.potentials, *model.deterministics])
    return model if model.free_RVs and outside.isdisjoint(used) else model.root


def _initial_values(initvals: Any, model: Any) -> dict[str, Any]:
    """Of one dictionary for each chain, as ``pm.sample`` takes, the first is used."""
    if isinstance(initvals, Sequence) and not isinstance(initvals, str) and initvals:
        initvals = next((one for one in initvals if one is not None), None)
    if initvals is None:
        return {}
    if not isinstance(initvals, Mapping):
        raise TypeError(f"initvals must be a dictionary of starting values, not {initvals!r}.")
    known = dict.fromkeys(v.name for v in (*model.free_RVs, *model.value_vars))
    derived, values = {v.name for v in model.deterministics}, {}
    for key, value in initvals.items():
        if isinstance(key, str) and key not in known and key not in derived:
            key = next(filter({*known, *derived}.__contains__, [model.name_for(key)]), key)
        if getattr(key, "name", key) not in derived:  # `pm.find_MAP` gives those too.
            values[names_among("initvals", [key], known, "free variables")[0]] = value
    return values


def check_without_model(options: Mapping[str, Any]) -> None:
    """For arguments of ``fit`` that are given now and used later."""
    sampler_keywords.ignored(
        {k: v for k, v in options.items() if k not in sampler_keywords.HONOURED}
    )
    checks: dict[str, Callable[[str, Any], Any]] = {
        "method": functools.partial(choice, allowed=METHODS),
        "backend": functools.partial(choice, allowed=BACKENDS),
        "tolerance": fraction,
        "max_seconds": seconds,
        **dict.fromkeys(("draws", "chains", "cores"), positive_count),
    }
    for name, check in checks.items():
        if options.get(name) is not None:
            check(name, options[name])
    generator(options.get("random_seed"))


@dataclass(frozen=True)
class ModelOptions:
    """What ``Laplace`` takes. ``latent`` is None for "auto"."""

    model: Any
    tolerance: float
    latent: tuple[str, ...] | None
    initvals: dict[str, Any]
    backend: str
    max_seconds: float | None = None
    for_bambi: bool = False
    intercepts: dict[str, Any] = field(default_factory=dict)  # Reported in place of Bambi's own.
    omitted: list[str] = field(default_factory=list)  # Reported only if asked for by name.
    frame: Any = None  # The rows of Bambi's DataFrame that it fits.
    formula: Formula | None = None

    @classmethod
    def checked(
        cls,
        model: Any,
        tolerance: Any,
        latent: Any,
        initvals: Any,
        backend: Any,
        max_seconds: Any = None,
    ) -> ModelOptions:
        if model is None:
            model = pm.Model.get_context(error_if_none=False)
            if model is None:
                raise TypeError("No model: call this inside `with model:`, or pass `model=`.")
        of_bambi: dict[str, Any] = {}
        if bambi.is_model(model):
            inner = bambi.pymc_model(model)
            of_bambi = {
                "for_bambi": True,
                "intercepts": bambi.uncentred_intercepts(model),
                "omitted": bambi.omitted(model),
                "frame": rows_used(model, model.data),
                "formula": Formula(model),
            }
            model = inner
        if not hasattr(model, "free_RVs"):
            raise TypeError(f"model must be a PyMC model, not {type(model).__name__}.")
        model = _model_to_fit(model)
        free = [rv.name for rv in model.free_RVs]
        automatic = isinstance(latent, str) and latent == "auto"
        return cls(
            model,
            fraction("tolerance", tolerance),
            None if automatic else tuple(names_among("latent", latent, free, "free variables")),
            _initial_values(initvals, model),
            choice("backend", "auto" if backend is None else backend, BACKENDS),
            seconds("max_seconds", max_seconds),
            **of_bambi,
        )


@dataclass(frozen=True)
class FitOptions:
    """What one fit takes. ``reported`` maps each name in the result to its expression."""

    draws: int
    chains: int
    method: str
    tolerance: float
    reported: dict[str, Any]
    log_likelihood: list[str]
    coords: dict[str, Any]
    dims: dict[str, Any]
    progressbar: bool
    for_bambi: bool = False
    log_prior: list[str] = field(default_factory=list)
    max_seconds: float | None = None
    cores: int | None = None

    @property
    def request(self) -> Request:
        joint = TIGHT_JOINT_TOLERANCE if self.log_likelihood else JOINT_TOLERANCE
        return Request(self.draws * self.chains, self.method, self.tolerance, joint)

    @classmethod
    def checked(
        cls,
        setup: ModelOptions,
        *,
        draws: Any = 1000,
        chains: Any = None,
        method: Any = "auto",
        tolerance: Any = None,
        var_names: Any = None,
        functions: Any = None,
        progressbar: Any = True,
        idata_kwargs: Any = None,
        max_seconds: Any = None,
        cores: Any = None,
        quiet: Any = False,
        **others: Any,
    ) -> FitOptions:
        ignored = sampler_keywords.ignored(others)
        model = setup.model
        for name, value in (("functions", functions), ("idata_kwargs", idata_kwargs)):
            if value is not None and not isinstance(value, Mapping):
                raise TypeError(f"{name} must be a dictionary, not {type(value).__name__}.")
        extras, functions = dict(idata_kwargs or {}), dict(functions or {})
        for key in extras:
            choice("A key of idata_kwargs", key, IDATA_KEYWORDS)
        for name, expression in functions.items():
            if not isinstance(name, str) or not isinstance(expression, Variable):
                raise TypeError(
                    "functions must map names to PyTensor expressions, "
                    f"not {name!r} to {expression!r}."
                )
            if name in model.named_vars or name in model.coords or not name or "/" in name:
                raise ValueError(
                    f"{name!r} cannot name a function: it is taken, empty or holds a '/'."
                )
        bambi.refuse_centred_intercepts(model, setup.intercepts, functions)
        reported = {v.name: v for v in (*model.free_RVs, *model.deterministics)} | setup.intercepts
        if extras.get("include_transformed"):
            reported |= {v.name: v for v in model.value_vars if v.name not in reported}
        if var_names is None:
            reported = {name: v for name, v in reported.items() if name not in setup.omitted}
        else:
            wanted = names_among(
                "var_names", var_names, reported | functions, "unobserved variables"
            )
            reported = {name: v for name, v in reported.items() if name in wanted}
            if not reported and not functions:
                raise ValueError("var_names is empty, so there is nothing to report.")
        if taken := [name for name in reported | functions if name in TAKEN_NAMES]:
            raise ValueError(
                f"The result uses the name {taken[0]!r} for a dimension. Rename that variable, or "
                "leave it out with `var_names`."
            )
        options = cls(
            positive_count("draws", draws),
            DEFAULT_CHAINS if chains is None else positive_count("chains", chains),
            choice("method", method, METHODS),
            setup.tolerance if tolerance is None else fraction("tolerance", tolerance),
            reported | functions,
            _chosen_or_all(
                "log_likelihood",
                extras.get("log_likelihood"),
                model.observed_RVs,
                "observed variables",
            ),
            dict(extras.get("coords") or {}),
            dict(extras.get("dims") or {}),
            bool(progressbar) and not quiet,
            for_bambi=setup.for_bambi,
            log_prior=_chosen_or_all(
                "log_prior", extras.get("log_prior"), model.free_RVs, "free variables"
            ),
            max_seconds=setup.max_seconds
            if max_seconds is None
            else seconds("max_seconds", max_seconds),
            cores=None if cores is None else positive_count("cores", cores),
        )
        if not quiet:
            sampler_keywords.log_ignored(ignored)
        return options
