"""A fully specified downlink."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym._types import Array
from harq_gym.core.actions import indices
from harq_gym.core.keywords import json_values
from harq_gym.core.task import LEAST_WARMUP, BaseTask, Purpose
from harq_gym.envs.downlink.ids import DEADLINE, FAMILY_PATH, SCHEDULER
from harq_gym.envs.downlink.observation import Observer
from harq_gym.envs.downlink.price import estimate_price
from harq_gym.envs.downlink.settings import KEYWORDS, Settings
from harq_gym.phy.codes.mcs_curves import BlerByMcs, curves_to_json
from harq_gym.phy.fading import Process, Trace
from harq_gym.phy.fading.by_user import map_users
from harq_gym.phy.nr import MCS_TABLES

#: The powers of ``Deadline-v0`` go from 7.5 dB below the budget to 15 dB above, 0.75 dB apart.
_POWER_LADDER = tuple(2 ** (step / 4) for step in range(-10, 21))
#: The users of ``Scheduler-v0`` are spread evenly from this far below the mean to this far above.
_GAIN_SPREAD_DB = 6.0


def default_powers(env_id: str, budget: float) -> tuple[float, ...]:
    """The powers of an id that is given none."""
    return (0.0, *(budget * step for step in _POWER_LADDER)) if env_id == DEADLINE else (budget,)


def default_gain_db(env_id: str, users: int) -> tuple[float, ...]:
    """The mean gains of an id that is given none."""
    spread = _GAIN_SPREAD_DB if env_id == SCHEDULER and users > 1 else 0.0
    return tuple(np.linspace(0 - spread, spread, users).tolist())


def _text_unless_a_trace(fading: Process) -> Process | str:
    return fading if isinstance(fading, Trace) else fading.spelling or fading


@dataclass(frozen=True)
class DownlinkTask(Settings, BaseTask):
    """`Settings` as a task. Read it from ``env.unwrapped.task``, or build it with `make_task`."""

    family_path = FAMILY_PATH

    @property
    def bits_scale(self) -> float:
        return max(self.rates)

    @cached_property
    def observer(self) -> Observer:
        """What the observation's entries mean."""
        return Observer(self)

    @property
    def action_counts(self) -> tuple[int, int, int]:
        """How many users, rates and powers an action chooses among."""
        return self.users, len(self.rates), len(self.powers)

    @property
    def always_sends(self) -> bool:
        """Whether one user gets a block in every slot, so that the HARQ processes run apart."""
        return self.users == 1 and not self.queued and min(self.powers) > 0

    def action(self, user: Any = 0, mcs: Any = 0, power: Any = 0) -> Any:
        """The action for indices into the users, `rates` and `powers`. They may be arrays."""
        user = indices("user", user, self.users)
        mcs = indices("mcs", mcs, len(self.rates))
        power = indices("power", power, len(self.powers))
        return (user * len(self.rates) + mcs) * len(self.powers) + power

    def action_space(self) -> gym.Space[Any]:
        return gym.spaces.Discrete(int(np.prod(self.action_counts)))

    def observation_space(self) -> gym.Space[Any]:
        return gym.spaces.Box(0.0, 1.0, (len(self.observer.names),), np.float32)

    def rows(self, observation: Any) -> Array:
        return self.observer.rows(observation)

    @property
    def pause_loses_packets(self) -> bool:
        return self.queued

    def pause_loses_packets_of(self, user: int) -> bool:
        return bool(self.traffic.queued[user])

    def warmup(self, purpose: Purpose) -> int:
        # Queues, HARQ processes and reports all start empty.
        reporting = (self.cqi_delay or 0) + (self.cqi_period or 0) * (self.cqi_history or 0)
        deadlines = self.traffic.deadlines[self.traffic.queued].tolist()
        waiting = max((deadline or LEAST_WARMUP for deadline in deadlines), default=0)
        filling: int = 2 * (reporting + waiting + self.round_trip * self.max_attempts)
        return max(filling, LEAST_WARMUP) if purpose == "evaluation" else filling

    def kwargs(self, spelled: bool = True) -> dict[str, Any]:
        """Keywords for ``gym.make(task.env_id, ...)`` that give this task.

        They are JSON values, except for a fading process that has no text form. Without `spelled`,
        a trace stays an object too. `gain_db`, `powers` and `price` are left out while they are
        at their defaults, so that they follow when a caller changes `users` or `snr_db`.
        """
        values = json_values(self, KEYWORDS)
        if self.mcs_table:
            values["rates"] = self.mcs_table
            if self.bler and len(self.bler) < len(MCS_TABLES[self.mcs_table]):
                values["bler"] = curves_to_json(BlerByMcs.of(self.bler, self.mcs_table))
        if not spelled:
            values["fading"] = map_users(_text_unless_a_trace, self.fading)
            values["arrivals"] = map_users(lambda each: each, self.arrivals)
        values["max_outage"] = self.stated_caps
        for name, default in (
            ("gain_db", default_gain_db(self.env_id, self.users)),
            ("powers", default_powers(self.env_id, self.budget)),
            ("price", self.default_price),
        ):
            if getattr(self, name) == default:
                del values[name]
        kept = {name: value for name, value in values.items() if value is not None}
        return kept | {"deadline": values["deadline"]} if self.queued else kept

    @cached_property
    def default_price(self) -> float:
        """An estimate of the budget's Lagrange multiplier. It is 0 if no power is above budget."""
        return estimate_price(self)

    def __str__(self) -> str:
        return f"{self.env_id} at {self.snr_db:g} dB"
