"""The second process that shares the compiling on first use."""

import subprocess

import pytest
from numba.core import event

from kalkayotl.inference.sampling import first_use


@pytest.fixture
def started(monkeypatch):
    """The assistants that get started, in a process with two cores."""
    processes, popen = [], subprocess.Popen

    def start(*arguments, **options):
        processes.append(popen(*arguments, **options))
        return processes[-1]

    first_use.load_kernels()
    monkeypatch.setattr(first_use, "_is_loaded", False)
    monkeypatch.setattr(first_use.subprocess, "Popen", start)
    monkeypatch.setattr(first_use, "usable_cores", lambda: 2)
    return processes


def compiling(then=lambda: None):
    def compile_twice():
        for _ in range(2):
            with event.trigger_event("numba:compile"):
                pass
        then()

    return compile_twice


def test_loaded_kernels_need_no_assistant(started):
    first_use.load_kernels()
    assert started == []


def test_one_assistant_compiles_the_rest(started, monkeypatch):
    monkeypatch.setattr(first_use, "compiled_density", compiling())
    first_use.load_kernels()
    assert [process.returncode for process in started] == [0]


def test_an_interruption_stops_the_assistant(started, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr(first_use, "compiled_density", compiling(interrupt))
    with pytest.raises(KeyboardInterrupt):
        first_use.load_kernels()
    assert started[0].returncode not in (None, 0)
