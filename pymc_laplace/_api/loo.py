"""``Laplace.loo``: checks its arguments, runs the ladder and the refits, and builds the result."""

from __future__ import annotations

import contextlib
import math
import time
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable

from .._arguments import full_name
from .._compat import elpd_data, observed_variables
from .._core.problem.errors import LaplaceError, NoAnswerError
from .._core.problem.findings import (
    Finding,
    ValidationKind,
    failures,
    method_failure,
    posterior_failure,
)
from .._core.problem.progress import OutOfTime, past_any_limit, reporting_to, time_limit
from .._core.problem.text import listing
from .._messages.wording import sentence
from .._queries.cache import Answer, QueryCache
from .._results.building import Labeller
from .._validation.fitted import Fitted
from .._validation.folds import Fold
from .._validation.ladder import Accuracy, Ladder
from .._validation.observed import Observed
from .._validation.refitting import Refitter, evidence_of
from .._validation.requested import requested
from .._validation.scores import Scores
from .options import ModelOptions, names_among
from .runtime import progress_bar
from .workers import check_executor, run_tasks


def _observed_name(model: Any, var_name: Any) -> str:
    known = [rv.name for rv in observed_variables(model)]
    if not known:
        raise LaplaceError(sentence(posterior_failure(ValidationKind.NOTHING_OBSERVED)))
    if var_name is None:
        if len(known) > 1:
            raise ValueError(f"Give var_name: the observed variables are {listing(known, 20)}.")
        return known[0]
    name = getattr(var_name, "name", var_name)
    if not isinstance(name, str):
        raise TypeError(f"var_name must name one observed variable, not {var_name!r}.")
    # PyMC splits a variable that has missing values, and gives its observed part this name.
    if (part := full_name(f"{name}_observed", known)) in known and full_name(
        name, known
    ) not in known:
        return part
    return names_among("var_name", name, known, "observed variables")[0]


def _labels(setup: ModelOptions, groups: Any) -> Any:
    """``groups``, or the values that it names."""
    if isinstance(groups, str):
        data = {variable.name: variable for variable in setup.model.data_vars}
        columns = [] if setup.frame is None else list(setup.frame.columns)
        if groups in columns:
            return setup.frame[groups]
        if (name := full_name(groups, data)) not in data:
            known = listing([*data, *map(str, columns)], 20) or "none"
            raise ValueError(
                f"groups={groups!r} names no `pm.Data` and no column. There are: {known}. "
                "Give the labels themselves instead."
            )
        groups = data[name]
    return groups.get_value() if isinstance(groups, SharedVariable) else groups


def _refit(
    refitter: Refitter, fold: Fold, seed: list[int], deadline: float
) -> tuple[Scores | None, list[Finding]]:
    """``deadline`` is by the wall clock, which other processes share."""
    if (left := deadline - time.time()) <= 0:
        return None, []
    try:
        with time_limit(None if left == math.inf else left):
            return refitter(fold, np.random.default_rng(seed))
    except NoAnswerError as refusal:
        return None, list(refusal.findings) if time.time() < deadline else []


