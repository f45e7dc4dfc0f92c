"""Turns what the core finds into a result with a verdict."""

from __future__ import annotations

import functools
import os
import time
from typing import Any

import numpy as np
from pymc.backends.arviz import find_constants, find_observations

from .._compat import container
from .._core.budget import MOST_STORED_DENSITIES, MOST_TRACKED_SCALARS, RESULT_MEMORY_SHARE
from .._core.chunks import slices
from .._core.fit.estimate import Estimate
from .._core.fit.verdict import above_tolerance, existing_moments
from .._core.marginals.from_sample import margins_of
from .._core.marginals.table import Route
from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import Kind, Severity, failures, note, posterior_failure
from .._core.problem.model_kinds import ModelKind
from .._core.problem.posterior import Posterior
from .._core.problem.request import Request
from .._core.problem.target import Array
from .._messages.wording import sentences
from .._model.functions import Outputs
from .._model.graphs import symbolic_work
from .._model.layout import Layout
from .._model.model import Binding
from .._model.normalisation import evidence_caveats
from .._results.building import CURVES, DIAGNOSTICS, FORMAT_VERSION, MOMENTS, Labeller
from .deferred import deferred
from .options import FitOptions

EAGER_LP_SECONDS = 0.02  # A few percent of a small fit.  # budget


def _memory_limit() -> float:
    if "SC_PHYS_PAGES" not in getattr(os, "sysconf_names", ()):
        return RESULT_MEMORY_SHARE * 16e9
    return RESULT_MEMORY_SHARE * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _from_draws(name: str, draws: Array, estimate: Estimate) -> dict[str, Array]:
    """Describes a large Deterministic, which inherits the largest error of what was checked."""
    dense = draws.shape[1] <= MOST_STORED_DENSITIES
    parts = []
    for columns in slices(draws.shape[1], 256):
        values = np.ascontiguousarray(draws[:, columns].T)
        margins = margins_of(values, None, Route.DRAWS, densities=dense)
        diagnostics = np.full((len(values), len(DIAGNOSTICS)), np.nan)
        diagnostics[:, 0] = np.where(margins.route == Route.CONSTANT, 0, estimate.worst)
        diagnostics[:, 1] = margins.route
        moments, missing = existing_moments(margins, [name] * len(values))
        estimate.findings += missing
        parts.append((moments, diagnostics, margins.table.curves())[: 2 + dense])
    joined = map(np.concatenate, zip(*parts, strict=True))
    return dict(zip(("moments", "diagnostics", "marginals"), joined, strict=False))


