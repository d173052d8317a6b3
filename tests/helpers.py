"""What several test files share."""

from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import numpy as np

from harq_gym.phy.fading import Process

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
FEEDBACK, POWER, CONTINUOUS = (
    f"HarqGym/{name}-v0" for name in ("Feedback", "Power", "PowerContinuous")
)
IDS = (FEEDBACK, POWER, CONTINUOUS)
PROTOCOL = "HarqGym/Protocol-v0"
#: Learner settings that make a run's overheads small.
BRIEF = {"calibration_slots": 50_000, "curve_slots": 2000, "curve_points": 3}


@dataclass(eq=False)
class Script(Process):
    """Gives every link these gains, over and over."""

    gains: object
    position: int = 0
    links: int = 1

    def start(self, rng, links):
        return Script(np.asarray(self.gains, dtype=float), 0, links)

    def draw(self, slots):
        drawn = self.gains.take(np.arange(slots) + self.position, mode="wrap")
        self.position += slots
        return np.repeat(drawn[:, None], self.links, axis=1)


class Constant:
    def __init__(self, action):
        self.action = action

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return np.full(len(observation), self.action), None


def random_actions(space, steps, seed=0):
    space.seed(seed)
    return [space.sample() for _ in range(steps)]


def plain(step):
    """A step's results in a form that == compares."""
    observation, *rest = step
    return observation.tolist(), *rest


def play(env_id, actions, links=2000, seed=0, **kwargs):
    """Give every link the same actions. Return arrays by (slot, link), `seen` before each step."""
    env = gym.make_vec(env_id, links, max_episode_steps=-1, **kwargs)
    observation, _ = env.reset(seed=seed)
    rows = []
    for action in actions:
        seen = observation
        observation, reward, _, _, info = env.step(np.full(links, action))
        rows.append({**info, "seen": seen, "reward": reward})
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def agrees(scores, metric, value, slack=1e-4):
    """Whether `value` is in the interval, given the `slack` of the solvers' quadrature."""
    low, high = scores.intervals[metric]
    return low - slack * abs(value) <= value <= high + slack * abs(value)


#: Two users with packets and caps of their own, and one with a full buffer.
MIXED_CELL = {
    "users": 3,
    "arrivals": ["periodic", "poisson", "full"],
    "load": [0.125, 0.3, None],
    "packet_size": [0.5, 0.25, None],
    "deadline": [8, 20, None],
    "max_outage": [0.05, 0.01, None],
}
