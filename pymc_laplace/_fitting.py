"""Runs the core on a model, and turns what it finds into a result with a verdict."""

from __future__ import annotations

import dataclasses
import os
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pymc.backends.arviz import find_constants, find_observations

from ._core.chunks import slices
from ._core.empirical import margins_of
from ._core.errors import ApproximationWarning, LaplaceError
from ._core.problem import Estimate, Findings, Margins, Posterior, Request, Route, listing
from ._core.strategy import Plan, fit_posterior
from ._core.target import Array
from ._model.functions import Outputs
from ._model.graphs import symbolic_work
from ._model.layout import Layout
from ._model.model import Binding, ModelGraphs
from ._model.normalisation import evidence_caveats
from ._options import FitOptions, ModelOptions
from ._results.building import CURVES, DIAGNOSTICS, FORMAT_VERSION, MOMENTS, Labeller
from ._runtime import numerical_work, progress_bar
from ._stacks import container

MOST_TRACKED = 1000  # Elements of Deterministics that go through the importance check.
LARGEST_MARGINALS = 5000  # A larger Deterministic is left out of the ``marginals`` group.
MEMORY_SHARE = 0.25


class Engine:
    """One model's graphs, and their binding to its present data."""

    def __init__(self, options: ModelOptions) -> None:
        self.options, self.model = options, options.model
        self._graphs: ModelGraphs | None = None
        self._binding: Binding | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self.options,)

    @property
    def graphs(self) -> ModelGraphs:
        if self._graphs is None or not self._graphs.is_current():
            self._graphs, self._binding = ModelGraphs(self.model, self.options.initvals), None
        return self._graphs

    def bind(self) -> Binding:
        """The same object for as long as the model and its data stay the same."""
        graphs = self.graphs
        if self._binding is None or not self._binding.is_current():
            self._binding = None
            binding = Binding(graphs, self.options.backend)
            binding.refuse_bad_start()
            self._binding = binding
        return self._binding

    def plan(self, binding: Binding) -> Plan:
        layout, chosen = binding.layout, self.options.latent
        split = binding.graphs.hierarchy.split({block.name: block.size for block in layout})
        if chosen is not None:
            return Plan(layout.indices(chosen), layout.indices(chosen), layout.indices(()), False)
        latent, effects, reserve = map(layout.indices, (split.inner, split.effects, split.reserve))
        return Plan(latent, effects, reserve, True)

    def fit(self, options: FitOptions, rng: np.random.Generator) -> Any:
        """The result. Warning about its verdict is left to the caller."""
        with numerical_work(), progress_bar(options.progressbar) as progress:
            return _Fit(self, options, progress).run(rng)


def warn_if_unreliable(reasons: list[str], stacklevel: int) -> None:
    if reasons:
        warnings.warn(" ".join(reasons), ApproximationWarning, stacklevel=stacklevel + 1)


def _memory_limit() -> float:
    if "SC_PHYS_PAGES" not in getattr(os, "sysconf_names", ()):
        return MEMORY_SHARE * 16e9
    return MEMORY_SHARE * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _refuse_oversized(sizes: Mapping[str, int], count: int) -> None:
    needed, limit = 8 * count * sum(sizes.values()), _memory_limit()
    if needed > limit:
        largest = max(sizes, key=sizes.__getitem__)
        raise LaplaceError(
            f"{count:,} draws would take {needed / 1e9:.3g} GB of memory, mostly for {largest} "
            f"({sizes[largest]:,} values a draw); the limit is {limit / 1e9:.3g} GB, a quarter "
            "of this machine's. Leave it out with `var_names`, or ask for fewer `draws`."
        )


def error_reason(
    errors: Array, labels: list[str], request: Request, estimate: Estimate
) -> list[str]:
    """Words for the scalars whose estimated error exceeds the tolerance, if there are any."""
    order = np.argsort(-errors, kind="stable")[: np.count_nonzero(errors > request.tolerance)]
    if not order.size:
        return []
    if estimate.findings.reasons:
        advice = ""
    elif not request.adaptive:
        advice = f' method="{request.method}" does not suit this posterior; try method="auto".'
    elif errors.max() < 0.015:
        advice = " That is as far as the work budget reaches; accept a larger `tolerance`."
    elif estimate.latent.size:
        advice = (
            " The latent variables are far from normal given the rest, as when each has few "
            "observations. Use more informative priors on their scales, or `pm.sample`."
        )
    else:
        advice = (
            " The posterior is far from normal (a funnel, a curved ridge or very heavy tails), and "
            "reweighting could not repair that. Reparameterise, use more informative priors, name "
            "any random effects in `latent`, or use `pm.sample`."
        )
    return [
        f"The estimated CDF error of {listing([labels[k] for k in order])} is up to "
        f"{errors.max():.2g}, above the tolerance of {request.tolerance:g}.{advice}"
    ]


def existing_moments(margins: Margins, labels: list[str], findings: Findings) -> Array:
    """The moments, with NaN and a note for those that do not exist."""
    moments = margins.moments.copy()
    moments[:, :3][np.arange(3) >= margins.finite_moments[:, None]] = np.nan
    for count, missing in enumerate(("a mean or sd", "an sd")):
        if names := [labels[k] for k in np.flatnonzero(margins.finite_moments == count)]:
            findings.notes.append(
                f"The tails of {listing(names)} are too heavy for {missing} to exist or be "
                "computed, so that is NaN. Use quantiles."
            )
    return moments


