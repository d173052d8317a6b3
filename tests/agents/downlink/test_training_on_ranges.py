"""What the learner with memory meets in training on the downlink."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from harq_gym.agents.downlink._inputs import FACTS, Facts
from harq_gym.agents.downlink._links import TrainingDownlinks
from harq_gym.agents.downlink._policies import ProcessBuffer
from harq_gym.agents.downlink._range_ends import link_groups
from harq_gym.agents.settings import resolve
from harq_gym.envs.downlink.keywords import make_task

RANGES = {"gain_db": ["-15..10", 3], "fading": "jakes:0.003..0.1", "load": "0..3"}


def test_each_range_is_at_each_end_on_its_share_of_the_links():
    task = make_task("Scheduler-v0", **RANGES)
    links_with = Counter()
    for group, links in link_groups(task, 8000, end_share=0.5):
        for name in RANGES:
            links_with[str(group.kwargs()[name])] += links
    ends = ["[-15.0, 3.0]", "[10.0, 3.0]", "jakes:0.003", "jakes:0.1", "0.0", "3.0"]
    assert [links_with[end] for end in ends] == [2000] * 6
    assert links_with["0..3"] == 4000


@given(links=st.integers(1, 3000), end_share=st.floats(0, 1))
def test_the_groups_have_all_the_links_and_none_is_empty(links, end_share):
    groups = link_groups(make_task("Scheduler-v0", **RANGES), links, end_share)
    counts = [count for _, count in groups]
    assert sum(counts) == links
    assert min(counts) > 0


def test_only_a_task_with_ranges_has_the_setting():
    assert resolve("ppo-memory", {}, make_task("Scheduler-v0", **RANGES))["end_share"] == 0.3
    with pytest.raises(ValueError, match="end_share"):
        resolve("ppo-memory", {"end_share": 0.3}, make_task("Scheduler-v0"))


def test_weak_and_strong_links_get_rewards_of_one_size_around_zero():
    task = make_task("LinkAdaptation-v0", gain_db="-12..10", fading="rayleigh")
    links = TrainingDownlinks(task, 64, lambda actions, rewards, info: info["bits"], end_share=1)
    links.seed(0)
    links.reset()
    mcs = np.repeat([8, 28], 32)  # The weak links come first.
    rewards = np.array([links.step(mcs)[1] for _ in range(400)])[200:]
    weak, strong = np.split(rewards, 2, axis=1)
    assert abs(weak.mean()) + abs(strong.mean()) < 0.1 * rewards.std()
    assert 0.5 < weak.std() / strong.std() < 2


def test_an_advantage_sums_a_blocks_attempts_and_stops_there():
    inputs = gym.spaces.Box(0, 1, (1, FACTS))
    buffer = ProcessBuffer(
        5, inputs, gym.spaces.Discrete(2), "cpu", gamma=1, round_trip=1, whole_blocks=True
    )
    # One block takes the first three slots, and the next two take one each.
    buffer.observations[:, 0, 0, Facts._fields.index("waiting")] = [0, 1, 1, 0, 0]
    buffer.rewards[:, 0] = [0, 0, 6, 1, 2]
    buffer.values[:, 0] = [10, 99, -99, 20, 30]
    buffer.compute_returns_and_advantage(torch.tensor([[40.0]]), np.zeros(1))
    assert buffer.advantages[[0, 3, 4], 0].tolist() == [6 + 20 - 10, 1 + 30 - 20, 2 + 40 - 30]