class CrossValidation:
    """One call of ``loo``. ``from_fit`` comes first, and then ``refit`` and ``result``."""

    def __init__(
        self,
        setup: ModelOptions,
        var_name: Any,
        groups: Any,
        joint: Any,
        leave_out: Any,
        executor: Executor | None,
        progressbar: Any,
    ) -> None:
        self._name = _observed_name(setup.model, var_name)
        if not isinstance(joint, bool | np.bool_):
            raise TypeError(f"joint must be True or False, not {joint!r}.")
        if groups is not None and leave_out is not None:
            raise ValueError("Give groups or leave_out, not both.")
        if joint and groups is None:
            raise ValueError("joint=True scores each group as a whole, so it needs groups.")
        check_executor(executor)
        self._setup, self._folding = setup, (_labels(setup, groups), bool(joint), leave_out)
        self._executor, self._progressbar = executor, bool(progressbar)
        self._deadline = time.time() + (setup.max_seconds or math.inf)
        self._causes: list[Finding] = []  # Why scores may still be doubtful.
        self._of_refits: dict[str, list[Finding]] = {}

    def _template(self, shape: tuple[int, ...]) -> xr.DataArray:
        labeller = Labeller(self._setup.model.named_vars_to_dims, self._setup.model.coords)
        return labeller.array(self._name, np.zeros(shape))

    def from_fit(self, cache: QueryCache) -> Answer[None]:
        """All that needs no refit."""
        setup, binding, rng = self._setup, cache.binding, cache.generator().spawn(1)[0]
        observed = Observed(setup.model, self._name)
        shape = binding.values([observed.log_density]).shapes[0]
        self._asked = requested(self._template(shape), *self._folding)
        folds, uniforms = self._asked.folds, rng.uniform(size=shape)
        self._scores = Scores.unknown(len(folds.slots))
        self._accuracy = Accuracy.of(setup.tolerance, len(folds.slots))
        if binding.discrete and binding.involves_discrete(observed.log_density):
            # Before the fit, which would otherwise be made twice.
            binding.discrete.require_coordinates(binding.discrete.names)
        observed.randomise(uniforms)
        with progress_bar(self._progressbar, "Fitting") as progress, reporting_to(progress):
            estimate, kept = cache.estimate(), np.ones(uniforms.size, bool)
            with past_any_limit():
                fitted = Fitted(binding, cache.posterior, estimate, observed, kept, rng)
                ladder = Ladder(fitted, folds, self._scores, self._accuracy)
                ladder.start()
                self._in_sample = ladder.in_sample()
            with contextlib.suppress(OutOfTime):  # The scores that are left doubtful will say so.
                ladder.climb()
        self._refitter = Refitter(
            *(setup.model, setup.initvals, setup.latent, setup.backend, cache.request),
            *(self._accuracy, self._name, uniforms, evidence_of(estimate)),
        )
        self._seed, self._draws = int(rng.integers(2**63)), len(estimate.draws)
        doubts = failures(estimate.findings)
        self._causes = [method_failure(ValidationKind.FIT_UNRELIABLE)] if doubts else []
        return Answer(None, doubts)

    def refit(self) -> None:
        """The folds that are still doubtful, worst first."""
        errors = self._asked.folds.largest(self._scores.error)
        worst = np.argsort(-errors, kind="stable")[: (errors > self._accuracy.limit).sum()]
        if self._causes or not worst.size:
            return
        folds = self._asked.folds.take(worst)
        tasks = [(fold, [self._seed, int(fold.slots[0])], self._deadline) for fold in folds]
        outcomes = run_tasks(
            _refit, self._refitter, tasks, self._executor, "Refitting folds", self._progressbar
        )
        for fold, outcome in zip(folds, outcomes, strict=True):
            if isinstance(outcome, BaseException):
                raise LaplaceError(f"A refit on the executor failed: {outcome!r}") from outcome
            scores, doubts = outcome
            if scores is not None:
                self._scores.improve(fold.slots, scores)
            if doubts:
                self._of_refits |= dict.fromkeys(self._asked.labels(fold.slots), doubts)

    def findings(self) -> list[Finding]:
        errors, found, causes = self._scores.error, [], self._causes
        if self._of_refits:
            first = next(iter(self._of_refits.values()))
            found.append(
                method_failure(ValidationKind.REFIT_FAILED, self._of_refits).because(*first)
            )
        worst = np.argsort(-errors, kind="stable")[: (errors > self._accuracy.warned).sum()]
        if labels := [x for x in self._asked.labels(worst) if x not in self._of_refits]:
            if time.time() >= self._deadline:
                causes = [
                    *causes,
                    method_failure(ValidationKind.OUT_OF_TIME, seconds=self._setup.max_seconds),
                ]
            sizes = {"limit": self._accuracy.warned, "error": errors.max()}
            doubtful = method_failure(ValidationKind.DOUBTFUL_SCORES, labels, **sizes)
            found.append(
                doubtful.because(*causes or [method_failure(ValidationKind.STILL_DOUBTFUL)])
            )
        return found

    def result(self) -> Any:
        scores, labelled = self._scores, self._asked.labelled
        return elpd_data(
            labelled(scores.value, "elpd_i"),
            self._in_sample - scores.value.sum(),
            self._draws,
            bool(self._causes or self.findings()),
            error=labelled(scores.error, "error"),
            pit=labelled(scores.pit, "pit"),
            method=labelled(scores.method.astype(str), "method"),
        )
