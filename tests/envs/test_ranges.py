"""Ranges of the mean gain and the Doppler, on the ids of both families."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTINUOUS, FEEDBACK, IDS, PROTOCOL, Script, play
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from harq_gym.core.lookup import find_task
from harq_gym.core.values import GAIN_DB
from harq_gym.envs.downlink.ids import ENV_IDS, LINK_ADAPTATION, SCHEDULER
from harq_gym.sb3 import HarqVecEnv

RANGES = {"gain_db": "-15..10", "fading": "jakes:0.003..0.1"}
#: With no fading, a slot's gain is the mean gain that was drawn.
UNFADED = {"gain_db": "-15..10", "fading": Script([1.0])}
#: A sound sampler fails a test of its law this rarely.
CHANCE = 1e-6
each_family = pytest.mark.parametrize("env_id", [FEEDBACK, LINK_ADAPTATION])
each_busy_link = pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        (PROTOCOL, RANGES | {"csi_error": 0.1, "csi_delay": 3, "history": 2}),
        (FEEDBACK, RANGES | {"csi_error": 0.1, "csi_delay": 1, "estimation_noise": True}),
        (FEEDBACK, {"gain_db": "-15..10"}),
        (FEEDBACK, {"fading": "jakes:0.003..0.1"}),
        (SCHEDULER, RANGES | {"csi_error": 0.1, "load": "1..3"}),
        (SCHEDULER, {"load": "1..3"}),
    ],
)


def gains_of(info):
    return info["gain"] if "gain" in info else info["gains"][..., 0]


def step(env, action=1):
    return env.step(np.full(env.num_envs, action))


def assert_fresh_draws(gains):
    """`gains` is by (episode, link)."""
    gains_db = 10 * np.log10(gains)
    assert len(np.unique(gains_db)) == gains_db.size
    assert stats.kstest(gains_db.ravel(), stats.uniform(-15, 25).cdf).pvalue > CHANCE
    assert stats.pearsonr(gains_db[1:].ravel(), gains_db[:-1].ravel()).pvalue > CHANCE


@pytest.mark.parametrize("env_id", [*IDS, PROTOCOL, "HarqGym/Vehicular-v0", *ENV_IDS])
def test_every_id_takes_ranges_and_gives_them_back(env_id):
    env = gym.make(env_id, **RANGES)
    task = env.unwrapped.task
    assert task.kwargs().items() >= RANGES.items()
    assert find_task(task.env_id, **task.kwargs()) == task
    env.reset(seed=0)
    env.action_space.seed(0)
    assert env.step(env.action_space.sample())[0] in env.observation_space


@each_family
def test_one_link_draws_at_each_reset_and_keeps_its_draw(env_id):
    env = gym.make(env_id, **UNFADED)
    gains = []
    for episode in range(200):
        env.reset(seed=None if episode % 2 else episode)
        gains.append([gains_of(env.step(1)[4])])
    assert_fresh_draws(np.array(gains))
    assert all(gains_of(env.step(1)[4]) == gains[-1][0] for _ in range(600))


@each_family
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize(("links", "staggered"), [(1, False), (2, False), (2, True)])
def test_a_small_batch_meets_the_whole_range(env_id, mode, links, staggered):
    env = gym.make_vec(env_id, links, max_episode_steps=3, autoreset_mode=mode, **UNFADED)
    env.reset(seed=0)
    if staggered:
        step(env)
        env.reset(options={"reset_mask": np.array([True, False])})
    episodes = [[] for _ in range(links)]
    for _ in range(400):
        *_, truncated, info = step(env)
        for link in np.flatnonzero(truncated):
            episodes[link].append(gains_of(info.get("final_info", info))[link])
        if mode == "Disabled" and truncated.any():
            env.reset(options={"reset_mask": truncated})
    assert_fresh_draws(np.transpose([gains[:99] for gains in episodes]))


@each_family
def test_stable_baselines3_meets_the_whole_range(env_id):
    env = HarqVecEnv(env_id, 2, seed=0, max_episode_steps=1, **UNFADED)
    env.reset()
    assert_fresh_draws(np.array([list(map(gains_of, step(env)[3])) for _ in range(100)]))


@each_family
def test_a_link_that_is_reset_has_a_new_speed_at_once(env_id):
    def speeds():
        gains = [gains_of(step(env)[4]) for _ in range(20)]
        return np.abs(np.diff(np.sqrt(gains), axis=0)).mean(axis=0)

    env = gym.make_vec(env_id, 200, fading="jakes:0.0001..0.1")
    env.reset(seed=0)
    before = speeds()
    mask = np.arange(200) % 2 == 0
    env.reset(options={"reset_mask": mask})
    after = speeds()
    assert stats.spearmanr(before[mask], after[mask]).pvalue > CHANCE
    assert stats.spearmanr(before[~mask], after[~mask]).statistic > 0.8


@each_busy_link
def test_resetting_a_link_leaves_the_others_alone(env_id, keywords):
    envs = [gym.make_vec(env_id, 3, **keywords) for _ in range(2)]
    for env in envs:
        env.reset(seed=0)
    for slot in range(600):
        if slot % 85 == 1:  # One of these is the first slot of a block of draws.
            envs[0].reset(options={"reset_mask": np.array([False, True, False])})
        with_reset, without = (step(env, slot % 2) for env in envs)
        assert np.array_equal(with_reset[0][::2], without[0][::2])
        for key, values in without[4].items():
            assert np.array_equal(with_reset[4][key][::2], values[::2])


@each_busy_link
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copies_continue_alike_and_no_action_changes_a_draw(env_id, keywords, copied):
    env = gym.make_vec(env_id, 3, max_episode_steps=70, **keywords)
    env.reset(seed=0)
    for _ in range(5):
        step(env)
    twin = copied(env)
    rival = copied(env)
    for slot in range(300):
        if slot == 100:
            for each in (env, twin, rival):
                each.reset(options={"reset_mask": np.array([False, True, False])})
        observation, reward, *_, info = step(env)
        twin_observation, twin_reward, *_ = step(twin)
        assert np.array_equal(twin_observation, observation)
        assert np.array_equal(twin_reward, reward)
        rival_info = step(rival, action=0)[4]
        for key in {"gain", "gains", "arrivals"} & info.keys():
            assert np.array_equal(rival_info[key], info[key])


@pytest.mark.parametrize("fading", ["rayleigh", "jakes:0.003..0.1"])
def test_a_delayed_estimate_is_of_the_new_link_after_a_reset(fading):
    keywords = {"csi_delay": 2, "max_attempts": 1, "fading_bins": None, "history": 1}
    env = gym.make_vec(FEEDBACK, 2, gain_db="-15..10", fading=fading, **keywords)
    observer = env.task.observer
    env.reset(seed=0)
    for _ in range(250):
        step(env)
    observation, _ = env.reset(options={"reset_mask": np.array([True, False])})
    assert observer.read(observation, "past1")[0] == observer.read(observation, "fading")[0]
    steps = [step(env) for _ in range(20)]  # These pass the end of a block of draws.
    gains = [info["gain"] for *_, info in steps]
    shown = [observer.read_gain(observer.read(seen, "fading")) for seen, *_ in steps]
    assert np.array(shown[1:]) == pytest.approx(np.array(gains[:-1]), rel=1e-3)


@pytest.mark.parametrize("env_id", [FEEDBACK, CONTINUOUS])
@pytest.mark.parametrize("code", [{}, {"blocklength": 100}])
def test_a_link_plays_as_one_with_the_gain_that_it_drew(env_id, code):
    # Estimation noise grows with the link's own mean gain.
    keywords = {"fading": "rician:3", "csi_error": 0.1, "estimation_noise": True, "rate": 2} | code
    actions = [1] * 200
    ranged = play(env_id, actions, links=4, gain_db="-5..15", **keywords)
    drawn = ranged["gain"][0] / play(env_id, [1], links=4, **keywords)["gain"][0]
    for link, mean_gain in enumerate(drawn):
        fixed = play(env_id, actions, links=4, gain_db=10 * np.log10(mean_gain), **keywords)
        assert np.array_equal(fixed["bits"][:, link], ranged["bits"][:, link])


@each_family
def test_equal_ends_are_the_fixed_value(env_id):
    fixed = find_task(env_id, gain_db=-3, fading="jakes:0.01")
    assert find_task(env_id, gain_db="-3..-3", fading="jakes:0.01..0.01") == fixed


@given(st.floats(-60, 60), st.floats(-60, 60))
def test_a_range_survives_its_text(first, second):
    kept = GAIN_DB.check("gain_db", f"{min(first, second)}..{max(first, second)}")
    assert GAIN_DB.check("gain_db", GAIN_DB.to_json(kept)) == kept


@each_family
@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"gain_db": "10..-15"}, "gain_db .* backwards; write '-15..10'"),
        ({"gain_db": "0..61"}, "high end of gain_db .* at most 60"),
        ({"gain_db": "nan..1"}, "low end of gain_db"),
        *(({"gain_db": text}, "'LOW..HIGH'") for text in ("1..", "1...3", "1..2..3", "1-3", "")),
        ({"fading": "jakes:0..0.1"}, "low end of Jakes doppler .* above 0"),
        ({"fading": "jakes:0.1..0.01"}, "backwards"),
        ({"fading": "jakes:0.1..fast"}, "'LOW..HIGH'"),
        ({"fading": "rician:1..3"}, "only 'jakes:LOW..HIGH'"),
        ({"snr_db": "1..3"}, "snr_db must be a finite number"),
    ],
)
def test_a_bad_range_is_refused(env_id, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make(env_id, **keywords)