class Assembler:
    """Says which scalars one fit should track, and lays out its result."""

    def __init__(self, binding: Binding, options: FitOptions, started: float) -> None:
        self.binding, self.model = binding, binding.model
        self.options, self.started = options, started
        self.binding.counts.clear()
        self.outputs = self.binding.values(list(options.reported.values()))
        self.layout = Layout(zip(options.reported, self.outputs.shapes, strict=True))
        dims = {**self.model.named_vars_to_dims, **options.dims}
        self.labeller = Labeller(dims, {**self.model.coords, **options.coords})
        self.posterior, self._scalars = self._tracked()

    def refuse_too_many_draws(self) -> None:
        sizes = {block.name: block.size for block in self.layout}
        sizes["the parameters"] = self.binding.layout.size
        for group, (outputs, which) in self._pointwise.items():
            sizes[f"`{group}`"] = sum(int(np.prod(outputs.shapes[k])) for k in which.values())
        count = self.options.request.draws
        needed, limit = 8 * count * sum(sizes.values()), _memory_limit()
        if needed > limit:
            largest = max(sizes, key=sizes.__getitem__)
            raise NoAnswerError(
                posterior_failure(
                    ModelKind.TOO_MANY_DRAWS,
                    [largest],
                    count=count,
                    size=sizes[largest],
                    needed=needed / 1e9,
                    limit=limit / 1e9,
                )
            )

    @functools.cached_property
    def _pointwise(self) -> dict[str, tuple[Outputs, dict[str, int]]]:
        """For each group of log-densities asked for, its outputs and the position of each name."""
        graphs, found = self.binding.graphs, {}
        for group, variables in (
            ("log_likelihood", graphs.observed),
            ("log_prior", self.model.free_RVs),
        ):
            if wanted := getattr(self.options, group):
                names = [variable.name for variable in variables]
                which = {name: names.index(name) for name in wanted}
                found[group] = self.binding.outputs(getattr(graphs, group)), which
        return found

    def _log_density(self, estimate: Estimate) -> Any:
        """``lp``, which is left until it is read if it would slow the fit."""
        shape, target = (self.options.chains, self.options.draws), self.binding.target
        if estimate.log_density is not None:
            return estimate.log_density.reshape(shape)
        if len(estimate.draws) * target.cost.value < EAGER_LP_SECONDS:
            return target.value(estimate.draws).reshape(shape)
        return deferred(functools.partial(target.value, estimate.draws), shape)

    def _tracked(self) -> tuple[Posterior, Layout]:
        names, room = set(self.binding.graphs.names), MOST_TRACKED_SCALARS
        for block in sorted(self.layout, key=lambda block: block.size):
            if block.name not in names and block.size <= room:
                names, room = names | {block.name}, room - block.size
        which = [k for k, name in enumerate(self.options.reported) if name in names]
        tracked = {name: x for name, x in self.options.reported.items() if name in names}
        if not which:
            return self.binding.posterior_of_free_variables()
        return self.binding.posterior(tracked, self.outputs, which)

    @property
    def request(self) -> Request:
        return self.options.request

    def result(self, estimate: Estimate, rng: np.random.Generator | None = None) -> Any:
        scalars, labels = self._scalars, self.posterior.scalar_labels
        moments, missing = existing_moments(estimate.margins, labels)
        estimate.findings += above_tolerance(estimate, labels, self.options.request) + missing
        evidence = (estimate.importance_gap, estimate.importance_noise, estimate.margins.spread)
        tracked = {
            "marginals": estimate.curves,
            "moments": moments,
            "diagnostics": np.column_stack([estimate.cdf_error, estimate.margins.route, *evidence]),
        }
        groups: dict[str, dict[str, Array]] = {group: {} for group in ("posterior", *tracked)}
        for k, block in enumerate(self.layout):
            draws = self.outputs.flat(estimate.draws, [k])
            if block.name in scalars.blocks:
                described = {g: array[scalars[block.name].span] for g, array in tracked.items()}
            else:
                described = _from_draws(block.name, draws, estimate)
            if not np.isfinite(draws.sum()):
                estimate.findings.append(note(Kind.DRAWS_NOT_FINITE, [block.name]))
            kind = self.outputs.kinds[k]
            groups["posterior"][block.name] = self._chains(draws, block.shape, kind)
            for group, array in described.items():
                groups[group][block.name] = array.reshape(*block.shape, *array.shape[1:])
        return self._assemble(groups, estimate)

    def _chains(self, draws: Array, shape: tuple[int, ...], kind: str = "f") -> Array:
        dtype = {"i": np.int64, "b": bool}.get(kind, float)
        return draws.astype(dtype, copy=False).reshape(
            self.options.chains, self.options.draws, *shape
        )

    def _attrs(self, estimate: Estimate) -> dict[str, Any]:
        findings, counts = estimate.findings, self.binding.counts
        constant, caveats = evidence_caveats(self.binding)
        reasons = sentences(failures(findings))
        return {
            "verdict": "unreliable" if reasons else "ok",
            "reasons": reasons,
            "notes": sentences(f for f in findings if f.severity is Severity.NOTE),
            "log_evidence": estimate.log_evidence + constant,
            "log_evidence_error": estimate.log_evidence_error,
            "log_evidence_caveats": sentences(caveats),
            "latent": self.binding.layout.names_at(estimate.latent),
            "inner_step": estimate.inner_step,
            "shun_mccullagh_term": estimate.epsilon,
            "effective_share": estimate.effective_share,
            "pareto_k": estimate.pareto_k,
            "method": self.options.method,
            "tolerance": self.options.tolerance,
            "backend": self.binding.target.backend,
            "route_legend": [
                f"{route.value}: {route.name.lower().replace('_', '-')}" for route in Route
            ],
            "format_version": FORMAT_VERSION,
            "seconds": time.perf_counter() - self.started,
            **{
                f"{kind}_evaluations": counts[kind]
                for kind in ("density", "gradient", "hessian_product")
            },
        }

    def _assemble(self, arrays: dict[str, dict[str, Array]], estimate: Estimate) -> Any:
        dataset, attrs, sampled = self.labeller.dataset, self._attrs(estimate), ("chain", "draw")
        timing = {"sampling_time": attrs["seconds"], "tuning_steps": 0}
        groups = {
            "posterior": dataset(arrays["posterior"], sampled, attrs=timing),
            "marginals": dataset(
                arrays["marginals"], after={"marginal_curve": CURVES, "marginal_node": None}
            ),
            "moments": dataset(arrays["moments"], after={"moment_name": MOMENTS}),
            "diagnostics": dataset(
                arrays["diagnostics"], after={"diagnostic_name": DIAGNOSTICS}, attrs=attrs
            ),
        }
        groups["sample_stats"] = dataset({"lp": self._log_density(estimate)}, sampled, attrs=timing)
        for group, (outputs, which) in self._pointwise.items():
            terms = {
                name: self._chains(outputs.flat(estimate.draws, [k]), outputs.shapes[k])
                for name, k in which.items()
            }
            groups[group] = dataset(terms, sampled)
        with symbolic_work():
            data = {
                "observed_data": find_observations(self.model),
                "constant_data": find_constants(self.model),
            }
        for name, values in data.items():
            if values:
                groups[name] = dataset({key: np.asarray(value) for key, value in values.items()})
        return container(groups)
