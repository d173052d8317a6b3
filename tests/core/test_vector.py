"""The batched environments against the interfaces of Gymnasium and Stable-Baselines3."""

import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from helpers import CONTINUOUS, FEEDBACK, IDS, POWER, Script, random_actions
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

from harq_gym import HarqVectorEnv
from harq_gym.baselines import solve
from harq_gym.sb3 import HarqVecEnv

# One gain throughout, so that it does not matter where a reset leaves the fading.
STEADY = {"fading": Script([0.7]), "max_attempts": 3, "max_episode_steps": 5, "price": 0.1}


def assert_same(ours, theirs):
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        for key in ours:
            assert_same(ours[key], theirs[key])
    elif isinstance(ours, tuple | list) or getattr(ours, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("mode", AutoresetMode)
def test_each_autoreset_mode_matches_gymnasiums_own(env_id, mode):
    ours = gym.make_vec(env_id, 3, autoreset_mode=mode, **STEADY)
    theirs = gym.vector.SyncVectorEnv([lambda: gym.make(env_id, **STEADY)] * 3, autoreset_mode=mode)
    assert isinstance(ours, HarqVectorEnv)
    assert (ours.observation_space, ours.action_space) == (
        theirs.observation_space,
        theirs.action_space,
    )
    assert_same(ours.reset(seed=0), theirs.reset(seed=0))
    for slot, actions in enumerate(random_actions(ours.action_space, 25)):
        step, expected = ours.step(actions), theirs.step(actions)
        assert_same(step[:4], expected[:4])
        # Our keys are constant, so they stay with a false mask where Gymnasium drops them.
        assert_same({key: step[4][key] for key in expected[4]}, expected[4])
        assert not any(np.any(step[4][key]) for key in step[4].keys() - expected[4].keys())
        mask = step[3] | [slot == 2, False, False]
        if mask.any() and (mode is AutoresetMode.DISABLED or slot == 2):
            options = {"reset_mask": mask}
            observation = ours.reset(options=options)[0]
            assert list(options) == ["reset_mask"]
            assert_same(observation, theirs.reset(options=options)[0])


def test_each_instance_has_its_own_mode():
    same, default = gym.make_vec(FEEDBACK, 2, autoreset_mode="SameStep"), gym.make_vec(FEEDBACK, 2)
    assert same.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
    assert default.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


@pytest.mark.parametrize(("limit", "truncations"), [({}, 2), ({"max_episode_steps": -1}, 0)])
def test_the_batch_truncates_by_itself(limit, truncations):
    env = gym.make_vec(FEEDBACK, 2, **limit)
    env.reset(seed=0)
    assert sum(env.step([0, 1])[3].sum() for _ in range(1000)) == truncations


def test_a_truncated_link_must_be_reset_when_autoreset_is_off():
    env = gym.make_vec(FEEDBACK, 2, max_episode_steps=1, autoreset_mode="Disabled")
    env.reset(seed=0)
    env.step([0, 0])
    with pytest.raises(gym.error.ResetNeeded, match="link 0 was truncated"):
        env.step([0, 0])


@pytest.mark.parametrize("links", [3, 200])
def test_a_refusal_or_a_copy_or_a_scribble_does_not_disturb_the_links(links):
    env = gym.make_vec(POWER, links)
    env.reset(seed=0)
    env.step(np.full(links, 3))
    twin = pickle.loads(pickle.dumps(env))
    with pytest.raises(ValueError, match="got 32 for link 2"):
        env.step(np.where(np.arange(links) == 2, 32, 0))
    for actions in random_actions(env.action_space, 10):
        step = env.step(actions)
        assert_same(step, twin.step(actions))
        for array in (*step[:4], *step[4].values()):
            array[...] = 1


@pytest.mark.parametrize(
    ("kwargs", "cause"),
    [
        ({"num_envs": 10**9}, "num_envs must be an integer from 1 to 1,000,000"),
        ({"num_envs": 500, "render_mode": "ansi"}, "num_envs with a render_mode"),
        ({"autoreset_mode": "never"}, "autoreset_mode must be one of"),
        ({"max_episode_steps": 0}, "max_episode_steps must"),
    ],
)
def test_bad_arguments_are_named(kwargs, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make_vec(FEEDBACK, **kwargs)


def test_memory_stays_flat():
    env = gym.make_vec(POWER, 64, fading="gauss-markov:0.9", render_mode="ansi", history=2)
    env.reset(seed=0)
    sizes = []
    tracemalloc.start()
    for _ in range(2):
        for _ in range(1024):
            env.step(np.ones(64, dtype=int))
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 20_000


@pytest.mark.parametrize("env_id", IDS)
def test_the_sb3_form_matches_dummy_vec_env(env_id):
    ours, theirs = (
        HarqVecEnv(env_id, 3, **STEADY),
        DummyVecEnv([lambda: gym.make(env_id, **STEADY)] * 3),
    )
    assert (ours.observation_space, ours.action_space) == (
        theirs.observation_space,
        theirs.action_space,
    )
    assert_same(ours.reset(), theirs.reset())
    for actions in np.reshape(
        random_actions(ours.action_space, 36), (12, 3, *ours.action_space.shape)
    ):
        step = ours.step(actions)
        assert_same(step, theirs.step(actions))
        step[1][:] = 99  # as PPO does


def test_an_sb3_seed_waits_for_the_next_reset():
    env, twin = HarqVecEnv(CONTINUOUS, 8, seed=1), HarqVecEnv(CONTINUOUS, 8, seed=1)
    first = env.reset()
    assert_same(first, twin.reset())
    env.seed(1)
    assert_same(env.step(np.zeros((8, 1))), twin.step(np.zeros((8, 1))))
    assert_same(env.reset(), first)
    assert not np.array_equal(env.reset(), first)


@pytest.mark.slow
def test_sb3_evaluates_a_baseline_and_renders():
    paper = solve("threshold")
    env = HarqVecEnv(paper.env_id, 64, seed=0, render_mode="rgb_array", **paper.env_kwargs)
    assert not any(env.env_is_wrapped(Monitor))
    mean, _ = evaluate_policy(paper, VecMonitor(env), n_eval_episodes=64)
    assert mean / 1000 == pytest.approx(paper.throughput, rel=0.015)
    assert env.env_method("render", indices=[0])[0].ndim == 3


@pytest.mark.parametrize("env_id", [POWER, "HarqGym/Pedestrian-v0", "HarqGym/Scheduler-v0"])
@pytest.mark.parametrize("setting", ["snr_db", "fading", "max_outage"])
def test_a_setting_of_a_running_environment_is_refused_in_every_form(env_id, setting):
    for change in (
        gym.make_vec(env_id, 2, vectorization_mode="sync").set_attr,
        gym.make(env_id).set_wrapper_attr,
        gym.make(env_id).unwrapped.__setattr__,
        gym.make_vec(env_id, 2).__setattr__,
        HarqVecEnv(env_id, 2).set_attr,
        HarqVecEnv(env_id, 2).__setattr__,
    ):
        with pytest.raises(AttributeError, match=f"{setting} cannot be"):
            change(setting, 0)


def test_the_conventions_from_which_the_manual_says_that_we_differ():
    def first_gains(seeds, **mode):
        envs = gym.make_vec(CONTINUOUS, 2, **mode)
        envs.reset(seed=seeds)
        return envs.step(np.zeros((2, 1), np.float32))[4]["gain"]

    sync = {"vectorization_mode": "sync"}
    assert first_gains([1, 2], **sync)[0] == first_gains([1, 3], **sync)[0]
    assert first_gains([1, 2])[0] != first_gains([1, 3])[0]

    env = gym.make("HarqGym/Scheduler-v0")
    env.reset(seed=0)
    masks = env.unwrapped.action_masks()
    assert masks.dtype == bool
    assert masks[env.action_space.sample(mask=masks.astype(np.int8))]
