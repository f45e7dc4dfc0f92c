"""What becomes of the keywords of ``pm.sample`` that ``fit`` has no use for."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Collection, Mapping
from typing import Any

# Under PyMC's own logger, so that the line shows, and is silenced, with those of `pm.sample`.
_log = logging.getLogger("pymc.laplace")

HONOURED = (
    *("draws", "chains", "method", "tolerance", "model", "var_names", "functions", "latent"),
    *("initvals", "random_seed", "progressbar", "backend", "idata_kwargs", "max_seconds", "cores"),
    "quiet",
)
IGNORED = (
    *("tune", "step", "init", "n_init", "jitter_max_retries", "discard_tuned_samples"),
    *("nuts_sampler", "nuts_sampler_kwargs", "compute_convergence_checks", "keep_warning_stat"),
    *("mp_ctx", "blas_cores", "compile_kwargs", "progressbar_theme"),
    # `pm.sample` hands these on to NUTS,
    *("target_accept", "max_treedepth", "early_max_treedepth", "step_scale", "adapt_step_size"),
    *("scaling", "is_cov", "potential", "Emax", "gamma", "k", "t0", "step_rand"),
    # these to the samplers in JAX,
    *("chain_method", "postprocessing_backend", "postprocessing_vectorize", "nuts_kwargs"),
    *("postprocessing_chunks", "keep_untransformed", "jitter"),
    # and these to the step method of that name.
    *("nuts", "hmc", "metropolis", "binary_metropolis", "binary_gibbs_metropolis", "slice"),
    *("categorical_gibbs_metropolis", "DEMetropolis", "DEMetropolisZ"),
)
# Each with the one value that asks for nothing, and why no other can be honoured.
REFUSED = {
    "return_inferencedata": (True, "there is no MultiTrace. Read the draws from `.posterior`"),
    "trace": (None, "draws are not written as they come. Save the result with `.to_netcdf`"),
    "callback": (None, "draws are not made one at a time. To stop early, use `max_seconds`"),
}


def ignored(keywords: Mapping[str, Any]) -> list[str]:
    """The names of those that only steer a sampler. It raises for any other."""
    for name, value in keywords.items():
        if name in REFUSED:
            harmless, reason = REFUSED[name]
            if value is not harmless:
                raise ValueError(f"{name}={value!r} cannot be honoured: {reason}.")
        elif name == "start":
            raise TypeError("`start` is an old name: use `initvals`.")
        elif name in HONOURED:
            raise TypeError(f"Give {name!r} to `Laplace(...)` itself, not to one of its fits.")
        elif name not in IGNORED:
            close = difflib.get_close_matches(name, (*HONOURED, *IGNORED, *REFUSED), n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise TypeError(f"Got an unexpected keyword argument {name!r}.{hint}")
    return [name for name, value in keywords.items() if name in IGNORED and value is not None]


def log_ignored(names: Collection[str]) -> None:
    if names:
        _log.info("pymc_laplace ignores these settings of a sampler: %s.", ", ".join(names))
