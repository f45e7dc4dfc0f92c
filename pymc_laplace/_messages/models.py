"""Words for what is found by reading a model. The templates are as in ``fits``."""

from __future__ import annotations

from enum import Enum

from .._core.problem.model_kinds import ModelKind
from .fits import Template

TEMPLATES: dict[Enum, Template] = {
    ModelKind.FLAT_PRIOR: (
        "The prior of {names} is flat, so it is improper and the evidence holds an arbitrary "
        "constant."
    ),
    ModelKind.UNNORMALISED_DENSITY: (
        "PyMC's density of {names} leaves out its normalising constant."
    ),
    ModelKind.POTENTIAL: (
        "The Potential {names} counts as written, so the evidence is right only if it is "
        "normalised."
    ),
    ModelKind.RESTRICTED_SUPPORT: (
        "The transform of {names} restricts its support, which leaves its prior an unknown mass."
    ),
    ModelKind.NO_FREE_VARIABLES: (
        "The model has no free variables, so there is nothing to infer. Give a parameter a prior, "
        "or check that `observed=` is only on the data."
    ),
    ModelKind.EMPTY_VARIABLES: (
        "Every free variable of the model is empty: there is nothing to infer."
    ),
    ModelKind.DISCRETE_VARIABLES: (
        "Laplace's method needs continuous parameters, but {names} is discrete. Marginalise it out "
        "(with `pm.Mixture`, or `pymc_extras.marginalize`), drop the rows if it stands for missing "
        "counts, or use `pm.sample`."
    ),
    ModelKind.RANDOM_DENSITY: (
        "The log-density of {names} is random: it changes at every evaluation, as it does with "
        "`pm.Minibatch` or `pm.Simulator`. Pass the full data instead."
    ),
    ModelKind.START_OUTSIDE_SUPPORT: (
        "The starting value of {names} is not inside its support. Pass `initvals` on the "
        "constrained scale, strictly within any bounds or ordering."
    ),
    ModelKind.START_NOT_FINITE: (
        "The log-density is not finite at the starting point, in the term of {names}. Look for NaN "
        "or out-of-range values in the data, or pass other `initvals`."
    ),
    ModelKind.NO_LIKELIHOOD: (
        'center="mle" takes the observed variables as the likelihood, and this model has none; a '
        'Potential counts as prior. Use center="mode".'
    ),
    ModelKind.TOO_MANY_DRAWS: (
        "{count:,} draws would take {needed:.3g} GB of memory, mostly for {names} ({size:,} values "
        "a draw); the limit is {limit:.3g} GB, a quarter of this machine's. Leave it out with "
        "`var_names`, or ask for fewer `draws`."
    ),
}
