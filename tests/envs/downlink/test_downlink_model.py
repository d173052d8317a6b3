"""Causality, conservation, and the laws of what is drawn."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import Script, play, random_actions
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER
from harq_gym.envs.downlink.keywords import make_task
from harq_gym.envs.downlink.settings import MAX_DEADLINE

FLAT = Script([1.0])


def first_difference(env_id, parting, action, **keywords):
    """The first slot that is seen differently on two channels that differ in one slot."""
    seen = []
    for gain in (0.0, 1000.0):
        gains = np.where(np.arange(34) == parting, gain, 0.05)
        seen.append(play(env_id, [action] * 34, 2, fading=Script(gains), **keywords)["seen"])
    return int(np.flatnonzero((seen[0] != seen[1]).any(axis=(1, 2)))[0])


@pytest.mark.slow
@settings(max_examples=25)
@given(
    env_id=st.sampled_from([LINK_ADAPTATION, SCHEDULER]),
    parting=st.integers(0, 20),
    round_trip=st.integers(1, 12),
    period=st.integers(1, 5),
    delay=st.integers(0, 12),
)
def test_channels_look_the_same_until_a_report_arrives(env_id, parting, round_trip, period, delay):
    keywords = {"round_trip": round_trip, "cqi_period": period, "cqi_delay": delay}
    if env_id == SCHEDULER:  # Every slot has packets to send, and some die while in flight.
        keywords |= {"load": 40, "deadline": 6}
    wait = min(round_trip, delay) if parting % period == 0 else round_trip
    assert first_difference(env_id, parting, 20, **keywords) == parting + wait


def test_exact_csi_shows_a_gain_in_its_own_slot():
    assert first_difference(DEADLINE, 7, 20) == 7


@pytest.mark.parametrize("keywords", [{}, {"feedback_error": 0.3, "deadline": 3}])
def test_every_packet_ends_once_and_by_its_deadline(keywords):
    deadline, silence = make_task(SCHEDULER, **keywords).deadline, 0
    actions = [*random_actions(gym.spaces.Discrete(232), 100), *[silence] * deadline]
    run = play(SCHEDULER, actions, 20, powers=[0, 30], max_attempts=2, **keywords)
    served = run["user"][..., None] == np.arange(4)
    ended = run["late"] + served * (run["delivered"] + run["undecoded"])[..., None]
    assert np.array_equal(ended.sum(axis=2), run["packet_done"])
    assert all(run[key].any() for key in ("late", "delivered", "undecoded"))
    arrived, ended = run["arrivals"].cumsum(axis=0), ended.cumsum(axis=0)
    assert np.all(ended <= arrived)
    assert np.all(ended[deadline - 1 :] >= arrived[: 1 - deadline])
    assert np.array_equal(ended[-1], arrived[-deadline])


@pytest.mark.slow
@pytest.mark.parametrize("links", [None, 1])
def test_an_overload_with_no_deadline_drops_old_packets_in_bounded_memory(links):
    keywords = {"load": 1, "deadline": None, "fading": FLAT, "max_episode_steps": -1}
    env = gym.make_vec(DEADLINE, links, **keywords) if links else gym.make(DEADLINE, **keywords)
    env.reset(seed=0)
    steps = [env.step([0]) for _ in range(MAX_DEADLINE + 10)]
    assert [step[4]["late"].item() for step in steps] == [0] * (MAX_DEADLINE - 1) + [1] * 11
    reading = env.unwrapped.task.observer.read(steps[-1][0])
    assert (reading.queue.item(), reading.age.item()) == (MAX_DEADLINE, MAX_DEADLINE - 1)
    size = len(pickle.dumps(env))
    for _ in range(512):
        env.step([0])
    assert len(pickle.dumps(env)) < 1.02 * size


@pytest.mark.parametrize("load", [2.5, [0.01, 2.5, 900, 0]])
def test_poisson_arrivals_have_their_law(load):
    arrivals = play(SCHEDULER, [0] * 10, 2000, load=load, fading="rayleigh")["arrivals"]
    for counts, mean in zip(arrivals.reshape(-1, 4).T, np.broadcast_to(load, 4), strict=True):
        cdf = np.bincount(counts).cumsum() / len(counts)
        assert cdf == pytest.approx(stats.poisson.cdf(np.arange(len(cdf)), mean), abs=0.012)


def test_users_fade_apart_around_their_own_means():
    gains = play(SCHEDULER, [0] * 10, 2000, fading="rayleigh")["gains"].reshape(-1, 4)
    assert 10 * np.log10(gains.mean(axis=0)) == pytest.approx([-6, -2, 2, 6], abs=0.1)
    assert np.corrcoef(gains.T) == pytest.approx(np.eye(4), abs=0.025)


@pytest.mark.parametrize(
    "code",
    [{"blocklength": 150}, {"rates": [3], "bler": [[5, 1], [15, 0.001]]}],
    ids=["nr", "bler"],
)
def test_first_attempts_fail_as_the_code_says_and_answers_flip_as_asked(code):
    task, mcs = make_task(LINK_ADAPTATION, **code), 20 * ("blocklength" in code)
    snr_db = 10 * np.log10(task.error_model.thresholds(0.1)[mcs])
    keywords = {"snr_db": snr_db, "fading": FLAT, "max_attempts": 1, "feedback_error": 0.2}
    run = play(LINK_ADAPTATION, [mcs] * 14, 2000, **keywords, **code)
    assert run["first_error"].mean() == pytest.approx(0.1, abs=0.006)
    acks = task.observer.read(run["seen"][4:].reshape(-1, 12)).ack
    assert np.mean(acks.ravel() != run["decoded"][:-4].ravel()) == pytest.approx(0.2, abs=0.009)


def test_csi_error_blurs_the_report_as_in_the_feedback_family():
    run = play(DEADLINE, [0] * 10, 2000, csi_error=0.3, gain_db=3)
    seen = make_task(DEADLINE).observer.read(run["seen"].reshape(20_000, -1)).gain.ravel()
    assert seen.mean() == pytest.approx(10**0.3, rel=0.03)
    assert np.corrcoef(seen, run["gains"].ravel())[0, 1] == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize("combining", ["inr", "rtd", "alo"])
def test_the_snr_that_a_block_is_shown_to_need_decodes_an_nr_code(combining):
    powers = np.geomspace(0.1, 1000, 400)
    keywords = {"cqi": "exact", "round_trip": 1, "powers": powers, "blocklength": 10**9}
    env = gym.make_vec(LINK_ADAPTATION, 400, fading=FLAT, combining=combining, **keywords)
    env.reset(seed=0)
    observation = env.step(np.full(400, env.task.action(mcs=20, power=150)))[0]
    needed = env.task.observer.read(observation).needed_snr()[:, 0]
    assert np.array_equal(env.step(np.arange(400))[4]["decoded"], powers >= needed)
