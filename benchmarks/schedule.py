"""Does the schedule cost much more than the best single method would have, and keep a time limit?

Each case is fitted with the defaults, and then by each method alone, with whatever it builds on.
Work is counted in nominal seconds. A method is stopped once it has had as much as the best so
far, and counts only if its verdict is "ok". With --max-seconds, each case is only fitted under that
limit.
"""

from __future__ import annotations

import contextlib
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import pymc_laplace as pml
from benchmarks import switches
from benchmarks.accuracy import estimated_error
from benchmarks.cases import Case, corpus_cases
from benchmarks.generated.workers import run_all
from benchmarks.report import Row, describe, make_parser, number, print_table, save_rows
from pymc_laplace._core.fit import schedule
from pymc_laplace._core.fit.methods import laplace

ALONE = {
    "direct": ("direct", "importance sampling", "mixture"),
    "nested": ("nested", "reweighting", "Hamiltonian moves", "nested mixture"),
    "quadrature": ("nested", "quadrature", "reweighted quadrature"),
    "blocked chains": ("nested", "blocked chains"),
    "chains": ("chains",),
}


@contextlib.contextmanager
def _alone(names: tuple[str, ...], most_work: float) -> Iterator[None]:
    next_turn = schedule.Schedule._next_turn

    def limited(own: Any) -> Any:
        turn, left = next_turn(own), most_work - own._work
        return (turn[0], min(turn[1], left)) if turn and left > 1e-9 else None

    with (
        switches.only(*names, "states"),
        mock.patch.object(laplace, "planned_name", lambda _: names[0]),
        mock.patch.object(schedule.Schedule, "_next_turn", limited),
    ):
        yield


def _fit(case: Case, model: Any, **options: Any) -> Row:
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            result = pml.fit(model=model, random_seed=1, progressbar=False, **options)
    except pml.LaplaceError as error:
        return {
            "verdict": "refused",
            "why": describe(error),
            "seconds": time.perf_counter() - started,
        }
    attrs, seconds = result["diagnostics"].attrs, time.perf_counter() - started
    row = {name: attrs[name] for name in ("verdict", "answered_by", "work")}
    error = case.score(result, case.truth())[0] if case.truth else None
    return row | {"seconds": seconds, "claimed": estimated_error(result), "error": error}


def _measure(case: Case, max_seconds: float | None, report: Callable[[Row], None]) -> None:
    report({"run": "default"})
    model = case.build()
    report(whole := _fit(case, model, max_seconds=max_seconds))
    if max_seconds is not None or "work" not in whole:
        return
    least, winners = whole["work"], {whole["answered_by"]} if whole["verdict"] == "ok" else set()
    for name, names in ALONE.items():
        if names[0] not in winners:  # Or else it would only repeat a fit.
            report({"run": name})
            with _alone(names, least):
                report(found := _fit(case, model))
            if found["verdict"] == "ok":
                least = min(least, found["work"])
                winners.add(found["answered_by"])


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("folders", nargs="+", help="each in the format of a corpus")
    parser.add_argument("--only", nargs="+", help="names of cases")
    parser.add_argument("--max-seconds", type=float)
    parser.add_argument("--cap", type=float, default=200, help="CPU seconds a run")
    args = parser.parse_args()
    cases = {name: case for folder in args.folders for name, case in corpus_cases(folder).items()}
    names, rows = args.only or list(cases), []

    def work(index: int, report: Callable[[Row], None]) -> None:
        _measure(cases[names[index]], args.max_seconds, report)

    for row in run_all(work, range(len(names)), 1, args.cap):
        rows.append(row | {"case": names[row["index"]]})
        save_rows(args.out / f"schedule-{args.max_seconds}.json", rows)
    _print(rows)


def _print(rows: list[Row]) -> None:
    lines, ratios = [], []
    for whole in (row for row in rows if row["run"] == "default"):
        alone = [r for r in rows if r["case"] == whole["case"] and r.get("verdict") == "ok"]
        best = min(reversed(alone), key=lambda row: row["work"], default=None)
        ratio = whole["work"] / best["work"] if best and "work" in whole else None
        ratios += [ratio] if ratio else []
        lines.append(
            [
                *(
                    whole["case"],
                    number(whole["seconds"], ".1f"),
                    whole.get("verdict", "over the cap"),
                ),
                *(
                    whole.get("answered_by", ""),
                    number(whole.get("claimed")),
                    number(whole.get("error")),
                ),
                *(
                    number(whole.get("work"), ".2f"),
                    best["run"] if best else "",
                    number(ratio, ".2f"),
                ),
            ]
        )
    header = ["Case", "Seconds", "Verdict", "Answered by", "cdf_error", "Error", "Work"]
    print_table("Fits", [*header, "Least work by", "Ratio"], lines)
    if ratios:
        median, largest = statistics.median(ratios), max(ratios)
        print(f"\nThe median ratio is {median:.2f}, and the largest {largest:.2f}.")


if __name__ == "__main__":
    main()
