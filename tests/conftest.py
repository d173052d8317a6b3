import os

import pytest
from hypothesis import settings

# Test processes share the cores, so their numerical libraries take one thread each.
os.environ.setdefault("OMP_NUM_THREADS", "1")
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
