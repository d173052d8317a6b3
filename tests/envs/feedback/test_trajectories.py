"""An id's seeded trajectories and default task never change. Changed dynamics need a new id."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA, PROTOCOL

import harq_gym

RECORDED = json.loads((DATA / "v1" / "trajectories.json").read_text())
RECORDED |= json.loads((DATA / "protocol_trajectory.json").read_text())


def trajectory(env_id, kwargs, links, slots=12):
    """For each slot, the observation, reward and cost of the last link, or of a single one."""
    env = gym.make_vec(env_id, links, **kwargs) if links else gym.make(env_id, **kwargs)
    env.reset(seed=7)
    levels = env.unwrapped.task.levels
    rows = []
    for share in np.arange(slots) * 0.618 % 1:
        action = np.float32(2 * share - 1) if np.isinf(levels) else int(share * levels)
        observation, reward, _, _, info = env.step(np.full(links or 1, action))
        rows.append(np.column_stack([np.atleast_2d(observation), reward, info["cost"]])[-1])
    return np.array(rows)


@pytest.mark.parametrize("env_id", [*harq_gym.ENV_IDS, PROTOCOL, *harq_gym.SCENARIOS])
def test_a_seed_gives_the_recorded_trajectory(env_id):
    recorded = RECORDED[env_id]
    for links, name in ((None, "single"), (3, "batch")):
        played = trajectory(env_id, recorded["kwargs"], links)
        np.testing.assert_allclose(played, recorded[name], rtol=1e-5, atol=1e-6)
    task = gym.make(env_id).unwrapped.task
    default = recorded.get("default") or {**recorded["kwargs"], **recorded}
    assert task.rate == pytest.approx(default["rate"], rel=1e-3)
    assert task.max_power == pytest.approx(default["max_power"], rel=1e-3)
    assert task.price == pytest.approx(default["price"], rel=1e-2)
