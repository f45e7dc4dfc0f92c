"""Tables and the plot of the speed benchmark."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median

from benchmarks.methods import METHODS, OURS
from benchmarks.report import Row, new_figure, number, print_table

Runs = dict[str, Row]  # one case's rows by method, empty for a method that was not run

# Each ratio divides one of nutpie's times by one of ours.
RATIOS = {"first fit": ("seconds", "seconds"), "refit": ("sampling_seconds", "refit_seconds")}


def print_tables(rows: Sequence[Row]) -> None:
    cases: dict[str, Runs] = {}
    tiers: dict[str, list[Runs]] = {}
    for row in rows:
        if row["case"] not in cases:
            cases[row["case"]] = {method: {} for method in METHODS}
            tiers.setdefault(row["tier"], []).append(cases[row["case"]])
        cases[row["case"]][row["method"]] = row

    print_table(
        "Seconds and peak memory",
        [
            *("Case", *METHODS, "nutpie compile", "nutpie sampling", f"{OURS} refit"),
            *(f"Ratio, {name}" for name in RATIOS),
            *(f"{method} MB" for method in METHODS),
        ],
        ([name, *_costs(runs)] for name, runs in cases.items()),
    )
    print_table(
        f"Worst CDF error of the draws, then details for {OURS} (* against nutpie's draws)",
        ["Case", *METHODS, "Stored CDF", "Mean gap (sds)", "Sd gap", "Own estimate", "Warned"],
        (_errors(name, runs) for name, runs in cases.items()),
    )
    print_table(
        "Ratios to nutpie (a refit is set against its sampling alone)",
        ["Tier", "Work", "Cases", "Median", "Minimum"],
        (line for tier, members in tiers.items() for line in _tier_ratios(tier, members)),
    )
    print_table(
        "Time and error by tier",
        ["Tier", "Method", "Cases", "Median s", "Median error", "Worst error"],
        (line for tier, members in tiers.items() for line in _tier_errors(tier, members)),
    )
    print_table(
        "Remarks on refits",
        ["Case", "Remark"],
        ([row["case"], remark] for row in rows for remark in _refit_remarks(row)),
    )
    print_table(
        f"Scalars left out of the details for {OURS}",
        ["Case", "Without a stored CDF", "Without a finite mean and sd"],
        (
            [row["case"], row["without_stored_cdf"], ", ".join(row.get("without_moments", []))]
            for row in rows
            if row.get("without_stored_cdf") or row.get("without_moments")
        ),
    )
    print_table(
        "Failures",
        ["Case", "Method", "Reason"],
        (
            [row["case"], row["method"] + suffix, row[key]]
            for row in rows
            for key, suffix in (("failure", ""), ("refit_failure", " refit"))
            if key in row
        ),
    )


def plot(rows: Sequence[Row], path: Path) -> None:
    scored = [row for row in rows if "error" in row]
    if not scored:
        return
    figure = new_figure(7, 4.5)
    axes = figure.subplots()
    for method, marker in zip(METHODS, "so^", strict=True):
        points = [(row["seconds"], row["error"]) for row in scored if row["method"] == method]
        if points:
            axes.scatter(*zip(*points, strict=True), marker=marker, alpha=0.7, label=method)
    if warned := [(row["seconds"], row["error"]) for row in scored if row.get("warned")]:
        axes.scatter(*zip(*warned, strict=True), marker="x", color="black", label="warned")
    axes.set(xscale="log", yscale="log", xlabel="Seconds", ylabel="Worst CDF error of the draws")
    axes.legend()
    figure.savefig(path)


def _refit_remarks(row: Row) -> Iterator[str]:
    if "refit_skipped" in row:
        yield row["refit_skipped"]
    if row.get("refit_refusals"):
        yield f"simulated data sets refused before the timed one: {row['refit_refusals']}"
    if row.get("refit_verdict", "ok") != "ok":
        yield f"verdict: {row['refit_verdict']}"


def _ratio(runs: Runs, work: str) -> float | None:
    theirs, ours = runs["nutpie"].get(RATIOS[work][0]), runs[OURS].get(RATIOS[work][1])
    return theirs / ours if theirs and ours else None


def _costs(runs: Runs) -> list[str]:
    return [
        *("failed" if "failure" in r else number(r.get("seconds"), ".2f") for r in runs.values()),
        *(number(runs["nutpie"].get(f"{k}_seconds"), ".2f") for k in ("compile", "sampling")),
        number(runs[OURS].get("refit_seconds")),
        *(number(_ratio(runs, work), ".1f") for work in RATIOS),
        *(number(row.get("megabytes"), ".0f") for row in runs.values()),
    ]


def _errors(name: str, runs: Runs) -> list[str]:
    ours = runs[OURS]
    return [
        name + " *" * any(row.get("against_nutpie") for row in runs.values()),
        *(number(row.get("error")) for row in runs.values()),
        *(number(ours.get(k)) for k in ("stored_error", "mean_gap", "sd_gap", "estimated_error")),
        ("yes" if ours["warned"] else "no") if "warned" in ours else "-",
    ]


def _tier_ratios(tier: str, members: list[Runs]) -> Iterator[list[str]]:
    for work in RATIOS:
        if ratios := [ratio for runs in members if (ratio := _ratio(runs, work))]:
            count = f"{len(ratios)} of {len(members)}"
            yield [tier, work, count, f"{median(ratios):.1f}", f"{min(ratios):.1f}"]


def _tier_errors(tier: str, members: list[Runs]) -> Iterator[list[str]]:
    measures = [(method, method, "error") for method in METHODS]
    for label, method, key in [*measures, (f"{OURS}, stored CDFs", OURS, "stored_error")]:
        rows = [runs[method] for runs in members if key in runs[method]]
        if rows:
            errors, seconds = [row[key] for row in rows], [row["seconds"] for row in rows]
            yield [
                *(tier, label, f"{len(rows)} of {len(members)}", f"{median(seconds):.2f}"),
                *(number(median(errors)), number(max(errors))),
            ]
