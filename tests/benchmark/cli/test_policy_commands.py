"""The commands show and evaluate."""

import json
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA, POWER

from harq_gym import TablePolicy
from harq_gym.agents import load
from harq_gym.baselines import make_task, tune

RULE = DATA / "v3" / "rule.json"
pytestmark = pytest.mark.usefixtures("empty_folder")


def words(output):
    return [line.split() for line in output.splitlines()]


@pytest.mark.parametrize(
    ("sample", "phrase"),
    [
        ("v1/ppo", "ppo on HarqGym/"),
        ("v1/policy.json", "A policy table on HarqGym/"),
        ("v2/run", "unfinished, after 20,480 of 40,960 slots"),
        ("v2/dqn-protocol/run.json", "Calibration played"),
        ("v2/protocol-table.json", "state=1"),
        ("v3/rule.json", "olla on HarqGym/LinkAdaptation-v0 at 9 dB"),
        ("v4/ppo-lagrangian", "Aids: none"),
    ],
)
def test_show_prints_each_kind_of_policy_within_100_columns(run, sample, phrase):
    status, output, _ = run("show", DATA / sample)
    assert status == 0
    assert phrase in output
    assert max(map(len, output.splitlines())) <= 100


def test_show_gives_a_runs_learning_curve(run):
    lines = words(run("show", DATA / "v1" / "tabular")[1])
    for point in load(DATA / "v1" / "tabular").curve:
        start = [f"{point['slots']:,}", f"{point['feasible_throughput']:#.4g}"]
        assert start in [line[:2] for line in lines]


def test_show_gives_the_gains_at_which_a_tables_actions_change(run):
    task = make_task(POWER, powers=[0, 5, 40], rate=3, price=0.1, fading_bins=4)
    usual, other = np.zeros((2, *task.observer.sizes), dtype=int)
    usual[0, 1:, 0] = 1
    other[0, 3:, 0] = 2
    TablePolicy(task, usual, other, 0.25).export("mix.json")
    output = run("show", "mix.json")[1]
    edges = [f"{edge:#.4g}" for edge in task.observer.fading_edges]
    assert "in 75.0% of slots  in 25.0% of slots" in output
    assert words(output)[-4:-1] == [["0.000", "0", "0"], [edges[0], "1", "0"], [edges[2], "1", "2"]]


def test_show_takes_a_folders_protocol_then_its_comparison_then_its_rule(run):
    samples = [DATA / "v2" / "protocol.json", DATA / "v2" / "compare.json", RULE]
    for sample in samples:
        shutil.copy(sample, ".")
    for sample in samples:
        assert run("show", ".") == (0, run("show", sample)[1], "")
        Path(sample.name).unlink()


def test_show_says_that_a_file_was_cut_short(refusal):
    Path("cut.json").write_bytes(RULE.read_bytes()[:200])
    assert "is damaged, or is not a harq-gym rule" in refusal("show", "cut.json")


def test_show_prints_and_draws_a_tracker_as_its_rule(run):
    sample = DATA / "v3" / "protocol.json"
    status, output, _ = run("show", sample, "--diagram", "rule.svg")
    assert (status, output.splitlines()[-1]) == (0, "Drew its rule in rule.svg")
    assert output.startswith("Both ends track the amplitude")


def test_show_draws_a_users_own_tables(run, refusal):
    tables = {"powers": [[9, 11]], "rates": 3, "restarts": [[1, 0]], "next_states": [[0, 0]]}
    Path("mine.json").write_text(json.dumps(tables))
    status, output, _ = run("show", "mine.json", "--diagram", "mine.svg")
    assert status == 0
    assert output.splitlines()[2].split() == ["1", "11", "3", "same", "0"]
    assert "<svg" in Path("mine.svg").read_text()
    Path("mine.json").write_text(json.dumps(tables | {"next_states": [[0, 1]]}))
    assert "next_states[0][1] must be" in refusal("show", "mine.json")


@pytest.mark.slow
def test_evaluate_gives_a_row_for_each_user(run):
    tune("round-robin", users=12, margin_db=0).save("rule")
    command = ("evaluate", "rule", "--slots", 3200, "--warmup", 0)
    scores = json.loads(run(*command, "--json")[1])["details"]
    output = run(*command)[1]
    rows = words(output.partition("Each user\n")[2])[2:-1]
    assert [row[0] for row in rows] == [str(user) for user in range(12)]
    assert [float(row[1]) for row in rows] == pytest.approx(scores["user_throughput"], rel=1e-3)
    assert [float(row[5]) for row in rows] == pytest.approx(scores["user_outage"], rel=1e-3)
    assert max(map(len, output.splitlines())) <= 100


@pytest.mark.slow
def test_evaluate_takes_a_short_id(run):
    command = ("evaluate", RULE, "--snr-db", 9, "--slots", 3200, "--env-id")
    status, output, _ = run(*command, "linkadaptation")
    assert (status, output) == run(*command, "HarqGym/LinkAdaptation-v0")[:2]
    assert (status, "Each user" in output) == (0, False)


@pytest.mark.slow
@pytest.mark.parametrize("command", [("show",), ("evaluate", "--slots", 200)])
def test_import_registers_an_environment_before_its_run_is_opened(run, refusal, command):
    Path("my_link.py").write_text(
        "import gymnasium, toy_link\n"
        "gymnasium.register('MyLink-v0', toy_link.Toy, max_episode_steps=20)\n"
    )

    def forget():
        gym.registry.pop("MyLink-v0", None)
        sys.modules.pop("my_link", None)

    try:
        run("show", RULE, "--import", "my_link")
        brief = ("--slots", 200, "--learner", "curve_slots=40", "-q")
        assert run("train", "MyLink", "--algo", "ppo-lagrangian", "--out", "a", *brief)[0] == 0
        forget()
        assert "--import MODULE" in refusal(*command, "a")
        assert run(*command, "a", "--import", "my_link")[0] == 0
    finally:
        forget()
