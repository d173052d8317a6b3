"""Ranges of the mean gain, the Doppler and the load on the downlink."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from harq_gym.core.backends import Batch
from harq_gym.envs.downlink._simulator.poisson import fill_poisson_counts
from harq_gym.envs.downlink.env import Downlink
from harq_gym.envs.downlink.keywords import make_task

SCHEDULER = "HarqGym/Scheduler-v0"
RANGES = {"gain_db": "-15..10", "fading": "jakes:0.003..0.1", "load": "1..3"}
#: A sound sampler fails a test of its law this rarely.
CHANCE = 1e-6


def mean_arrivals(env, slots):
    actions = np.zeros(env.num_envs, int)
    return np.mean([env.step(actions)[4]["arrivals"] for _ in range(slots)], axis=0)


def test_each_user_draws_from_its_own_entry():
    keywords = {"gain_db": ["-15..10", 3, "-15..10"], "fading": "rayleigh"}
    gains = []
    for each in (keywords, keywords | {"gain_db": [0, 0, 0]}):
        env = gym.make_vec(SCHEDULER, 1000, **each)
        env.reset(seed=0)
        gains.append(env.step(np.zeros(1000, int))[4]["gains"])
    first, fixed, third = 10 * np.log10(gains[0] / gains[1]).T
    assert stats.kstest(first, stats.uniform(-15, 25).cdf).pvalue > CHANCE
    assert stats.kstest(third, stats.uniform(-15, 25).cdf).pvalue > CHANCE
    assert stats.pearsonr(first, third).pvalue > CHANCE
    assert fixed == pytest.approx(3)


@pytest.mark.parametrize(("arrivals", "low", "high"), [("poisson", 1, 3), ("bernoulli", 0, 1)])
def test_loads_are_uniform_and_drawn_again_by_the_links_that_are_reset(arrivals, low, high):
    env = gym.make_vec(SCHEDULER, 200, users=2, arrivals=arrivals, load=f"{low}..{high}")
    env.reset(seed=0)
    before = mean_arrivals(env, 450)
    mask = np.arange(200) % 2 == 0
    env.reset(options={"reset_mask": mask})
    after = mean_arrivals(env, 450)
    for loads in (before, after):
        assert stats.kstest(loads.ravel(), stats.uniform(low, high - low).cdf).pvalue > CHANCE
    assert stats.pearsonr(before[:, 0], before[:, 1]).pvalue > CHANCE
    assert stats.pearsonr(before[mask].ravel(), after[mask].ravel()).pvalue > CHANCE
    assert stats.pearsonr(before[~mask].ravel(), after[~mask].ravel()).statistic > 0.95


@given(st.floats(0, 1000), st.floats(1e-6, 1 - 1e-6))
def test_a_poisson_count_inverts_its_law(mean, uniform):
    counts = np.empty((1, 1, 1), np.int64)
    fill_poisson_counts(np.full((1, 1), mean), np.full((1, 1, 1), uniform), counts)
    below, at = stats.poisson.cdf([counts.item() - 1, counts.item()], mean)
    assert below - 1e-9 <= uniform <= at + 1e-9


def test_every_group_of_a_tuning_batch_meets_the_same_draws():
    downlink = Downlink(make_task(SCHEDULER, **RANGES), Batch(5, groups=3))
    downlink.start(np.random.default_rng(0))
    for _ in range(300):
        _, info = downlink.step(np.arange(15))
        for key in ("gains", "arrivals"):
            groups = info[key].reshape(3, 5, 4)
            assert (groups == groups[0]).all()


@pytest.mark.parametrize("slots", [10, 12])  # A CQI is measured in the first, and not the second.
def test_a_link_that_is_reset_keeps_no_report_or_packet_of_the_link_before(slots):
    env = gym.make_vec(SCHEDULER, 6, users=1, deadline=3, **RANGES | {"gain_db": "10..20"})
    env.reset(seed=0)
    mean_arrivals(env, slots)
    mask = np.arange(6) < 3
    seen = env.task.observer.read(env.reset(options={"reset_mask": mask})[0])
    assert not seen.cqi_history[mask].any()
    assert seen.cqi_history[~mask].any()

    arrived = env.step(np.zeros(6, int))[4]["arrivals"]
    assert seen.queue[mask] == pytest.approx(arrived[mask])
    assert seen.due[mask].sum(axis=2) == pytest.approx(arrived[mask])


def test_resetting_a_link_keeps_the_latencies_of_its_latest_slot():
    env = gym.make_vec(SCHEDULER, 50, **RANGES)
    env.reset(seed=0)
    for _ in range(30):
        env.step(np.full(50, env.task.action(mcs=10)))
    before = env.latencies()
    env.reset(options={"reset_mask": np.arange(50) > 0})
    assert len(before[0])
    assert np.array_equal(env.latencies(), before)


def test_the_task_tells_the_middle_of_a_range():
    task = make_task(SCHEDULER, gain_db=["-15..5", 10], load=[0.5, "1..3"])
    assert task.mean_gains == pytest.approx([10**-0.5, 10])
    assert task.mean_loads == (0.5, 2)
    assert task.kwargs()["gain_db"] == ["-15..5", 10]
    assert make_task(SCHEDULER, **task.kwargs()) == task


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"load": "3..1"}, "backwards; write '1..3'"),
        ({"load": "-1..1"}, "low end of load .* at least 0"),
        ({"load": "0..0"}, "nothing to send"),
        ({"load": "0.5..1.5", "arrivals": "bernoulli"}, "at most 1 .* got 1.5"),
        ({"load": "1..3", "arrivals": "full"}, "no effect"),
        ({"gain_db": [0, "1..x"]}, "each of gain_db .* 'LOW..HIGH'"),
    ],
)
def test_a_bad_range_is_refused(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        make_task(SCHEDULER, **keywords)
