"""`compare` and `load` on the downlink, and its suite."""

import csv
import tomllib
from importlib import resources

import numpy as np
import pytest

from harq_gym.baselines import make_task, tune
from harq_gym.benchmark import read_results, recipes, runner
from harq_gym.benchmark.comparison import comparison_on, read_comparison
from harq_gym.benchmark.downlink import comparison
from harq_gym.benchmark.rows import best_rule
from harq_gym.phy.fading import Trace

QUICK = ("--effort", 0.001, "--evaluation-slots", 6400, "-j", 1, "-q")
SMALL_DEADLINE = ("--set", "deadline=2", "--set", "powers=[0,5,10,20]")


@pytest.fixture
def _brief(monkeypatch):
    """Short runs, with a poorly set rule in place of the learner, which has its own tests."""

    def train(env_id, algo, seed, kwargs, **_):
        task = make_task(env_id, **kwargs)
        held = {"mcs": 3} if len(task.rates) > 1 else {"power": 5}
        return tune("fixed-mcs", env_id=env_id, **kwargs, **held)

    monkeypatch.setattr(recipes, "train", train)
    monkeypatch.setattr(type(make_task("Deadline-v0")), "warmup", lambda *_: 20)
    monkeypatch.setattr(comparison, "_UNSHOWN_SLOTS", 0)


@pytest.mark.slow
@pytest.mark.usefixtures("_brief")
@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        (
            ("LinkAdaptation-v0", "--scheme", "inner-loop"),
            ["inner-loop", "olla at 10%, 1 dB", "olla at 10%, 0.1 dB", "ppo"],
        ),
        (
            ("Deadline-v0", *SMALL_DEADLINE),
            ["constant-power", "inversion", "water-filling", "ppo", "optimum"],
        ),
        (("Scheduler-v0", "--scheme", "round-robin", "--set", "users=2"), ["round-robin", "ppo"]),
    ],
    ids=["link adaptation", "deadline", "scheduler"],
)
def test_compare_prints_draws_and_stores_each_id(run, tmp_path, arguments, names):
    status, output, _ = run("compare", *arguments, *QUICK, "--out", tmp_path)
    rows = read_comparison(tmp_path)[1]
    assert (status, [row.name for row in rows]) == (0, names)
    assert f"over the best rule, {best_rule(rows).name}," in output
    assert rows[names.index("ppo")].details["gain"][2] < 0
    assert len({str(row.details["timeline"]["snr_db"]) for row in rows}) == 1
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")
    assert run("show", tmp_path)[1] == output.partition("Wrote")[0]


def test_the_rules_follow_the_choices_that_a_task_offers():
    schemes = comparison_on("HarqGym/Deadline-v0", {"users": 2}).schemes
    assert {"water-filling", "m-lwdf"} <= set(schemes)
    assert "olla" not in schemes
    assert "cqi-predictor" in comparison_on("HarqGym/LinkAdaptation-v0", {}).schemes
    exact = comparison_on("HarqGym/LinkAdaptation-v0", {"cqi": "exact"}).schemes
    assert "olla" in exact
    assert "cqi-predictor" not in exact


def test_a_trace_is_scored_on_samples_that_nothing_was_fitted_to():
    shared = comparison_on("HarqGym/LinkAdaptation-v0", {"fading": Trace(np.arange(1.0, 1001))})
    fitted = shared.case.task.fading.gains
    kept = shared.case.compared.held_out.gains
    assert (fitted[-1] / fitted[0], kept[-1] / kept[0]) == pytest.approx((700, 1000 / 701))


@pytest.mark.slow
@pytest.mark.usefixtures("_brief")
def test_load_draws_each_policy_at_each_load_and_resumes(run, tmp_path, monkeypatch):
    command = ("load", "Deadline", "--load", 0.6, "--load", 0.2, *SMALL_DEADLINE, *QUICK)
    status, output, _ = run(*command, "--out", tmp_path)
    with (tmp_path / "load.csv").open() as file:
        lost = {(row["policy"], row["load"]): float(row["lost"]) for row in csv.DictReader(file)}
    assert (status, len(lost)) == (0, 10)
    assert lost["optimum", "0.2"] < lost["optimum", "0.6"] < lost["constant-power", "0.6"]
    assert f"{lost['inversion', '0.6']:.1%}" in output
    monkeypatch.setattr(recipes, "train", lambda *_, **__: pytest.fail("trained again"))
    assert run(*command, "--out", tmp_path)[:2] == (0, output)


@pytest.mark.slow
@pytest.mark.usefixtures("_brief")
def test_load_gives_each_points_verdict_on_a_cap(run, tmp_path):
    link = (*SMALL_DEADLINE, "--set", "max_outage=0.4")
    _, output, _ = run("load", "Deadline", "--load", 0.2, *link, *QUICK, "--out", tmp_path)
    with (tmp_path / "load.csv").open() as file:
        verdicts = {row["policy"]: row["cap_verdict"] for row in csv.DictReader(file)}
    assert (verdicts["optimum"], verdicts["ppo"]) == ("met", "missed")
    assert "% missed" in output


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("LinkAdaptation-v0",), "a full buffer"),
        (("Feedback-v0",), "env_id must be one of"),
        (("--load", 2), "load must be at most 1"),
        (("--set", "load=1"), "give it with --load"),
        (("--algo", "tabular"), "table"),
    ],
)
def test_load_refuses_before_any_work(refusal, tmp_path, arguments, cause):
    assert cause in refusal("load", *arguments, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("_brief")
def test_the_suite_is_sound_and_its_first_rule_runs_on_each_task(run, tmp_path, monkeypatch):
    text = resources.files("harq_gym.benchmark").joinpath("suites/downlink.toml").read_text()
    tasks = tomllib.loads(text)["tasks"]
    assert len({task["env_id"] for task in tasks}) == 3
    assert all(task["purpose"].endswith(".") for task in tasks)
    tasks = [task for task in tasks if "max_outage" not in task]  # So little effort meets no cap.
    first = {task["algorithms"][0] for task in tasks}
    small = "".join(f"\n[settings.{name}]\neffort = 0.001\n" for name in first)
    text = text.replace("seeds = 3", "seeds = 1").replace("slots = 1_000_000", "slots = 6400")
    (tmp_path / "small.toml").write_text(text + small)
    jobs_of = runner.jobs_of
    monkeypatch.setattr(type(make_task("Deadline-v0").family), "why_no_optimum", lambda *_: "slow")
    monkeypatch.setattr(
        runner,
        "jobs_of",
        lambda sweep: [
            job for job in jobs_of(sweep) if job.algorithm.name in first and not job.case.task.caps
        ],
    )
    assert run("benchmark", tmp_path / "small.toml", "--out", tmp_path / "out", "-j", 1)[0] == 0
    runs = read_results(tmp_path / "out").runs
    lengths = (None, 100_000, 1_000_000)
    played = {(each["task"].split(", total_slots")[0], each["total_slots"]) for each in runs}
    assert played == {(task["label"], length) for task in tasks for length in lengths}
    assert all(0.4 < each["score"] < 1 and each["slots"] > 0 for each in runs)
