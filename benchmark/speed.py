"""Time the environments beside CartPole, and the solvers against their targets."""

import importlib.util
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from harq_gym import _checks
from harq_gym.baselines import solve
from harq_gym.baselines.feedback.schemes import SCHEMES
from harq_gym.benchmark.evaluation import evaluate
from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER
from harq_gym.envs.feedback.task import FEEDBACK, POWER, PROTOCOL

#: Plays a fixed stretch of random actions, and returns the number of link steps in it.
_Player = Callable[[], int]
_SINGLE_STEPS, _BATCHED_STEPS = 10_000, 1_000_000  # link steps in one round
#: The feedback family at its slowest: a practical code on correlated fading.
_PRACTICAL = {"fading": "jakes:0.01", "modulation": "16qam", "blocklength": 200}
_FEW_USERS, _MANY_USERS, _USER_LINKS = 4, 64, 64
#: (what, an id or a scheme, its keywords, the most seconds that it should take)
_CALLS: tuple[tuple[str, str, dict[str, Any], float], ...] = (
    ("gym.make, Feedback-v0", FEEDBACK, {}, 2),
    ("gym.make, Power-v0", POWER, {}, 2),
    ("gym.make, Protocol-v0", PROTOCOL, {}, 2),
    ("gym.make, LinkAdaptation-v0", LINK_ADAPTATION, {}, 2),
    ("gym.make, Deadline-v0", DEADLINE, {}, 2),
    ("gym.make, Scheduler-v0", SCHEDULER, {}, 2),
    ("gym.make, Feedback-v0, M=8", FEEDBACK, {"max_attempts": 8}, 4),
    ("gym.make, Feedback-v0, M=4, F=16", FEEDBACK, {"max_attempts": 4, "levels": 16}, 4),
    ("gym.make, Power-v0, M=8", POWER, {"max_attempts": 8}, 4),
    ("gym.make, best codebook, M=8", FEEDBACK, {"max_attempts": 8, "codebook": "best"}, 60),
    ("threshold, M=2, F=2", "threshold", {}, 1),
    ("threshold, M=4, F=8", "threshold", {"max_attempts": 4, "levels": 8}, 20),
    ("best-codebook, M=2, F=2", "best-codebook", {}, 15),
)


class Race(NamedTuple):
    """Median steps per second over the rounds, and the median of their ratios."""

    path: str
    env_id: str
    ours: float
    rival: str
    theirs: float
    ratio: float
    target: float | None


class _Pairing(NamedTuple):
    """A race before it is run."""

    env_id: str
    path: str
    ours: _Player
    rival: str
    theirs: _Player
    target: float | None


class Timing(NamedTuple):
    """Seconds for one call, with nothing cached."""

    what: str
    seconds: float
    target: float


def _actions(space: Any, steps: int, links: int) -> Any:
    """Actions are drawn beforehand, so that only the environment is timed."""
    return np.random.default_rng(0).integers(space.n, size=(steps, links))


