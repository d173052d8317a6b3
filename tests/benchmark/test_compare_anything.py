"""`compare` on what a sweep takes, its table, and how it resumes."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import DATA
from own_algorithms import OWN_RULE

from harq_gym.baselines import Parameter, Rule
from harq_gym.benchmark import Evaluation, recipes
from harq_gym.benchmark._comparison_table import results
from harq_gym.benchmark.comparison import Row, any_failed, compare, read_comparison
from harq_gym.benchmark.feedback import recipes as feedback_recipes
from harq_gym.benchmark.rows import best_rule

QUICK = {"effort": 0.001, "evaluation_slots": 6400, "workers": 1, "progress": False}
FLAGS = ("--effort", 0.001, "--evaluation-slots", 6400, "-j", 1, "-q")
SMALL_DEADLINE = ("--set", "deadline=2", "--set", "powers=[0,5,10,20]")
MINE = f"""{OWN_RULE}
import os

class Always:
    def __init__(self, action, env_id=None, env_kwargs=None):
        self.action, self.env_id, self.env_kwargs = action, env_id, env_kwargs

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return np.full(len(observation), self.action), None

def train(env_id, env_kwargs, seed, total_slots=None):
    return Always(1)

def on_a_better_link(env_id, env_kwargs, seed):
    return Always(1, env_id, env_kwargs | {{"gain_db": 20}})

def doomed(env_id, env_kwargs, seed):
    os._exit(1)
