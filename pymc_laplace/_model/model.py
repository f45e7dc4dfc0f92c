"""One binding of a model's graphs to data, as the continuous posterior that the core fits."""

from __future__ import annotations

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import Finding, ModelKind, posterior_failure
from .._core.problem.posterior import JointDensity, Plan, Posterior
from .._core.problem.target import Array, Target
from .atoms import point_masses
from .bound import Bound
from .curvature import Curvatures
from .discrete.choices import FIRST_CHOICES, Choices
from .discrete.conditioned import Conditioned
from .discrete.variables import DiscreteVariables, conjugate_candidates
from .functions import GraphTarget, Outputs, bind_target
from .layout import Layout
from .model_graphs import ModelGraphs
from .prior_quantiles import PriorQuantiles
from .priors import has_light_tails
from .snapshot import Snapshot
from .start import evaluate_start
from .walks import with_walks_centred
from .wide import with_wide_coefficients_turned

JITTERED_STARTS, PRIOR_STARTS = 32, 256  # Tried where the density is zero at the start.
MOST_COORDINATES_FROM_PRIOR = 100  # Each takes its prior on a whole grid.
UNSET_LEVELS = np.arange(-14.0, 15.0)  # As log gaps, from a millionth to a million.

__all__ = ["Binding", "ModelGraphs"]


