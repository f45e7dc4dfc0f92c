"""The ``Laplace`` class. It checks arguments and warns; ``_queries`` does the work."""

from __future__ import annotations

import functools
import html
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import choice, full_name, generator
from .._core.fit.analysis import Analysis
from .._core.problem.target import Array
from .._core.problem.text import listing
from .._messages.wording import sentences, warn_if_unreliable
from .._model.discrete.choices import Choices
from .._model.model import Binding
from .._queries import discrete, evidence, joint, marginal, moments, tails
from .._queries.cache import Answer, QueryCache
from .._queries.covariance_matrix import covariance_matrix
from .._queries.predictive_marginal import check_distribution, is_distribution, predictive_marginal
from .._queries.quantities import Aliases, Quantity, check_quantity, real_array
from .._results.marginal import Marginal
from .._results.scalars import UnknownNameError
from . import bambi
from .loo import CrossValidation
from .many import fit_each, summarise
from .options import FitOptions, ModelOptions
from .session import Session

Value = TypeVar("Value")


def _answerer(usual: ModuleType, *quantities: Quantity) -> Any:
    """``discrete`` has a twin of each question, for quantities that involve a discrete variable."""
    return discrete if discrete.involved(*quantities) else usual


def _pair(cache: QueryCache, g1: Any, g2: Any) -> tuple[Quantity, Quantity]:
    return cache.quantity(g1, "g1").scalar(), cache.quantity(g2, "g2").scalar()


