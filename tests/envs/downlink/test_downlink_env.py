"""The downlink as Gymnasium, Stable-Baselines3 and their users expect it."""

import copy
import pickle
import subprocess
import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import random_actions
from stable_baselines3.common import env_checker

from harq_gym.core.backends import Batch
from harq_gym.envs.downlink.env import Downlink
from harq_gym.envs.downlink.ids import DEADLINE, ENV_IDS, LINK_ADAPTATION, SCHEDULER
from harq_gym.envs.downlink.keywords import make_task
from harq_gym.sb3 import HarqVecEnv, VecBudget
from harq_gym.wrappers import Budget, task_of

NOISY = {"csi_error": 0.1, "feedback_error": 0.1}


def plain(step):
    *results, info = step
    return [np.asarray(value).tolist() for value in (*results, *info.values())]


def make(env_id, links, **keywords):
    return gym.make_vec(env_id, links, **keywords) if links else gym.make(env_id, **keywords)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", ENV_IDS)
def test_both_checkers_pass_in_silence(env_id):
    check_env(gym.make(env_id).unwrapped)
    env_checker.check_env(gym.make(env_id), skip_render_check=False)


@pytest.mark.slow
def test_a_new_process_finds_the_ids_and_imports_nothing_heavy():
    code = (
        f"import sys, gymnasium; [gymnasium.make('harq_gym:' + i).reset() for i in {ENV_IDS}];"
        "sys.exit(bool({'torch', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
def test_spawned_workers_give_observations_and_masks():
    factory = partial(gym.make, f"harq_gym:{SCHEDULER}", load=0.5)
    workers, env = gym.vector.AsyncVectorEnv([factory], context="spawn"), factory()
    try:
        assert np.array_equal(workers.reset(seed=3)[0][0], env.reset(seed=3)[0])
        assert np.array_equal(workers.call("action_masks")[0], env.unwrapped.action_masks())
    finally:
        workers.close()


@pytest.mark.parametrize("env_id", ENV_IDS)
@pytest.mark.parametrize("links", [None, 2])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_with_blocks_in_flight_continues_identically(env_id, links, clone):
    env = make(env_id, links, **NOISY)
    env.reset(seed=0)
    actions = random_actions(env.action_space, 250)
    for action in actions:
        env.step(action)
    twin, actions = clone(env), actions[:40]
    assert [plain(env.step(a)) for a in actions] == [plain(twin.step(a)) for a in actions]


def test_a_seed_reaches_every_generator():
    env = gym.make(SCHEDULER, blocklength=10, **NOISY)
    actions = random_actions(env.action_space, 50)

    def episode(seed):
        env.reset(seed=seed)
        return [plain(env.step(action)) for action in actions]

    assert episode(1) == episode(1) != episode(2)
    assert episode(None) != episode(None)


def test_neither_actions_nor_other_noise_change_the_gains_and_arrivals():
    def drawn(policy_seed, **keywords):
        env = gym.make(SCHEDULER, **keywords)
        env.reset(seed=0)
        infos = [env.step(a)[4] for a in random_actions(env.action_space, 150, policy_seed)]
        return [(info["gains"].tolist(), info["arrivals"].tolist()) for info in infos]

    assert drawn(0) == drawn(1, code="ideal", round_trip=2, **NOISY)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_each_group_of_a_batch_plays_as_it_would_alone(env_id):
    task = make_task(env_id, **NOISY)
    together, *alone = (Downlink(task, Batch(3, groups)) for groups in (2, None, None))
    for downlink in (together, *alone):
        downlink.start(np.random.default_rng(0))
    for actions in np.random.default_rng(1).integers(task.action_space().n, size=(40, 2, 3)):
        rewards = [downlink.step(own)[0] for downlink, own in zip(alone, actions, strict=True)]
        assert np.array_equal(together.step(actions.ravel())[0], np.concatenate(rewards))
        assert np.array_equal(together.observe(), np.vstack([each.observe() for each in alone]))


@pytest.mark.parametrize("env_id", ENV_IDS)
@pytest.mark.parametrize("links", [None, 2])
def test_what_a_step_returns_is_the_callers_own(env_id, links):
    env, twin = make(env_id, links), make(env_id, links)
    env.reset(seed=0)
    twin.reset(seed=0)
    kept, expected = [], []
    for action in random_actions(env.action_space, 30):
        step = env.step(action)
        kept.append(twin.step(action))
        expected.append(plain(step))
        for value in (*step[:4], *step[4].values()):
            if isinstance(value, np.ndarray):
                value[...] = 1
    assert [plain(step) for step in kept] == expected


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_info_keeps_its_types_and_matches_in_every_form(env_id):
    single, batch = gym.make(env_id), gym.make_vec(env_id, 1)
    single.reset(seed=0)
    batch.reset(seed=0)
    types = set()
    for action in random_actions(single.action_space, 60):
        info, infos = single.step(action)[4], batch.step([action])[4]
        assert set(infos) == {*info, *(f"_{key}" for key in info)}
        assert all(np.array_equal(value, infos[key][0]) for key, value in info.items())
        assert all(np.asarray(value).dtype == infos[key].dtype for key, value in info.items())
        types.add(tuple(map(type, info.values())))
    assert len(types) == 1


@pytest.mark.parametrize("action", [9, np.uint8(9), np.int64(9), np.array(9), np.array([9]), [9]])
def test_every_form_of_an_action_is_taken(action):
    env = gym.make(LINK_ADAPTATION)
    env.reset(seed=0)
    assert env.step(action)[4]["mcs"] == 9


@pytest.mark.parametrize("action", [-1, 116, 0.5, np.nan, None, [0, 1]])
def test_a_refused_action_changes_nothing(action):
    env = gym.make(SCHEDULER)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match=r"action must be one integer .* from 0 to 115"):
        env.step(action)
    assert plain(env.step(3)) == plain(twin.step(3))


