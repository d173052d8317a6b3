"""Running sweeps: results, failures, resuming, and the Dask backend."""

import csv
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest

from harq_gym.benchmark import read_results, run_benchmark
from harq_gym.benchmark._output import csv_bytes

OWN = """
import os, pathlib, time
import numpy as np
from own_part import Level

one = Level(1)

def drawn(env_id, env_kwargs, seed):
    return Level(np.random.randint(2))

def fragile(env_id, env_kwargs, seed):
    if seed == 0:
        raise RuntimeError("<script>no</script>")
    if seed == 1:
        os._exit(1)
    return one

def gated(env_id, env_kwargs, seed, gate):
    with open(f"{gate}.log", "a") as log:
        print(seed, os.getpid(), file=log)
    while seed >= 2 and not pathlib.Path(gate).exists():
        time.sleep(0.05)
    return one

def greedy(env_id, env_kwargs, seed):
    policy = Level(1)
    policy.env_kwargs = {"rate": 0.5, "snr_db": 50, "csi_delay": 0}
    return policy
"""
PART = """
import numpy as np

class Level:
    def __init__(self, level):
        self.level = level
    def predict(self, observation, **options):
        return np.full(len(observation), self.level), None
"""
TABULAR = """
[settings.tabular]
slots = 200000
calibration_slots = 20000
curve_slots = 2000
curve_points = 3
"""


@pytest.fixture
def sweep(tmp_path):
    def write(text):
        (tmp_path / "own.py").write_text(OWN)
        (tmp_path / "own_part.py").write_text(PART)
        (tmp_path / "sweep.toml").write_text(f"evaluation_slots = 40000\n{text}")
        return tmp_path / "sweep.toml"

    return write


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


def test_a_sweep_gives_tables_and_a_report_and_never_repeats_a_job(sweep, tmp_path):
    path = sweep(
        'seeds = 2\nsnr_db = [0, 5]\nalgorithms = ["own:one", "optimal", "tabular"]\n' + TABULAR
    )
    out = tmp_path / "out"
    results = run_benchmark(path, out)
    assert results == read_results(out)
    assert [row["algorithm"] for row in results.ranking][-1] == "own:one"
    assert results.ranking[0]["iqm"] == pytest.approx(1, abs=0.02)
    with (out / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 12
    for row in rows:
        assert float(row["score"]) == float(row["feasible_throughput"]) / float(row["reference"])
        assert (row["regret"] != "") == (row["algorithm"] == "tabular")
    page = (out / "report.html").read_text("utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 5

    stamps = {job: job.stat().st_mtime_ns for job in (out / "jobs").iterdir()}
    damaged = out / "jobs" / f"{rows[0]['job']}.json"
    damaged.write_text("{")
    # The job's new timing differs from the old, so the old tables are kept too.
    with pytest.warns(UserWarning, match="is damaged.*runs again|are kept in") as caught:
        assert run_benchmark(path, out, workers=1) == results
    assert "is damaged" in str(caught[0].message)
    assert [job for job, stamp in stamps.items() if job.stat().st_mtime_ns != stamp] == [damaged]
    with pytest.warns(UserWarning, match="are kept in"):
        assert len(run_benchmark(path, out, algorithms=["optimal"], seeds=1).runs) == 2
    assert read_results(out / "earlier-2") == results


def test_failing_jobs_are_reported_and_the_rest_go_on(sweep, tmp_path, run):
    path = sweep('name = "<img src=x>"\nseeds = 3\nalgorithms = ["own:fragile", "own:one"]')
    status, _, errors = run("benchmark", path, "--out", tmp_path, "-q")
    results = read_results(tmp_path)
    assert (status, errors.count("failed: own:fragile"), len(results.runs)) == (1, 2, 4)
    assert [failure["error"][:12] for failure in results.failures] == [
        "RuntimeError",
        "its worker d",
    ]
    assert [(row["algorithm"], row["rank"]) for row in results.ranking] == [
        ("own:one", 1),
        ("own:fragile", None),
    ]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "&lt;script&gt;no" in page
    assert "<script" not in page
    assert "<img src=x" not in page


def test_a_policy_may_choose_its_code_on_an_unsolved_link_but_never_the_link(sweep, tmp_path):
    solved, unsolved = run_benchmark(
        sweep('seeds = 1\ncsi_delay = [0, 1]\nalgorithms = "own:greedy"'), tmp_path
    ).runs
    assert (round(solved["rate"], 2), unsolved["rate"]) == (3.82, 0.5)
    assert unsolved["feasible_throughput"] < 0.75 * unsolved["throughput"]


def test_text_stays_text_in_a_spreadsheet():
    rows = (
        csv_bytes([{"a": "=1+1", "b": -2.5}, {"a": " @x", "b": None}], "ab").decode().splitlines()
    )
    assert rows == ["format_version,a,b", "1,'=1+1,-2.5", "1,' @x,"]


@pytest.mark.skipif(os.name != "posix", reason="signals a process group")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_a_stopped_sweep_resumes_with_every_finished_job(sweep, tmp_path, stop):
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
            os.killpg(process.pid, getattr(signal, stop))
        errors = process.communicate(timeout=60)[1]
    if stop == "SIGINT":
        assert (process.returncode, errors.count("\n")) == (130, 1), errors
    gate.touch()
    assert len(run_benchmark(path, out).runs) == 4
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