def _from_draws(name: str, draws: Array, estimate: Estimate) -> dict[str, Array]:
    """Describes a large Deterministic, which inherits the largest error of what was checked."""
    dense = draws.shape[1] <= LARGEST_MARGINALS
    parts = []
    for columns in slices(draws.shape[1], 256):
        values = np.ascontiguousarray(draws[:, columns].T)
        margins = margins_of(values, None, Route.DRAWS, densities=dense)
        diagnostics = np.full((len(values), len(DIAGNOSTICS)), np.nan)
        error = np.hypot(estimate.worst, 0.3 / np.sqrt(len(draws)))
        diagnostics[:, 0] = np.where(margins.route == Route.CONSTANT, 0, error)
        diagnostics[:, 1] = margins.route
        moments = existing_moments(margins, [name] * len(values), estimate.findings)
        parts.append((moments, diagnostics, margins.table.curves())[: 2 + dense])
    joined = map(np.concatenate, zip(*parts, strict=True))
    return dict(zip(("moments", "diagnostics", "marginals"), joined, strict=False))


class _Fit:
    def __init__(
        self, engine: Engine, options: FitOptions, progress: Callable[[str], None]
    ) -> None:
        self.started, self.engine, self.options = time.perf_counter(), engine, options
        self.binding, self.model = engine.bind(), engine.model
        self.binding.counts.clear()
        self.request = Request(
            options.draws * options.chains, options.method, options.tolerance, progress
        )
        if options.log_likelihood:  # Leave-one-out weights magnify errors of dependence.
            self.request = dataclasses.replace(self.request, joint_tolerance=0.02)
        self.outputs = self.binding.values(list(options.reported.values()))
        self.layout = Layout(zip(options.reported, self.outputs.shapes, strict=True))
        self.dims = {**self.model.named_vars_to_dims, **options.dims}
        self.labeller = Labeller(self.dims, {**self.model.coords, **options.coords})
        sizes = {block.name: block.size for block in self.layout}
        sizes["the parameters"] = self.binding.layout.size
        if options.log_likelihood:
            sizes["`log_likelihood`"] = sum(int(np.prod(s)) for s in self._log_likelihood().shapes)
        _refuse_oversized(sizes, self.request.draws)

    def _log_likelihood(self) -> Outputs:
        return self.binding.outputs(self.binding.graphs.log_likelihood)

    def _tracked(self) -> tuple[Posterior, Layout]:
        names, room = set(self.binding.graphs.names), MOST_TRACKED
        for block in sorted(self.layout, key=lambda block: block.size):
            if block.name not in names and block.size <= room:
                names, room = names | {block.name}, room - block.size
        which = [k for k, name in enumerate(self.options.reported) if name in names]
        tracked = {name: x for name, x in self.options.reported.items() if name in names}
        if not which:
            return self.binding.posterior_of_free_variables()
        return self.binding.posterior(tracked, self.outputs, which)

    def run(self, rng: np.random.Generator) -> Any:
        posterior, scalars = self._tracked()
        estimate = fit_posterior(posterior, self.engine.plan(self.binding), self.request, rng)
        findings, labels = estimate.findings, list(posterior.scalar_labels)
        findings.reasons += error_reason(estimate.cdf_error, labels, self.request, estimate)
        evidence = (estimate.importance_gap, estimate.importance_noise, estimate.margins.spread)
        tracked = {
            "marginals": estimate.curves,
            "moments": existing_moments(estimate.margins, labels, findings),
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
                findings.notes.append(f"Some draws of {block.name} are not finite.")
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
        reasons = list(dict.fromkeys(findings.reasons))
        return {
            "verdict": "unreliable" if reasons else "ok",
            "reasons": reasons,
            "notes": list(dict.fromkeys(findings.notes)),
            "log_evidence": estimate.log_evidence + constant,
            "log_evidence_error": estimate.log_evidence_error,
            "log_evidence_caveats": caveats,
            "latent": self.binding.layout.names_at(estimate.latent),
            "inner_step": estimate.inner_step,
            "shun_mccullagh_term": estimate.epsilon,
            "effective_share": estimate.effective_share,
            "pareto_k": estimate.pareto_k,
            "method": self.options.method,
            "tolerance": self.request.tolerance,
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
        if self.options.log_likelihood:
            outputs, observed = self._log_likelihood(), [v.name for v in self.model.observed_RVs]
            which = {name: observed.index(name) for name in self.options.log_likelihood}
            terms = {
                n: self._chains(outputs.flat(estimate.draws, [k]), outputs.shapes[k])
                for n, k in which.items()
            }
            groups["log_likelihood"] = dataset(terms, sampled)
        with symbolic_work():
            data = {
                "observed_data": find_observations(self.model),
                "constant_data": find_constants(self.model),
            }
        for name, values in data.items():
            if values:
                groups[name] = dataset({key: np.asarray(value) for key, value in values.items()})
        return container(groups)