@pytest.mark.parametrize("actions", [[0, 116], [-1, 0], [0], [0, 0, 0]])
def test_the_simulator_itself_refuses_what_compiled_code_would_misread(actions):
    downlink = Downlink(make_task(SCHEDULER), Batch(2))
    downlink.start(np.random.default_rng(0))
    with pytest.raises(ValueError, match="from 0 to 115 for each of 2 links"):
        downlink.step(np.array(actions))


@pytest.mark.parametrize(
    "actions", [np.broadcast_to(9, 2), np.array([9, 0, 9, 0])[::2], np.array([9, 9], ">i2")]
)
def test_a_batch_takes_actions_in_any_layout(actions):
    env = gym.make_vec(LINK_ADAPTATION, 2)
    env.reset(seed=0)
    assert env.step(actions)[4]["mcs"].tolist() == [9, 9]


def test_a_full_buffer_has_no_latencies():
    env = gym.make_vec(LINK_ADAPTATION, 2)
    env.reset(seed=0)
    with pytest.raises(ValueError, match='no latency with arrivals="full"'):
        env.latencies()


@pytest.mark.parametrize("links", [None, 2])
def test_steps_and_masks_need_a_reset(links):
    env = make(SCHEDULER, links).unwrapped
    for call in (env.action_masks, partial(env.step, env.action_space.sample())):
        with pytest.raises(gym.error.ResetNeeded):
            call()


