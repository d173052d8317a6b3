import os
import signal

import pytest
from hypothesis import settings

# Test processes share the cores, so their numerical libraries take one thread each.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# A shell that starts the tests in the background hands down an ignored SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def run(capsys):
    """Run the command line in this process, and return its status, output and errors."""
    from harq_gym.benchmark.cli import main

    def run(*args):
        status = main([str(arg) for arg in args])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def refusal(run):
    """Run a command that must fail with one line on standard error, and return that line."""

    def refusal(*args):
        status, output, errors = run(*args)
        assert (status, output, errors.count("\n")) == (2, "", 1)
        assert errors.startswith("error: ")
        return errors

    return refusal


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
