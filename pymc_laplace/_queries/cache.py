"""All that has been worked out for one model and one set of data.

Every entry is a function of its key and the seed alone, so no answer depends on earlier questions.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from .._arguments import generator
from .._core.budget import MOST_PROMOTED_OUTER, MOST_TRACKED_SCALARS, PAIR_DRAWS_BELOW_DIMENSION
from .._core.fit.analysis import Analysis
from .._core.fit.estimate import Estimate
from .._core.fit.routes import expansion_plan, fit_posterior, nesting_like_fit, with_quadrature
from .._core.marginals.from_sample import margins_of
from .._core.marginals.table import Margins, Route
from .._core.nested.latent_marginal import OuterSample
from .._core.nested.nesting import Nesting
from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import Finding, failures, route_failure
from .._core.problem.memory import Memory
from .._core.problem.posterior import Plan, Posterior
from .._core.problem.question_kinds import QuestionKind
from .._core.problem.request import Request
from .._core.problem.target import Array, Target
from .._core.problem.text import listing
from .._model.likelihood import likelihood_target
from .._model.model import Binding
from .expansion_point import ExpansionPoint
from .quantities import Aliases, Quantity

Value = TypeVar("Value")
InnerStep = Literal["laplace", "fit", "quadrature"]  # "fit" is whichever the fit takes.

DRAWS = 4096  # A CDF from this many independent draws has a standard error of at most 1/128.
# A covariance is a difference of variances, so it gets more draws where they are small to hold.
PAIR_DRAWS = 4 * DRAWS


@dataclass
class Answer(Generic[Value]):
    """``findings`` say why ``value`` should not be trusted."""

    value: Value
    findings: list[Finding] = field(default_factory=list)


@dataclass(frozen=True)
class Reference:
    """What ``fit`` finds for some scalars: the check on other answers, and their last resort."""

    margins: Margins
    error: Array
    draws: Array
    findings: list[Finding]
    curves: Array | None = None  # As stored, where a gap makes them differ from the margins' table.
    by_chains: bool = False  # Markov chains gave it, since no expansion would do.
    latent: Array = field(default_factory=lambda: np.zeros(0, int))  # As that fit had them.

    @classmethod
    def of(cls, estimate: Estimate, rows: Array) -> Reference:
        margins, error = estimate.margins[rows], np.fmin(estimate.cdf_error[rows], 1)
        findings, curves = failures(estimate.findings), estimate.curves[rows]
        return cls(
            margins,
            error,
            estimate.draws,
            findings,
            curves,
            is_by_chains(estimate),
            estimate.latent,
        )


def is_by_chains(estimate: Estimate) -> bool:
    return bool((estimate.margins.route == Route.CHAINS).any())


class QueryCache:
    def __init__(
        self,
        binding: Binding,
        analysis: Analysis,
        tolerance: float,
        rng: np.random.Generator,
        aliases: Aliases,
    ) -> None:
        self.binding, self.analysis, self.tolerance, self._rng = binding, analysis, tolerance, rng
        self.aliases = aliases
        self.request = Request(DRAWS, "auto", tolerance)
        self.posterior, self._free = binding.posterior_of_free_variables()
        self.memory = Memory()  # Keys hold their expressions, which keeps those alive.

    def quantity(self, g: Any, unnamed: str = "g") -> Quantity:
        return self.memory.recall(
            ("quantity", g, unnamed), lambda: Quantity.of(self.binding, g, unnamed, self.aliases)
        )

    def generator(self) -> np.random.Generator:
        """A fresh one each time, and always the same."""
        return generator(self._rng)

    def _fit(self, posterior: Posterior, **changes: Any) -> Estimate:
        self.analysis.refuse_oversized(self.analysis.plan.latent)
        request = dataclasses.replace(self.request, **changes)
        return fit_posterior(self.analysis, posterior, request, self.generator())

    def estimate(self, **changes: Any) -> Estimate:
        """The fit of the free variables. ``changes`` are to its request."""
        return self.memory.recall(
            ("fit", *changes.items()), lambda: self._fit(self.posterior, **changes)
        )

    def reference(self, quantity: Quantity, **changes: Any) -> Reference:
        binding, expression, rows = self.binding, quantity.expression, quantity.rows
        if expression in binding.model.free_RVs:
            estimate, rows = self.estimate(**changes), self._free[expression.name].indices[rows]
        elif quantity.size > MOST_TRACKED_SCALARS:
            estimate = self.estimate(**changes)
            values = np.ascontiguousarray(quantity.values(estimate.draws).T)
            margins = margins_of(values, None, Route.DRAWS, densities=False)
            error, findings = (
                np.full(len(rows), np.fmin(estimate.worst, 1)),
                failures(estimate.findings),
            )
            return Reference(
                margins,
                error,
                estimate.draws,
                findings,
                None,
                is_by_chains(estimate),
                estimate.latent,
            )
        else:
            tracked = {expression.name or "g": expression}
            estimate = self.memory.recall(
                ("fit", expression, *changes.items()),
                lambda: self._fit(
                    binding.posterior(tracked, binding.values([expression]), [0])[0], **changes
                ),
            )
        return Reference.of(estimate, rows)

    def combinations(self, first: Quantity, second: Quantity) -> tuple[Reference, Array]:
        """The fit of ``g₁``, ``g₂`` and ``g₁/u₁ ± g₂/u₂``, and the units u. It costs one more fit.

        A unit is half the central 68% interval: the sd of a normal scalar, but finite for any.
        """

        def work() -> tuple[Reference, Array]:
            pair = (first, second)
            typical = np.hstack([q.values(self.estimate().draws) for q in pair])
            units = np.subtract(*np.nanquantile(typical, [0.84, 0.16], axis=0)) / 2
            units = np.where(units > 0, units, 1.0)
            matrix = np.vstack([np.eye(2), [1, 1] / units, [1, -1] / units])

            def differentiate(rows: Array) -> tuple[Target, Array]:
                expressions, sizes = [q.expression for q in pair], [q.size for q in pair]
                selectors = [matrix[rows, k, None] * q.selectors for k, q in enumerate(pair)]
                return self.binding.weighted_sum(expressions, sizes), np.hstack(selectors)

            posterior = dataclasses.replace(
                self.posterior,
                report=lambda points: np.hstack([q.values(points) for q in pair]) @ matrix.T,
                scalar_labels=[first.label, second.label, "their sum", "their difference"],
                scalar_spans=[slice(k, k + 1) for k in range(4)],
                light_tailed=np.zeros(0, int),
                differentiate=differentiate,
                copies=None,
            )
            is_small = posterior.target.dim < PAIR_DRAWS_BELOW_DIMENSION
            found = self._fit(posterior, draws=PAIR_DRAWS if is_small else DRAWS)
            return Reference.of(found, np.arange(4)), units

        return self.memory.recall(("pair", first, second), work)

    @functools.cached_property
    def plan(self) -> Plan:
        return expansion_plan(self.analysis)

    @property
    def is_nested(self) -> bool:
        return bool(self.plan.latent.size)

    def is_latent(self, *quantities: Quantity) -> bool:
        return bool(self._latent_variables(quantities))

    @property
    def _latent(self) -> Array:
        """The coordinates integrated out: under quadrature, the plan's effects alone."""
        has_coefficients = len(self.plan.effects) < len(self.plan.latent)
        return self.nesting().inner.latent if has_coefficients else self.plan.latent

    def _latent_variables(self, quantities: Sequence[Quantity]) -> list[str]:
        latent = self.binding.layout.names_at(self._latent)
        return [name for name in latent if any(name in q.variables for q in quantities)]

    def nesting(self, promoted: tuple[str, ...] = (), step: InnerStep = "fit") -> Nesting:
        """Without the variables ``promoted``. Quadrature is used only where it can be."""
        analysis, request = self.analysis, self.request
        analysis.refuse_oversized(self.plan.latent)
        out = self.binding.layout.indices(promoted)
        latent, effects = (np.setdiff1d(x, out) for x in (self.plan.latent, self.plan.effects))
        if step == "laplace":
            return analysis.nesting(latent, effects[:0], request)
        found = nesting_like_fit(analysis, latent, effects, request, self.estimate)
        return found if step == "fit" else with_quadrature(analysis, found, effects, request)

    def outer_sample(self, step: InnerStep = "fit") -> OuterSample:
        nesting, budget_scale = self.nesting(step=step), self.request.budget_scale
        return self.memory.recall(("sample", step), lambda: OuterSample.of(nesting, budget_scale))

    def expansion_point(self, *quantities: Quantity, center: str = "mode") -> ExpansionPoint:
        """That of the smallest density that holds every variable of the quantities."""
        if center == "mle":
            return self.memory.recall("mle", functools.partial(self._expand_whole, likelihood=True))
        promoted = tuple(self._latent_variables(quantities))
        left = np.setdiff1d(self._latent, self.binding.layout.indices(promoted))
        if promoted and self.posterior.target.dim - len(left) > MOST_PROMOTED_OUTER:
            labels = [q.label for q in quantities]
            raise NoAnswerError(
                route_failure(QuestionKind.TOO_LARGE_TO_PROFILE, labels, latent=listing(promoted))
            )
        if not left.size:
            return self.whole_expansion_point()
        return self.memory.recall(
            ("outer", promoted), lambda: ExpansionPoint.nested(self.nesting(promoted))
        )

    def whole_expansion_point(self) -> ExpansionPoint:
        """That of the whole posterior, whatever is latent."""
        return self.memory.recall("whole", self._expand_whole)

    def _expand_whole(self, *, likelihood: bool = False) -> ExpansionPoint:
        self.analysis.refuse_oversized(np.zeros(0, int))
        if likelihood:
            return ExpansionPoint.likelihood(self.posterior, likelihood_target(self.binding))
        return ExpansionPoint.direct(self.posterior, self.analysis.modes())

    def mode(self) -> Answer[dict[str, Array]]:
        """In a nested model: the outer mode, and the conditional mode of the effects there."""
        if self.is_nested and len(self.plan.latent) == self.posterior.target.dim:
            point, findings = self.nesting().centre.modes[0], []
        else:
            expansion = self.expansion_point()
            point, findings = expansion.point, expansion.other_modes_above(self.tolerance)
        if self.is_nested:
            findings = findings + failures(self.nesting().findings)
        values = self.posterior.report(point[None])[0]
        mode = {
            b.name: values[b.span].reshape(b.shape)
            for b in self._free
            if b.name in self.binding.model.named_vars
        }
        for name in mode.keys() & self.aliases.keys():
            quantity = self.quantity(name)
            mode[name] = quantity.values(point[None]).reshape(quantity.shape)
        return Answer(mode, findings)