class Laplace:
    """A model whose derivatives are built once, to be asked many questions.

    It does nothing until asked, follows ``pm.set_data`` with no rebuild, and can be pickled with
    cloudpickle. The arguments are those of :func:`fit`; ``max_seconds`` limits each call.

    In its methods, ``g`` is a variable's name, a row label such as ``"beta[dose]"``, or a PyTensor
    expression in the model's variables. Every answer is checked, and one that should not be trusted
    comes with an ``ApproximationWarning``. Where a method cannot apply, it raises ``LaplaceError``.
    """

    __module__ = "pymc_laplace"

    def __init__(
        self,
        model: Any = None,
        *,
        tolerance: float = 0.03,
        latent: str | Sequence[str] = "auto",
        initvals: Mapping[Any, Any] | None = None,
        random_seed: Any = None,
        backend: str = "auto",
        max_seconds: float | None = None,
    ) -> None:
        self._session = Session(
            ModelOptions.checked(model, tolerance, latent, initvals, backend, max_seconds)
        )
        # Never advanced, so that no answer depends on the questions before it.
        self._rng = generator(random_seed)
        self._caches: dict[Choices, QueryCache] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"options": vars(self._session.options), "_rng": self._rng}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release kept the same options under another key: see `_old_pickles`.
        options = state["options"] if "options" in state else state["_engine"]
        self._session, self._rng = Session(ModelOptions(**options)), state["_rng"]
        self._caches = {}

    @functools.cached_property
    def _aliases(self) -> Aliases:
        options = self._session.options
        return bambi.as_reported(self.model, options.intercepts) if options.for_bambi else {}

    def __getitem__(self, name: str) -> Any:
        """The variable as a result reports it, for use in expressions.

        For a Bambi model, ``approx["Intercept"]`` is the intercept at predictors of zero.
        """
        if not isinstance(name, str):
            raise TypeError(f"Give the name of a variable, not {name!r}.")
        if name in self._aliases:
            return self._aliases[name][0]
        try:
            return self.model[full_name(name, self.model.named_vars)]
        except KeyError:
            raise UnknownNameError(
                f"The model has no variable called {name!r}. It has "
                f"{listing(list(self.model.named_vars), 20)}. For one element, index the variable."
            ) from None

    def _facts(self) -> dict[str, str]:
        options, model = self._session.options, self.model
        latent = options.latent
        return {
            "free": listing([v.name for v in model.free_RVs], 8) or "none",
            "observed": listing([v.name for v in model.observed_RVs], 8) or "none",
            "latent": "auto" if latent is None else listing(latent, 8) or "none",
            "tolerance": f"{options.tolerance:g}",
            "backend": options.backend,
        }

    def __repr__(self) -> str:
        return f"Laplace({'; '.join(f'{key}: {text}' for key, text in self._facts().items())})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{key}</th><td>{html.escape(text)}</td></tr>"
            for key, text in self._facts().items()
        )
        return f"<table><caption>Laplace</caption>{rows}</table>"

    def _ask(self, question: Callable[[QueryCache], Answer[Value]], stacklevel: int = 3) -> Value:
        options = self._session.options

        def work(binding: Binding, analysis: Analysis) -> Answer[Value]:
            cache = self._caches.get(binding.choices)
            if cache is None or not cache.serves(analysis):
                cache = QueryCache(binding, analysis, options.tolerance, self._rng, self._aliases)
                self._caches[binding.choices] = cache
            return question(cache)

        answer = self._session.run(work, options.max_seconds)
        warn_if_unreliable(
            sentences([*answer.findings, *self._session.caveats]), stacklevel=stacklevel
        )
        return answer.value

    def _check(self, *quantities: Any) -> None:
        for g in quantities:
            check_quantity(self.model, g)

    @property
    def model(self) -> Any:
        """The PyMC model; of a Bambi model, the one inside it."""
        return self._session.model

    @property
    def mode(self) -> dict[str, Array]:
        """The point of expansion, mapped to the constrained scale, for each free variable.

        It maximises the density of the unconstrained coordinates, Jacobian included, so it is not
        ``pm.find_MAP``'s point. In a hierarchical model it is the mode of the hyperparameters with
        the effects integrated out, and the conditional mode of the effects there. Discrete
        variables are summed out, and have no entry.
        """
        return self._ask(QueryCache.mode)

    def _moment(self, g: Any, method: str, order: int) -> Any:
        choice("method", method, moments.MOMENT_METHODS)
        self._check(g)

        def question(cache: QueryCache) -> Answer[Any]:
            quantity = cache.quantity(g)
            answer = _answerer(moments, quantity).moment(cache, quantity, method, order)
            return Answer(answer.value.reshape(quantity.shape)[()], answer.findings)

        return self._ask(question, stacklevel=4)

    def expectation(self, g: Any, method: str = "auto") -> Any:
        """The posterior mean of ``g``, elementwise, with relative error O(n⁻²).

        ``"ratio"`` is Tierney and Kadane's (1986) ``LA[h + log g] / LA[h]``, for positive ``g``.
        ``"mgf"`` is the derivative at 0 of ``log LA[h + s g]``, for any sign. ``"auto"`` takes the
        ratio where ``g`` is positive on the support, and integrates numerically in a hierarchical
        model or where neither form is defined.
        """
        return self._moment(g, method, 0)

    def variance(self, g: Any, method: str = "auto") -> Any:
        """The posterior variance of ``g``, elementwise, by the methods of :meth:`expectation`."""
        return self._moment(g, method, 1)

    def covariance(self, g1: Any, g2: Any = None, method: str = "auto") -> Any:
        """The posterior covariance of two scalars, or the covariance matrix of one vector.

        The methods are those of :meth:`expectation`. An array is flattened, last axis fastest.
        """
        choice("method", method, moments.MOMENT_METHODS)
        if g2 is None:
            self._check(g1)
            return self._ask(lambda cache: covariance_matrix(cache, cache.quantity(g1), method))
        self._check(g1, g2)

        def question(cache: QueryCache) -> Answer[float]:
            pair = _pair(cache, g1, g2)
            return _answerer(moments, *pair).covariance(cache, *pair, method)

        return float(self._ask(question))

    def marginal(self, g: Any, method: str = "auto") -> Marginal:
        """The posterior distribution of a scalar.

        Parameters
        ----------
        g
            It may also be a continuous distribution built from the model's variables, such as
            ``pm.Normal.dist(mu, tau)`` for a new group. The answer is then its predictive
            distribution.
        method
            ``"tierney-kadane"``: their renormalised (4.1), which is Hsu's (1.10) for a nonlinear
            ``g``. ``"hsu"``: his (1.9), or (3.3) where that fails. ``"leonard-hsu-tsui"``: his
            (1.4). ``"rstar"``: the distribution with CDF ``Φ(r*)``. ``"normal"``: the Gaussian at
            the mode. ``"auto"``: the best of the integrated densities, corrected by importance
            sampling where that is measurably better.
        """
        choice("method", method, marginal.MARGINAL_METHODS)
        self._check(g)
        if is_distribution(self.model, g):
            check_distribution(g, method)
            return self._ask(lambda cache: predictive_marginal(cache, g))

        def question(cache: QueryCache) -> Answer[Marginal]:
            quantity = cache.quantity(g).scalar()
            return _answerer(marginal, quantity).marginal(cache, quantity, method)

        return self._ask(question)

    def joint_marginal(self, g1: Any, g2: Any) -> xr.DataArray:
        """The density of two scalars on a grid, on which its trapezoid integral is one.

        The dimensions are named after the scalars, or ``g1`` and ``g2`` for unnamed expressions.
        ``attrs["cdf_error"]`` is the estimated error.
        """
        self._check(g1, g2)

        def question(cache: QueryCache) -> Answer[xr.DataArray]:
            pair = _pair(cache, g1, g2)
            return _answerer(joint, *pair).joint_marginal(cache, *pair)

        return self._ask(question)

    def _tail(self, g: Any, value: ArrayLike, method: str, center: str, *, upper: bool) -> Any:
        choice("method", method, tails.TAIL_METHODS)
        choice("center", center, tails.CENTERS)
        self._check(g)
        values = real_array("value", value).astype(float)
        areas = self._ask(
            lambda cache: tails.tail_area(
                cache, cache.quantity(g), values, method, center, upper=upper
            ),
            stacklevel=4,
        )
        return areas[()]

    def cdf(self, g: Any, value: ArrayLike, method: str = "auto", center: str = "mode") -> Any:
        """``P(g ≤ value)``, accurate in relative terms, with ``value`` broadcast against ``g``.

        It warns where the estimated error exceeds the tolerance, or 25% of the area.

        Parameters
        ----------
        method
            ``"rstar"`` (Barndorff-Nielsen), ``"lugannani-rice"``, which can leave [0, 1], or
            ``"refined"`` (DiCiccio and Young). The first two fail with many nuisance parameters.
            ``"auto"`` integrates the density of :meth:`marginal`, and does not. Where few draws lie
            in the tail it also measures the area by line sampling, which finds the other branches
            of a maximum, a ratio or an absolute value.
        center
            ``"mode"``, or ``"mle"`` to expand about the maximum likelihood estimate, which needs no
            posterior mode. Observed variables are then the likelihood, and all else is prior.
        """
        return self._tail(g, value, method, center, upper=False)

    def sf(self, g: Any, value: ArrayLike, method: str = "auto", center: str = "mode") -> Any:
        """``P(g > value)``, as :meth:`cdf` but from the upper end, so that nothing cancels."""
        return self._tail(g, value, method, center, upper=True)

    def predictive(self, dist: Any, value: ArrayLike) -> Any:
        """The posterior predictive density, or probability, of ``dist`` at ``value``, elementwise.

        ``dist`` is built from the model's variables, as in ``pm.Normal.dist(mu, sigma)``. The
        answer is the posterior mean of its density by Tierney and Kadane's ratio, corrected by
        importance sampling where that is off by more than the tolerance. A hierarchical model
        averages draws.
        """
        values = real_array("value", value)
        expressions, split = moments.log_densities(dist, values)

        def question(cache: QueryCache) -> Answer[Any]:
            home = discrete if cache.binding.involves_discrete(dist) else moments
            parts = zip(*(home.predictive(cache, x) for x in expressions), strict=True)
            density, error = (
                np.concatenate(p).reshape(values.shape) if split else p[0] for p in parts
            )
            return Answer(density[()], moments.predictive_findings(cache, density, error))

        return self._ask(question)

    def log_evidence(self, method: str = "auto") -> float:
        """The log marginal likelihood, with every constant.

        ``"laplace"`` is ``h + (d/2) log 2π - ½ log|H|`` at the mode, and ``"shun-mccullagh"`` adds
        their (1995) term ε₀. In a hierarchical model these apply to the effects, and the integral
        over the hyperparameters is numerical. ``"auto"`` takes the surer of the expansion and
        importance sampling.
        It warns if a prior is improper or unnormalised, or the model has a Potential.
        """
        choice("method", method, evidence.EVIDENCE_METHODS)
        return self._ask(lambda cache: evidence.log_evidence(cache, method))

    def loo(
        self,
        var_name: str | None = None,
        *,
        groups: ArrayLike | str | None = None,
        joint: bool = False,
        leave_out: Mapping[int, Any] | None = None,
        executor: Executor | None = None,
        progressbar: bool = True,
    ) -> Any:
        """Cross-validation: the log predictive density of rows that the posterior has not seen.

        The draws of one fit are reweighted. Where that is not sure enough, the effects that the
        left-out rows inform are integrated out, and failing that the fold is refitted. It warns of
        any score that is then still doubtful.

        Parameters
        ----------
        var_name
            The observed variable to score, if there are several. The others stay in every fit.
        groups
            One label for each row, or the name of a ``pm.Data`` or a Bambi column that holds them.
            Rows that share a label are left out together, so fold numbers give k-fold.
        joint
            Whether to score each group as a whole, in the order of the sorted labels, and not each
            of its rows by itself.
        leave_out
            ``{row: rows}``: score only these rows, each without the rows listed, which include
            itself. Rows are positions along the first axis.
        executor
            Any ``concurrent.futures`` executor, for the refits. It does not change the result.
        progressbar
            Whether to show a bar once the work has run for two seconds.

        Returns
        -------
        ELPDData
            As from ``az.loo(..., pointwise=True)``, so ``az.compare`` takes it. For each score it
            also has ``error``, the estimated error of its log; ``pit``, the predictive distribution
            function, randomised for discrete data; and the ``method`` that gave it.
        """
        validation = CrossValidation(
            self._session.options, var_name, groups, joint, leave_out, executor, progressbar
        )
        self._ask(validation.from_fit)
        validation.refit()
        warn_if_unreliable(sentences(validation.findings()), stacklevel=2)
        return validation.result()

    def fit(
        self,
        draws: int = 1000,
        *,
        chains: int | None = 4,
        method: str = "auto",
        tolerance: float | None = None,
        var_names: Sequence[str] | None = None,
        functions: Mapping[str, Any] | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        idata_kwargs: Mapping[str, Any] | None = None,
        max_seconds: float | None = None,
        cores: int | None = None,
        **sampler_keywords: Any,
    ) -> Any:
        """What :func:`fit` returns.

        ``tolerance``, ``random_seed`` and ``max_seconds`` default to this object's.
        """
        options = FitOptions.checked(
            self._session.options,
            draws=draws,
            chains=chains,
            method=method,
            tolerance=tolerance,
            var_names=var_names,
            functions=functions,
            progressbar=progressbar,
            idata_kwargs=idata_kwargs,
            max_seconds=max_seconds,
            cores=cores,
            **sampler_keywords,
        )
        result = self._session.fit(
            options, generator(self._rng if random_seed is None else random_seed)
        )
        warn_if_unreliable(result["diagnostics"].attrs["reasons"], stacklevel=2)
        return result

    def map(
        self, datasets: Iterable[Any], *, executor: Executor | None = None, **fit_kwargs: Any
    ) -> list[Any]:
        """Fit many data sets, and leave the model as it was.

        Parameters
        ----------
        datasets
            Each is a ``pm.set_data`` dictionary or a ``(data, coords)`` pair, applied to the
            model's present data. For a Bambi model each is a DataFrame, and the priors and the
            formula's state stay those of the first data. Each gets a seed spawned for its position.
        executor
            Any ``concurrent.futures`` executor. The model is built once in each process, and the
            results do not depend on the executor. By default the data sets run here, in turn.
        **fit_kwargs
            As for :meth:`fit`.

        Returns
        -------
        list
            One result for each data set, in order, with a ``LaplaceError`` in place of any that
            failed.
        """
        seed = fit_kwargs.pop("random_seed", None)
        options = FitOptions.checked(self._session.options, **fit_kwargs)
        results = fit_each(
            self._session,
            options,
            datasets,
            generator(self._rng if seed is None else seed),
            executor,
        )
        warn_if_unreliable(summarise(results), stacklevel=2)
        return results
