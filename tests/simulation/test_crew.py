"""Tasks in their order, in this process and in a worker."""

import os
import pickle
import sys
import time
import warnings
from typing import NamedTuple

import pytest
import torch

from unfolded_vfem.simulation import crew
from unfolded_vfem.simulation.worker_process import WorkerProcess


class Numbered(NamedTuple):
    number: int
    parent: int
    is_fatal: bool = False

    def carry_out(self, parcel):
        if os.getpid() == self.parent:
            time.sleep(0.02)
        elif self.is_fatal:
            os._exit(1)
        else:
            warnings.warn("from a worker", stacklevel=1)
        return parcel + self.number, os.getpid()


@pytest.fixture(autouse=True)
def hiring_at_once(monkeypatch):
    monkeypatch.setattr(crew, "_WORTHWHILE_SECONDS", 0)


def results_until(team, is_done, **fields):
    found = []

    def tasks():
        for number in range(5000):
            if is_done(found):
                return
            yield Numbered(number, os.getpid(), **fields)

    for result in team.results(tasks(), 5000):
        found.append(result)
    assert [value for value, _ in found] == list(range(100, 100 + len(found)))
    return {process for _, process in found}


def test_a_worker_shares_the_tasks_and_its_warnings_are_shown():
    threads = torch.get_num_threads()
    with pytest.warns(UserWarning, match="from a worker"):
        processes = results_until(crew.Crew(100, 2), lambda found: len({x[1] for x in found}) > 1)
    assert len(processes) == 2 and torch.get_num_threads() == threads


@pytest.mark.slow
def test_the_task_of_a_lost_worker_is_done_here():
    team = crew.Crew(100, 2)
    with pytest.warns(UserWarning, match="goes on without a worker"):
        assert results_until(team, lambda _: team._losses, is_fatal=True) == {os.getpid()}


def test_a_parcel_that_cannot_be_pickled_stays_here():
    class Local(int):
        pass

    with pytest.warns(UserWarning, match="without worker processes"):
        assert results_until(crew.Crew(Local(100), 2), lambda found: len(found) > 4) == {
            os.getpid()
        }


def test_few_tasks_start_no_process(monkeypatch):
    monkeypatch.setattr(crew, "_WORTHWHILE_SECONDS", 1000)
    monkeypatch.setattr(crew, "WorkerProcess", None)
    assert results_until(crew.Crew(100, 2), lambda found: len(found) > 4) == {os.getpid()}


class Reading(NamedTuple):
    def carry_out(self, parcel):
        return sys.stdin.buffer.read()


def test_a_worker_listens_on_another_descriptor_than_its_standard_input():
    worker = WorkerProcess()
    try:
        worker.ask(pickle.dumps(None))
        assert worker.ask(Reading()).result == b""
    finally:
        worker.end()
