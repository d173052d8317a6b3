"""The results that come with the suites, and the ids of the suites' tasks."""

import json
from collections import Counter, defaultdict
from pathlib import Path

import gymnasium as gym
import pytest

from harq_gym import _storage
from harq_gym.baselines import make_task
from harq_gym.benchmark import read_results, shipped_results
from harq_gym.benchmark._sweeps import shipped_runs
from harq_gym.benchmark._sweeps.sweep import SUITES, load_sweep
from harq_gym.core.lookup import spelled_out, task_id

pytestmark = pytest.mark.usefixtures("empty_folder")
MINE = """
import numpy as np

class Loud:
    aids = ()

    def predict(self, observation, **_):
        return np.ones(len(observation), dtype=int), None

def train(env_id, env_kwargs, seed, total_slots=None):
    return Loud()

def own_rate(env_id, env_kwargs, seed):
    policy = Loud()
    if "Power" in env_id:
        policy.env_kwargs = {"rate": 2}
    return policy
"""


@pytest.mark.slow
def test_a_users_algorithm_runs_alone_and_is_ranked_among_the_shipped(run):
    Path("mine.py").write_text(MINE)
    status, output, _ = run(
        "benchmark", "quick", "--algo", "mine:train", "--seeds", 2, "-j", 1, "-q"
    )
    results = read_results("results/quick")
    assert status == 0
    assert {row["algorithm"] for row in results.runs} == {"mine:train"}
    assert len(list(Path("results/quick/jobs").iterdir())) == 8
    assert {row["seed"] for row in results.shipped} == {0, 1, 2}
    for group in ("Feedback-v0", "Power-v0"):
        rows = {row["algorithm"]: row for row in results.ranking if row["group"] == group}
        assert rows["tabular"]["rank"] < rows["mine:train"]["rank"]
        assert [rows[name]["shipped"] for name in ("tabular", "mine:train")] == [True, False]
        assert [rows[name]["aids"] for name in ("tabular", "mine:train")] == [
            "calibration price",
            "",
        ]
    assert "tabular (shipped)" in output
    assert "tabular <small>shipped</small>" in Path("results/quick/report.html").read_text()


@pytest.mark.slow
def test_an_entry_that_changes_some_tasks_is_ranked_apart_and_moves_no_shipped_row(run):
    Path("mine.py").write_text(MINE)
    output = run("benchmark", "memory", "--algo", "mine:own_rate", "--seeds", 1, "-j", 1, "-q")[1]
    ranking = read_results("results/memory").ranking
    (mine,) = (row for row in ranking if not row["shipped"])
    assert (mine["group"], mine["changed"], mine["tasks"]) == ("memory, own transmitter", "rate", 4)
    assert "memory, own transmitter" in output
    alone = [row for row in shipped_results("memory").ranking if row["group"] == "memory"]
    assert [row for row in ranking if row["shipped"]] == alone


def test_the_tuned_rules_stand_beside_any_length():
    plan = load_sweep("downlink", {"total_slots": 40_000}, with_algorithms=False)
    jobs = [job for job, _ in shipped_runs.shipped_jobs("downlink", plan)]
    assert {"olla", "water-filling", "max-weight"} <= {job.algorithm.name for job in jobs}
    assert all(job.held_to_limit is False for job in jobs)


def test_a_length_picks_its_shipped_rows_with_all_their_seeds():
    def found(**overrides):
        plan = load_sweep("hard", overrides, with_algorithms=False)
        jobs = [job for job, _ in shipped_runs.shipped_jobs("hard", plan)]
        return {(job.case.total_slots, job.seed) for job in jobs if job.algorithm.name == "ppo"}

    assert found(total_slots=[10_000], seeds=[1, 9]) == {(10_000, seed) for seed in range(5)}
    assert found(total_slots=[12_345]) == set()


@pytest.mark.slow
@pytest.mark.parametrize("suite", SUITES)
def test_every_task_and_length_of_a_suite_has_shipped_rivals_on_all_its_seeds(suite):
    plan, seeds = load_sweep(suite, with_algorithms=False), defaultdict(list)
    for job, run in shipped_runs.shipped_jobs(suite, plan):
        seeds[job.case.label(), job.algorithm.name].append(job.seed)
        assert {"harq-gym", "numpy"} <= run["versions"].keys()
    assert all(sorted(each) == list(plan.seeds) for each in seeds.values())
    rivals = Counter(task for task, _ in seeds)
    assert all(rivals[case.label()] >= 3 for case in plan.cases)


def test_runs_of_two_lengths_are_kept_apart():
    shipped = shipped_runs.shipped_jobs("hard", load_sweep("hard", with_algorithms=False))
    assert len({job.case.total_slots for job, _ in shipped}) > 1
    assert len({job.key for job, _ in shipped}) == len(shipped)


@pytest.mark.slow
def test_a_check_tells_a_run_that_holds_from_one_that_does_not(run, monkeypatch, tmp_path):
    body = _storage.read_document(shipped_runs.shipped_path("hard"), "shipped results", 1)
    cell = [
        each
        for each in body["runs"]
        if (each["algorithm"], each["task"]) == ("tabular", "stale CSI, total_slots=10000")
    ]
    monkeypatch.setattr(shipped_runs, "shipped_path", lambda suite: tmp_path / "hard.json")

    def check(runs):
        _storage.write_document(tmp_path / "hard.json", "shipped results", 1, body | {"runs": runs})
        return run("shipped", "hard", "--check", 1, "-j", 1, "-q")

    assert check(cell)[0] == 0
    forged = json.loads(json.dumps(cell[0]))
    forged["evaluation"]["feasible_throughput"] = 9
    forged["evaluation"]["intervals"]["feasible_throughput"] = [8.9, 9.1]
    status, output, _ = check([forged])
    assert (status, "differs" in output) == (1, True)


@pytest.mark.slow
def test_shipping_from_an_editable_install_writes_to_the_source(run, monkeypatch, tmp_path):
    source, links = tmp_path / "source", tmp_path / "links"
    source.mkdir()
    links.mkdir()
    (source / "quick.toml").touch()
    (links / "quick.toml").symlink_to(source / "quick.toml")
    monkeypatch.setattr(shipped_runs, "SUITE_FOLDER", links)
    run("benchmark", "quick", "--algo", "constant", "--seeds", 1, "-j", 1, "-q")
    assert "Shipped 4 runs" in run("shipped", "quick", "--replace-from", "results/quick")[1]
    assert (source / "quick.json").is_file()
    assert {row["algorithm"] for row in shipped_results("quick").shipped} == {"constant"}


def test_shipped_results_are_ranked_without_running_anything():
    results = shipped_results("quick")
    assert results.runs == []
    assert min(run["score"] for run in results.shipped if run["algorithm"] == "tabular") > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("suite", SUITES)
def test_each_task_of_a_suite_has_an_id(suite):
    for case in load_sweep(suite, {"total_slots": None}, with_algorithms=False).cases:
        name = task_id(case.env_id, case.given)
        assert gym.make(f"harq_gym:{name}").unwrapped.task == case.task == make_task(name)
        assert gym.make_vec(name, 2).task == case.task


def test_a_keyword_changes_the_task_that_an_id_names():
    env_id, keywords = spelled_out("Hard-StaleCsi-v0", {"csi_delay": 2})
    assert (env_id, keywords["csi_delay"], keywords["rate"]) == ("HarqGym/Power-v0", 2, 4)
