"""A user's own environment, whose optimum is known."""

import gymnasium as gym
import numpy as np

BITS = (1.0, 4.0)
#: The channel is good half of the time. A budget of 0.7 pays for that, and for 0.2 of bad slots.
OPTIMUM = 0.5 * 4 + 0.2 * 1


class Toy(gym.Env):
    """A good or a bad channel, in which the agent waits or sends at a cost of 1."""

    observation_space = gym.spaces.Discrete(2)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, budget=0.7, without=(), packets=False):
        if "budget" not in without:
            self.budget = budget
        self.without, self.packets = without, packets

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.good = int(self.np_random.random() < 0.5)
        return self.observe(), {}

    def step(self, action):
        sent = self.sent(action)
        info = {"bits": sent * BITS[self.good], "cost": sent}
        if self.packets:
            info |= {"packet_done": True, "outage": not sent}
        self.good = int(self.np_random.random() < 0.5)
        info = {key: value for key, value in info.items() if key not in self.without}
        return self.observe(), -7.0, False, False, info

    def sent(self, action):
        return float(action)

    def observe(self):
        return self.good


class Shaped(Toy):
    """The same with a dict of observations, and actions that are numbers or start at 5."""

    observation_space = gym.spaces.Dict(
        {"good": gym.spaces.Discrete(2), "snr": gym.spaces.Box(0, 100, (2,))}
    )

    def __init__(self, continuous=False):
        super().__init__()
        self.continuous = continuous
        self.action_space = gym.spaces.Box(0, 1) if continuous else gym.spaces.Discrete(2, start=5)

    def sent(self, action):
        return float(action[0] if self.continuous else action - 5)

    def observe(self):
        return {"good": self.good, "snr": np.float32([50, 10 + 80 * self.good])}


def toys(num_envs, max_episode_steps=None, autoreset_mode="NextStep"):
    return gym.make_vec("Toy-v0", num_envs, vector_kwargs={"autoreset_mode": autoreset_mode})


class Always:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return np.ones(len(observation), dtype=int), None


def always(env_id, env_kwargs, seed):
    env = gym.make(env_id, **env_kwargs)
    env.reset()
    for _ in range(9):
        env.step(1)
    return Always()


gym.register("Toy-v0", Toy, max_episode_steps=20)
gym.register("ShapedToy-v0", Shaped, max_episode_steps=20)
gym.register("VectorToy-v0", Toy, vector_entry_point=toys, max_episode_steps=20)
