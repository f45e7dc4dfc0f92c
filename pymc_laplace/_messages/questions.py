"""Words for what is found while answering a question. The templates are as in ``fits``."""

from __future__ import annotations

from enum import Enum

from .._core.problem.findings import Finding, QuestionKind
from .fits import ROUGH_MODE, Template

_NO_DENSITY = (
    ", so it has no density. For the probability of an event, take the `expectation` of its "
    "indicator."
)
_TAIL_UNDEFINED = (
    'method="{method}" is not defined for {names} at {value:.4g}: there is no conditional maximum '
    'there, or the density does not fall towards it. Use method="auto".'
)


def _indefinite_along_profile(finding: Finding) -> str:
    facts = finding.facts
    where = "only from about {span[0]:.3g} to {span[1]:.3g}" if facts["span"] else "nowhere"
    other = "tierney-kadane" if facts["method"] == "hsu" else "hsu"
    return (
        'method="{method}" needs a positive definite Hessian along the profile of {names}, and '
        f'has one {where}. Use method="{other}" or method="auto".'
    )


def _tail_area(finding: Finding) -> str:
    function = "sf" if finding.facts["upper"] else "cdf"
    others = " (and {others} more of the values)" if finding.facts["others"] else ""
    return function + "({names}, {value:.4g}) = {area:.3g}" + others


def _tail_out_of_reach(finding: Finding) -> str:
    return _tail_area(finding) + (
        " lies beyond the part of the density that could be followed. The area beyond that is "
        "about {bound:.1g} at most."
    )


def _tail_error(finding: Finding) -> str:
    return _tail_area(finding) + (
        " has an estimated error of {error:.2g}, or {relative:.0%} of the area. {causes}"
    )


def _moment(finding: Finding) -> str:
    is_pair = finding.facts["moment"] == "covariance"
    return "{moment} of " + ("{pair[0]} and {pair[1]}" if is_pair else "{names}")


def _moment_undefined(finding: Finding) -> str:
    return (
        'method="{method}" gives no ' + _moment(finding) + ": a tilted posterior has no mode, or "
        'the variance came out negative. The moment may not exist. Use method="auto", or the '
        "quantiles of `marginal`."
    )


def _moment_error(finding: Finding) -> str:
    return (
        "The " + _moment(finding) + ' by method="{method}" is off by as much as a CDF error of '
        "{error:.2g}, above the tolerance of {tolerance:g}. {causes}"
    )