class Binding(Bound):
    """Its own ``graphs`` and ``layout`` are those of the continuous variables, with discrete
    ones and conjugate effects summed out. ``joint`` has every free variable. ``latent`` is the
    user's choice, if any."""

    def __init__(
        self,
        graphs: ModelGraphs,
        backend: str,
        latent: Sequence[str] | None = None,
        choices: Choices = FIRST_CHOICES,
    ) -> None:
        model = graphs.model
        # An Op of the user's own may read any of the model's data.
        data = Snapshot(model, (x for x in model.data_vars if hasattr(x, "get_value")))
        examples = evaluate_start(graphs.start, data.of(graphs.start))
        # PyMC's default for an ordered variable has equal elements, so its log gaps are infinite.
        self._unset = {
            name: ~np.isfinite(example)
            for name, example in zip(graphs.names, examples, strict=True)
            if name in graphs.start.defaults
        }
        for name, unset in self._unset.items():
            examples[graphs.names.index(name)][unset] = 0.0
        written = Bound(graphs, examples, data)
        if not written.layout.size:
            raise NoAnswerError(posterior_failure(ModelKind.EMPTY_VARIABLES))
        self.joint = with_wide_coefficients_turned(with_walks_centred(written, latent))
        effects = conjugate_candidates(self.joint)
        self.discrete: DiscreteVariables | None = None
        if graphs.discrete or (effects and latent is None):
            found = DiscreteVariables(
                self.joint, choices.keeping(() if latent is None else effects)
            )
            self.discrete = found if found.names else None
        continuous = self.discrete.continuous if self.discrete else self.joint
        super().__init__(continuous.graphs, continuous.examples, data)
        self.data_for(self.graphs.density.graph)
        self._backend, self.choices, self._structures = backend, choices, graphs.structures
        self.counts: Counter[str] = Counter()
        self._targets: dict[tuple[str, ...], GraphTarget] = {}
        names = self.graphs.names
        transforms = [model.rvs_to_transforms.get(model.named_vars.get(name)) for name in names]
        periodic = ["Circular" in type(transform).__name__ for transform in transforms]
        self.angles = self.layout.indices(np.array(names)[periodic])
        self.cholesky_rows = [
            row
            for block, transform in zip(self.layout, transforms, strict=True)
            if type(transform).__name__ == "CholeskyCovPacked" and len(block.shape) == 1
            for row in np.split(block.indices, np.arange(1, block.size).cumsum())
            if len(row) > 1
        ]

    def is_current(self) -> bool:
        """False once the data or their labels have changed."""
        return self.data.is_current()

    @functools.cached_property
    def point_masses(self) -> list[Finding]:
        return point_masses(self.joint, self.graphs.names)

    @property
    def labels(self) -> list[str]:
        return self.layout.labels(self.model.named_vars_to_dims, self.model.coords)

    def conditional(self, coordinates: Array) -> GraphTarget:
        """The log-density as a function of the variables that hold ``coordinates``."""
        names = tuple(self.layout.names_at(coordinates))
        if names not in self._targets:
            density, active = self.graphs.density, [self.graphs.names.index(n) for n in names]
            data = self.data_for(density.graph)
            self._targets[names] = bind_target(
                density, data, self.examples, active, self._backend, self.counts
            )
        return self._targets[names]

    @property
    def target(self) -> GraphTarget:
        return self.conditional(np.arange(self.layout.size))

    def involves_states(self, expression: Any) -> bool:
        """Whether it depends on a variable that takes whole numbers, or on one drawn from such."""
        return self.discrete is not None and self.discrete.has_states(expression)

    def involves_discrete(self, expression: Any) -> bool:
        """Whether it depends on any variable that was summed out, or is drawn forward."""
        return self.discrete is not None and self.discrete.is_involved_in(expression)

    def values(self, expressions: Sequence[Any]) -> Outputs:
        """If any involves a discrete variable, they take the points of ``joint``."""
        if any(map(self.involves_discrete, expressions)):
            return self.joint.values(expressions)
        return super().values(expressions)

    @functools.cached_property
    def parameters(self) -> dict[str, Any]:
        """Each variable of the layout: constrained, unless a discrete variable sets its bounds."""
        free = {rv.name: rv for rv in self.model.free_RVs if not self.involves_discrete(rv)}
        return {name: free.get(name, value) for name, value in self.graphs.inputs.items()}

    def weighted_sum(self, expressions: Sequence[Any], sizes: Sequence[int]) -> Target:
        """``w · g(x)``: each point is x, then a weight for every element of the expressions."""
        function = self.graphs.weighted_sum_of(expressions)
        examples = [*self.examples, *(np.ones(size) for size in sizes)]
        active = range(len(self.examples))
        return bind_target(
            function, self.data_for(function.graph), examples, active, "numpy", Counter()
        )

    @functools.cached_property
    def _prior_quantiles(self) -> PriorQuantiles:
        return PriorQuantiles(self)

    def _other_starts(self) -> Iterator[Array]:
        """Jittered ones, as ``pm.sample`` tries, and then draws from the priors."""
        rng, dim = np.random.default_rng(0), len(self.start)
        yield self.start + rng.uniform(-1, 1, (JITTERED_STARTS, dim))
        if dim <= MOST_COORDINATES_FROM_PRIOR:
            starts = self._prior_quantiles(np.arange(dim), rng.uniform(size=(PRIOR_STARTS, dim)))
            yield np.where(np.isnan(starts), self.start, starts)

    def refuse_bad_start(self) -> None:
        self._find_finite_start()
        if self.discrete:
            self.discrete.confirm(self.target, self.start)

    def _choose_unset(self) -> None:
        """Gives the coordinates that have no finite default the best of some common values."""
        unset = [
            b.indices[self._unset[b.name].ravel()] for b in self.layout if b.name in self._unset
        ]
        for coordinates in filter(len, unset):
            starts = np.tile(self.start, (len(UNSET_LEVELS), 1))
            starts[:, coordinates] = UNSET_LEVELS[:, None]
            self._take_best(starts)

    def _take_best(self, starts: Array) -> bool:
        values = self.target.value(starts)
        if found := bool(np.isfinite(values).any()):
            self.start = starts[np.where(np.isfinite(values), values, -np.inf).argmax()]
        return found

    def _find_finite_start(self) -> None:
        self._choose_unset()
        if np.isfinite(self.start).all():
            if np.isfinite(self.target.value(self.start[None])[0]):
                return
            if any(map(self._take_best, self._other_starts())):
                return
        pairs = zip(self.graphs.names, self.examples, strict=True)
        if outside := [name for name, example in pairs if not np.isfinite(example).all()]:
            raise NoAnswerError(posterior_failure(ModelKind.START_OUTSIDE_SUPPORT, outside))
        terms, culprits = self.outputs(self.graphs.terms), []
        for k, name in enumerate(self.graphs.term_names):
            values = terms.flat(self.start[None], [k])[0]
            if (bad := np.flatnonzero(~np.isfinite(values))).size:
                where = f" at element {bad[0]}" if bad.size < values.size else ""
                culprits.append(f"{name} ({values[bad[0]]}{where})")
        raise NoAnswerError(posterior_failure(ModelKind.START_NOT_FINITE, culprits))

    def describe(self, point: Array, coordinates: Array) -> str:
        """The constrained values of the variables that hold ``coordinates``."""
        names = self.layout.names_at(coordinates)
        values = self.values(list(self.parameters.values()))
        parts = [values.flat(point[None], [self.graphs.names.index(name)])[0] for name in names]
        words = [", ".join(f"{x:.3g}" for x in part[:6]) for part in parts]
        return "; ".join(f"{name} = {text}" for name, text in zip(names, words, strict=True))

    def _term(self, name: str) -> Callable[[Array], Array]:
        """One term of the log-density. One that went into a sum is taken for zero."""
        total = self.outputs(self.graphs.total([name] * (name in self.graphs.log_densities)))
        return lambda points: total.flat(points)[:, 0]

    def plan(self, chosen: Sequence[str] | None) -> Plan:
        """What to integrate out: the variables ``chosen``, or else what the graph suggests."""
        layout = self.layout
        if chosen is not None:
            chosen = [name for name in chosen if name in layout.blocks]  # The rest are summed out.
            return Plan(layout.indices(chosen), layout.indices(chosen), layout.indices(()), False)
        sizes = {block.name: block.size for block in layout}
        split = self.graphs.hierarchy.split(sizes, Curvatures(layout, self.start, self._term))
        latent, effects, reserve = map(layout.indices, (split.inner, split.effects, split.reserve))
        return Plan(latent, effects, reserve, True)

    @functools.cached_property
    def _conditioned(self) -> Conditioned | None:
        return Conditioned(self.discrete, self._backend, self.counts) if self.discrete else None

    def density(self) -> JointDensity:
        summed, conditioned = self._summed_density(), self._conditioned
        if conditioned is None or len(conditioned.states) < 2:
            return summed
        states = [functools.partial(conditioned.density, summed, z) for z in conditioned.states]
        return dataclasses.replace(summed, states=states)

    def _summed_density(self) -> JointDensity:
        return JointDensity(
            target=self.target,
            start=self.start,
            spans=self.layout.spans,
            shapes=[block.shape for block in self.layout],
            labels=self.labels,
            angles=self.angles,
            cholesky_rows=self.cholesky_rows,
            condition=self.conditional,
            terms=lambda points: self.outputs(self.graphs.terms).flat(points),
            describe=self.describe,
            prior_quantiles=self._prior_quantiles,
            structures=self._structures,
        )

    def posterior(
        self, tracked: Mapping[str, Any], outputs: Outputs, which: Sequence[int]
    ) -> tuple[Posterior, Layout]:
        """For the core. It reports ``tracked``, the expressions at ``which`` of ``outputs``."""
        scalars = Layout(zip(tracked, (outputs.shapes[k] for k in which), strict=True))

        def differentiate(rows: Array) -> tuple[Target, Array]:
            names = scalars.names_at(rows)
            target = self.weighted_sum(
                [tracked[n] for n in names], [scalars[n].size for n in names]
            )
            return target, (scalars.indices(names) == rows[:, None]).astype(float)

        posterior = Posterior(
            **vars(self.density()),
            report=functools.partial(outputs.flat, which=which),
            scalar_labels=scalars.labels(self.model.named_vars_to_dims, self.model.coords),
            scalar_spans=scalars.spans,
            light_tailed=scalars.indices(n for n, x in tracked.items() if has_light_tails(x)),
            differentiate=differentiate,
            copies=outputs.copies(which),
        )
        return posterior, scalars

    def posterior_of_free_variables(self) -> tuple[Posterior, Layout]:
        free = self.parameters
        return self.posterior(free, self.values(list(free.values())), range(len(free)))