def _single(env_id: str, **keywords: Any) -> _Player:
    env = gym.make(env_id, **keywords)
    env.reset(seed=0)
    actions = list(_actions(env.action_space, _SINGLE_STEPS // keywords.get("users", 1), 1)[:, 0])

    def play() -> int:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return len(actions)

    return play


def _batched(env: Any, space: Any) -> _Player:
    steps = min(max(_BATCHED_STEPS // env.num_envs, 10), 250)
    actions = list(_actions(space, steps, env.num_envs))

    def play() -> int:
        for action in actions:
            env.step(action)
        return int(len(actions) * env.num_envs)

    return play


def _vector(env_id: str, links: int, **keywords: Any) -> _Player:
    env = gym.make_vec(env_id, links, vectorization_mode="vector_entry_point", **keywords)
    env.reset(seed=0)
    return _batched(env, env.single_action_space)


def _stable_baselines(env_id: str) -> Iterator[_Player]:
    from stable_baselines3.common.vec_env import DummyVecEnv

    from harq_gym.sb3 import HarqVecEnv

    for env in (HarqVecEnv(env_id, 64), DummyVecEnv([lambda: gym.make(env_id)] * 64)):
        env.seed(0)
        env.reset()
        yield _batched(env, env.action_space)


def _race(ours: _Player, theirs: _Player, seconds: float) -> tuple[float, float, float]:
    """Take turns, so that both meet the same load on the machine."""
    rates: tuple[list[float], list[float]] = ([], [])
    deadline = time.perf_counter() + seconds
    while time.perf_counter() < deadline or len(rates[0]) < 4:
        for player, measured in zip((ours, theirs), rates, strict=True):
            start = time.perf_counter()
            measured.append(player() / (time.perf_counter() - start))
    a, b = (measured[1:] for measured in rates)  # The first round warms up.
    ratio = statistics.median(x / y for x, y in zip(a, b, strict=True))
    return statistics.median(a), statistics.median(b), ratio


def _against_cartpole(
    env_id: str, targets: Mapping[int, float | None], note: str = "", **keywords: Any
) -> Iterator[_Pairing]:
    """A race for each number of links in `targets`."""
    for links, target in targets.items():
        player = partial(_vector, links=links) if links > 1 else _single
        path = f"gym.make_vec, {links:,} links" if links > 1 else "gym.make"
        ours, theirs = player(env_id, **keywords), player("CartPole-v1")
        yield _Pairing(env_id, path + note, ours, "CartPole", theirs, target)


def _feedback_pairings() -> Iterator[_Pairing]:
    for env_id in (FEEDBACK, POWER, PROTOCOL):
        lead = 1.0 if env_id == PROTOCOL else 1.5  # A protocol's observation has twice the entries.
        yield from _against_cartpole(env_id, {1: lead, 64: 1.0, 4096: lead})
        if importlib.util.find_spec("stable_baselines3"):
            ours, theirs = _stable_baselines(env_id)
            yield _Pairing(env_id, "HarqVecEnv, 64 links", ours, "DummyVecEnv", theirs, 10.0)
        wide, usual = _vector(env_id, 100_000), _vector(env_id, 4096)
        yield _Pairing(env_id, "gym.make_vec, 100,000 links", wide, "4,096 links", usual, None)
    yield from _against_cartpole(FEEDBACK, {1: None, 4096: None}, ", 16-QAM, Jakes", **_PRACTICAL)


def _downlink_pairings() -> Iterator[_Pairing]:
    yield from _against_cartpole(LINK_ADAPTATION, {1: 0.8, 64: 2.0, 4096: 0.45})
    yield from _against_cartpole(DEADLINE, {1: None, 64: None, 4096: None})
    yield from _against_cartpole(SCHEDULER, {1: 0.5, 64: 1.1, 4096: 0.12})
    # A step's time must grow no faster than the number of users.
    batch = f"gym.make_vec, {_USER_LINKS} links", partial(_vector, links=_USER_LINKS)
    for path, player in (("gym.make", _single), batch):
        many, few = player(SCHEDULER, users=_MANY_USERS), player(SCHEDULER, users=_FEW_USERS)
        path, rival = f"{path}, {_MANY_USERS} users", f"{_FEW_USERS} users"
        yield _Pairing(SCHEDULER, path, many, rival, few, _FEW_USERS / _MANY_USERS)


def races(seconds: float = 1.5) -> Iterator[Race]:
    """Run each race for about `seconds`. The Stable-Baselines3 one needs the train extra."""
    seconds = _checks.number("seconds", seconds, 0, 600)
    for pairing in chain(_feedback_pairings(), _downlink_pairings()):
        ours, theirs, ratio = _race(pairing.ours, pairing.theirs, seconds)
        yield Race(pairing.path, pairing.env_id, ours, pairing.rival, theirs, ratio, pairing.target)


def timings() -> Iterator[Timing]:
    """Time the solvers and evaluation. Each solver gets its own SNR, to miss the caches."""
    paper = solve("threshold")
    for place, (what, name, keywords, target) in enumerate(_CALLS, 1):
        call = solve if name in SCHEMES else gym.make
        start = time.perf_counter()
        call(name, snr_db=10 + place / 100, **keywords)
        yield Timing(what, time.perf_counter() - start, target)
    start = time.perf_counter()
    score = evaluate(paper)
    low, high = score.intervals["feasible_throughput"]
    what = f"evaluate a table, to ±{(high - low) / 2 / score.feasible_throughput:.2%}"
    yield Timing(what, time.perf_counter() - start, 1)
