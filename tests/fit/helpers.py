import numpy as np
from scipy import integrate, stats

import pymc_laplace as pml
from pymc_laplace._core.fit.methods import table


def use_only(monkeypatch, *names):
    """Switches every other method off."""
    methods = {method.name: method for method in table.METHODS}
    monkeypatch.setattr(table, "METHODS", tuple(methods[name] for name in names))


def fit(model, *args, **options):
    return pml.fit(*args, model=model, **{"random_seed": 0, "progressbar": False, **options})


def draws(result, name):
    """Shape (draws, ...)."""
    values = np.asarray(result["posterior"][name])
    return values.reshape(-1, *values.shape[2:])


def attrs(result):
    return result["diagnostics"].attrs


def notes(result):
    return " ".join(attrs(result)["notes"])


def moments(result, name):
    return np.asarray(result["moments"][name])


def diagnostic(result, name, which):
    return np.asarray(result["diagnostics"][name].sel(diagnostic_name=which))


def routes(result, name):
    legend = dict(entry.split(": ") for entry in attrs(result)["route_legend"])
    return {legend[str(int(code))] for code in np.ravel(diagnostic(result, name, "route"))}


def stored_gap(result, name, cdf, *index):
    x, _, stored = np.asarray(result["marginals"][name])[index]
    return np.abs(cdf(x) - stored).max()


def gap(result, name, cdf, *index):
    """The larger CDF error: that of the draws or that of the stored marginal."""
    of_draws = stats.kstest(draws(result, name)[(slice(None), *index)], cdf).statistic
    return np.maximum(of_draws, stored_gap(result, name, cdf, *index))  # max() can drop a NaN


def grid_cdf(x, density):
    cumulative = integrate.cumulative_trapezoid(density, x, initial=0)
    return lambda at: np.interp(at, x, cumulative / cumulative[-1])


def grid_cdfs(axes, log_density):
    """The marginal CDFs of a density on an evenly spaced grid."""
    density = np.exp(log_density - log_density.max())
    others = [tuple(k for k in range(len(axes)) if k != axis) for axis in range(len(axes))]
    return [grid_cdf(x, density.sum(axis=rest)) for x, rest in zip(axes, others, strict=True)]


def keep_conjugate_effects(monkeypatch):
    """Has them approximated like any other, since their exact law makes a good test."""
    monkeypatch.setattr("pymc_laplace._model.discrete.variables.FEWEST_EFFECTS", np.inf)
