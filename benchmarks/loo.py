"""Cross-validation: its accuracy against exact values, and its time against the fit's.

    PML_CORPUS=folder python -m benchmarks.loo {accuracy,speed,growth} [case ...]

Times are CPU seconds, and that of `loo` includes the fit that it needs. `speed` takes the corpus's
hierarchical tier, and `bym2_50` from the folder `field` beside it.
"""

import argparse
import collections
import os
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_laplace as pml
from benchmarks import loo_cases
from benchmarks.cases import _load
from pymc_laplace._compat import pointwise_scores

# The data file and the column that group the rows. The other cases have one row in each group.
GROUPS = {
    "radon_intercept": ("radon_mn", "county"),
    "epilepsy": ("epilepsy", "subject"),
    "sleepstudy": ("sleepstudy", "subject"),
    "salamander": ("salamander", "female"),
}


def timed(work, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pml.ApproximationWarning)
        started, value = time.process_time(), work(*arguments, **keywords)
    doubts = [str(w.message) for w in caught if w.category is pml.ApproximationWarning]
    return time.process_time() - started, value, "".join(f"\n  {text}" for text in doubts)


def fit_seconds(model):
    return timed(pml.fit, model=model, random_seed=1, progressbar=False)[0]


def loo(model, seed=1, **options):
    seconds, result, doubts = timed(
        pml.Laplace(model, random_seed=seed).loo, progressbar=False, **options
    )
    methods = dict(collections.Counter(result.method.values.ravel().tolist()))
    return seconds, result, f"largest error {result.error.max().item():.3f}, {methods}{doubts}"


def accuracy(names, seed):
    for name in names or loo_cases.CASES:
        case = loo_cases.CASES[name]()
        seconds, result, remarks = loo(case.model, seed, **case.options)
        gaps = pointwise_scores(result).values - case.expected()
        allowed = np.maximum(0.05, 2 * result.error.values)
        print(
            f"{name}: worst gap {abs(gaps).max():.3f}, {(abs(gaps) > allowed).sum()} of "
            f"{len(gaps)} outside, {(abs(gaps) > result.error.values).sum()} above their error, "
            f"total off by {abs(gaps.sum()) / result.se:.3f} se, {seconds:.1f} s, {remarks}",
            flush=True,
        )


def speed(names, seed):
    folder = Path(os.environ["PML_CORPUS"])
    corpus, fields = _load(folder / "models.py"), _load(folder.parent / "field" / "models.py")
    builds = {name: c.build for name, c in corpus.CASES.items() if c.tier == "hierarchical"}
    known = {name: c.build for name, c in (corpus.CASES | fields.CASES).items()}
    for name in names or [*builds, "bym2_50"]:
        fitting, kinds = fit_seconds(known[name]()), {"rows": {}}
        if name in GROUPS:
            kinds["groups"] = {"groups": corpus.load(GROUPS[name][0])[GROUPS[name][1]]}
        for kind, options in kinds.items():
            seconds, _, remarks = loo(known[name](), seed, **options)
            print(
                f"{name} by {kind}: fit {fitting:.2f} s, ratio {seconds / fitting:.1f}, {remarks}",
                flush=True,
            )


def grouped_counts(count):
    rng, group = np.random.default_rng(0), np.arange(count) // 5
    y = rng.poisson(np.exp(rng.normal(2, 0.7, count // 5))[group])
    with pm.Model() as model:
        pm.Data("group", group)
        effects = pm.Normal("u", pm.Normal("mean", 0, 5), pm.HalfNormal("sd"), shape=count // 5)
        pm.Poisson("y", pm.math.exp(effects[group]), observed=y)
    return model


def growth(names, seed):
    sizes = {
        "groups_by_row": (grouped_counts, 300),
        "groups": (grouped_counts, 300),
        "row_effects": (lambda rows: loo_cases.row_effects(rows).model, 200),
        "bym2": (lambda rows: loo_cases.bym2_model(round(rows**0.5))[0], 196),
    }
    for name in names or sizes:
        build, rows = sizes[name]
        for count in (rows, 10 * rows):
            model = build(count)
            tracemalloc.start()
            seconds, result, remarks = loo(
                model, seed, groups="group" if name == "groups" else None
            )
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            print(f"{name}, {result.n_data_points} rows: {seconds:.1f} s, {peak:.0f} MB, {remarks}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["accuracy", "speed", "growth"])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with pm.Model() as first:  # The first fit of a process also pays for imports.
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[1, 2, 3])
    loo(first)
    globals()[arguments.part](arguments.cases, arguments.seed)
