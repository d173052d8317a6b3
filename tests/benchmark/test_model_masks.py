"""A model is scored under the action masks that it was trained under."""

import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from helpers import POWER
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor
from toy_link import Toy

from harq_gym.benchmark import evaluate
from harq_gym.sb3 import HarqVecEnv, VecBudget
from harq_gym.wrappers import Budget, SafeRL, VectorBudget

# Masks that allow only low rates overload the cell.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:the backlog grows")
SCHEDULER = "HarqGym/Scheduler-v0"
ACTIONS = np.arange(4 * 29)
RUN = {"slots": 800, "links": 4, "warmup": 0}


def model_on(env):
    return MaskablePPO("MlpPolicy", env, seed=0, device="cpu")


class ByHand:
    """Gives `model` the masks that `make` derives from the observations and the task's masks."""

    def __init__(self, model, make):
        self.model = model
        self.make = make

    def predict(self, observation, action_masks=None, **options):
        masks = self.make(observation, action_masks)
        return self.model.predict(observation, action_masks=masks, **options)


def low_rates(env):
    return env.unwrapped.action_masks() & (ACTIONS % 29 < 3)


class LowRates(gym.Wrapper):
    def action_masks(self):
        return low_rates(self.env)


def by_closure(env):
    return ActionMasker(env, lambda _: low_rates(env))


def by_attribute(env):
    wrapper = gym.Wrapper(env)
    wrapper.action_masks = partial(low_rates, env)
    return wrapper


class Strict(LowRates):
    def step(self, action):
        assert self.action_masks()[action]
        return self.env.step(action)


def by_function(env):
    return ActionMasker(env, low_rates)


@pytest.mark.parametrize("wrap", [by_function, by_closure, by_attribute, LowRates, Strict])
def test_a_wrappers_masks_replace_the_tasks(wrap, tmp_path):
    env = Budget(wrap(Monitor(gym.make(SCHEDULER), str(tmp_path))))
    model = model_on(env)
    right = ByHand(model, lambda _, masks: masks & (ACTIONS % 29 < 3))
    wrong = ByHand(model, lambda _, masks: masks)
    scores = evaluate(model, **RUN)
    assert scores == evaluate(right, SCHEDULER, **RUN) != evaluate(wrong, SCHEDULER, **RUN)
    assert scores == evaluate(model, **RUN)
    env.close()


class Remembering(gym.Wrapper):
    """Its masks follow from the latest observation."""

    def reset(self, **arguments):
        self.seen, info = self.env.reset(**arguments)
        return self.seen, info

    def step(self, action):
        self.seen, *rest = self.env.step(action)
        return self.seen.copy(), *rest

    def action_masks(self):
        return from_observations(self.seen[None], self.action_space.n)[0]


def from_observations(observations, actions):
    return (
        np.arange(actions) == (observations.sum(axis=1, keepdims=True) * 100).astype(int) % actions
    )


@pytest.mark.parametrize("env_id", [SCHEDULER, POWER])
def test_a_wrapper_that_watches_the_steps_is_shown_them(env_id):
    model = model_on(Remembering(gym.make(env_id)))
    right = ByHand(model, lambda seen, _: from_observations(seen, model.action_space.n))
    assert evaluate(model, **RUN) == evaluate(right, env_id, **RUN)


def only_when_good(env):
    return np.arange(2) == env.unwrapped.good


def assert_sends_only_when_good(scores):
    assert 0.4 < scores.power < 0.6
    assert scores.throughput == pytest.approx(4 * scores.power)


class StrictlyWhenGood(Strict):
    def action_masks(self):
        return only_when_good(self)


@pytest.mark.parametrize("env_id", ["Toy-v0", "VectorToy-v0"])
@pytest.mark.parametrize("wrap", [lambda env: ActionMasker(env, only_when_good), StrictlyWhenGood])
def test_masks_may_read_the_state_of_a_users_environment(env_id, wrap):
    model = model_on(wrap(gym.make(env_id)))
    assert_sends_only_when_good(evaluate(model, **RUN))


class MaskedToy(Toy):
    def action_masks(self):
        return only_when_good(self)


def sync_form(num_envs):
    return gym.vector.SyncVectorEnv([lambda: gym.make("MaskedToy-v0")] * num_envs)


def maskless_form(num_envs):
    return gym.make_vec("Toy-v0", num_envs)


