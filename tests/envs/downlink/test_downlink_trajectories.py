"""An id's seeded trajectories never change. Changed dynamics need a new id."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA

from harq_gym.envs.downlink.ids import ENV_IDS


def trajectory(env_id, links, slots=24):
    """For each slot, the last link's reward, and a weighted sum of its observation."""
    env = gym.make_vec(env_id, links) if links else gym.make(env_id)
    env.reset(seed=7)
    actions, rows = env.unwrapped.task.action_space().n, []
    for share in np.arange(slots) * 0.618 % 1:
        observation, reward, *_ = env.step(np.full(links or 1, int(share * actions)))
        last = np.atleast_2d(observation)[-1]
        rows.append([np.atleast_1d(reward)[-1], last @ np.linspace(1, 2, len(last))])
    return np.array(rows)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_a_seed_gives_the_recorded_trajectory(env_id):
    recorded = json.loads((DATA / "downlink_trajectories.json").read_text())[env_id]
    for links, name in ((None, "single"), (3, "batch")):
        np.testing.assert_allclose(trajectory(env_id, links), recorded[name], atol=1e-4)
