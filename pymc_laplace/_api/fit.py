"""``fit``: where ``pm.sample`` stood."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .._arguments import generator
from .._core.budget import DEFAULT_TOLERANCE
from .._messages.wording import warn_if_unreliable
from .options import FitOptions, ModelOptions
from .session import Session


def prepare(
    *,
    model: Any = None,
    tolerance: Any = DEFAULT_TOLERANCE,
    latent: Any = "auto",
    initvals: Any = None,
    backend: Any = "auto",
    **rest: Any,
) -> tuple[Session, FitOptions]:
    """Checks the arguments of ``fit``."""
    setup = ModelOptions.checked(model, tolerance, latent, initvals, backend)
    return Session(setup), FitOptions.checked(setup, **rest)


def fit_unwarned(*, random_seed: Any = None, **arguments: Any) -> Any:
    """``fit``, for an entrance that gives the warning at its own caller's line."""
    rng = generator(random_seed)
    session, options = prepare(**arguments)
    return session.fit(options, rng)


def fit(
    draws: int = 1000,
    *,
    chains: int | None = 4,
    method: str = "auto",
    tolerance: float = 0.03,
    model: Any = None,
    var_names: Sequence[str] | None = None,
    functions: Mapping[str, Any] | None = None,
    latent: str | Sequence[str] = "auto",
    initvals: Mapping[Any, Any] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    backend: str = "auto",
    idata_kwargs: Mapping[str, Any] | None = None,
    max_seconds: float | None = None,
    cores: int | None = None,
    **sampler_keywords: Any,
) -> Any:
    """Approximate a model's posterior by higher-order Laplace methods, and estimate the error.

    Parameters
    ----------
    draws, chains
        Draws in each chain. Unless Markov chains gave the answer, they are stratified and shuffled,
        with no autocorrelation, and chains exist so that ArviZ works unchanged.
    method
        ``"auto"`` shares the work among all methods, until more would no longer lower the
        error. ``"rstar"`` draws every unconstrained parameter by r* inversion, ``"tierney-kadane"``
        from its renormalised Laplace density, and ``"normal"`` from the Gaussian at the mode. In a
        hierarchical model those three apply to the hyperparameters.
    tolerance
        The largest error accepted in any marginal distribution function.
    model
        A PyMC model, by default the one in context, or a Bambi model. It is never changed,
        except that a Bambi model is built if it has not been.
    var_names
        The variables to report; by default, all free variables and Deterministics.
    functions
        ``{name: expression}``: more quantities to report, as if they were Deterministics.
    latent
        The variables to integrate out in an inner Laplace step: ``"auto"``, names, or ``[]``.
    initvals
        Starting values, as ``pm.sample`` takes them. Of one set for each chain, the first is used.
    random_seed
        An integer, a sequence of them or a Generator. The same seed gives the same result.
    progressbar
        Whether to show a bar once a fit has run for two seconds.
    backend
        ``"auto"``, ``"numpy"`` or ``"numba"``. It changes the speed, and the answer only by
        rounding.
    idata_kwargs
        Any of ``log_likelihood``, ``log_prior``, ``include_transformed``, ``coords`` and ``dims``,
        as in ``pm.sample``.
    max_seconds
        A limit on wall time. At the limit the best answer so far is returned, with its verdict and
        a note, or a ``LaplaceError`` is raised. Only a fit that reaches it depends on the clock.
    cores
        The most threads to use. It does not change the answer.
    **sampler_keywords
        Any other keyword of ``pm.sample``. ``quiet`` is honoured. Those that steer a sampler, such
        as ``tune`` and ``target_accept``, are ignored, and one log line names them. ``trace``,
        ``callback`` and ``return_inferencedata=False`` raise, as does an unknown keyword.

    Returns
    -------
    InferenceData or DataTree
        What ``pm.sample`` returns, with the further groups ``marginals``, ``moments`` and
        ``diagnostics``.

    Raises
    ------
    LaplaceError
        If there is no answer.

    Warns
    -----
    ApproximationWarning
        If the answer should not be trusted.
    """
    result = fit_unwarned(
        random_seed=random_seed,
        model=model,
        tolerance=tolerance,
        latent=latent,
        initvals=initvals,
        backend=backend,
        draws=draws,
        chains=chains,
        method=method,
        var_names=var_names,
        functions=functions,
        progressbar=progressbar,
        idata_kwargs=idata_kwargs,
        max_seconds=max_seconds,
        cores=cores,
        **sampler_keywords,
    )
    warn_if_unreliable(result["diagnostics"].attrs["reasons"], stacklevel=2)
    return result
