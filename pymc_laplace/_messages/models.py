"""Words for what is found by reading a model. The templates are as in ``fits``."""

from __future__ import annotations

from enum import Enum

from .._core.budget import MOST_DENSE_COORDINATES
from .._core.problem.findings import ModelKind
from .fits import Template


def _about_ops(text: str) -> Template:
    """For a finding that names Ops only where they are known."""
    return lambda finding: text.replace("{ops}", " through the Op {names}" * bool(finding.labels))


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
    ModelKind.POINT_MASS: (
        "The prior of {names} puts a point mass on some value, and this approximation keeps only "
        "its continuous part. Give the uncensored variable a name and clip it in a Deterministic, "
        "multiply an indicator by a continuous variable, or fit each case as a model of its own. "
        'Give a `CustomDist` of whole numbers `dtype="int64"`.'
    ),
    ModelKind.OP_WITHOUT_RULE: (
        "The Op {names} has no batched rule, so it ran one point at a time, which is slower."
    ),
    ModelKind.CHANGING_SHAPES: (
        "The shapes or the steps of the Op {names} depend on the parameters, so the model ran one "
        "point at a time, which is slower."
    ),
    ModelKind.NO_GRADIENT: _about_ops(
        "The log-density has no gradient{ops}, so its derivatives are differences, which is slower."
    ),
    ModelKind.NO_CURVATURE: _about_ops(
        "The log-density has no second derivative{ops}, so the curvature comes from differences "
        "of the gradient, which is slower."
    ),
    ModelKind.RULE_DISAGREES: (
        "The batched rule for the Op {names} disagreed with PyTensor, so PyTensor's own code ran "
        "in its place, which is slower. Please report this."
    ),
    ModelKind.REWRITE_DISAGREES: (
        "A quicker or more stable form of the model disagreed with the model as written, so only "
        "PyMC's own rewrites were used, which may be slower. Please report this."
    ),
    ModelKind.GRADIENT_DISAGREES: _about_ops(
        "PyTensor's gradient{ops} is not the slope of the log-density, so differences were used "
        "in its place, which is slower."
    ),
    ModelKind.CURVATURE_DISAGREES: _about_ops(
        "The second derivative{ops} is not the slope of the gradient, so differences were used in "
        "its place, which is slower."
    ),
    ModelKind.NOT_REPRODUCED: _about_ops(
        "The model's values{ops} could not be made to agree with PyTensor's. An Op that is random, "
        "or keeps a state between calls, does that. If there is none, please report this, and use "
        "`pm.sample`."
    ),
    ModelKind.WRONG_GRADIENT: _about_ops(
        "PyTensor's gradient{ops} is not the slope of the log-density, and {count:,} coordinates "
        "are too many for differences. Check the `grad` of any Op of your own, and any "
        "`disconnected_grad` or `truncate_gradient`."
    ),
    ModelKind.DENSE_COVARIANCE: (
        "The model factorises a dense matrix of order {count:,}, and has at least as many "
        f"coordinates; the limit is {MOST_DENSE_COORDINATES:,}. For a Gaussian process, use "
        "`pm.gp.HSGP`, or fewer inducing points."
    ),
    ModelKind.NO_FREE_VARIABLES: (
        "The model has no free variables, so there is nothing to infer. Give a parameter a prior, "
        "or check that `observed=` is only on the data."
    ),
    ModelKind.EMPTY_VARIABLES: (
        "Every free variable of the model is empty: there is nothing to infer."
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
        "a draw); the limit is {limit:.3g} GB, a quarter of the memory available. Leave it out "
        "with `var_names`, or ask for fewer `draws`."
    ),
}
