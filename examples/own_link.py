"""A link of your own, trained with PPO, scored, and ranked in a sweep. Run it in this folder."""

import gymnasium as gym
import numpy as np

from harq_gym.agents import train
from harq_gym.benchmark import evaluate, run_benchmark

POWERS = (0.0, 1.0, 2.0, 4.0, 8.0)
BLOCKED_GAIN = 0.05


class BlockedLink(gym.Env):
    """Rayleigh fading, and an obstacle that comes and goes. The agent sees the gain in dB."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float32)
    action_space = gym.spaces.Discrete(len(POWERS))

    def __init__(self, budget=1.5, switching=0.05):
        self.budget = budget  # the limit on the mean cost of a slot
        self.switching = switching

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.blocked = self.np_random.random() < 0.5
        return self.fade(), {}

    def step(self, action):
        bits = float(np.log2(1 + self.gain * POWERS[action]))
        return self.fade(), bits, False, False, {"bits": bits, "cost": POWERS[action]}

    def fade(self):
        self.blocked ^= self.np_random.random() < self.switching
        self.gain = self.np_random.exponential(BLOCKED_GAIN if self.blocked else 1)
        return np.float32([10 * np.log10(self.gain)])


if __name__ == "__main__":
    agent = train("own_link:BlockedLink-v0", "ppo", settings={"total_slots": 150_000})
    print(f"{evaluate(agent).feasible_throughput:.3f} bits within the budget")
    for row in run_benchmark("own_link.toml", "results/own_link").ranking:
        print(f"{row['rank']}. {row['algorithm']}: {row['iqm']:.3f}")
else:  # The id's "own_link:" imports this file, here and in a sweep's workers.
    gym.register("BlockedLink-v0", BlockedLink, max_episode_steps=1000)
