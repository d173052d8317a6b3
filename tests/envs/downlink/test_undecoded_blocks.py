"""The truth about the blocks that are under way."""

import numpy as np

from harq_gym.envs.downlink.env import DownlinkVectorEnv
from harq_gym.envs.downlink.keywords import make_task


def test_every_packet_that_has_not_ended_is_queued_or_in_an_undecoded_block():
    task = make_task("Scheduler-v0", fading="jakes:0.1", code="ideal", feedback_error=0.1)
    env = DownlinkVectorEnv(task, 16, max_episode_steps=None)
    observations, _ = env.reset(seed=0)
    env.action_space.seed(0)
    unended = np.zeros(16)
    most_blocks = 0
    for _ in range(100):
        blocks = env.undecoded_blocks()
        held = blocks.packets.sum(axis=(1, 2)) + task.observer.read(observations).queue.sum(axis=1)
        observations, *_, info = env.step(env.action_space.sample())
        unended += info["arrivals"].sum(axis=1)
        np.testing.assert_array_equal(held, unended)
        unended -= info["packet_done"]

        assert np.all(blocks.gathered < np.array(task.rates)[blocks.mcs])
        assert blocks.age.max() < task.deadline
        most_blocks = max(most_blocks, np.count_nonzero(blocks.attempts, axis=2).max())
    assert most_blocks > 1
