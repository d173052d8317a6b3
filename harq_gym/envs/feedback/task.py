"""A fully specified task."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym import _checks, limits
from harq_gym._ranges import any_range
from harq_gym._types import Array, Floats
from harq_gym.core.keywords import json_values
from harq_gym.core.task import LEAST_WARMUP, BaseTask, Purpose
from harq_gym.core.task import as_max_outage as as_max_outage
from harq_gym.core.task import budget_of as budget_of
from harq_gym.envs.feedback.actions import Actions, Amplitudes, Levels
from harq_gym.envs.feedback.codebook import Codebook
from harq_gym.envs.feedback.ids import CONTINUOUS as CONTINUOUS
from harq_gym.envs.feedback.ids import FEEDBACK as FEEDBACK
from harq_gym.envs.feedback.ids import POWER as POWER
from harq_gym.envs.feedback.ids import PROTOCOL as PROTOCOL
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.keywords import DEFAULT_INFO_BINS as DEFAULT_INFO_BINS
from harq_gym.envs.feedback.keywords import DEFAULTS, KEYWORDS
from harq_gym.envs.feedback.observation import Layout, Observer, codebook_edges, continuous_edges
from harq_gym.envs.feedback.protocol import Protocol, as_protocol
from harq_gym.envs.feedback.scenarios import SCENARIOS
from harq_gym.phy.codes.modulation import MODULATIONS
from harq_gym.phy.combining import Combining, as_combining, required_snr
from harq_gym.phy.fading import Process, Rayleigh, Trace, as_process
from harq_gym.phy.fading.correlated import doppler_range

#: The ids whose transmitter forgets between packets. `PROTOCOL` is the fourth.
ENV_IDS = (FEEDBACK, POWER, CONTINUOUS)
#: `Task.kwargs` has these even at their defaults, before and after the transmitter's keywords.
_FIRST_KWARGS = ("snr_db", "combining", "max_attempts")
_LATER_KWARGS = ("price", "fading", "fading_bins", "info_bins", "observation")


def as_env_id(env_id: object) -> str:
    """Return the registered id, with or without the ``harq_gym:`` and ``HarqGym/`` prefixes."""
    name = str(env_id).removeprefix("harq_gym:")
    return _checks.choice(
        "env_id", name if "/" in name else f"HarqGym/{name}", (*ENV_IDS, PROTOCOL, *SCENARIOS)
    )


def default_fading_bins(codebook: Codebook | Protocol | None) -> int:
    """Enough bins for the decoding thresholds, and at least as many again between them."""
    if codebook is None:
        return 256
    entries = np.array(codebook.powers).reshape(-1, 1)
    if isinstance(codebook, Protocol):
        entries = np.column_stack([entries, np.ravel(codebook.rates)])
    return min(max(64, 2 * len(np.unique(entries, axis=0))), limits.MAX_FADING_BINS)


@dataclass(frozen=True)
class Task(BaseTask):
    """Every setting of an environment, with nothing left to derive.

    Read it from ``env.unwrapped.task``, or build it with `harq_gym.baselines.make_task`, which
    takes the keywords of ``gym.make``. `kwargs` gives those back. Most fields are those keywords,
    and `combining`, `fading` and `protocol` take the same forms. The rest are below.

    Attributes:
        rate: Bits per channel use of one packet. With a `protocol`, its highest rate.
        codebook: The transmitter's tables on ``Feedback-v0`` and ``Power-v0``, and else None.
        protocol: The transmitter's tables on ``Protocol-v0``, and else None.
        impairments: The keywords that make the link worse than the ideal one.
    """

    env_id: str
    snr_db: float
    combining: Combining
    max_attempts: int
    rate: float
    codebook: Codebook | None
    peak_power: float | None = None
    price: float = 0.0
    outage_penalty: float = DEFAULTS["outage_penalty"]
    fading: Process = field(default_factory=Rayleigh)
    fading_bins: int | None = None
    info_bins: int | None = None
    observation: str = DEFAULTS["observation"]
    history: int = DEFAULTS["history"]
    impairments: Impairments = field(default_factory=Impairments)
    protocol: Protocol | None = None
    max_outage: float | None = None

    family_path = "harq_gym.families.feedback:FAMILY"

    def __str__(self) -> str:
        return f"{self.env_id} at {self.snr_db:g} dB"

    def __post_init__(self) -> None:
        converted: dict[str, object] = {
            "combining": as_combining(self.combining),
            "fading": as_process(self.fading),
        }
        if self.protocol is not None:
            converted["protocol"] = protocol = as_protocol(self.protocol)
            converted["rate"] = protocol.top_rate
        if self.max_outage is not None:
            converted["max_outage"] = as_max_outage(self.max_outage)
        for name, value in converted.items():
            object.__setattr__(self, name, value)
        self._check_transmitter()
        self._check_code()
        if isinstance(self.fading, Trace) and self.fading.level_db is not None:
            raise ValueError(
                f"level=measured is for the downlink, and {self.env_id} designs its link for "
                f"snr_db. Leave it out, and give the log's mean, snr_db={self.fading.level_db:.2f}"
            )

    def _check_transmitter(self) -> None:
        if not isinstance(self.codebook, Codebook | None):
            raise ValueError(
                f"codebook must be a Codebook or None; got {self.codebook!r:.60}. "
                "harq_gym.baselines.make_task derives one from its name"
            )
        if (self.env_id == PROTOCOL) != (self.protocol is not None) or (
            self.protocol and self.codebook
        ):
            raise ValueError(f"{PROTOCOL}, and no other id, has a protocol in place of a codebook")
        if self.peak_power and self.max_power > self.peak_power:
            row, column = np.argwhere(self.actions.powers > self.peak_power)[0]
            raise ValueError(
                f"powers must be at most peak_power={self.peak_power:g}; "
                f"got {self.actions.powers[row, column]:g} at powers[{row}][{column}]"
            )
        if self.impairments.feedback_error and self.levels == 1:
            raise ValueError("feedback_error needs levels of at least 2: there is no other symbol")

    def _check_code(self) -> None:
        link = self.impairments
        if link.bler_rates:
            for rate in self.protocol.distinct_rates if self.protocol else [self.rate]:
                link.bler_table(rate)
        elif link.bler and self.protocol and self.protocol.fixed_rate is None:
            raise ValueError(
                "one bler table describes one code, and this protocol has several rates; "
                "give bler={rate: table, ...}"
            )
        if self.rate >= self.rate_ceiling:
            raise ValueError(
                f"rate must be below {self.rate_ceiling:g}, the most that "
                f"{self.impairments.modulation} carries with this combining and max_attempts; "
                f"got {self.rate:g}"
            )

    @property
    def budget(self) -> float:
        """The limit on long-term mean power, linear and in units of the noise."""
        return budget_of(self.snr_db)

    @property
    def theta(self) -> float:
        """θ = 2**rate - 1: the linear SNR at which one slot decodes a new packet."""
        return required_snr(self.rate)

    @property
    def rate_ceiling(self) -> float:
        """The rate from which the constellation can never decode."""
        slots = self.max_attempts if self.combining.accumulates == "information" else 1
        return MODULATIONS[self.impairments.modulation].bits_per_symbol * slots

    @property
    def levels(self) -> float:
        """The number of feedback symbols, which is infinite on the continuous id."""
        return self.actions.levels

    @property
    def free_ack(self) -> bool:
        """Whether a decoded packet ends at once, through an ACK beside the feedback symbol."""
        return self.env_id not in (FEEDBACK, PROTOCOL)

    @cached_property
    def has_ranges(self) -> bool:
        """Whether a link draws any of its settings at each reset."""
        return any_range(self.impairments.gain_db, doppler_range(self.fading))

    @property
    def max_power(self) -> float:
        """The highest linear power that an action can ask for."""
        return self.actions.max_power

    @cached_property
    def actions(self) -> Actions:
        """The action's space, validation and meaning."""
        tables = self.protocol or self.codebook
        return Levels(tables.powers) if tables else Amplitudes(self.peak_power or 0.0)

    @property
    def thresholds(self) -> Floats:
        """By (state, level), the least ``fading`` entry at which an ideal code decodes.

        On ``Protocol-v0`` that is for a new packet. A silent entry's is infinite.
        """
        rates = np.array(self.protocol.rates) if self.protocol else self.rate
        return self.impairments.thresholds(rates, self.actions.powers)

    @cached_property
    def observer(self) -> Observer:
        """What the observation's entries mean."""
        return Observer(self)

    def observation_layout(self) -> Layout:
        """The entries of the observation, and their bins. `observer` is built from it."""
        bins = self.fading_bins
        edges = None
        if bins and self.actions.discrete:
            # With estimation noise a gain moves the thresholds, and a policy's bins must not move.
            planned = self
            if self.impairments.gain_db:
                planned = replace(self, impairments=replace(self.impairments, gain_db=0.0))
            edges = codebook_edges(planned.thresholds, bins)
        elif bins:
            edges = continuous_edges(self.theta / self.max_power, bins)
        entries = {"attempt": self.max_attempts, "fading": bins, "information": self.info_bins}
        if protocol := self.protocol:
            continues = self.max_attempts > 1 and not np.all(protocol.restarts)
            entries["attempt"] = self.max_attempts + 1
            entries["state"] = protocol.states
            entries["reach"] = protocol.retransmission_powers().shape[1] + 1
            entries["rate"] = len(protocol.distinct_rates) if continues else 1
        entries |= {f"past{age}": bins for age in range(1, self.history + 1)}
        return Layout(entries, edges, self.combining, self.theta, self.observation == "discrete")

    def fits_table(self) -> bool:
        """Whether the observations are quantized, and few enough to list with their actions."""
        cells = math.prod(size or math.inf for size in self.observer.sizes)
        return cells * (self.levels if self.actions.discrete else 1) <= limits.MAX_TABLE_SIZE

    @property
    def bits_scale(self) -> float:
        return self.rate

    @property
    def idle_cost(self) -> float:
        return self.impairments.pilot_cost(self.budget)

    @property
    def packet_slots(self) -> int:
        return self.max_attempts

    @property
    def overrun_slots(self) -> int:
        return self.max_attempts - (self.protocol is None)

    def warmup(self, purpose: Purpose) -> int:
        if self.protocol is None:
            return 0
        if purpose == "evaluation":
            return max(LEAST_WARMUP, 25 * memory_slots(self))
        return 4 * (self.protocol.states if purpose == "calibration" else memory_slots(self))

    def rows(self, observation: Any) -> Array:
        return self.observer.rows(observation)

    def could_show(self, observations: Array) -> bool:
        try:  # Normalized entries may be in range, but they lie between the bins.
            for entry in self.observer.names:
                self.observer.read(observations, entry)
        except ValueError:
            return False
        return True

    def observation_space(self) -> gym.Space[Any]:
        return self.observer.space()

    @property
    def action_shape(self) -> tuple[int, ...]:
        return self.actions.shape

    def action_space(self) -> gym.Space[Any]:
        """A new action space."""
        return self.actions.space()

    def action_for(self, power: float | Floats) -> Array:
        """The continuous action that sends at least the linear `power`, or else the peak.

        An action a sends ``peak_power * ((a + 1) / 2) ** 2``.
        """
        if not isinstance(self.actions, Amplitudes):
            raise ValueError(
                f"action_for needs continuous actions; an action of {self.env_id} is a level "
                f"from 0 to {self.levels - 1}"
            )
        return self.actions.action_for(power)

    def kwargs(self, spelled: bool = True) -> dict[str, Any]:
        """Keywords for ``gym.make(task.env_id, ...)`` that give this task with nothing derived.

        They are plain JSON values, except for a fading process that has no text form. Without
        `spelled`, a trace stays an object too, so that its file is not needed again.
        """
        values = json_values(self, KEYWORDS)
        if isinstance(self.fading, Trace) and not spelled:
            values["fading"] = self.fading
        del values["codebook"]  # The keyword is a scheme's name, and the field is its tables.

        kwargs = {name: values.pop(name) for name in _FIRST_KWARGS}
        rate = values.pop("rate")
        if self.protocol:
            kwargs["protocol"] = values.pop("protocol")
        else:
            kwargs["rate"] = rate
        if self.codebook:
            kwargs["levels"] = self.codebook.levels
            kwargs["powers"] = [list(row) for row in self.codebook.powers]
            if not self.free_ack:
                kwargs["ends"] = [list(row) for row in self.codebook.ends]
        kwargs |= {name: values.pop(name) for name in _LATER_KWARGS}
        kwargs |= {name: value for name, value in values.items() if value != DEFAULTS[name]}
        return kwargs | self.impairments.kwargs()


def memory_slots(task: Task) -> int:
    """The slots that a protocol needs to visit its farthest state. 0 for any other transmitter."""
    slots = 0
    seen = {0}
    front = {0}
    while task.protocol and front:
        front = {target for state in front for target in task.protocol.next_states[state]} - seen
        seen |= front
        slots += 1
    return slots
