"""A container's limits, the time limit in threads, and the progress bar."""

import threading

import psutil
import pytest

from pymc_laplace._api import runtime
from pymc_laplace._core import chunks, machine
from pymc_laplace._core.problem.errors import NoAnswerError
from pymc_laplace._core.problem.progress import time_limit


@pytest.mark.parametrize(("text", "is_limit"), [("1000000", True), ("max", False)])
def test_the_memory_of_a_container(tmp_path, monkeypatch, text, is_limit):
    (tmp_path / "memory.max").write_text(text + "\n")
    monkeypatch.setattr(machine, "MEMORY_LIMITS", [tmp_path / "memory.max", tmp_path / "absent"])
    assert machine.usable_bytes() == 1e6 if is_limit else machine.usable_bytes() > 1e8


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="This system has no such limit.")
def test_a_limit_on_the_address_space(monkeypatch):
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (2_000_000, -1))
    assert machine.usable_bytes() == 2e6


def test_cores_caps_the_threads(monkeypatch):
    monkeypatch.setattr(chunks, "usable_cores", lambda: 3)
    with chunks.thread_limit(2):
        assert chunks._cores() == 2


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
