"""`evaluate` on Stable-Baselines3 models: their wrappers and their tasks."""

from contextlib import nullcontext
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import CONTINUOUS, POWER, Constant
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor, VecNormalize

from harq_gym import HarqEnv
from harq_gym.baselines import make_task
from harq_gym.benchmark import evaluate
from harq_gym.benchmark._sb3_models import with_wrappers
from harq_gym.sb3 import HarqVecEnv, VecBudget
from harq_gym.wrappers import Budget, task_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TASK = {"snr_db": 0, "levels": 4}


def trained(env, algo=PPO):
    settings = {"n_steps": 32, "batch_size": 32, "n_epochs": 1}
    settings = settings if algo is PPO else {"learning_starts": 32}
    return algo("MlpPolicy", env, seed=0, device="cpu", **settings).learn(64)


def score(policy, *task):
    return evaluate(policy, *task, slots=2000)


@pytest.mark.slow
def test_a_normalized_model_is_scored_with_its_statistics_which_stay_as_they_are():
    env = VecNormalize(VecMonitor(VecBudget(HarqVecEnv(POWER, 4, **TASK))))
    model, count = trained(env), env.obs_rms.count
    by_hand = SimpleNamespace(predict=lambda obs, **kw: model.predict(env.normalize_obs(obs), **kw))
    assert score(model) == score(by_hand, POWER, TASK) != score(model.policy, POWER, TASK)
    assert env.obs_rms.count == count


def test_stacked_frames_are_those_of_the_models_environment():
    env = VecNormalize(VecFrameStack(HarqVecEnv(POWER, 4, **TASK), 3))
    model, raw = trained(env), HarqVecEnv(POWER, 4, seed=5, **TASK)
    env.training, state = False, None
    env.seed(5)
    model.predict = lambda seen, *_: (seen, None)
    policy, actions = with_wrappers(model, task_of(raw)), np.ones(4, dtype=int)
    expected, observation = env.reset(), raw.reset()
    for _ in range(5):
        seen, state = policy.predict(observation, state)
        assert np.array_equal(seen, expected)
        expected, observation = env.step(actions)[0], raw.step(actions)[0]


@pytest.mark.slow
@pytest.mark.parametrize("algo", [PPO, DQN])
def test_a_model_loaded_without_its_statistics_is_refused(tmp_path, algo):
    env = VecNormalize(make_vec_env(POWER, 2, env_kwargs=TASK))
    model = trained(env, algo)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"env=VecNormalize\.load"):
        score(algo.load(tmp_path / "model"), POWER, TASK)
    with pytest.warns(UserWarning, match=r"this score is wrong.*env=VecNormalize\.load"):
        score(algo.load(tmp_path / "model", env.venv), POWER, TASK)
    assert score(algo.load(tmp_path / "model", env)) == score(model)


@pytest.mark.slow
@pytest.mark.parametrize("algo", [PPO, DQN])
def test_a_model_that_saw_raw_observations_is_scored_after_loading(tmp_path, algo):
    env = gym.wrappers.NormalizeReward(Budget(gym.make(POWER, **TASK)))
    model = trained(env, algo)
    model.save(tmp_path / "model")
    assert score(algo.load(tmp_path / "model"), POWER, TASK) == score(model)
    # Loading with an environment leaves no sign of what an off-policy model saw.
    with pytest.warns(UserWarning, match="only record") if algo is DQN else nullcontext():
        assert score(algo.load(tmp_path / "model", env)) == score(model)


def test_a_model_whose_rewards_alone_were_normalized_is_scored_after_loading(tmp_path):
    env = VecNormalize(make_vec_env(POWER, 2, env_kwargs=TASK), norm_obs=False)
    model = trained(env)
    model.save(tmp_path / "model")
    assert score(PPO.load(tmp_path / "model"), POWER, TASK) == score(model)
    with pytest.warns(UserWarning, match="only record"):
        assert score(PPO.load(tmp_path / "model", env.venv)) == score(model)


def test_a_sampled_score_is_repeatable_and_leaves_global_generators_alone():
    model, before = PPO("MlpPolicy", gym.make(POWER, **TASK), device="cpu"), torch.get_rng_state()
    first, again, other = (
        evaluate(model, seed=seed, slots=2000, deterministic=False) for seed in (1, 1, 2)
    )
    assert first == again != other
    assert torch.equal(torch.get_rng_state(), before)


class RecordFlip(gym.ActionWrapper):
    def action(self, action):
        return -action


class TimeLimit(gym.wrappers.RescaleAction):
    def action(self, action):
        return -action


@pytest.mark.parametrize(
    "make",
    [
        lambda: RecordFlip(gym.make(CONTINUOUS)),
        lambda: RecordFlip(HarqEnv(make_task(CONTINUOUS))),
        lambda: TimeLimit(gym.make(CONTINUOUS), np.float32(-1), np.float32(1)),
    ],
)
def test_a_wrapper_is_judged_by_what_it_is_and_not_by_its_name(make):
    with pytest.raises(ValueError, match="which changes observations or actions"):
        score(PPO("MlpPolicy", make(), device="cpu"))


@pytest.mark.parametrize(
    "wrap",
    [
        gym.wrappers.NormalizeObservation,
        lambda env: gym.wrappers.TransformObservation(env, np.sqrt, env.observation_space),
        lambda env: gym.wrappers.TransformAction(env, np.negative, env.action_space),
    ],
)
def test_other_wrappers_of_observations_and_actions_are_refused(wrap):
    env = wrap(gym.make(CONTINUOUS))
    with pytest.raises(ValueError, match=f"trained under {type(env).__name__}, which changes"):
        score(PPO("MlpPolicy", env, device="cpu"))


def test_normalized_observations_that_happen_to_be_in_range_are_noticed():
    model = trained(VecNormalize(make_vec_env(POWER, 1, env_kwargs=TASK)))
    model.env, model._last_obs = None, np.full((1, 3), 0.4, np.float32)
    with pytest.raises(ValueError, match="changed observations"):
        score(model, POWER, TASK)


def test_an_unknown_wrapper_is_named():
    class Mine(gym.Wrapper):
        def step(self, action):
            return self.env.step(action)

    with pytest.warns(UserWarning, match="trained under Mine, and is scored without it"):
        score(PPO("MlpPolicy", Mine(gym.make(POWER, **TASK)), device="cpu"))


def test_a_model_is_not_scored_at_another_snr_by_accident():
    model = PPO("MlpPolicy", gym.make(POWER, **TASK), device="cpu")
    assert score(model).budget == 1
    with pytest.raises(ValueError, match=r"derived from snr_db.*at 0 dB; leave out env_id"):
        score(model, POWER, {"levels": 4})
    with pytest.warns(UserWarning, match="other rates or powers than it was trained with"):
        assert score(model, POWER, {**TASK, "snr_db": 10}).budget == 10


def test_a_policy_that_names_its_task_is_scored_there():
    policy = Constant(1)
    policy.env_id, policy.env_kwargs = POWER, {"snr_db": 0}
    assert score(policy) == score(Constant(1), POWER, {"snr_db": 0})
    with pytest.raises(ValueError, match="at 0 dB"):
        score(policy, POWER)
    policy.env_kwargs = {"fading": "jakes:0.1"}
    with pytest.warns(UserWarning, match="default fading of HarqGym/Power-v0"):
        score(policy, POWER)