TEMPLATES: dict[Enum, Template] = {
    QuestionKind.FAR_FROM_NORMAL: (
        "The posterior is far from normal there. Reparameterise, use more informative priors, or "
        "check with `pm.sample`."
    ),
    QuestionKind.METHOD_UNSUITED: (
        'method="{method}" does not suit this posterior; use method="auto".'
    ),
    QuestionKind.EXPANSION_POOR: (
        "The expansion is poor here; `marginal` and `fit` integrate the density instead."
    ),
    QuestionKind.GRID_TOO_COARSE: (
        "It is too narrow or too curved for its grid; use the draws of `fit`."
    ),
    QuestionKind.EVIDENCE_FAR_FROM_NORMAL: (
        "The posterior is too far from normal; check with `pm.sample_smc`."
    ),
    QuestionKind.SIMULATED: (
        "It rests on the draws of one fit; for more, use `pm.sample_posterior_predictive`."
    ),
    QuestionKind.TOO_LARGE_TO_PROFILE: (
        "{names} depends on {latent}, which is integrated out in the inner step and is too large "
        'to profile beside the hyperparameters. Use method="auto", which mixes over '
        "those; or pass `latent=[]` if the joint posterior has a mode."
    ),
    QuestionKind.NO_LIKELIHOOD_MAXIMUM: (
        "The likelihood has no maximum to expand about, as when a parameter enters only through "
        'priors. Use center="mode". With the priors left out: {causes}'
    ),
    QuestionKind.NEEDS_SMOOTH_MODE: (
        ROUGH_MODE + ' Use method="auto" and center="mode", which fall back on importance sampling.'
    ),
    QuestionKind.CONSTANT: "{names} is constant" + _NO_DENSITY,
    QuestionKind.REPEATED_VALUES: (
        "{names} has repeated values, or values that are not finite" + _NO_DENSITY
    ),
    QuestionKind.NO_PROFILE: (
        "The profile of {names} could not be followed from the mode: it is not smooth there, or "
        'its gradient vanishes. Use method="auto" and center="mode", which fall back on weighted '
        "draws."
    ),
    QuestionKind.INDEFINITE_ALONG_PROFILE: _indefinite_along_profile,
    QuestionKind.RSTAR_NOT_INCREASING: (
        "r* does not increase along the profile of {names}, so it is no distribution. Use "
        'method="tierney-kadane" or method="auto".'
    ),
    QuestionKind.MARGINAL_ERROR: (
        "The estimated CDF error of {names} is {error:.2g}, above the tolerance of {tolerance:g}. "
        "{causes}"
    ),
    QuestionKind.NO_JOINT_DENSITY: (
        "One of {pair[0]} and {pair[1]} is a function of the other, so they have no joint density. "
        "Use `marginal` for either."
    ),
    QuestionKind.JOINT_ERROR: (
        "The joint density of {pair[0]} and {pair[1]} has an estimated CDF error of {error:.2g}, "
        "above the tolerance of {tolerance:g}. {causes}"
    ),
    QuestionKind.TAIL_UNDEFINED: _TAIL_UNDEFINED,
    QuestionKind.TAIL_PARTLY_UNDEFINED: _TAIL_UNDEFINED + " Such values give NaN.",
    QuestionKind.TAIL_OUT_OF_REACH: _tail_out_of_reach,
    QuestionKind.TAIL_ERROR: _tail_error,
    QuestionKind.SMALL_TAILS_ROUGH: (
        "{count} of the areas ({names}) are below about {bound:.1g}, and are not known to within "
        "25% of themselves. Where that matters, ask for one element at a time."
    ),
    QuestionKind.NEEDS_SMOOTH_FUNCTION: (
        'method="{method}" needs a smooth function, and {names} takes whole values. Use '
        'method="auto", which averages over weighted draws.'
    ),
    QuestionKind.NEEDS_POSITIVE_FUNCTION: (
        'method="ratio" needs a positive function, but {names} can be zero or negative. Use '
        'method="mgf".'
    ),
    QuestionKind.MOMENT_UNDEFINED: _moment_undefined,
    QuestionKind.TAILS_TOO_HEAVY: (
        "The tails of {names} look too heavy for the {moment} to exist. Use the quantiles of "
        "`marginal`."
    ),
    QuestionKind.NOT_FINITE: "{names} is not finite over part of the posterior.",
    QuestionKind.MOMENT_ERROR: _moment_error,
    QuestionKind.PREDICTIVE_UNDEFINED: (
        "The predictive density is NaN: the parameters of dist are undefined over part of the "
        "posterior."
    ),
    QuestionKind.PREDICTIVE_ERROR: (
        "The predictive density has an estimated relative error of {error:.0%} at {count} of the "
        "values. They lie far in its tail, or dist is much narrower than the posterior of its "
        "parameters. Check with `pm.sample_posterior_predictive`."
    ),
    QuestionKind.NO_SHUN_MCCULLAGH_TERM: (
        "The third and fourth derivatives are not finite at the mode, so there is no "
        'Shun-McCullagh term. Use method="auto".'
    ),
    QuestionKind.EVIDENCE_NOT_COMPARABLE: (
        "Compare it only between models that share these terms, or use proper priors."
    ),
    QuestionKind.NO_EVIDENCE: (
        "The log evidence is NaN: no expansion holds for this posterior, and its draws cannot "
        "measure it. Use `pm.sample_smc`, or compare models with `Laplace.loo`."
    ),
    QuestionKind.EVIDENCE_ERROR: "The log evidence has an estimated error of {error:.2g}. {causes}",
}
