"""The ``Laplace`` class. It checks arguments and warns; the modules beside it do the work."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from .._fitting import Engine, warn_if_unreliable
from .._mapping import fit_each, summarise
from .._options import FitOptions, ModelOptions, generator


class Laplace:
    """A model whose derivatives are built once, to be asked many questions.

    It does nothing until asked, follows ``pm.set_data`` with no rebuild, and can be pickled with
    cloudpickle. The arguments are those of :func:`fit`.
    """

    def __init__(
        self,
        model: Any = None,
        *,
        tolerance: float = 0.03,
        latent: str | Sequence[str] = "auto",
        initvals: Mapping[Any, Any] | None = None,
        random_seed: Any = None,
        backend: str = "auto",
    ) -> None:
        self._engine = Engine(ModelOptions.checked(model, tolerance, latent, initvals, backend))
        # Never advanced, so that no answer depends on the questions before it.
        self._rng = generator(random_seed)

    @property
    def model(self) -> Any:
        """The PyMC model."""
        return self._engine.model

    def fit(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        method: str = "auto",
        tolerance: float | None = None,
        var_names: Sequence[str] | None = None,
        functions: Mapping[str, Any] | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        idata_kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        """What :func:`fit` returns. ``tolerance`` and ``random_seed`` default to this object's."""
        options = FitOptions.checked(
            self._engine.options,
            draws=draws,
            chains=chains,
            method=method,
            tolerance=tolerance,
            var_names=var_names,
            functions=functions,
            progressbar=progressbar,
            idata_kwargs=idata_kwargs,
        )
        result = self._engine.fit(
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
            Each is a ``pm.set_data`` dictionary or a ``(data, coords)`` pair, applied to the model's
            present data. Each gets a seed spawned for its position.
        executor
            Any ``concurrent.futures`` executor. The model is built once in each process, and the
            results do not depend on the executor. By default the data sets run here, in turn.
        **fit_kwargs
            As for :meth:`fit`.

        Returns
        -------
        list
            One result for each data set, in order, with a ``LaplaceError`` in place of any that failed.
        """
        seed = fit_kwargs.pop("random_seed", None)
        options = FitOptions.checked(self._engine.options, **fit_kwargs)
        results = fit_each(
            self._engine,
            options,
            datasets,
            generator(self._rng if seed is None else seed),
            executor,
        )
        warn_if_unreliable(summarise(results), stacklevel=2)
        return results
