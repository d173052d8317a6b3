"""The callback that scores a Stable-Baselines3 model, and the examples with stock parts."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from harq_gym.benchmark import evaluate
from harq_gym.benchmark.callback import ScoreCallback
from harq_gym.sb3 import HarqVecEnv

pytestmark = pytest.mark.usefixtures("empty_folder")
EXAMPLES = Path(__file__).parents[2] / "examples"
POWER = "HarqGym/Power-v0"
SILENT, FAIR, LOUD = range(3)
#: With no price, the loudest action has the best reward. The budget is 10.
LINK = {"rate": 2, "powers": [0, 10, 1000], "price": 0, "max_attempts": 1}
UPDATE = 32


class Scripted(BaseCallback):
    """Makes the model prefer one action in each update."""

    def __init__(self, *actions):
        super().__init__()
        self.actions = iter(actions)

    def _on_rollout_start(self):
        bias = self.model.policy.action_net.bias
        with torch.no_grad():
            bias.zero_()
            bias[next(self.actions)] = 100

    def _on_step(self):
        return True


def scripted(actions, callback, link=LINK, **settings):
    env = VecNormalize(HarqVecEnv(POWER, 4, **link))
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=UPDATE, seed=0, device="cpu", **settings)
    return model.learn(UPDATE * len(actions), callback=[Scripted(*actions), callback])


def test_the_best_model_is_kept_by_its_score_and_not_by_its_reward():
    callback = ScoreCallback(every=UPDATE, slots=2000, folder="best")
    model = scripted([SILENT, FAIR, LOUD], callback)
    assert callback.scores[3 * UPDATE].throughput > callback.best.throughput
    assert evaluate(model, slots=2000).power == 1000

    statistics = VecNormalize.load("best/vecnormalize.pkl", HarqVecEnv(POWER, 1, **LINK))
    assert evaluate(PPO.load("best/best_model.zip", statistics), slots=2000).power == 10
    callback.restore_best()
    assert evaluate(model, slots=2000).power == 10
    assert np.array_equal(model.get_vec_normalize_env().obs_rms.mean, statistics.obs_rms.mean)


def test_of_models_that_all_miss_a_cap_the_one_that_loses_least_is_kept():
    callback = ScoreCallback(every=UPDATE, slots=20_000)
    scripted([SILENT, LOUD, FAIR], callback, LINK | {"max_outage": 1e-4})
    assert {score.feasible_throughput for score in callback.scores.values()} == {0}
    assert callback.best.power == 1000


def test_tensorboard_shows_the_score_the_power_and_the_loss():
    callback = ScoreCallback(every=UPDATE, slots=2000)
    scripted([FAIR, LOUD], callback, tensorboard_log="logs")
    log = EventAccumulator("logs/PPO_1").Reload()
    for name in ("feasible_throughput", "power", "outage"):
        logged = {event.step: event.value for event in log.Scalars(f"score/{name}")}
        scored = {slots: getattr(score, name) for slots, score in callback.scores.items()}
        assert logged == pytest.approx(scored)
    assert log.Scalars("score/power_over_budget")[-1].value == 100


def test_a_report_with_the_same_seed_meets_other_channels_than_the_choice():
    callback = ScoreCallback(every=UPDATE, slots=2000, seed=1)
    model = scripted([FAIR], callback)
    assert evaluate(model, seed=1, slots=2000).throughput != callback.scores[UPDATE].throughput


def test_scoring_leaves_training_as_it_was():
    def weights(callback):
        model = DQN("MlpPolicy", gym.make(POWER, **LINK), learning_starts=10, seed=0, device="cpu")
        return model.learn(60, callback=callback).policy.parameters_to_vector()

    assert np.array_equal(weights(None), weights(ScoreCallback(every=20, slots=200)))


def test_mistakes_are_refused_before_any_learning():
    Path("taken").touch()
    with pytest.raises(ValueError, match="cannot write to the folder"):
        ScoreCallback(folder="taken")
    with pytest.raises(ValueError, match="every must"):
        ScoreCallback(every=0)
    with pytest.raises(ValueError, match="no model has been scored"):
        ScoreCallback().restore_best()
    model = PPO("MlpPolicy", "CartPole-v1", device="cpu")
    with pytest.raises(ValueError, match="env_id must be given"):
        model.learn(1000, callback=ScoreCallback())
    assert model.num_timesteps == 0


def test_each_id_has_a_recipe():
    recipes = runpy.run_path(str(EXAMPLES / "sb3_recipes.py"))["RECIPES"]
    names = {name.removeprefix("HarqGym/") for name in gym.registry if name.startswith("HarqGym/")}
    of_a_suite = ("Core-", "Hard-", "Memory-", "Downlink-")
    assert set(recipes) == {name for name in names if not name.startswith(of_a_suite)}


@pytest.mark.slow
def test_a_recipe_learns():
    example = runpy.run_path(str(EXAMPLES / "sb3_recipes.py"))
    model = example["train"]("Power-v0", example["Recipe"](150_000), seed=0)
    # Seeds score 2.00 to 2.18. With no updates they score 0.88 to 1.63.
    assert evaluate(model, slots=100_000).feasible_throughput > 1.8
    assert Path("runs/Power-v0-0/best_model.zip").is_file()


@pytest.mark.slow
def test_the_example_with_memory_beats_every_rule_without():
    train = runpy.run_path(str(EXAMPLES / "sb3_memory.py"))["train"]
    model = train("HarqGym/Memory-StaleGain-v0", {}, seed=0, total_slots=150_000)
    # Seeds score 1.88 to 2.07. The best rule without memory scores 1.35.
    assert evaluate(model, slots=100_000).feasible_throughput > 1.6
