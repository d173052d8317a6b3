"""Where a sweep's jobs run: local processes and Dask clusters, and their deaths."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest
import torch
from own_algorithms import TABULAR, write_sweep

from harq_gym.benchmark import run_benchmark


@pytest.fixture
def sweep(tmp_path):
    return partial(write_sweep, tmp_path)


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def started(gate):
    """The seed and process of each gated job that has begun."""
    log = gate.with_suffix(".log")
    return (
        [tuple(map(int, line.split())) for line in log.read_text().splitlines()]
        if log.exists()
        else []
    )


@pytest.mark.slow
def test_a_job_may_import_torch_late_and_start_processes(sweep, tmp_path):
    path = sweep('seeds = [7]\nalgorithms = ["own:late_torch", "own:forking"]')
    results = run_benchmark(path, tmp_path, workers=1)
    assert results.failures == []
    seeded = torch.rand(1, generator=torch.Generator().manual_seed(7)).item()
    assert results.curves[0]["bits"] == seeded


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="signals a process group")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_sweep_leaves_no_worker_and_resumes(sweep, tmp_path, stop):
    gate, out = tmp_path / "gate", tmp_path / "out"
    path = sweep(f'seeds = 4\nalgorithms = "own:gated"\n[settings."own:gated"]\ngate = "{gate}"')
    # A shell that starts the tests in the background hands down an ignored SIGINT.
    code = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from harq_gym.benchmark.cli import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", code, "benchmark", path, "--out", out, "-q", "-j", "2"]
    with subprocess.Popen(
        command, start_new_session=True, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            wait_for(lambda: len(started(gate)) == 4 and len(list(out.glob("jobs/*.json"))) == 2)
        finally:
            # A terminal interrupts the whole group, and `kill` reaches the parent alone.
            (os.killpg if stop == "SIGINT" else os.kill)(process.pid, getattr(signal, stop))
        # The workers share this pipe, so it closes only when all of them have ended.
        errors = process.communicate(timeout=60)[1]
    if stop == "SIGINT":
        assert (process.returncode, errors.count("\n")) == (130, 1), errors
    gate.touch()
    assert len(run_benchmark(path, out, workers=1).runs) == 4
    assert sorted(seed for seed, _ in started(gate)) == [0, 1, 2, 2, 3, 3]


@pytest.fixture
def cluster(tmp_path):
    """A scheduler, and two workers in a folder that has none of the user's files."""
    from distributed import Client, LocalCluster

    (tmp_path / "elsewhere").mkdir()
    with ExitStack() as stack:
        address = stack.enter_context(
            LocalCluster(
                n_workers=0, host="127.0.0.1", protocol="tcp", dashboard_address="127.0.0.1:0"
            )
        ).scheduler_address
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--host",
            "127.0.0.1",
        ]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard"]
        for _ in range(2):
            worker = stack.enter_context(
                subprocess.Popen(command, cwd=tmp_path / "elsewhere", stderr=subprocess.DEVNULL)
            )
            stack.callback(worker.kill)
        with Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_cluster_gives_the_same_results_and_outlives_a_worker(
    sweep, tmp_path, cluster, monkeypatch
):
    from harq_gym.benchmark import runner

    gate = tmp_path / "gate"
    np.save(tmp_path / "log.npy", np.random.default_rng(0).normal(0, 5, 5000))
    path = sweep(
        f'seeds = 3\nfading = "trace:{tmp_path}/log.npy"\n'
        'algorithms = ["tabular", "own:drawn", "own:gated"]\n'
        f'{TABULAR}[settings."own:gated"]\ngate = "{gate}"'
    )
    gate.touch()
    local = run_benchmark(path, tmp_path / "local", workers=1)
    execute = runner.execute

    def without_a_shared_disk(*args):
        for name in ("log.npy", "own.py", "own_part.py", "gate", "gate.log"):
            (tmp_path / name).unlink()
        with ThreadPoolExecutor() as pool:
            saboteur = pool.submit(kill_the_gated_worker)
            execute(*args)
            saboteur.result()

    def kill_the_gated_worker():
        try:
            wait_for(lambda: 2 in dict(started(gate)))
            os.kill(dict(started(gate))[2], signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
        finally:
            gate.touch()

    monkeypatch.setattr(runner, "execute", without_a_shared_disk)
    assert run_benchmark(path, tmp_path / "cluster", scheduler=cluster) == local
    assert len({process for seed, process in started(gate) if seed == 2}) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_job_that_kills_a_clusters_only_worker_fails_alone(sweep, tmp_path, monkeypatch):
    from distributed import LocalCluster

    from harq_gym.benchmark import runner

    execute = runner.execute

    def without_a_shared_disk(*args):
        (tmp_path / "own.py").unlink()
        execute(*args)

    monkeypatch.setattr(runner, "execute", without_a_shared_disk)
    path = sweep('seeds = [1]\nalgorithms = ["own:fragile", "own:forking"]')
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    monkeypatch.setenv("CRASH_LOG", str(tmp_path / "crashes"))
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        results = run_benchmark(path, tmp_path, scheduler=cluster.scheduler_address)
    assert [run["algorithm"] for run in results.runs] == ["own:forking"]
    assert [failure["error"][-14:] for failure in results.failures] == ["(KilledWorker)"]
    assert (tmp_path / "crashes").read_text() == "xx"  # among the others, and then alone
