"""The single environment as Gymnasium, Stable-Baselines3 and their users expect it."""

import copy
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import CONTINUOUS, FEEDBACK, IDS, POWER, PROTOCOL, plain, random_actions
from stable_baselines3.common import env_checker

import harq_gym
from harq_gym.baselines import make_task
from harq_gym.baselines.feedback.defaults import SETTINGS
from harq_gym.wrappers import task_of

NOISY = {"fading": "gauss-markov:0.9", "csi_error": 0.1, "feedback_error": 0.1, "blocklength": 64}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", [*IDS, PROTOCOL, *harq_gym.SCENARIOS])
@pytest.mark.parametrize(
    "kwargs",
    [{}, {"observation": "discrete"}, {"fading_bins": None, "info_bins": None, "history": 1}],
)
def test_both_checkers_pass_in_silence(env_id, kwargs):
    check_env(gym.make(env_id, **kwargs).unwrapped)
    env_checker.check_env(gym.make(env_id, **kwargs), skip_render_check=False)


@pytest.mark.slow
def test_making_an_environment_imports_nothing_heavy():
    code = (
        "import sys, gymnasium; gymnasium.make('harq_gym:HarqGym/Power-v0');"
        "from harq_gym.benchmark import evaluate; import harq_gym.agents;"
        "sys.exit(bool({'torch', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
def test_spawned_workers_find_the_prefixed_id():
    make = partial(gym.make, f"harq_gym:{FEEDBACK}", snr_db=0)
    workers = gym.vector.AsyncVectorEnv([make], context="spawn")
    try:
        assert np.array_equal(workers.reset(seed=3)[0][0], make().reset(seed=3)[0])
    finally:
        workers.close()


@pytest.mark.parametrize("env_id", [*IDS, PROTOCOL])
@pytest.mark.parametrize("kwargs", [{}, NOISY])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_in_mid_packet_continues_identically(env_id, kwargs, clone):
    env = gym.make(env_id, **kwargs)
    env.reset(seed=0)
    actions = random_actions(env.action_space, 300)
    assert any(not env.step(action)[4]["packet_done"] for action in actions)
    twin = clone(env)
    assert [plain(env.step(a)) for a in actions] == [plain(twin.step(a)) for a in actions]


def test_a_seed_reaches_every_generator():
    env = gym.make(POWER, **NOISY)
    actions = random_actions(env.action_space, 50)

    def episode(seed):
        env.reset(seed=seed)
        return [plain(env.step(action)) for action in actions]

    assert episode(1) == episode(1) != episode(2)
    assert episode(None) != episode(None)


@pytest.mark.parametrize("env_id", [*IDS, PROTOCOL])
def test_each_step_returns_new_objects_of_constant_types(env_id):
    env = gym.make(env_id)
    env.reset(seed=0)
    steps = [env.step(action) for action in random_actions(env.action_space, 50)]
    assert len({id(step[4]) for step in steps}) == 50
    assert not any(np.shares_memory(steps[0][0], step[0]) for step in steps[1:])
    assert {tuple(map(type, (step[1], *step[4].values()))) for step in steps} == {
        (float, float, float, float, int, bool, bool)
    }
    assert all(step[0] in env.observation_space for step in steps)


@pytest.mark.parametrize(
    "action", [1, True, np.True_, np.uint8(1), np.int64(1), np.array(1), np.array([1]), [1]]
)
def test_every_form_of_a_level_is_taken(action):
    env = gym.make(FEEDBACK, powers=[0, 7])
    env.reset(seed=0)
    assert env.step(action)[4]["cost"] == 7


@pytest.mark.parametrize(("limit", "expected"), [({}, [999]), ({"max_episode_steps": -1}, [])])
def test_time_limits_truncate_and_never_terminate(limit, expected):
    env = gym.make(FEEDBACK, **limit)
    env.reset(seed=0)
    steps = [env.step(0) for _ in range(1000)]
    assert [n for n, step in enumerate(steps) if step[3]] == expected
    assert not any(step[2] for step in steps)


CHANGES = {
    "snr_db": 0,
    "combining": "chase",
    "max_attempts": 3,
    "levels": 3,
    "rate": 1.0,
    "powers": [1, 20],
    "ends": [[True, False], [True, True]],
    "codebook": "classical",
    "peak_power": 11,
    "price": 3,
    "outage_penalty": 1,
    "fading": "rician:3",
    "fading_bins": 20,
    "info_bins": 4,
    "observation": "discrete",
    "history": 1,
    "csi_error": 0.3,
    "csi_delay": 1,
    "pilot_fraction": 0.2,
    "pilot_power": 1.0,
    "feedback_error": 0.3,
    "blocklength": 8,
    "modulation": "16qam",
    "bler": [[0, 0.9], [30, 0.5]],
    "max_outage": 0.01,
    "log_term": True,
    "estimation_noise": True,
    "code_deficit": True,
    "shared_state": False,
    "gain_db": -3,
    "protocol": {"powers": [[9, 9]], "rates": 3, "restarts": [[0, 1]], "next_states": [[0, 0]]},
}
#: What a keyword needs beside it.
WITH = {
    "pilot_power": {"pilot_fraction": 0.1},
    "bler": {"rate": 2},
    "shared_state": {"feedback_error": 0.3},
    "log_term": {"blocklength": 8},
    "estimation_noise": {"csi_error": 0.1},
    "code_deficit": {"bler": [[10, 0.9], [15, 0.1]], "rate": 2},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_each_argument_takes_effect(name):
    def episode(**kwargs):
        env = gym.make(PROTOCOL if name == "protocol" else FEEDBACK, **kwargs)
        env.reset(seed=0)
        return [plain(env.step(n // 3 % 2)) for n in range(100)]

    base = WITH.get(name, {})
    assert episode(**base) != episode(**base, **{name: CHANGES[name]})


@pytest.mark.parametrize(
    ("env_id", "kwargs", "cause"),
    [
        (FEEDBACK, {"snr_db": float("nan")}, "snr_db must be a finite number"),
        (FEEDBACK, {"snr_db": "10"}, "snr_db must"),
        (FEEDBACK, {"snr": 10}, "Did you mean 'snr_db'"),
        (FEEDBACK, {"combining": "chse"}, "combining must be one of.*Did you mean 'chase'"),
        (FEEDBACK, {"max_attempts": 0}, "max_attempts must be an integer from 1 to 64"),
        (FEEDBACK, {"levels": 2.5}, "levels must be an integer"),
        (POWER, {"levels": 10**9}, "levels must be an integer from 1 to 1,024"),
        (POWER, {"fading_bins": 10**9}, "fading_bins must"),
        (POWER, {"fading_bins": 4}, "fading_bins"),
        (FEEDBACK, {"rate": 0}, "rate must"),
        (FEEDBACK, {"price": -1}, "price must"),
        (FEEDBACK, {"powers": [[1, -1], [1, 1]]}, "powers must be finite and non-negative"),
        (FEEDBACK, {"powers": [[1, 2], [1]]}, "powers must be a rectangular table"),
        (FEEDBACK, {"powers": [1, 2, 3], "levels": 2}, "levels is 2 from levels, 3 from powers"),
        (FEEDBACK, {"powers": [1, 20], "peak_power": 5}, "at most peak_power"),
        (FEEDBACK, {"ends": [[True, True], [False, True]]}, "last attempt always ends"),
        (FEEDBACK, {"codebook": "best", "powers": [1, 2]}, "codebook and powers conflict"),
        (POWER, {"codebook": "best"}, "codebook does not apply"),
        (CONTINUOUS, {"levels": 4}, "levels does not apply"),
        (FEEDBACK, {"observation": "discrete", "info_bins": None}, "needs fading_bins and info"),
        (FEEDBACK, {"fading": "rice"}, "fading must be one of"),
        (FEEDBACK, {"csi_error": 2}, "csi_error must"),
        (FEEDBACK, {"pilot_power": 2}, "pilot_power has no effect"),
        (FEEDBACK, {"pilot_fraction": 0.5, "pilot_power": 99}, "below the budget"),
        (FEEDBACK, {"modulation": "qpsk", "rate": 5}, "rate must be below 4"),
        (FEEDBACK, {"bler": [[0, 0.5]]}, "rate must be given with bler"),
        (FEEDBACK, {"bler": [[0, 0.5]], "blocklength": 9, "rate": 1}, "give one of them"),
        (FEEDBACK, {"log_term": True}, "log_term has no effect unless blocklength"),
        (FEEDBACK, {"log_term": "no", "blocklength": 9}, "log_term must be"),
        (FEEDBACK, {"estimation_noise": True}, "no effect unless csi_error"),
        (FEEDBACK, {"code_deficit": True}, "code_deficit has no effect"),
        (FEEDBACK, {"max_outage": 0}, "max_outage must"),
    ],
)
def test_bad_arguments_are_named(env_id, kwargs, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make(env_id, **kwargs)


@pytest.mark.parametrize(
    ("env_id", "action"),
    [(FEEDBACK, action) for action in (-1, 2, 0.5, np.nan, "1", None, [0, 1], 2**70)]
    + [(CONTINUOUS, action) for action in ([np.nan], [1.5], -np.inf, [0, 0], [])],
)
def test_a_refused_action_changes_nothing(env_id, action):
    env = gym.make(env_id)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match="action must be one"):
        env.step(action)
    actions = random_actions(env.action_space, 5)
    assert [plain(env.step(a)) for a in actions] == [plain(twin.step(a)) for a in actions]


def test_a_step_needs_a_reset():
    with pytest.raises(gym.error.ResetNeeded):
        gym.make(FEEDBACK).step(0)


def test_settings_that_would_be_ignored_are_refused():
    for env in (gym.make(FEEDBACK), gym.make_vec(FEEDBACK, 2)):
        with pytest.raises(ValueError, match=r"no option 'snr_db'.*make another environment"):
            env.reset(options={"snr_db": 0})
        with pytest.raises(AttributeError, match="task cannot be changed"):
            env.unwrapped.task = make_task(FEEDBACK, snr_db=0)
        env.reset(options={})
        assert env.unwrapped.task.snr_db == 10


def test_gymnasium_resets_some_of_its_own_batch():
    env = gym.make_vec(FEEDBACK, 2, "sync", {"autoreset_mode": "Disabled"})
    before, _ = env.reset(seed=0)
    after, _ = env.reset(options={"reset_mask": np.array([True, False])})
    assert (before != after).any(axis=1).tolist() == [True, False]


def test_a_task_takes_its_fields_as_the_keywords_give_them():
    task = make_task(FEEDBACK, combining="rtd", fading="rician:3")
    assert replace(task, combining="chase", fading="rician:3") == task


def test_the_task_is_found_under_wrappers():
    env = gym.wrappers.NormalizeReward(gym.wrappers.FrameStackObservation(gym.make(POWER), 2))
    assert task_of(env) == make_task(POWER)
    with pytest.raises(ValueError, match="must be a harq-gym environment"):
        task_of(gym.make("CartPole-v1"))


def test_text_shows_each_slot_and_the_budget():
    env = gym.make(FEEDBACK, render_mode="ansi", powers=[0, 1e6], rate=1)
    env.reset(seed=0)
    gains = [env.step(action)[4]["gain"] for action in (0, 0, 1)]
    _, *rows, summary = env.render().splitlines()
    assert [row.split()[-1] for row in rows] == ["continues", "lost", "delivered"]
    assert [float(row.split()[1]) for row in rows] == pytest.approx(gains, rel=0.01)
    assert summary == "mean power 3.33e+05 over 3 slots, budget 10"


@pytest.mark.parametrize("env_id", [*IDS, PROTOCOL])
def test_frames_keep_their_shape_and_change(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    env.step(random_actions(env.action_space, 1)[0])
    assert (first.shape, first.dtype) == (env.render().shape, np.uint8)
    assert not np.array_equal(first, env.render())