def masked_toy():
    return ActionMasker(Toy(), only_when_good)


gym.register("MaskedToy-v0", MaskedToy, max_episode_steps=20)


@pytest.mark.parametrize("entry", [MaskedToy, masked_toy])
@pytest.mark.parametrize("form", [None, sync_form, maskless_form])
def test_a_users_environment_keeps_its_own_masks_in_any_form(entry, form, monkeypatch):
    def vector(num_envs, max_episode_steps):
        return form(num_envs)

    spec = gym.envs.registration.EnvSpec(
        "Own-v0", entry, max_episode_steps=20, vector_entry_point=form and vector
    )
    monkeypatch.setitem(gym.registry, spec.id, spec)
    assert_sends_only_when_good(evaluate(model_on(gym.make(spec.id)), **RUN))


@pytest.mark.slow
def test_the_masks_are_fetched_from_a_worker_process():
    def make():
        return ActionMasker(gym.make("toy_link:Toy-v0"), lambda e: np.arange(2) == e.unwrapped.good)

    env = SubprocVecEnv([make])
    try:
        assert_sends_only_when_good(evaluate(model_on(env), **RUN))
        assert env.reset().shape == (1,)
    finally:
        env.close()


class Locked(LowRates):
    def __init__(self, env):
        super().__init__(env)
        self.lock = threading.Lock()


class Shifting(LowRates):
    def step(self, action):
        return self.env.step(action + 1)


class Halving(Remembering):
    def step(self, action):
        seen, *rest = super().step(action)
        return seen / 2, *rest


class Repeating(LowRates):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class VecMasks(VecMonitor):
    def env_method(self, method_name, *arguments, **options):
        return [ACTIONS < 3] * self.num_envs


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (Locked, "Locked, which evaluate cannot repeat: a copy fails"),
        (Shifting, "Shifting, .* changes the actions"),
        (Repeating, "Repeating, .* plays steps of its own"),
        (Halving, "Halving, .* changes the observations"),
        (lambda env: ActionMasker(env, lambda e: e.unwrapped._link), "no attribute '_link'"),
        (lambda env: VecMasks(DummyVecEnv([lambda: env])), "VecMasks, .* its own env_method"),
    ],
)
def test_masks_that_cannot_be_repeated_are_refused(wrap, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(model_on(wrap(gym.make(SCHEDULER))), **RUN)


def test_a_saved_model_needs_its_environment_to_show_its_masks(tmp_path):
    env = LowRates(gym.make(SCHEDULER))
    model = model_on(env)
    model.save(tmp_path / "model")
    assert evaluate(MaskablePPO.load(tmp_path / "model", env), **RUN) == evaluate(model, **RUN)
    with pytest.warns(UserWarning, match="task's own action masks") as caught:
        evaluate(MaskablePPO.load(tmp_path / "model"), SCHEDULER, **RUN)
    assert caught[0].filename == __file__
    model_on(ActionMasker(gym.make("Toy-v0"), only_when_good)).save(tmp_path / "toy")
    with pytest.raises(ValueError, match="takes action masks, but Toy-v0 has none"):
        evaluate(MaskablePPO.load(tmp_path / "toy"), "Toy-v0", **RUN)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_a_vector_budget_has_the_masks_of_its_environment(mode):
    links = gym.make_vec(SCHEDULER, 3, vectorization_mode=mode)
    env = VectorBudget(gym.wrappers.vector.RecordEpisodeStatistics(links))
    env.reset(seed=0)
    observations = env.step(np.zeros(3, dtype=int))[0]
    task = gym.make(SCHEDULER).unwrapped.task
    assert np.array_equal(env.action_masks(), task.observer.read(observations).action_masks)
    assert not hasattr(
        VectorBudget(gym.make_vec(POWER, 3, vectorization_mode=mode)), "action_masks"
    )


def test_the_other_wrappers_pass_on_the_masks():
    single = gym.make(SCHEDULER)
    single.reset(seed=0)
    for env in (Budget(LowRates(single)), SafeRL(LowRates(single))):
        assert np.array_equal(get_action_masks(env), low_rates(single))
    links = HarqVecEnv(SCHEDULER, 3, seed=0)
    links.reset()
    assert np.array_equal(get_action_masks(VecBudget(links)), get_action_masks(links))
