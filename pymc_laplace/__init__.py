"""Higher-order Laplace inference for PyMC, with an estimate of its own error.

The names below are the whole public interface. They load on first use, so that importing the
package, or its numerical core, does not import PyMC.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._core.problem.errors import ApproximationWarning, LaplaceError
from ._old_pickles import register_old_modules as _register_old_modules
from ._version import __version__

if TYPE_CHECKING:
    from ._api.fit import fit
    from ._api.instead_of_sample import instead_of_sample
    from ._api.laplace import Laplace
    from ._api.pm_fit import LaplaceInference
    from ._plots.diagnostics import plot_diagnostics
    from ._plots.joint import plot_joint_marginal
    from ._plots.loo import plot_loo
    from ._plots.marginals import plot_marginals
    from ._results.comparing import compare
    from ._results.evidence import compare_evidence
    from ._results.marginal import Marginal
    from ._results.reading import marginal, summary

_HOMES = {
    "fit": "._api.fit",
    "instead_of_sample": "._api.instead_of_sample",
    "Laplace": "._api.laplace",
    "LaplaceInference": "._api.pm_fit",
    "Marginal": "._results.marginal",
    "compare": "._results.comparing",
    "compare_evidence": "._results.evidence",
    "marginal": "._results.reading",
    "plot_diagnostics": "._plots.diagnostics",
    "plot_joint_marginal": "._plots.joint",
    "plot_loo": "._plots.loo",
    "plot_marginals": "._plots.marginals",
    "summary": "._results.reading",
}
__all__ = [
    "ApproximationWarning",
    "Laplace",
    "LaplaceError",
    "LaplaceInference",
    "Marginal",
    "__version__",
    "compare",
    "compare_evidence",
    "fit",
    "instead_of_sample",
    "marginal",
    "plot_diagnostics",
    "plot_joint_marginal",
    "plot_loo",
    "plot_marginals",
    "summary",
]


_register_old_modules()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
