"""What the tools know of a task.

A Gymnasium environment is a task if its unwrapped form has `budget`, the limit on the mean cost
of a slot, and each step's `info` has ``bits`` and ``cost``. With ``packet_done`` and ``outage``,
the packets that ended and that were lost in the slot, it also has an outage figure, and with
``lost_bits`` one for bits.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from pkgutil import resolve_name
from typing import Any, ClassVar, Literal, TypeVar

import gymnasium as gym
import numpy as np

from harq_gym._types import Array, RealsT
from harq_gym.core.values import MAX_OUTAGE, SNR_DB

#: Why a policy is played. Each purpose has its own random stream.
Purpose = Literal["evaluation", "training", "calibration", "monitoring", "tuning"]
#: Long enough for an outer loop to settle, and for a ladder of 40 rungs to forget its start.
LEAST_WARMUP = 1000
#: The keys of `info` with each user's ``packet_done`` and ``outage``, under caps on users.
USER_KEYS = ("user_packet_done", "user_outage")


def as_max_outage(max_outage: object) -> float:
    """Check a cap on the share of packets that are lost."""
    return float(MAX_OUTAGE.check("max_outage", max_outage))


def budget_of(snr_db: object) -> float:
    """Check `snr_db` and return the mean power that it allows."""
    return float(10 ** (SNR_DB.check("snr_db", snr_db) / 10))


class BaseTask(ABC):
    """An environment's settings. Tasks are hashable, and equal if their settings are.

    Attributes:
        price: What the reward charges for each unit of cost over the budget.
        max_outage: The cap on the share of packets, and of bits, that are lost. None for no cap.
        user_caps: In its place, such a cap or None for each user. It is empty if none has one.
            With these, `info` has `USER_KEYS`.
        family_path: Where the task's `Family` is, as ``module:name``.
        pause_loses_packets: Whether traffic keeps arriving while duty cycling pauses the link.
            Those packets then count against `max_outage`.
    """

    env_id: str
    price: float
    max_outage: float | None
    user_caps: tuple[float | None, ...] = ()
    family_path: ClassVar[str]

    @property
    def family(self) -> Any:
        """What this task offers the tools beyond the interface: a `Family`, of a higher level."""
        return resolve_name(self.family_path)

    @property
    @abstractmethod
    def budget(self) -> float:
        """The limit on the long-term mean cost of a slot."""

    @property
    @abstractmethod
    def bits_scale(self) -> float:
        """The bits of a good slot. Learners divide rewards by it."""

    @abstractmethod
    def kwargs(self, spelled: bool = True) -> dict[str, Any]:
        """Keywords for ``gym.make(task.env_id, ...)`` that give this task with nothing derived.

        They are JSON values where they can be. Without `spelled`, a trace stays an object.
        """

    @abstractmethod
    def observation_space(self) -> gym.Space[Any]:
        """A new observation space."""

    @abstractmethod
    def action_space(self) -> gym.Space[Any]:
        """A new action space."""

    @abstractmethod
    def rows(self, observation: Any) -> Array:
        """Check one observation or a batch, and return it with a row of numbers for each."""

    @property
    def action_shape(self) -> tuple[int, ...]:
        """The shape of one action."""
        return ()

    def could_show(self, observations: Array) -> bool:
        """Whether a batch may be the task's, as far as it can tell one that was normalized."""
        return all(map(self.observation_space().contains, observations))

    def batch_shape(self, observation: Any) -> tuple[int, ...]:
        """() for one observation, and (links,) for a batch."""
        return tuple(np.shape(observation)[:-1])

    def __str__(self) -> str:
        return self.env_id

    @property
    def has_ranges(self) -> bool:
        """Whether a link draws any of its settings at each reset."""
        return False

    @property
    def idle_cost(self) -> float:
        """What a slot costs even while the link is paused, such as pilots."""
        return 0.0

    @property
    def pause_loses_packets(self) -> bool:
        return False

    def pause_loses_packets_of(self, user: int) -> bool:
        """The same for one user."""
        return self.pause_loses_packets

    @property
    def caps(self) -> dict[int | None, float]:
        """Each cap on outage, by its user. That of the whole link is under None."""
        by_user: dict[int | None, float | None] = {None: self.max_outage}
        by_user.update(enumerate(self.user_caps))
        return {user: cap for user, cap in by_user.items() if cap is not None}

    @property
    def stated_caps(self) -> float | list[float | None] | None:
        """``max_outage`` as a caller gives it."""
        return list(self.user_caps) or self.max_outage

    @property
    def first_price(self) -> float:
        """Where dual ascent starts. It changes the price by factors, so this is above 0."""
        return self.price or 0.01 * self.bits_scale / self.budget

    def priced_reward(self, reward: RealsT, bits: RealsT) -> RealsT:
        """A slot's reward at `price`, given what the environment paid and the slot's bits."""
        return reward

    def warmup(self, purpose: Purpose) -> int:
        """The slots that a link plays before any is counted, so that it forgets its start."""
        return 0

    @property
    def packet_slots(self) -> int:
        """The fewest counted slots in which a packet is sure to begin."""
        return 1

    @property
    def episode_slots(self) -> int:
        """The slots in which a link plays a fair sample of whole episodes. 0 if they never end."""
        return 0

    @property
    def overrun_slots(self) -> int:
        """The slots that a link plays after the counted ones, to finish its last packet."""
        return 0


TaskT = TypeVar("TaskT", bound=BaseTask)
