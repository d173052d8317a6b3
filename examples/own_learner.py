"""A learner of your own, for the benchmark: `harq-gym benchmark examples/sweep.toml`.

It takes the level with the best mean reward in the slot itself, and so never plans a
retransmission. Its score shows what planning is worth.
"""

import gymnasium as gym
import numpy as np

from harq_gym import TablePolicy
from harq_gym.baselines import make_task


def myopic(env_id, env_kwargs, seed, steps=500, links=1024):
    task = make_task(env_id, **env_kwargs)
    options = {**env_kwargs, "observation": "discrete", "max_episode_steps": -1}
    env = gym.make_vec(env_id, links, **options)
    totals = np.zeros((*env.single_observation_space.nvec, env.single_action_space.n))
    counts = np.zeros_like(totals)

    rng = np.random.default_rng(seed)
    observations, _ = env.reset(seed=seed)
    for _ in range(steps):
        actions = rng.integers(totals.shape[-1], size=links)
        entries = (*observations.T, actions)
        observations, rewards, *_ = env.step(actions)
        np.add.at(totals, entries, rewards)
        np.add.at(counts, entries, 1)
    means = np.where(counts > 0, totals / np.maximum(counts, 1), -np.inf)
    return TablePolicy(task, means.argmax(axis=-1))
