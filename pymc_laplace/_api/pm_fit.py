"""The entrance through ``pm.fit``."""

from __future__ import annotations

import dataclasses
from typing import Any

import cloudpickle
from pymc import Model
from pymc.variational import Inference

from .._arguments import generator, positive_count
from .._core.problem.text import listing
from .._messages.wording import warn_if_unreliable, worded_refusals
from .fit import prepare
from .options import FitOptions, check_without_model
from .runtime import numerical_work
from .session import Session

# PyMC's own approximations give 500 draws by default.
DEFAULTS = {"draws": 500, "model": None, "random_seed": None, "idata_kwargs": None}


class LaplaceInference(Inference):
    """A method for ``pm.fit``: ``pm.fit(method=pml.LaplaceInference()).sample(1000)``.

    ``sample(draws, random_seed=None)`` returns what :func:`fit` returns, with ``draws`` in each
    chain, for the model and data as they were when ``pm.fit`` was called.

    Parameters
    ----------
    **options
        Any arguments of :func:`fit`. Give ``random_seed``, ``initvals`` and, outside a ``with``
        block, ``model`` here: ``pm.fit`` does not pass its own on.
    """

    __module__ = "pymc_laplace"

    def __init__(self, **options: Any) -> None:
        check_without_model(options)
        self._options = DEFAULTS | options

    def fit(
        self,
        n: int | None = None,
        *,
        progressbar: bool | None = None,
        include_transformed: bool = False,
        backend: Any = None,
        **others: Any,
    ) -> PendingFit:
        """``pm.fit`` calls this. Its number of steps ``n`` and its ``backend`` do not apply."""
        if others:
            raise TypeError(
                f"{list(others)} does not apply to LaplaceInference through `pm.fit`. Give the "
                "options of `pml.fit` to `LaplaceInference(...)` itself."
            )
        options: dict[str, Any] = dict(self._options)
        if progressbar is not None:
            options["progressbar"] = progressbar
        if include_transformed:
            options["idata_kwargs"] = {
                **(options["idata_kwargs"] or {}),
                "include_transformed": True,
            }
        if options["model"] is None and Model.get_context(error_if_none=False) is None:
            raise TypeError(
                "`pm.fit` does not pass its `model` on. Call it inside `with model:`, or use "
                "`LaplaceInference(model=model)`."
            )
        seed = options.pop("random_seed")
        # A copy, so that `pm.set_data` before `sample` cannot turn it into a fit of other data.
        session, checked = cloudpickle.loads(cloudpickle.dumps(prepare(**options)))
        with numerical_work(), worded_refusals():
            session.bind()
        return PendingFit(session, checked, seed)


class PendingFit:
    """What ``pm.fit`` returns."""

    def __init__(self, session: Session, options: FitOptions, random_seed: Any) -> None:
        self._session, self._options, self._seed = session, options, random_seed

    def sample(
        self,
        draws: int | None = None,
        *,
        random_seed: Any = None,
        return_inferencedata: bool = True,
    ) -> Any:
        """What ``pml.fit`` returns, with ``draws`` in each chain."""
        if not return_inferencedata:
            raise ValueError("return_inferencedata=False is not supported: there is no MultiTrace.")
        count = self._options.draws if draws is None else positive_count("draws", draws)
        rng = generator(self._seed if random_seed is None else random_seed)
        result = self._session.fit(dataclasses.replace(self._options, draws=count), rng)
        warn_if_unreliable(result["diagnostics"].attrs["reasons"], stacklevel=2)
        return result

    def __repr__(self) -> str:
        names = listing(list(self._options.reported), 8)
        return f"<Laplace approximation of {names}; call .sample(draws) for a result>"