@pytest.mark.parametrize(("limit", "expected"), [({}, [999]), ({"max_episode_steps": -1}, [])])
def test_time_limits_truncate_and_never_terminate(limit, expected):
    env = gym.make(DEADLINE, **limit)
    env.reset(seed=0)
    steps = [env.step(0) for _ in range(1000)]
    assert [n for n, step in enumerate(steps) if step[3]] == expected
    assert not any(step[2] for step in steps)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_each_autoreset_mode_empties_the_queues(mode):
    env = gym.make_vec(SCHEDULER, 2, max_episode_steps=8, autoreset_mode=mode)
    read, actions = env.task.observer.read, [28, 28]
    env.reset(seed=0)
    for _ in range(8):
        observation, _, _, truncated, info = env.step(actions)
    assert truncated.all()
    if mode == "SameStep":
        assert read(info["final_obs"][0]).age.max() == 8
        assert info["final_info"]["gains"].shape == (2, 4)
    elif mode == "NextStep":
        observation, reward, _, _, info = env.step(actions)
        assert not np.any([reward, info["_gains"], info["gains"][:, 0]])
    else:
        observation, _ = env.reset(options={"reset_mask": truncated})
    reading = read(observation)
    assert not np.any([reading.waiting, reading.ack, reading.nack])
    assert np.array_equal(reading.queue, env.step(actions)[4]["arrivals"])


def test_stable_baselines_gets_dicts_masks_and_terminal_observations():
    env = VecBudget(HarqVecEnv(SCHEDULER, 3, seed=0, load=0.3, max_episode_steps=2))
    observations = env.reset()
    masks = task_of(env).observer.read(observations).action_masks
    assert np.array_equal(env.env_method("action_masks"), masks)
    assert env.has_attr("action_masks")
    env.step(np.zeros(3, int))
    _, _, dones, infos = env.step(np.zeros(3, int))
    assert dones.all()
    for info in infos:
        assert info["TimeLimit.truncated"]
        assert info["terminal_observation"] in env.observation_space
        assert (info["gains"].shape, type(info["cost"])) == ((4,), float)


def test_masks_allow_just_what_would_be_sent():
    keywords = {"users": 2, "rates": [1, 2], "code": "ideal", "powers": [0, 5], "packet_size": 2}
    env = gym.make(SCHEDULER, load=0.2, round_trip=2, **keywords).unwrapped
    env.reset(seed=0)
    seen = set()
    for action in random_actions(env.action_space, 30):
        sends = [copy.deepcopy(env).step(a)[4]["attempt"] > 0 for a in range(1, 8, 2)]
        masks = env.action_masks()
        assert masks.tolist() == [send or not any(sends) for send in sends for _ in range(2)]
        seen.add(sum(sends))
        env.step(action | 1)
    assert {0, 1, 2} <= seen


def test_settings_that_would_be_ignored_are_refused():
    for env in (gym.make(DEADLINE).unwrapped, gym.make_vec(DEADLINE, 2)):
        with pytest.raises(ValueError, match="no option 'load'"):
            env.reset(options={"load": 0.1})
        with pytest.raises(AttributeError, match="load cannot be changed"):
            env.load = 0.1


def test_the_task_is_found_under_wrappers():
    env = gym.wrappers.FrameStackObservation(Budget(gym.make(DEADLINE, max_outage=0.1)), 2)
    env.reset(seed=0)
    assert env.step(5)[0].shape == (2, 18)
    assert task_of(env) == make_task(DEADLINE, max_outage=0.1)


def test_text_shows_each_slot():
    keywords = {"rates": [1, 30], "code": "ideal", "powers": [0, 1e4], "round_trip": 1}
    env = gym.make(LINK_ADAPTATION, render_mode="ansi", max_attempts=2, **keywords)
    env.reset(seed=0)
    gains = [env.step(action)[4]["gains"][0] for action in (0, 1, 3, 3)]
    _, *rows = (row.split(maxsplit=6) for row in env.render().splitlines())
    assert [row[-1] for row in rows] == ["idle", "decoded", "failed", "failed again"]
    assert [float(row[1]) for row in rows] == pytest.approx(15 + 10 * np.log10(gains), abs=0.06)


def test_each_link_has_a_frame_that_keeps_its_shape_and_changes():
    env = gym.make_vec(SCHEDULER, 2, render_mode="rgb_array")
    env.reset(seed=0)
    first, _ = env.render()
    env.step([3, 100])
    frames = env.render()
    assert {(frame.shape, frame.dtype) for frame in frames} == {(first.shape, np.dtype("uint8"))}
    assert len({frame.tobytes() for frame in (first, *frames)}) == 3
