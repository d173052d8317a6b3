"""``harq-gym train`` and ``export``."""

import json

import pytest
from helpers import DATA

from harq_gym.agents import load
from harq_gym.baselines import tune

POLICY = DATA / "v1" / "policy.json"
TINY = ("--algo", "tabular", "--slots", 200_000, "--learner", "calibration_slots=20000", "-q")
pytestmark = pytest.mark.usefixtures("empty_folder")


@pytest.mark.slow
def test_train_resume_and_evaluate(run):
    assert (
        run("train", "Power-v0", "--out", "a", "--levels", 4, "--set", "peak-power=30", *TINY)[0]
        == 0
    )
    assert (load("a").task.levels, load("a").task.peak_power) == (4, 30)
    assert run("train", "--resume", "a", "--out", "b", "-q")[0] == 0
    assert load("b").slots == 2 * load("a").slots
    scores = [
        json.loads(run("evaluate", path, "--slots", 9999, "--json")[1])
        for path in ("b", "b/policy.json")
    ]
    assert scores[0] == scores[1]
    assert f"{scores[0]['throughput']:.4g}" in run("evaluate", "b", "--slots", 9999)[1]
    assert "a/run.json already exists" in run("train", "--out", "a", *TINY)[2]


@pytest.mark.slow
def test_a_tuned_protocol_loads_exports_and_takes_a_learned_receiver(run, refusal):
    tuned = tune("ack-nack", effort=0.001)
    tuned.save("tuned")
    assert run("export", "tuned", "copy.json")[0] == 0
    assert str(load("copy.json")) == str(load("tuned")) == str(tuned)
    assert "already exists" in refusal("export", "tuned", "copy.json")
    assert "cannot be resumed" in refusal("train", "--resume", "tuned")
    assert "holds a saved protocol" in refusal("train", "--out", "tuned", *TINY)
    assert run("train", "--protocol", "copy.json", "--out", "a", *TINY)[0] == 0
    assert load("a").task.protocol == tuned.protocol


@pytest.mark.slow
@pytest.mark.parametrize(
    ("short_id", "algo"),
    [("Power", "tabular"), ("power", "ppo-lagrangian"), ("Deadline", "ppo-lagrangian")],
)
def test_train_keeps_to_total_slots_and_its_run_opens(run, short_id, algo):
    brief = ("--total-slots", 2000, "--learner", "curve_slots=40", "-q")
    assert run("train", short_id, "--algo", algo, "--out", "a", *brief)[0] == 0
    agent = load("a")
    assert (agent.env_id, agent.algo) == (f"HarqGym/{short_id.title()}-v0", algo)
    assert 1000 < agent.slots + agent.calibration_slots <= 2000
    assert "total_slots=2000" in run("show", "a")[1]
    assert "feasible throughput" in run("evaluate", "a", "--slots", 200, "--warmup", 0)[1]


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (("train", "--out", "a", "--set", "snr=1"), "Did you mean 'snr_db'"),
        (("train",), "--out"),
        (("train", "--out", "a", "--set", "levels"), "KEY=VALUE"),
        (("train", "--out", "a", "--levels", 2, "--set", "levels=3"), "given twice"),
        (("train", "--out", "a", "--resume", POLICY), "cannot be resumed"),
        (("train", "--out", "a", "--resume", POLICY, "--seed", 1), "leave out seed"),
        (("train", "--resume", POLICY, "--total-slots", 5000), "leave out total_slots"),
        (("train", "--out", "a", "--total-slots", 5000, "--slots", 9000), "give only one"),
        (("train", "Powr", "--out", "a"), "Did you mean 'HarqGym/Power-v0'"),
    ],
)
def test_a_mistake_is_one_line(refusal, args, cause):
    assert cause in refusal(*args)
