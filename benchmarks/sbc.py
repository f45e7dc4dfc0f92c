"""Simulation-based calibration on a regular and a hierarchical model.

Parameters are drawn from the prior, and data given them. If the posteriors are right, the rank of
each true value among its posterior draws is uniform.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

from benchmarks.report import Row, make_parser, new_figure, print_table, save_rows

BINS = 10
DRAWS = 999  # the 1,000 possible ranks fill the bins evenly
LEVEL = 0.05


def regular() -> pm.Model:
    X = np.column_stack([np.ones(30), np.random.default_rng(1).normal(size=(30, 2))])
    with pm.Model() as model:
        beta = pm.Normal("beta", [1.5, 0, 0], 0.5)
        alpha = pm.LogNormal("alpha", 1, 0.5)
        counts = pm.Data("counts", np.ones(len(X), dtype=int))
        pm.NegativeBinomial("y", mu=pm.math.exp(pm.math.dot(X, beta)), alpha=alpha, observed=counts)
    return model


def hierarchical() -> pm.Model:
    group = np.repeat(np.arange(10), 4)
    x = np.random.default_rng(2).normal(size=len(group))
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 1, 0.5), pm.HalfNormal("sigma", 0.7)
        effect = pm.Normal("effect", mu, sigma, shape=10)
        beta = pm.Normal("beta", 0, 0.5)
        counts = pm.Data("counts", np.ones(len(group), dtype=int))
        pm.Poisson("y", pm.math.exp(effect[group] + beta * x), observed=counts)
    return model


MODELS: dict[str, Callable[[], pm.Model]] = {"regular": regular, "hierarchical": hierarchical}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--datasets", type=int, default=300, help="simulations a model")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    if args.datasets < 5 * BINS:
        parser.error(f"the chi-square test needs at least {5 * BINS} data sets")

    rows = []
    for name in args.models:
        rows.append({"model": name} | _calibrate(MODELS[name](), args.datasets, args.seed))
        save_rows(args.out / "sbc.json", rows)
        _print_result(rows[-1])
        if rows[-1]["ranks"]:
            _plot(rows[-1]["ranks"], args.out / f"sbc_{name}.png")


def _calibrate(model: pm.Model, datasets: int, seed: int) -> Row:
    import pymc_laplace as pml

    *truths, outcomes = pm.draw([*model.free_RVs, model["y"]], datasets, random_seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pml.ApproximationWarning)  # counted from the verdicts
        approx = pml.Laplace(model, random_seed=seed)
        results = approx.map([{"counts": y} for y in outcomes], draws=DRAWS, chains=1)

    # Fits that warned stay in: dropping them would hide the errors that this looks for.
    fits = {i: fit for i, fit in enumerate(results) if not isinstance(fit, pml.LaplaceError)}
    ranks: dict[str, list[int]] = {}
    for i, fit in fits.items():
        for variable, truth in zip(model.free_RVs, truths, strict=True):
            below = (np.asarray(fit.posterior[variable.name]) < truth[i]).sum(axis=(0, 1))
            for position, rank in np.ndenumerate(below):
                label = variable.name + (str(list(position)) if position else "")
                ranks.setdefault(label, []).append(int(rank))
    return {
        "datasets": datasets,
        "failed": datasets - len(fits),
        "warned": sum(fit.diagnostics.attrs["verdict"] != "ok" for fit in fits.values()),
        "p_values": {k: float(stats.chisquare(_histogram(r)).pvalue) for k, r in ranks.items()},
        "ranks": ranks,
    }


def _histogram(ranks: list[int]) -> np.ndarray:
    return np.bincount(np.array(ranks) * BINS // (DRAWS + 1), minlength=BINS)


def _print_result(row: Row) -> None:
    tests = len(row["p_values"])
    title = "{model}: {datasets} data sets, {failed} failed, {warned} warned".format(**row)
    if not tests:
        print(title)
    print_table(
        title,
        ["Parameter", "Ranks by tenth", "Chi-square p", f"Uniform at {LEVEL} (Bonferroni)"],
        (
            [
                label,
                _histogram(row["ranks"][label]),
                f"{p:.3f}",
                "yes" if p * tests > LEVEL else "no",
            ]
            for label, p in row["p_values"].items()
        ),
    )


def _plot(ranks: dict[str, list[int]], path: Path) -> None:
    lines = -(-len(ranks) // 4)
    figure = new_figure(10, 2 * lines)
    for k, (label, values) in enumerate(ranks.items(), 1):
        axes = figure.add_subplot(lines, 4, k)
        axes.axhspan(*stats.binom.interval(0.99, len(values), 1 / BINS), color="0.9")
        axes.stairs(_histogram(values), np.linspace(0, 1, BINS + 1))
        axes.set_title(label)
    figure.savefig(path)


if __name__ == "__main__":
    main()
