"""All that has been worked out for one model and one set of data.

Every entry is a function of its key and the seed alone, so no answer depends on earlier questions.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from .._arguments import generator
from .._core.budget import MOST_TRACKED_SCALARS
from .._core.fit.analysis import Analysis
from .._core.fit.estimate import Estimate
from .._core.fit.methods.laplace import expansion_plan
from .._core.modes.symmetry import SAME_HEIGHT
from .._core.nested.latent_marginal import OuterSample
from .._core.nested.nesting import Nesting
from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import Finding, Kind, QuestionKind, failures, method_failure
from .._core.problem.memory import Memory
from .._core.problem.posterior import Plan, Posterior
from .._core.problem.progress import past_any_limit
from .._core.problem.request import Request
from .._core.problem.target import Array
from .._core.problem.text import listing
from .._model.functions import Outputs
from .._model.guarded_fit import WronglyEvaluated, guarded_fit
from .._model.likelihood import likelihood_target
from .._model.model import Binding
from .expansion_point import ExpansionPoint
from .quantities import Aliases, Quantity

Value = TypeVar("Value")
InnerStep = Literal["laplace", "fit", "quadrature"]  # "fit" is whichever the fit takes.

DRAWS = 4096  # A CDF from this many independent draws has a standard error of at most 1/128.
# An expression gets a fit of its own if the sample serves it this many times worse than it does the
# free variables, or than the aim.
REFIT_ERROR = 1.5
REFINEMENT = 3  # Of the tolerance, which makes a bound of what was the aim.
MOST_PROMOTED_OUTER = 6  # Outer coordinates, once the latent ones that a question names are too.
# The next two are empirical; the tests hold the answers to closed forms.
CONTRADICTION_ERRORS = 1.5  # The sample overrules a formula beyond this many of its own errors.
GRAIN = 0.003  # Of a sampled distribution function. Two estimates this close always agree.


@dataclass
class Answer(Generic[Value]):
    """``findings`` say why ``value`` should not be trusted."""

    value: Value
    findings: list[Finding] = field(default_factory=list)


def admits_expansion(estimate: Estimate) -> bool:
    """Chains answered since no expansion would do, and a fit that was cut short left no time."""
    return not (estimate.by_chains or estimate.is_cut_short)


def stands(gap: Array | float, sampled_error: Array | float, error: float = 0.0) -> Array:
    """The one rule for "auto": a formula that may have this ``error`` is used unless the sample
    rules it out, by the ``gap`` between them. All three are errors of a distribution function."""
    return np.asarray(np.abs(gap) <= CONTRADICTION_ERRORS * sampled_error + error + GRAIN)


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
        self.aliases, self._was_cut_short = aliases, False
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

    @functools.cached_property
    def finer(self) -> QueryCache:
        """For a question that needs more accuracy than the tolerance asks of the fit."""
        tolerance = self.tolerance / REFINEMENT
        return QueryCache(self.binding, self.analysis, tolerance, self._rng, self.aliases)

    def serves(self, analysis: Analysis) -> bool:
        """Nothing that rests on a fit which met the time limit is kept for later questions."""
        finer = vars(self).get("finer")
        is_sound = not self._was_cut_short and (finer is None or finer.serves(analysis))
        return self.analysis is analysis and is_sound

    def _fit(self, posterior: Posterior, outputs: Outputs, **changes: Any) -> Estimate:
        request, rng = dataclasses.replace(self.request, **changes), self.generator()
        estimate = guarded_fit(self.binding, self.analysis, posterior, outputs, request, rng)
        self._was_cut_short |= estimate.is_cut_short
        if self.binding.discrete:
            with past_any_limit():
                self.binding.discrete.check(estimate.draws)
        return estimate

    def estimate(self, **changes: Any) -> Estimate:
        """The fit of the free variables. ``changes`` are to its request."""
        outputs = self.binding.values(list(self.binding.parameters.values()))
        return self.memory.recall(
            ("fit", *changes.items()), lambda: self._fit(self.posterior, outputs, **changes)
        )

    def _described(self, posterior: Posterior, expressions: list[Any], **changes: Any) -> Estimate:
        """By the sample and the check of the one fit, unless those fail for these scalars."""
        estimate, outputs = self.estimate(**changes), self.binding.values(expressions)
        with past_any_limit():
            if not outputs.verify(estimate.draws[:1]):
                raise WronglyEvaluated
            described = estimate.describing(dataclasses.replace(posterior, differentiate=None))
        usual = min(REFIT_ERROR * max(estimate.worst, self.request.aim), self.tolerance)
        if described.worst <= usual or changes or estimate.failures or estimate.is_cut_short:
            return described
        return self._fit(posterior, outputs)

    def sampled(self, quantity: Quantity, **changes: Any) -> Estimate:
        """What the sample says of a quantity: the check on other answers, and their last resort."""
        binding, expression, estimate = self.binding, quantity.expression, self.estimate(**changes)
        if expression in binding.model.free_RVs:
            return estimate[self._free[expression.name].indices[quantity.rows]]
        if quantity.size > MOST_TRACKED_SCALARS:
            return estimate.inherited_by(quantity.values(estimate.draws))

        def work() -> Estimate:
            tracked = {expression.name or "g": expression}
            posterior = binding.posterior(tracked, binding.values([expression]), [0])[0]
            return self._described(posterior, [expression], **changes)

        return self.memory.recall(("sampled", expression, *changes.items()), work)[quantity.rows]

    def sampled_sums(self, quantities: Sequence[Quantity], weights: Array) -> Estimate:
        """The same of sums of their elements, one for each row of ``weights``. Those test the
        dependence between them."""

        def work() -> Estimate:
            posterior = dataclasses.replace(
                self.posterior,
                report=lambda points: np.hstack([q.values(points) for q in quantities]) @ weights.T,
                scalar_labels=[listing([q.label for q in quantities])] * len(weights),
                scalar_spans=[slice(0, len(weights))],
                light_tailed=np.zeros(0, int),
                differentiate=None,
                copies=None,
            )
            return self._described(posterior, [q.expression for q in quantities])

        return self.memory.recall(("sums", *quantities, weights.tobytes()), work)

    def sampled_pair(self, first: Quantity, second: Quantity) -> tuple[Estimate, Array]:
        """Of ``g₁``, ``g₂`` and ``g₁/u₁ ± g₂/u₂``, with the units u.

        A unit is half the central 68% interval: the sd of a normal scalar, but finite for any.
        """
        typical = np.hstack([q.values(self.estimate().draws) for q in (first, second)])
        units = np.subtract(*np.nanquantile(typical, [0.84, 0.16], axis=0)) / 2
        units = np.where(units > 0, units, 1.0)
        weights = np.vstack([np.eye(2), [1, 1] / units, [1, -1] / units])
        return self.sampled_sums((first, second), weights), units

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
        if len(self.plan.effects) < len(self.plan.latent):
            with contextlib.suppress(NoAnswerError):  # Whatever needs the nesting raises again.
                return self.nesting().inner.latent
        return self.plan.latent

    def _latent_variables(self, quantities: Sequence[Quantity]) -> list[str]:
        latent = self.binding.layout.names_at(self._latent)
        return [name for name in latent if any(name in q.variables for q in quantities)]

    def nesting(self, promoted: tuple[str, ...] = (), step: InnerStep = "fit") -> Nesting:
        """Without the variables ``promoted``. Quadrature is used only where it can be."""
        analysis, request = self.analysis, self.request
        out = self.binding.layout.indices(promoted)
        latent, effects = (np.setdiff1d(x, out) for x in (self.plan.latent, self.plan.effects))
        if step == "laplace":
            return analysis.nesting(latent, effects[:0], request)
        found = analysis.nesting(latent, effects, request)
        # The fit is run only if the series falls short.
        is_short = not found.inner_errors.margins < request.aim
        is_wanted = step == "quadrature" or (is_short and self.estimate().inner.by_quadrature)
        if found.by_quadrature or not is_wanted:
            return found
        return analysis.quadrature_nesting(latent, effects, request) or found

    def outer_sample(self, step: InnerStep = "fit") -> OuterSample:
        nesting, effort = self.nesting(step=step), self.request.effort
        return self.memory.recall(("sample", step), lambda: OuterSample.of(nesting, effort))

    def expansion_point(self, *quantities: Quantity, center: str = "mode") -> ExpansionPoint:
        """That of the smallest density that holds every variable of the quantities."""
        if center == "mle":
            return self.memory.recall("mle", functools.partial(self._expand_whole, likelihood=True))
        promoted = tuple(self._latent_variables(quantities))
        left = np.setdiff1d(self._latent, self.binding.layout.indices(promoted))
        if promoted and self.posterior.target.dim - len(left) > MOST_PROMOTED_OUTER:
            labels = [q.label for q in quantities]
            raise NoAnswerError(
                method_failure(QuestionKind.TOO_LARGE_TO_PROFILE, labels, latent=listing(promoted))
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
        if likelihood:
            self.analysis.refuse_oversized(np.zeros(0, int))
            return ExpansionPoint.likelihood(self.posterior, likelihood_target(self.binding))
        return ExpansionPoint.direct(self.posterior, self.analysis.modes())

    def _are_modes_relabellings(self) -> bool:
        """All of them are then as high, and any one is the mode."""
        modes = self.analysis.modes(self.plan.latent)
        return modes.count > 1 and bool(np.ptp([peak.value for peak in modes.all]) < SAME_HEIGHT)

    def mode(self) -> Answer[dict[str, Array]]:
        """In a nested model: the outer mode, and the conditional mode of the effects there."""
        if self.binding.discrete:
            self.binding.discrete.require_coordinates(self.binding.discrete.names)
        if self.is_nested and len(self.plan.latent) == self.posterior.target.dim:
            point, findings = self.nesting().centre.modes[0], []
        else:
            expansion = self.expansion_point()
            point, findings = expansion.point, expansion.other_modes_above(self.tolerance)
        if self.is_nested:
            findings = findings + failures(self.nesting().findings)
        if self._are_modes_relabellings():
            findings = [f for f in findings if f.kind is not Kind.LABEL_SWITCHING]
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
