"""The entrance for libraries that call ``pm.sample`` themselves."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pymc as pm

from .._compat import container, group, group_names
from .._messages.wording import warn_if_unreliable
from . import bambi
from .fit import fit_unwarned
from .options import check_without_model

HOMES = (pm, pm.sampling, pm.sampling.mcmc)


def _fit_for_bambi(model: Any, arguments: dict[str, Any]) -> Any:
    """Bambi shifts the draws of each intercept afterwards, and knows nothing of our other groups.

    So the draws stay centred, and those groups describe the intercept as it will then be.
    """
    intercepts = bambi.uncentred_intercepts(model)
    if isinstance(given := arguments.get("functions"), Mapping):
        bambi.refuse_centred_intercepts(model.backend.model, intercepts, given)
    names = {f"{name} (uncentred)": name for name in intercepts}
    functions = {extra: intercepts[name] for extra, name in names.items()}
    result = fit_unwarned(
        **arguments | {"functions": functions | (arguments.get("functions") or {})}
    )
    groups = {name: group(result, name) for name in group_names(result) or ()}
    for key in ("posterior", "marginals", "moments", "diagnostics"):
        data = groups[key]
        if key != "posterior":
            data = data.assign({n: data[n].copy(data=data[x].data) for x, n in names.items()})
        data = data.drop_vars(list(names))
        groups[key] = data.drop_vars([c for c in data.coords if str(c).startswith(tuple(names))])
    return container(groups)


class _Redirection:
    """The first block to open replaces ``pm.sample``, and the last to close puts it back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._originals: list[Callable[..., Any]] = []
        self._open: dict[object, tuple[int, dict[str, Any]]] = {}  # Thread and options, in order.

    def _options(self) -> dict[str, Any] | None:
        """Those of this thread's innermost block, or else of the latest in any thread."""
        with self._lock:
            blocks = list(self._open.values())
        own = [block for block in blocks if block[0] == threading.get_ident()]
        return (own or blocks)[-1][1] if blocks else None

    def _replacement(self, original: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(original)
        def sample(draws: int = 1000, **given: Any) -> Any:
            if (options := self._options()) is None:  # The name has outlived every block.
                return original(draws, **given)
            given.pop("backend", None)  # There it names a compiler for the sampler.
            arguments = {"draws": draws, **given, **options}
            if given.get("idata_kwargs") and options.get("idata_kwargs"):
                arguments["idata_kwargs"] = {**given["idata_kwargs"], **options["idata_kwargs"]}
            model = bambi.caller_model(sys._getframe(1))
            result = (
                fit_unwarned(**arguments) if model is None else _fit_for_bambi(model, arguments)
            )
            warn_if_unreliable(result["diagnostics"].attrs["reasons"], stacklevel=2)
            if model is not None and (functions := arguments.get("functions")):
                bambi.keep_through_cleaning(model, group(result, "posterior")[list(functions)])
            return result

        return sample

    @contextlib.contextmanager
    def block(self, options: dict[str, Any]) -> Iterator[None]:
        key = object()
        with self._lock:
            if not self._open:
                self._originals = [home.sample for home in HOMES]
                sample = self._replacement(self._originals[0])
                for home in HOMES:
                    home.sample = sample
            self._open[key] = threading.get_ident(), options
        try:
            yield
        finally:
            with self._lock:
                del self._open[key]
                if not self._open:
                    for home, original in zip(HOMES, self._originals, strict=True):
                        home.sample = original


_REDIRECTION = _Redirection()


@contextlib.contextmanager
def instead_of_sample(**options: Any) -> Iterator[None]:
    """Inside the block, ``pm.sample`` runs :func:`fit`.

    It is for libraries that call ``pm.sample`` themselves, such as pymc-marketing and CausalPy.
    ``pm.sample`` is put back on leaving, whatever happens. The change holds for every thread of
    this process, and does not reach a name bound earlier by ``from pymc import sample``.
    Blocks may overlap across threads: a thread follows its own block, or else the latest.

    Parameters
    ----------
    **options
        Any arguments of :func:`fit`. They take precedence over those given to ``pm.sample``,
        except that ``idata_kwargs`` are merged.

    Examples
    --------
    >>> with pml.instead_of_sample(tolerance=0.02):
    ...     mmm.fit(X, y)
    """
    check_without_model(options)
    with _REDIRECTION.block(options):
        yield
