"""What training may learn from slots already played, and no policy sees when it is scored."""

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym._types import Array, Bools, Floats
from harq_gym.agents.downlink._scales import WIDEST_INPUT, capacity
from harq_gym.core.env import refuse_options
from harq_gym.core.lookup import find_task
from harq_gym.core.masks import masks_of
from harq_gym.core.playing import playing
from harq_gym.envs.downlink.task import DownlinkTask

#: The critic's input of 1 is a change in one slot of this share of the highest rate.
_DRIFT = 0.05
#: About how much a full buffer's throughput rises with the rate that the true channel supports.
_GAIN_FROM_CHANNEL = 0.85
#: Past this deadline a loss comes too long after its cause to learn from.
_LONGEST_DEADLINE = 50


class HindsightEnv(gym.vector.VectorWrapper):
    """Downlinks as our learners train on them. Their episodes never end.

    The observations are the task's. The rewards leave out what no policy can change: the swings of
    the channel with a full buffer, and the arrivals with a deadline. ``info["hindsight"]`` is for a
    critic alone. For each link and user it holds the true capacity of the slot just played and its
    drift, and the number, bits, shortfall and age of the blocks in flight that have failed.

    A policy that was trained here names ``"hindsight"`` among its ``aids``.

    >>> env = HindsightEnv("HarqGym/Scheduler-v0", num_envs=8)
    >>> env.reset(seed=0)[1]["hindsight"].shape
    (8, 4, 6)
    """

    def __init__(self, env_id: str, num_envs: int = 1, **env_kwargs: Any) -> None:
        task = find_task(env_id, **env_kwargs)
        if not isinstance(task, DownlinkTask):
            raise ValueError(f"HindsightEnv needs an id of the downlink; got {env_id}")
        super().__init__(playing(task).vector(task, num_envs))
        self._task = task
        self.action_masks = masks_of(self.env)

    def reset(
        self, *, seed: int | list[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Reset every link."""
        refuse_options(options)
        observations, info = self.env.reset(seed=seed)  # type: ignore[arg-type]
        self._hindsight = Hindsight(self._task, self.num_envs)
        return observations, self._told(observations, info)

    def step(self, actions: Array) -> tuple[Array, Floats, Bools, Bools, dict[str, Any]]:
        """Play one slot on every link."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._hindsight.add(info)
        rewards = rewards - self._hindsight.control_variate(info)
        return observations, rewards, terminated, truncated, self._told(observations, info)

    def _told(self, observations: Array, info: dict[str, Any]) -> dict[str, Any]:
        self._hindsight.see(*_backlog(self._task, observations))
        every_link = np.ones(self.num_envs, dtype=bool)
        return {**info, "hindsight": self._hindsight.entries(), "_hindsight": every_link}


def _backlog(task: DownlinkTask, observations: Array) -> tuple[Array, Array]:
    """What `Hindsight.see` takes. Our learners have it among their inputs, but those need torch."""
    seen = task.observer.read(observations)
    bits = np.where(seen.waiting, np.take(task.rates, seen.block_mcs), max(task.rates))
    if not task.queued:
        return bits.astype(np.float32), np.zeros(bits.shape)
    packets = np.where(seen.waiting, seen.block_packets, seen.queue)
    bits = np.where(task.traffic.queued, packets * task.traffic.packet_sizes, bits)
    age = np.where(seen.waiting, seen.entry("block_age"), seen.entry("age"))
    return bits.astype(np.float32), age


class Hindsight:
    """What the critic and the reward are told in training, from the `info` of slots already played.

    A block in flight looks the same to the transmitter, decoded or not. A critic that knows which
    can judge an action at once, without the noise of the round trip that follows.
    """

    #: The true channel and its drift; the failed blocks in flight, their bits, shortfall and age.
    SIZE = 6

    def __init__(self, task: DownlinkTask, links: int) -> None:
        self._task = task
        self._links = np.arange(links)
        self._top_rate = max(task.rates)
        self._needs = capacity(task.observer.even_snrs) / self._top_rate
        order = np.argsort(task.observer.even_snrs)
        self._rate_by_snr = task.observer.even_snrs[order], np.array(task.rates)[order]
        self._channel, self._drift = np.zeros((2, links, task.users, 1))
        self._failures = np.zeros((links, task.users, self.SIZE - 2))
        self._in_flight: deque[tuple[Array, Array]] = deque()

    def see(self, bits: Array, age: Array) -> None:
        """Note, by (link, user), the most bits that the next slot could carry, and their age."""
        self._bits = bits
        self._age = age

    def add(self, info: dict[str, Any]) -> None:
        """Take in the slot that followed the last `see`."""
        task = self._task
        links = self._links
        user = info["user"].copy()
        attempt = info["attempt"]
        channel = capacity(task.budget * info["gains"])[:, :, None] / self._top_rate
        self._drift = ((channel - self._channel) / _DRIFT).clip(-WIDEST_INPUT, WIDEST_INPUT)
        self._channel = channel

        failed = (attempt > 0) & (attempt < task.max_attempts) & ~info["decoded"]
        room = task.traffic.block_bits[user, info["mcs"]]
        bits = np.minimum(self._bits[links, user], room) / self._top_rate
        age = self._age[links, user]
        shortfall = (self._needs[info["mcs"]] - attempt * channel[links, user, 0]).clip(0, 1)
        block = (np.array([failed, 2 * bits, 2 * shortfall, 2 * bits * age]) * failed).T
        self._failures[links, user] += block
        self._in_flight.append((user, block))
        if len(self._in_flight) == task.round_trip:  # The observation shows it from now on.
            user, block = self._in_flight.popleft()
            self._failures[links, user] -= block

    def control_variate(self, info: dict[str, Any]) -> Floats | float:
        """A part of a slot's reward whose long-term mean no policy can change."""
        full = ~self._task.traffic.queued
        variate = self._ended_bits(info)
        if full.any():
            snr = self._task.budget * info["gains"][:, full].max(axis=1)
            variate = variate + _GAIN_FROM_CHANNEL * np.interp(snr, *self._rate_by_snr)
        return variate

    def _ended_bits(self, info: dict[str, Any]) -> Floats | float:
        """Every bit that arrives is delivered or lost, so this leaves a charge for a lost one."""
        traffic = self._task.traffic
        is_prompt = traffic.lifetimes <= _LONGEST_DEADLINE
        if not is_prompt.any():
            return 0.0
        if is_prompt.all():
            return np.asarray(info["bits"] + info["lost_bits"])
        sizes = traffic.packet_sizes * is_prompt
        served = (info["delivered"] + info["undecoded"]) * sizes[info["user"]]
        return np.asarray(served + info["late"] @ sizes)

    def entries(self) -> Array:
        """Of shape (links, users, `SIZE`)."""
        own = (2 * self._channel - 1).clip(max=WIDEST_INPUT), self._drift, self._failures
        return np.concatenate(own, axis=2, dtype=np.float32)

    def after(self, inputs: Array) -> Array:
        """The critic's inputs: the actor's, and then its own."""
        return np.concatenate([inputs, self.entries()], axis=2, dtype=np.float32)