"""


@pytest.fixture(autouse=True)
def _beside_a_users_module(empty_folder, monkeypatch):
    Path("mine.py").write_text(MINE)
    monkeypatch.setattr(recipes, "_FEWER_THAN_A_SCORE", 200)
    monkeypatch.setattr(feedback_recipes, "_MEMORY_SLOTS", 20_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        (("Power-v0",), ["constant", "myopic", "memoryless", "mine:train", "optimum"]),
        (("PowerContinuous-v0", "--scheme", "constant"), ["constant", "mine:train", "optimum"]),
        (("Protocol-v0", "--scheme", "ack-nack"), ["ack-nack", "mine:train"]),
        (("Feedback-v0", "--set", "history=1"), ["constant", "myopic", "paper", "memoryless"]),
        (("Hard-StaleCsi-v0", "--scheme", "none"), ["mine:train"]),
        (("toy_link:Toy-v0",), ["constant", "myopic", "mine:train"]),
    ],
    ids=lambda value: value[0],
)
def test_it_takes_any_id_and_a_users_learner(run, arguments, names):
    status, output, _ = run("compare", *arguments, "--algo", "mine:train", *FLAGS)
    rows = read_comparison("results/compare")[1]
    assert (status, [row.name for row in rows][: len(names)]) == (0, names)
    assert all(row.simulated for row in rows[: len(names)])
    assert "Result: mine:train carries" in output
    assert max(map(len, output.splitlines())) <= 100
    assert run("show", "results/compare")[1] == output.partition("Wrote")[0]


@pytest.mark.slow
def test_a_users_rule_is_tuned_as_ours_is_by_name_or_as_a_class():
    class Local(Rule):
        @classmethod
        def tunable(cls, task):
            return [Parameter("level", "an MCS", 10, 0, 28, integer=True)]

        def mcs(self, seen, memory):
            return self.parameters["level"]

    schemes = ["inner-loop", "mine:Mine", Local]
    ours, *users = compare(env_id="LinkAdaptation-v0", algo="constant", schemes=schemes, **QUICK)[
        :3
    ]
    assert [list(row.details["parameters"]) for row in users] == [["backoff"], ["level"]]
    for row in users:
        assert (row.receiver, row.details["effort"]) == (ours.receiver, ours.details["effort"])
        assert row.details["gain"][1] < row.details["gain"][0] < row.details["gain"][2]


@pytest.mark.slow
def test_a_users_rule_that_cannot_meet_a_cap_is_left_out_and_a_broken_one_fails():
    class Broken(Rule):
        def mcs(self, seen, memory):
            return self.parameters["level"] + 100

        tunable = classmethod(lambda cls, task: [Parameter("level", "", 1, 0, 2, integer=True)])

    link = {"env_id": "LinkAdaptation-v0", "snr_db": -10, "max_outage": 0.001}
    with pytest.warns(UserWarning, match="its job failed"):
        capped, broken, *_ = compare(
            algo="constant", schemes=["mine:Mine", Broken], **link, **QUICK
        )
    assert "not sure to meet max_outage" in capped.note
    assert (any_failed([capped]), any_failed([broken])) == (False, True)


@pytest.mark.slow
def test_a_users_policy_is_scored_on_the_comparisons_link():
    with pytest.warns(UserWarning, match="scored with the task's gain_db, and not its own"):
        rows = compare(
            env_id="Power-v0", algo="mine:on_a_better_link", schemes="mine:train", **QUICK
        )
    assert rows[0].simulated == rows[1].simulated


@pytest.mark.slow
def test_a_worker_that_dies_costs_only_its_row():
    with pytest.warns(UserWarning, match="mine:doomed: its job failed: its worker died"):
        rows = compare(env_id="Power-v0", algo="mine:doomed", **QUICK | {"workers": 2})
    assert any_failed(rows)
    assert [row.value for row in rows[:2]] == [None, pytest.approx(2.66, abs=0.15)]


@pytest.mark.slow
def test_a_resumed_row_keeps_its_warnings_and_a_refusal_is_not_searched_again(monkeypatch):
    def tune(scheme, seed, **keywords):
        warnings.warn(f"{scheme} is in doubt", stacklevel=1)
        if scheme == "water-filling":
            raise ValueError("it cannot meet the cap")
        return real_tune(scheme, seed, **keywords)

    def warned():
        schemes = ["inversion", "water-filling"]
        with pytest.warns(UserWarning, match="in doubt") as caught:
            rows = compare(
                env_id="Deadline-v0",
                deadline=1,
                algo="constant",
                schemes=schemes,
                keep="j",
                **QUICK,
            )
        return rows, [str(warning.message) for warning in caught]

    real_tune = recipes.tune
    monkeypatch.setattr(recipes, "tune", tune)
    rows, messages = warned()
    assert messages == [f"{name}: {name} is in doubt" for name in ("inversion", "water-filling")]
    assert (rows[1].note, any_failed(rows)) == ("it cannot meet the cap", False)
    monkeypatch.setattr(recipes, "tune", None)
    assert warned() == (rows, messages)


@pytest.mark.slow
@pytest.mark.parametrize(("change", "adopted"), [((), 2), (("--seed", 1), 0), (("--snr-db", 7), 0)])
def test_a_released_folder_resumes_from_the_rows_that_still_apply(run, change, adopted):
    shutil.copytree(DATA / "v3" / "compare", "out")
    earlier = read_comparison("out")[1]
    command = ("compare", "Deadline-v0", *SMALL_DEADLINE, "--scheme", "inversion", "--out", "out")
    status, _, errors = run(*command, "--algo", "constant", *FLAGS, *change)
    assert (status, errors.count("from an earlier release")) == (0, adopted)
    if adopted:
        optimum = read_comparison("out")[1][-1]
        assert optimum.simulated == earlier[-1].simulated
        assert optimum.details["gain"] == pytest.approx(earlier[-1].details["gain"])


def test_a_released_downlink_comparison_is_shown_with_its_result(run):
    output = run("show", DATA / "v3" / "compare")[1]
    assert "ppo carries 0.5119 bits, 49.60% ± 2.37% less than the best rule (inversion)." in output


def row(name, receiver, value, half_width=0.001, verdict=None, codebook=""):
    intervals = {"feasible_throughput": (value - half_width, value + half_width)}
    scores = Evaluation(value, value, 1, None, None, 1, 100, 0.95, intervals, cap_verdict=verdict)
    return Row(name, 10, codebook, receiver, 1, simulated=scores)


RULES = [row("weak", "tuned", 1.0), row("strong", "tuned", 2.0), row("optimum", "solved", 3.0)]


@pytest.mark.parametrize(
    ("rows", "sentence"),
    [
        ([*RULES, row("a", "learned", 2.2)], "a carries 2.200 bits, 10.00% ± 0.07% more than"),
        ([*RULES, row("a", "learned", 1.5)], "25.00% ± 0.06% less than the best rule (strong)"),
        ([*RULES, row("a", "learned", 2.2, 0.3)], "level with the best rule (strong)"),
        ([*RULES, row("a", "learned", 2.2), row("b", "learned by ppo", 2.4)], "b carries"),
        ([*RULES, row("a", "learned", 2.9, codebook="searched")], "the best rule is strong"),
        ([*RULES, row("a", "learned", 0.0, verdict="missed")], "a misses the cap"),
        ([*RULES, replace(row("a", "tuned", 2.2), details={"users": True})], "a carries 2.200"),
        ([row("usual", "untuned", 1.0), row("a", "learned", 2.0)], "no tuned rule here"),
    ],
)
def test_the_result_is_against_the_best_of_our_rules(rows, sentence):
    assert sentence in results(rows, best_rule(rows))[-1]


def test_a_policy_that_adapts_its_rate_must_beat_the_rules_that_do_not():
    adaptive = replace(row("ladder", "tuned", 1.5), adaptive_rate=True)
    assert best_rule([*RULES, adaptive], adaptive_rate=True).name == "strong"
    assert best_rule([RULES[0], adaptive], adaptive_rate=False).name == "weak"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--algo", "pop"), "Did you mean 'ppo'"),
        (("--scheme", "olla"), "olla is for another family"),
        (("--scheme", "mine:Mine"), "mine:Mine is for another family"),
        (("--algo", "mine:nothing"), "cannot load mine:nothing"),
        (("--algo", "mine:doomed", "--slots", 5000), "must take the keyword total_slots"),
        (("--algo", "optimal", "--slots", 5000), "optimal setting 'slots'"),
    ],
)
def test_a_mistake_is_refused_before_any_job(refusal, arguments, cause):
    assert cause in refusal("compare", "Power-v0", *arguments, *FLAGS)
    assert not Path("results/compare/jobs").exists()
