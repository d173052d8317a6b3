"""The tools on a user's own environment, from the task interface alone."""

import shutil
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import toy_link
from helpers import ROOT
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from toy_link import OPTIMUM, Always

from harq_gym.agents import export, load, resume, train
from harq_gym.baselines import optimal, tune
from harq_gym.benchmark import evaluate, read_results, run_benchmark
from harq_gym.sb3 import VecBudget
from harq_gym.wrappers import Budget, VectorBudget

TOY = "Toy-v0"
BRIEF = {"total_slots": 1500, "curve_points": 1, "curve_slots": 100}
pytestmark = pytest.mark.usefixtures("empty_folder")


def brief(env_id=TOY, algo="ppo", **kwargs):
    return train(env_id, algo, env_kwargs=kwargs, settings=BRIEF, progress=False)


@pytest.mark.slow
def test_ppo_reaches_the_optimum_which_must_mix_two_rules():
    settings = {"total_slots": 40_000, "curve_points": 1}
    scores = evaluate(train(TOY, "ppo", settings=settings, progress=False), slots=100_000)
    assert 0.97 * OPTIMUM < scores.feasible_throughput < 1.02 * OPTIMUM
    assert scores.power == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize(
    ("env_id", "mode"), [(TOY, None), ("VectorToy-v0", "NextStep"), ("VectorToy-v0", "SameStep")]
)
def test_a_policy_is_scored_on_bits_and_cost_across_episodes(env_id, mode, monkeypatch):
    monkeypatch.setattr(toy_link.toys, "__defaults__", (None, mode))
    scores = evaluate(Always(), env_id, slots=4000)
    assert scores.power == 1
    assert scores.throughput == pytest.approx(2.5, abs=0.1)
    assert scores.feasible_throughput == pytest.approx(0.7 * scores.throughput)
    assert (scores.outage, scores.delay, scores.cap_verdict) == (None, None, None)


def test_a_cap_applies_where_packets_are_reported():
    class Thrifty:
        def predict(self, observation, **_):
            return observation, None

    scores = evaluate(Thrifty(), TOY, {"packets": True, "max_outage": 0.4}, slots=4000)
    assert scores.outage == pytest.approx(0.5, abs=0.03)
    assert (scores.cap_verdict, scores.feasible_throughput) == ("missed", 0)


@pytest.mark.slow
def test_a_run_saves_loads_and_resumes():
    agent = brief(budget=0.6)
    loaded = load(agent.save("run"))
    assert loaded.env_kwargs == {"budget": 0.6}
    assert evaluate(loaded, slots=500) == evaluate(agent, slots=500)
    assert loaded.predict(1)[0].shape == ()
    assert resume(loaded, 512, progress=False).slots > agent.slots
    with pytest.raises(ValueError, match="quantized observations"):
        export(agent, "table.json")


def test_a_run_names_the_environment_that_it_misses(monkeypatch):
    brief().save("run")
    monkeypatch.delitem(gym.registry, TOY)
    with pytest.raises(ValueError, match=r"needs its environment.*'Toy-v0'"):
        load("run")


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "continuous"), [("dqn", False), ("a2c", True)])
def test_any_observations_and_actions_are_learned_on(algo, continuous):
    agent = brief("ShapedToy-v0", algo, continuous=continuous)
    env = gym.make("ShapedToy-v0", continuous=continuous)
    assert env.action_space.contains(agent.predict(env.reset(seed=0)[0])[0][()])
    assert 0 <= evaluate(agent, slots=500).power <= 1


@pytest.mark.parametrize("part", ["budget", "bits", "cost"])
def test_the_part_of_the_interface_that_is_missing_is_named(part):
    for call in (
        lambda: evaluate(Always(), TOY, {"without": [part]}),
        lambda: brief(without=[part]),
        lambda: (env := Budget(gym.make(TOY, without=[part]))).reset() and env.step(1),
    ):
        with pytest.raises(ValueError, match=f"'{part}'"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: brief(algo="tabular"), "offers no table of states"),
        (lambda: optimal(TOY), "no solver knows the model of Toy-v0"),
        (lambda: tune("olla", env_id=TOY), "offers no schemes"),
        (lambda: brief(max_outage=0.1), "max_outage needs 'packet_done'"),
        (lambda: brief(bugdet=1), "bugdet"),
        (lambda: brief(budget=0), "budget must be a finite number, above 0"),
        (lambda: brief("Toy-v1"), "Did you mean 'Toy-v0'"),
        (lambda: brief("nowhere:Toy-v0"), "cannot import nowhere"),
        (lambda: brief(without={"x"}).save("run"), "without=.* cannot be stored"),
        (lambda: evaluate(brief(), "HarqGym/Feedback-v0"), "does not fit"),
    ],
)
def test_what_a_task_lacks_is_refused_with_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_budget_wrappers_pay_bits_less_the_price():
    single, vector = Budget(gym.make(TOY)), VectorBudget(gym.make_vec(TOY, 3))
    sb3 = VecBudget(make_vec_env(TOY, 3))
    for env in (single, vector, sb3):
        env.reset()
    charge = single.controller.price * (1 - 0.7)
    _, reward, _, _, info = single.step(1)
    assert reward == pytest.approx(info["bits"] - charge)
    _, rewards, _, _, info = vector.step(np.ones(3, dtype=int))
    assert rewards == pytest.approx(info["bits"] - charge)
    _, rewards, _, infos = sb3.step(np.ones(3, dtype=int))
    assert rewards == pytest.approx([info["bits"] - charge for info in infos])


def test_a_model_is_scored_on_the_environment_that_it_was_made_with():
    model = PPO("MlpPolicy", Budget(gym.make(TOY, budget=0.3)), device="cpu")
    assert evaluate(model, slots=500).budget == 0.3


@pytest.mark.slow
def test_a_sweep_carries_the_environment_to_its_workers_and_notices_an_edit(tmp_path):
    source = (ROOT / "tests" / "toy_link.py").read_text().replace("Toy-v0", "Far-v0")
    (tmp_path / "far").mkdir()
    (module := tmp_path / "far" / "far_link.py").write_text(source)
    (sweep := tmp_path / "far" / "sweep.toml").write_text(
        'env_id = "far_link:Far-v0"\nbudget = [0.5, 1]\nseeds = 1\nevaluation_slots = 2000\n'
        'algorithms = ["far_link:always"]'
    )
    results = run_benchmark(sweep, "out", workers=1, progress=False)
    assert [row["iqm"] for row in results.ranking] == pytest.approx([1.25, 2.5], rel=0.05)
    assert [run["slots"] for run in results.runs] == [9, 9]
    assert "Throughput against SNR" not in (tmp_path / "out" / "report.html").read_text()
    module.write_text(source.replace("(1.0, 4.0)", "(2.0, 8.0)"))
    with pytest.warns(UserWarning, match="are kept in"):
        run_benchmark(sweep, "out", workers=1, progress=False)
    assert read_results("out").ranking[1]["iqm"] == 2 * results.ranking[1]["iqm"]


@pytest.mark.slow
def test_the_command_line_imports_the_module_of_an_id(run, tmp_path):
    shutil.copy(ROOT / "examples" / "own_link.py", tmp_path)
    learner = [f"--learner={key}={value}" for key, value in BRIEF.items()]
    assert run("train", "own_link:BlockedLink-v0", "--out", "run", *learner, "-q")[0] == 0
    command = [
        sys.executable,
        "-I",
        "-m",
        "harq_gym.benchmark.cli",
        "evaluate",
        "run",
        "--slots=500",
    ]
    assert "feasible throughput" in subprocess.check_output(command, text=True)
