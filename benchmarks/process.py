"""Run one measurement in a fresh process, under a time limit and a memory cap."""

from __future__ import annotations

import argparse
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.report import Row, describe

ROOT = Path(__file__).resolve().parent.parent


@dataclass(frozen=True)
class Limits:
    seconds: float
    megabytes: float


def add_limit_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--time-limit", type=float, default=900, help="seconds a run")
    parser.add_argument("--memory-cap", type=float, default=8000, help="resident MB a run")


def peak_megabytes() -> float:
    """The peak resident memory of this process so far, imports and data included."""
    # On Linux ru_maxrss is inherited across exec, so it may be the parent's peak.
    unit = 1 if sys.platform == "darwin" else 1024
    return _peak_of(os.getpid()) or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def forget_peak() -> None:
    """Starts the peak again from what is resident now, where Linux allows it."""
    if (control := Path("/proc/self/clear_refs")).exists():
        control.write_text("5")


def run_isolated(module: str, job: Row, limits: Limits, python: str = sys.executable) -> Row:
    """The answer of a module that calls `serve`. A run that fails has a ``failure`` entry."""
    with tempfile.TemporaryDirectory() as folder:
        answer, log = Path(folder, "answer.json"), Path(folder, "log.txt")
        command = [python, "-m", module, json.dumps(job), str(answer)]
        with log.open("w") as output:
            try:
                child = subprocess.Popen(
                    command, cwd=ROOT, stdout=output, stderr=output, start_new_session=True
                )
            except OSError as error:
                return {"failure": describe(error)}
            breach = _supervise(child, limits)
        if breach:
            return {"failure": breach}
        if not answer.exists():
            last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
            return {"failure": f"exit status {child.returncode}: {last_line[:200]}"}
        return dict(json.loads(answer.read_text()))


def serve(measure: Callable[..., Row]) -> None:
    """The child's side of `run_isolated`."""
    job, answer = sys.argv[1:]
    try:
        row = measure(**json.loads(job))
    except Exception as error:
        row = {"failure": describe(error)}
    Path(answer).write_text(json.dumps(row))


def _supervise(child: subprocess.Popen[bytes], limits: Limits) -> str | None:
    # Resident memory is polled: RLIMIT_AS would count the address space that BLAS and LLVM
    # reserve and never touch.
    deadline = time.monotonic() + limits.seconds
    # Being terminated must reach the clean-up below too, or the child would run on unwatched.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        while child.poll() is None:
            if time.monotonic() > deadline:
                return f"over the time limit of {limits.seconds:g} s"
            if _peak_of(child.pid) > limits.megabytes:
                return f"over the memory cap of {limits.megabytes:g} MB"
            time.sleep(0.1)
        return None
    finally:
        signal.signal(signal.SIGTERM, previous)
        if child.poll() is None:
            os.killpg(child.pid, signal.SIGKILL)  # the child's own group, so its compilers go too
            child.wait()


def _peak_of(pid: int) -> float:
    """Zero where there is no /proc, which leaves the memory cap unenforced."""
    try:
        lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    except OSError:
        return 0.0
    return next((int(s.split()[1]) * 1024 / 1e6 for s in lines if s.startswith("VmHWM:")), 0.0)
