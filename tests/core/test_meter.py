"""Counted work, and computations that are suspended when their slice of it is spent."""

import contextlib
import contextvars
import threading

import pytest

from pymc_laplace._core.problem.errors import NoAnswerError
from pymc_laplace._core.problem.memory import Memory
from pymc_laplace._core.problem.meter import Halt, Task, measured, recall_and_pay, spend


def _counting(done, steps=10):
    for k in range(steps):
        spend(1)
        done.append(k)
    yield len(done)


def test_a_step_is_suspended_and_goes_on_where_it_was():
    done = []
    task = Task(_counting(done))
    assert task.advance(3.5) is Halt.SUSPENDED and done == [0, 1, 2]
    assert task.advance(3.9) is Halt.SUSPENDED and done == [0, 1, 2]
    assert task.advance(10) == 10 and done == list(range(10))
    assert task.advance(10) is Halt.FINISHED and task.spent == 10


def test_a_task_within_a_task_is_suspended_with_it():
    done = []

    def outer():
        yield Task(_counting(done)).advance(100)

    task = Task(outer())
    assert task.advance(4) is Halt.SUSPENDED and len(done) == 4
    assert task.advance(10) == 10


def test_closing_unwinds_a_suspended_step():
    closed = []

    def steps():
        try:
            yield from _counting([])
        finally:
            closed.append(True)

    task = Task(steps())
    task.advance(2)
    task.close()
    assert closed


def test_work_in_threads_ends_a_slice_as_the_same_work_without_them():
    def steps():
        context = contextvars.copy_context()
        thread = threading.Thread(target=context.run, args=(spend, 5))
        thread.start()
        thread.join()
        yield "done"

    task = Task(steps())
    assert task.advance(4) is Halt.SUSPENDED
    assert task.advance(5) == "done"


@pytest.mark.parametrize("refuses", [False, True])
def test_each_fit_pays_once_for_remembered_work(refuses):
    memory, runs = Memory(), []

    def work():
        runs.append(spend(3))
        if refuses:
            raise NoAnswerError

    def fit():
        for _ in range(2):
            with pytest.raises(NoAnswerError) if refuses else contextlib.nullcontext():
                recall_and_pay(memory, "key", work)

    assert [measured(fit)[1] for _ in range(2)] == [3, 3]
    assert len(runs) == 1
