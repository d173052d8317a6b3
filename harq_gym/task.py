"""A fully specified task."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym import _checks, limits
from harq_gym._types import Values
from harq_gym.codebook import Codebook
from harq_gym.codes.modulation import MODULATIONS
from harq_gym.combining import Combining, required_snr
from harq_gym.fading import Process, Rayleigh, Trace
from harq_gym.impairments import Impairments
from harq_gym.observation import Observer
from harq_gym.scenarios import SCENARIOS

FEEDBACK = "HarqGym/Feedback-v0"
POWER = "HarqGym/Power-v0"
CONTINUOUS = "HarqGym/PowerContinuous-v0"
ENV_IDS = (FEEDBACK, POWER, CONTINUOUS)
DEFAULT_INFO_BINS = 16


def as_env_id(env_id: object) -> str:
    """Return the registered id, with or without the ``harq_gym:`` and ``HarqGym/`` prefixes."""
    name = str(env_id).removeprefix("harq_gym:")
    return _checks.choice(
        "env_id", name if "/" in name else f"HarqGym/{name}", (*ENV_IDS, *SCENARIOS)
    )


def default_fading_bins(codebook: Codebook | None) -> int:
    """Enough bins for the codebook's thresholds, and at least as many again between them."""
    if codebook is None:
        return 256
    return min(max(64, 2 * len(np.unique(codebook.powers))), limits.MAX_FADING_BINS)


def budget_of(snr_db: object) -> float:
    """Check `snr_db` and return the mean power that it allows."""
    return float(
        10 ** (_checks.number("snr_db", snr_db, limits.MIN_SNR_DB, limits.MAX_SNR_DB) / 10)
    )


@dataclass(frozen=True)
class Task:
    """Every setting of an environment, with nothing left to derive.

    Read it from ``env.unwrapped.task``, or build it with `harq_gym.baselines.make_task`. The
    fields are the keywords of ``gym.make``. `codebook` is None on the continuous id.
    """

    env_id: str
    snr_db: float
    combining: Combining
    max_attempts: int
    rate: float
    codebook: Codebook | None
    peak_power: float | None = None
    price: float = 0.0
    outage_penalty: float = 0.0
    fading: Process = field(default_factory=Rayleigh)
    fading_bins: int | None = None
    info_bins: int | None = None
    observation: str = "box"
    history: int = 0
    impairments: Impairments = field(default_factory=Impairments)

    def __post_init__(self) -> None:
        if self.codebook and self.peak_power and np.max(self.codebook.powers) > self.peak_power:
            raise ValueError(
                f"powers must be at most peak_power={self.peak_power:g}; "
                f"got {np.max(self.codebook.powers):g}"
            )
        if self.impairments.feedback_error and self.levels == 1:
            raise ValueError("feedback_error needs levels of at least 2: there is no other symbol")
        if self.rate >= self.rate_ceiling:
            raise ValueError(
                f"rate must be below {self.rate_ceiling:g}, the most that "
                f"{self.impairments.modulation} carries with this combining and max_attempts; "
                f"got {self.rate:g}"
            )

    @property
    def budget(self) -> float:
        """The limit on long-term mean power."""
        return budget_of(self.snr_db)

    @property
    def theta(self) -> float:
        """θ = 2**rate - 1."""
        return required_snr(self.rate)

    @property
    def rate_ceiling(self) -> float:
        """The rate from which the constellation can never decode."""
        slots = self.max_attempts if self.combining.accumulates == "information" else 1
        return MODULATIONS[self.impairments.modulation].bits_per_symbol * slots

    @property
    def levels(self) -> float:
        """The number of feedback symbols, which is infinite on the continuous id."""
        return self.codebook.levels if self.codebook else math.inf

    @property
    def free_ack(self) -> bool:
        """Whether a decoded packet ends at once, through an ACK beside the feedback symbol."""
        return self.env_id != FEEDBACK

    @property
    def max_power(self) -> float:
        """The highest power that an action can ask for."""
        return float(np.max(self.codebook.powers)) if self.codebook else self.peak_power or 0.0

    @cached_property
    def observer(self) -> Observer:
        """What the observation's entries mean."""
        return Observer(self)

    def fits_table(self) -> bool:
        """Whether the observations are quantized, and few enough to list with their actions."""
        cells = math.prod(size or math.inf for size in self.observer.sizes)
        return cells * (self.codebook.levels if self.codebook else 1) <= limits.MAX_TABLE_SIZE

    def action_space(self) -> gym.Space[Any]:
        """A new action space."""
        if self.codebook:
            return gym.spaces.Discrete(self.codebook.levels)
        return gym.spaces.Box(-1.0, 1.0, (1,), np.float32)

    def action_for(self, power: Values) -> Values:
        """The continuous action that sends at least `power`, or else the peak.

        An action a sends ``peak_power * ((a + 1) / 2) ** 2``.
        """
        exact = 2 * np.sqrt(np.minimum(power / self.max_power, 1)) - 1
        rounded_up = np.where(power > 0, np.minimum(exact + 2.4e-7, 1), -1)
        return rounded_up.astype(np.float32)

    def kwargs(self, spelled: bool = True) -> dict[str, Any]:
        """Keywords for ``gym.make(task.env_id, ...)`` that give this task with nothing derived.

        They are plain JSON values, except for a fading process that has no spelling. Without
        `spelled`, a trace stays an object too, so that its file is not needed again.
        """
        kwargs: dict[str, Any] = {
            "snr_db": self.snr_db,
            "combining": self.combining.name,
            "max_attempts": self.max_attempts,
            "rate": self.rate,
        }
        if self.codebook:
            kwargs["levels"] = self.codebook.levels
            kwargs["powers"] = [list(row) for row in self.codebook.powers]
            if not self.free_ack:
                kwargs["ends"] = [list(row) for row in self.codebook.ends]
        spelling = self.fading.spelling if spelled or not isinstance(self.fading, Trace) else None
        optional = {
            name: getattr(self, name) for name in ("peak_power", "outage_penalty", "history")
        }
        return {
            **kwargs,
            "price": self.price,
            "fading": spelling or self.fading,
            "fading_bins": self.fading_bins,
            "info_bins": self.info_bins,
            "observation": self.observation,
            **{name: value for name, value in optional.items() if value},
            **self.impairments.kwargs(),
        }


def task_of(env: Any) -> Task:
    """Return the task under any stack of Gymnasium or Stable-Baselines3 wrappers."""
    base = getattr(env, "unwrapped", env)
    task = getattr(base, "task", None)
    if task is None and hasattr(base, "get_attr"):
        try:
            task = base.get_attr("task")[0]
        except AttributeError:
            task = None
    if not isinstance(task, Task):
        raise ValueError(f"env must be a harq-gym environment; got {env!r:.80}")
    return task
