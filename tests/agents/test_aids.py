"""What our learners have, in the hands of a learner from elsewhere."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import CONTINUOUS, POWER
from stable_baselines3 import DQN, PPO
from toy_link import BITS, OPTIMUM

from harq_gym.agents import calibrated, features, network
from harq_gym.agents.aids import seen_aids
from harq_gym.baselines import make_task
from harq_gym.benchmark import evaluate
from harq_gym.sb3 import HarqVecEnv

TASK = {"rate": 3, "powers": [0, 5, 10, 20, 40], "price": 0.1, "max_attempts": 1}


@pytest.mark.parametrize(
    ("env_id", "task", "algo"),
    [(POWER, TASK, DQN), (CONTINUOUS, {"rate": 3, "peak_power": 40, "price": 0.1}, PPO)],
)
def test_a_model_takes_our_network_in_one_line_and_is_seen_to(env_id, task, algo):
    env = HarqVecEnv(env_id, 2, **task)
    model = algo(env=env, device="cpu", **network(env, algo.__name__))
    assert evaluate(model, slots=1000).slots >= 1000
    assert seen_aids(model) == ["features", "undeclared"]
    assert seen_aids(algo("MlpPolicy", env, device="cpu")) == ["undeclared"]


def test_the_features_are_a_torch_module():
    env = gym.make(POWER, **TASK)
    module = features(env)
    shown = module(torch.as_tensor(env.reset(seed=0)[0])[None])
    assert shown.shape == (1, module.features_dim)
    assert shown.max() == pytest.approx(1)


@pytest.mark.slow
def test_calibration_brings_a_spendthrift_within_the_budget():
    task = make_task(POWER, **TASK)
    floors = np.append(0, task.observer.fading_edges)

    def decodes(observations):
        gains = floors[task.observer.read(observations, "fading")]
        return (gains[:, None] >= task.thresholds[0]) - 1e-3 * np.arange(5)

    policy = calibrated(decodes, POWER, {**TASK, "snr_db": 5}, slots=200_000)
    # Seeds spend 3.08 to 3.17. With no calibration they spend 13.3.
    assert evaluate(policy, slots=100_000).power == pytest.approx(10**0.5, rel=0.1)
    assert 0 < policy.calibration_slots <= 200_000
    assert policy.aids == ("undeclared", "calibration")
    assert policy.predict(np.float32([0, 1, 0]))[0].shape == ()


def test_calibration_measures_the_costs_that_a_task_does_not_tell():
    policy = calibrated(lambda good: np.take(BITS, good)[:, None] * [0, 1], "Toy-v0", slots=20_000)
    assert evaluate(policy, slots=20_000).feasible_throughput > 0.97 * OPTIMUM


def test_what_cannot_be_given_is_refused():
    with pytest.raises(ValueError, match="offers no features"):
        network(gym.make("Toy-v0"))
    with pytest.raises(ValueError, match="needs discrete actions"):
        calibrated(np.abs, CONTINUOUS)
    with pytest.raises(ValueError, match="must give 5 scores"):
        calibrated(np.abs, POWER, TASK)
