"""A container's limits, the time limit in threads, and the progress bar."""

import threading

import pytest

from pymc_laplace._api import runtime
from pymc_laplace._core import chunks, machine
from pymc_laplace._core.problem.errors import NoAnswerError
from pymc_laplace._core.problem.progress import time_limit

CONTAINERS = {
    "version 2": (
        "0::/pod/job",
        {"pod/cpu.max": "250000 100000", "pod/job/cpu.max": "max 100000"}
        | {"pod/memory.max": "max", "pod/job/memory.max": "1000000"},
    ),
    "version 1, mounted at the container's own group": (
        "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc",
        {"cpu,cpuacct/cpu.cfs_quota_us": "300000", "cpu,cpuacct/cpu.cfs_period_us": "100000"}
        | {"memory/memory.limit_in_bytes": "1000000"},
    ),
}


@pytest.fixture
def container(tmp_path, monkeypatch):
    def enter(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in ("_cpu_quota", "usable_bytes"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    return enter


@pytest.mark.parametrize("name", CONTAINERS)
def test_limits_of_a_container(container, name):
    container(*CONTAINERS[name])
    assert (machine.usable_cores(), machine.usable_bytes()) == (3, 1e6)
    with chunks.thread_limit(2):
        assert chunks._cores() == 2


def test_no_limit(container):
    container("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"})
    assert machine.usable_cores() == 64
    assert machine.usable_bytes() > 1e8


@pytest.mark.parametrize("cores", [1, 2])
def test_chunks_stop_at_the_time_limit(monkeypatch, cores):
    monkeypatch.setattr(chunks, "_cores", lambda: cores)
    done = []
    with pytest.raises(NoAnswerError), time_limit(-1.0):
        chunks.run_each(done.append, range(4), 1e12)
    assert not done


def test_bar_moves_and_names_its_stage_while_no_step_ends(monkeypatch):
    updates, moved = [], threading.Event()

    class Display(runtime.contextlib.nullcontext):
        def add_task(self, *args, **kwargs):
            pass

        def update(self, task, description, completed, refresh):
            updates.append((description, completed))
            if sum(stage == "A long stage" for stage, _ in updates) > 3:
                moved.set()

    monkeypatch.setattr(runtime, "create_simple_progress", lambda *args: Display())
    monkeypatch.setattr(runtime, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(runtime, "TICK_SECONDS", 0.02)
    with runtime.progress_bar(True, "First") as step:
        step("A long stage")
        assert moved.wait(60)
    assert updates[-1] == ("Done", 100)
    assert updates[-3][1] < updates[-2][1] < 100
