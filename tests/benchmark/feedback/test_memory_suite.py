import numpy as np
import pytest

from harq_gym.baselines.feedback.prediction import LinearPredictor
from harq_gym.benchmark import evaluate, run_benchmark
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark._sweeps.sweep import SUITE_FOLDER, load_sweep
from harq_gym.benchmark.feedback.memory_rules import fit_rule
from harq_gym.core.lookup import find_task

RECURRENT = """
from sb3_contrib import RecurrentPPO
from harq_gym.sb3 import HarqVecEnv, VecBudget

def train(env_id, env_kwargs, seed):
    env = VecBudget(HarqVecEnv(env_id, n_envs=4, **env_kwargs))
    small = {"n_steps": 8, "batch_size": 32, "policy_kwargs": {"lstm_hidden_size": 8}}
    return RecurrentPPO("MlpLstmPolicy", env, seed=seed, **small).learn(32)
"""


@pytest.fixture(scope="module")
def tasks():
    return [case.task for case in load_sweep("memory", {"algorithms": ["constant"]}).cases]


def score(policy):
    return evaluate(policy, slots=200_000, links=400, warmup=0).feasible_throughput


@pytest.mark.slow
def test_the_references_near_independent_values(tasks):
    # Seeds give 1.333 to 1.350, far from what the predictor below gives.
    assert score(fit_rule(tasks[0], 0, 600_000)) == pytest.approx(1.351, rel=0.05)
    assert score(fit_rule(tasks[0], 0, 600_000, taps=24)) == pytest.approx(2.293, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("index", [1, 2, 3])
def test_memory_gains_on_the_other_tasks(index, tasks):
    memoryless, predictor = (score(fit_rule(tasks[index], 0, 200_000, taps)) for taps in (0, 24))
    assert predictor > 1.15 * memoryless


@pytest.mark.slow
def test_the_memoryless_rule_plans_its_retransmissions():
    task = find_task("Feedback-v0", snr_db=10)
    best = task.family.optimal(task).throughput
    # Seeds reach 0.984 to 0.996 of it. With no planning they reach 0.89.
    assert score(fit_rule(task, 0, 300_000)) == pytest.approx(best, rel=0.03)


def test_the_predictor_follows_a_tone_and_forgets_at_a_start():
    gains = 1 + np.sin(0.7 * np.arange(500) + np.array([[0], [2]]))
    predictor, memory = LinearPredictor.fitted(gains, taps=4, delay=3), None
    for slot in range(10):
        bins, memory = predictor.advance(gains[:, slot], memory, None)
    truth = np.searchsorted(predictor.edges, gains[:, 9 + 3] - predictor.mean)
    assert np.abs(bins - truth).max() <= 1
    restarted = predictor.advance(gains[:, 10], memory, np.array([True, False]))[0]
    assert restarted[0] == predictor.advance(gains[:, 10], None, None)[0][0]
    assert restarted[1] == predictor.advance(gains[:, 10], memory, None)[0][1]


def test_a_predictor_plays_one_link_with_its_memory_in_the_state(tasks):
    task = find_task(tasks[0].env_id, **tasks[0].kwargs() | {"fading_bins": 64})
    rule, observation = fit_rule(task, 0, 5000, taps=128), np.float32([0, 1, 0])
    action, state = rule.predict(observation, episode_start=np.array([True]))
    assert action.shape == ()
    assert rule.predict(observation, state)[1][1].tolist() == [2]


@pytest.mark.parametrize(
    ("name", "env_id", "keywords", "cause"),
    [
        ("predictor", "Power-v0", {"levels": 4}, "scaled by what the packet lacks"),
        ("memoryless", "Feedback-v0", {"history": 8}, "too many observations"),
        ("memoryless", "Deadline-v0", {}, "another family"),
    ],
)
def test_a_task_that_does_not_fit_is_refused(name, env_id, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        Algorithm.named(name, {}, []).fitted(find_task(env_id, **keywords), keywords, None)


@pytest.mark.slow
@pytest.mark.usefixtures("empty_folder")
def test_a_recurrent_model_enters_beside_the_references(tmp_path):
    pytest.importorskip("sb3_contrib")
    (tmp_path / "recurrent.py").write_text(RECURRENT)
    suite = (SUITE_FOLDER / "memory-v1.toml").read_text()
    suite = suite.replace("1_000_000", "2000").replace("seeds = 5", "seeds = 1")
    suite = suite[: suite.index('[[tasks]]\nlabel = "noisy')] + "[settings.predictor]\nslots = 5000"
    suite = suite.replace('"constant", "memoryless"', '"recurrent:train"').replace(', "ppo"', "")
    (tmp_path / "short.toml").write_text(suite)
    runs = run_benchmark("short.toml", "results", workers=1).runs
    assert {run["algorithm"] for run in runs} == {"recurrent:train", "predictor"}
    assert all(0 <= run["score"] < 1 for run in runs)
