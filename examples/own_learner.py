"""The least that enters the benchmark: `harq-gym benchmark examples/sweep.toml`.

It plays at random, and then takes the level with the best mean reward in the slot itself. It trusts
the task's price, where the benchmark's own `myopic` finds one. Neither plans or heeds a cap.
"""

from dataclasses import replace

import gymnasium as gym
import numpy as np

from harq_gym import TablePolicy, Task


def myopic(env_id, env_kwargs, seed, total_slots=1_000_000):
    task = gym.make(env_id, **env_kwargs).unwrapped.task
    if not isinstance(task, Task):
        raise ValueError(f"{env_id} has too many observations for a table; try q_learning.py")
    if not task.actions.discrete:
        raise ValueError(f"a table of levels needs discrete actions, and {env_id} has none")
    # A policy may choose how it observes the link, and a table needs bins.
    task = replace(task, fading_bins=task.fading_bins or 64, info_bins=task.info_bins or 16)

    links = max(total_slots // 1000, 1)
    options = {**task.kwargs(spelled=False), "observation": "discrete", "max_episode_steps": -1}
    env = gym.make_vec(task.env_id, links, **options)
    totals, counts = np.zeros((2, *task.observer.sizes, task.levels))
    rng = np.random.default_rng(seed)
    observations, _ = env.reset(seed=seed)
    for actions in rng.integers(task.levels, size=(total_slots // links, links)):
        entries = (*observations.T, actions)
        observations, rewards, *_ = env.step(actions)
        np.add.at(totals, entries, rewards)
        np.add.at(counts, entries, 1)
    means = np.where(counts > 0, totals / np.maximum(counts, 1), -np.inf)
    return TablePolicy(task, means.argmax(axis=-1))
