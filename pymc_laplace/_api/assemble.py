"""Turns what the core finds into a result with a verdict."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.backends.arviz import find_constants, find_observations

from .._compat import container
from .._core.budget import ELEMENT_SECONDS, LOOK_SECONDS, MOST_TRACKED_SCALARS
from .._core.chunks import run_counted
from .._core.fit.direct import MOST_CURVED_SCALARS
from .._core.fit.estimate import Estimate
from .._core.fit.sample import scalar_slices
from .._core.fit.verdict import existing_moments, verdict
from .._core.machine import usable_bytes
from .._core.marginals.from_sample import CONSTANT_SPREAD, margins_of
from .._core.marginals.mixed import mixed_curves
from .._core.marginals.table import Margins, Route
from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import DiscreteKind, Finding, Kind, ModelKind, note, posterior_failure
from .._core.problem.posterior import Posterior
from .._core.problem.request import TIGHT_JOINT_TOLERANCE, Request
from .._core.problem.target import Array
from .._core.sampling.bins import median_noise
from .._messages.wording import sentences
from .._model.discrete.inner_means import inner_sum
from .._model.functions import Outputs
from .._model.graphs import symbolic_work
from .._model.layout import Layout
from .._model.model import Binding
from .._model.normalisation import evidence_caveats
from .._results.building import CURVES, DIAGNOSTICS, FORMAT_VERSION, MOMENTS, Labeller
from .deferred import deferred
from .options import FitOptions

RESULT_MEMORY_SHARE = 0.25  # Of the machine's memory, for the draws of one result.
MOST_STORED_DENSITIES = 5000  # A larger Deterministic is left out of the `marginals` group.
# Of a Deterministic that is too large to track. Too many for each to get a profile of its own.
WATCHED_ELEMENTS = MOST_CURVED_SCALARS + 1
EAGER_LP_SECONDS = 0.02  # A few percent of a small fit.


def _from_draws(
    name: str, draws: Array, estimate: Estimate, *, is_mixed: bool, has_states: bool
) -> tuple[dict[str, Array], list[Finding]]:
    """Describes a Deterministic that is large, or ``is_mixed`` over a variable that was summed out.
    It inherits the largest error of what was checked. The draws were not balanced for a mixed one,
    so their noise counts too. If that variable ``has_states``, there may be gaps and atoms."""
    error = np.hypot(estimate.worst, is_mixed * median_noise(len(draws)))
    dense = draws.shape[1] <= MOST_STORED_DENSITIES

    def describe(columns: slice) -> tuple[list[Finding], tuple[Array, ...]]:
        values = np.ascontiguousarray(draws[:, columns].T)
        margins = margins_of(values, None, Route.DRAWS, densities=dense)
        diagnostics = np.full((len(values), len(DIAGNOSTICS)), np.nan)
        diagnostics[:, 0] = np.where(margins.route == Route.CONSTANT, 0, error)
        diagnostics[:, 1] = margins.route
        moments, missing = existing_moments(margins, [name] * len(values))
        curves, misfits = (
            mixed_curves(values, margins) if has_states else (margins.table.curves(), 0)
        )
        diagnostics[:, 0] = np.hypot(diagnostics[:, 0], misfits)
        return missing, (moments, diagnostics, curves)[: 2 + dense]

    chunks = scalar_slices(draws.shape[1], len(draws))
    findings, parts = zip(*run_counted(describe, chunks, ELEMENT_SECONDS * draws.size), strict=True)
    joined = map(np.concatenate, zip(*parts, strict=True))
    return dict(zip(("moments", "diagnostics", "marginals"), joined, strict=False)), [
        *itertools.chain(*findings)
    ]


def _from_moments(moments: Array, estimate: Estimate) -> dict[str, Array]:
    """Describes a discrete variable, which inherits the error of the draws that it is given."""
    is_constant = moments[:, 1] == 0
    diagnostics = np.full((len(moments), len(DIAGNOSTICS)), np.nan)
    diagnostics[:, 0] = np.where(is_constant, 0, estimate.worst)
    diagnostics[:, 1] = np.where(is_constant, Route.CONSTANT, Route.DRAWS)
    described = {"moments": moments, "diagnostics": diagnostics}
    if len(moments) <= MOST_STORED_DENSITIES:
        described["marginals"] = Margins.empty(len(moments)).table.curves()
    return described


class Assembler:
    """Says which scalars one fit should track, and lays out its result."""

    def __init__(self, binding: Binding, options: FitOptions, started: float) -> None:
        self.binding, self.model = binding, binding.model
        self.options, self.started = options, started
        self.binding.counts.clear()
        self._mixed = {n: x for n, x in options.reported.items() if binding.involves_discrete(x)}
        self._smooth = {n: x for n, x in options.reported.items() if n not in self._mixed}
        self._sources: dict[str, tuple[Outputs, int]] = {}
        for reported in filter(None, (self._smooth, self._mixed)):
            outputs = binding.values(list(reported.values()))
            self._sources |= {name: (outputs, k) for k, name in enumerate(reported)}
        self.outputs = binding.values(list((self._smooth or binding.parameters).values()))
        sources = ((name, *self._sources[name]) for name in options.reported)
        self.layout = Layout((name, outputs.shapes[k]) for name, outputs, k in sources)
        dims = {**self.model.named_vars_to_dims, **options.dims}
        self.labeller = Labeller(dims, {**self.model.coords, **options.coords})
        self.posterior, self._scalars = self._tracked()

    def refuse_too_many_draws(self) -> None:
        sizes = {block.name: block.size for block in self.layout}
        sizes["the parameters"] = self.binding.joint.layout.size
        for group, (outputs, which) in self._pointwise.items():
            sizes[f"`{group}`"] = sum(int(np.prod(outputs.shapes[k])) for k in which.values())
        count = self.options.request.draws
        needed, limit = 8 * count * sum(sizes.values()), RESULT_MEMORY_SHARE * usable_bytes()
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
        graphs, found = self.binding.joint.graphs, {}
        for group, variables in (
            ("log_likelihood", graphs.observed),
            ("log_prior", self.model.free_RVs),
        ):
            if wanted := getattr(self.options, group):
                names = [variable.name for variable in variables]
                which = {name: names.index(name) for name in wanted}
                found[group] = self.binding.joint.outputs(getattr(graphs, group)), which
        return found

    def _log_density(self, estimate: Estimate, points: Array) -> Any:
        """``lp`` at the joint ``points``. If it would slow the fit, it is left until it is read."""
        shape, joint = (self.options.chains, self.options.draws), self.binding.joint
        density, written = self.binding.graphs.density.graph, joint.graphs.as_written
        evaluate: Callable[[Array], Array] = self.binding.target.value
        if written is not density:
            evaluate = joint.outputs(written).flat
        elif estimate.log_density is not None:
            return estimate.log_density.reshape(shape)
        if len(points) * self.binding.target.cost.value < EAGER_LP_SECONDS:
            return evaluate(points).reshape(shape)
        return deferred(functools.partial(evaluate, points), shape)

    def _tracked(self) -> tuple[Posterior, Layout]:
        """What is reported, but only some elements of a large Deterministic. Discrete variables are
        drawn given every parameter, so then all of those are checked as well."""
        names, room = set(self.binding.graphs.names), MOST_TRACKED_SCALARS
        for block in sorted(self.layout, key=lambda block: block.size):
            if block.name in self._smooth and block.name not in names and block.size <= room:
                names, room = names | {block.name}, room - block.size
        more = self.binding.parameters if self._mixed or not names & set(self._smooth) else {}
        more = {name: x for name, x in more.items() if name not in self._smooth}
        labels = {}
        for name in [name for name in self._smooth if name not in names]:
            block = self.layout[name]
            rows = np.unique(np.linspace(0, block.size - 1, WATCHED_ELEMENTS).round().astype(int))
            more[f"{name}/watched"] = self.binding.joint.graphs.elements(self._smooth[name], rows)
            every = Layout([(name, block.shape)]).labels(
                self.model.named_vars_to_dims, self.model.coords
            )
            labels[f"{name}/watched"] = [every[row] for row in rows]
        tracked = {name: x for name, x in self._smooth.items() if name in names} | more
        outputs = self.binding.values(list(tracked.values()))
        posterior, scalars = self.binding.posterior(tracked, outputs, range(len(tracked)))
        named = list(posterior.scalar_labels)
        for name, own in labels.items():
            named[scalars[name].span] = own
        return dataclasses.replace(posterior, scalar_labels=named), scalars

    @property
    def request(self) -> Request:
        """The probability of a discrete value rests on the joint distribution of the draws."""
        request, discrete = self.options.request, self.binding.discrete
        if discrete and discrete.sums:
            return dataclasses.replace(request, joint_tolerance=TIGHT_JOINT_TOLERANCE)
        return request

    def result(self, estimate: Estimate, caveats: list[Finding], rng: np.random.Generator) -> Any:
        findings = [*caveats, *self.binding.target.findings, *self.outputs.findings]
        points, exact = estimate.draws, {}
        if self.binding.discrete:
            completed = self.binding.discrete.complete(points, rng)
            points, exact = completed.points, completed.moments
            findings += completed.findings
        if self._mixed:
            outputs = self.binding.values(list(self._mixed.values()))
            outputs.verify(points[:1])
            findings += outputs.findings
        sampled, noise = (
            [name for name in self._mixed if name not in exact],
            median_noise(len(points)),
        )
        if sampled and np.hypot(noise, estimate.worst) > self.options.tolerance > estimate.worst:
            findings.append(note(DiscreteKind.FEW_DRAWS, sampled, count=len(points)))
        scalars, labels = self._scalars, self.posterior.scalar_labels
        moments, missing = existing_moments(estimate.margins, labels)
        findings += missing
        evidence = (estimate.importance_gap, estimate.importance_noise, estimate.margins.spread)
        tracked = {
            "marginals": estimate.curves,
            "moments": moments,
            "diagnostics": np.column_stack([estimate.cdf_error, estimate.margins.route, *evidence]),
        }
        groups: dict[str, dict[str, Array]] = {group: {} for group in ("posterior", *tracked)}
        for block in self.layout:
            (outputs, k), is_mixed = self._sources[block.name], block.name in self._mixed
            draws = outputs.shared(points if is_mixed else estimate.draws, k)
            if block.name in exact:
                described = _from_moments(exact[block.name], estimate)
            elif block.name in scalars.blocks and not is_mixed:
                described = {g: array[scalars[block.name].span] for g, array in tracked.items()}
            else:
                has_states = self.binding.involves_states(self.options.reported[block.name])
                described, missing = _from_draws(
                    block.name, draws, estimate, is_mixed=is_mixed, has_states=has_states
                )
                findings += missing
                if has_states:
                    self._sum_moments(block.name, described, points, estimate)
            if not np.isfinite(draws.sum()):
                findings.append(note(Kind.DRAWS_NOT_FINITE, [block.name]))
            kind = outputs.kinds[k]
            groups["posterior"][block.name] = self._chains(draws, block.shape, kind)
            for group, array in described.items():
                groups[group][block.name] = array.reshape(*block.shape, *array.shape[1:])
        return self._assemble(groups, estimate, points, self._attrs(estimate, findings))

    def _sum_moments(
        self, name: str, described: dict[str, Array], points: Array, estimate: Estimate
    ) -> None:
        """Replaces the moments of the draws, which may lack a rare state, where that is cheap."""
        moments, diagnostics = described["moments"], described["diagnostics"]
        variables, graphs = self.binding.discrete, self.binding.joint.graphs
        vector = graphs.elements(self.options.reported[name], np.arange(len(moments)))
        most = LOOK_SECONDS / (ELEMENT_SECONDS * len(points))
        if variables and len(moments) and (found := inner_sum(variables, vector, most)):
            summed = found.moments(points, np.nan_to_num(moments[:, 0]))
            is_constant = diagnostics[:, 1] == Route.CONSTANT
            varies = summed[:, 1] > CONSTANT_SPREAD * np.abs(summed[:, 0])
            is_given = (np.isfinite(moments[:, :3]) | is_constant[:, None]) & varies[:, None]
            moments[:, :3] = np.where(is_given, summed, moments[:, :3])
            diagnostics[is_constant & varies, :2] = estimate.worst, Route.DRAWS

    def _chains(self, draws: Array, shape: tuple[int, ...], kind: str = "f") -> Array:
        dtype = {"i": np.int64, "b": bool}.get(kind, float)
        return draws.astype(dtype, copy=False).reshape(
            self.options.chains, self.options.draws, *shape
        )

    def _attrs(self, estimate: Estimate, findings: list[Finding]) -> dict[str, Any]:
        statistics, counts = estimate.statistics, self.binding.counts
        constant, caveats = evidence_caveats(self.binding)
        reasons, notes = verdict(estimate, self.posterior.scalar_labels, self.request, findings)
        return {
            "verdict": "unreliable" if reasons else "ok",
            "reasons": sentences(reasons),
            "notes": sentences(notes),
            "log_evidence": statistics.log_evidence + constant,
            "log_evidence_error": statistics.log_evidence_error,
            "log_evidence_caveats": sentences(caveats),
            "latent": self.binding.layout.names_at(estimate.latent),
            "inner_step": estimate.inner.step,
            "shun_mccullagh_term": estimate.inner.epsilon,
            "effective_share": statistics.effective_share,
            "pareto_k": statistics.pareto_k,
            "method": self.options.method,
            "answered_by": estimate.method,
            "tolerance": self.options.tolerance,
            "backend": self.binding.target.backend,
            "route_legend": [
                f"{route.value}: {route.name.lower().replace('_', '-')}" for route in Route
            ],
            "format_version": FORMAT_VERSION,
            "work": estimate.work,
            "seconds": time.perf_counter() - self.started,
            **{
                f"{kind}_evaluations": counts[kind]
                for kind in ("density", "gradient", "hessian_product")
            },
        }

    def _assemble(
        self,
        arrays: dict[str, dict[str, Array]],
        estimate: Estimate,
        points: Array,
        attrs: dict[str, Any],
    ) -> Any:
        dataset, sampled = self.labeller.dataset, ("chain", "draw")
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
        statistics = {
            "lp": self._log_density(estimate, points),
            "diverging": self._chains(estimate.diverging, (), "b"),
        }
        groups["sample_stats"] = dataset(statistics, sampled, attrs=timing)
        for group, (outputs, which) in self._pointwise.items():
            terms = {
                name: self._chains(outputs.flat(points, [k]), outputs.shapes[k])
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
