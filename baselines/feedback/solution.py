"""What the solvers return."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from harq_gym._types import Array
from harq_gym.core.policy import TaskPolicy
from harq_gym.envs.feedback.codebook import Codebook
from harq_gym.envs.feedback.task import Task


@dataclass(frozen=True)
class Solution:
    """A scheme's analytic performance and, unless it is only a limit, a policy that plays it.

    Attributes:
        throughput: Bits per channel use.
        rate: Bits per channel use of one packet. None for ergodic capacity, like the next two.
        outage: The share of packets that are lost.
        delay: The mean number of slots that a packet takes. It is not latency: nothing queues.
        power: Mean linear power, over unit noise.
        powers: Linear powers by (attempt, level). Empty where power is continuous.
        thresholds: By (attempt, level), the least scaled gain that the level decodes, which is the
            paper's τ for level 0 and s for the rest. For ergodic capacity, the edges of the
            quantizer, and for water-filling and truncated inversion, the cutoff.
        converged: False if an optimiser stopped early. It also warns.
        upper_bound: From `optimal`: the feasible throughput that no policy on the task exceeds.
        policy: What `predict` calls.
        duty_cycle: The share of time that the policy runs. It is below 1 where the best way to
            meet the budget is to overspend and pause. `throughput` and `power` include the pauses.
        bit_outage: The share of offered bits that are lost. With one rate it equals `outage`,
            unless a protocol also has silent packets of rate 0.
    """

    scheme: str
    snr_db: float
    combining: str
    max_attempts: float
    levels: float
    throughput: float
    power: float
    rate: float | None = None
    outage: float | None = None
    delay: float | None = None
    powers: tuple[tuple[float, ...], ...] = ()
    thresholds: tuple[tuple[float, ...], ...] = ()
    converged: bool = True
    upper_bound: float | None = None
    policy: TaskPolicy | None = field(default=None, repr=False, compare=False)
    duty_cycle: float = 1.0
    bit_outage: float | None = None

    @property
    def task(self) -> Task:
        """The task that the policy plays."""
        task: Task = self._playable().task
        return task

    @property
    def env_id(self) -> str | None:
        """The id to pass to ``gym.make``, or None if the scheme is only a limit."""
        return self.policy.env_id if self.policy else None

    @property
    def env_kwargs(self) -> dict[str, Any]:
        """The keywords to pass to ``gym.make``, as plain JSON values."""
        return self.policy.env_kwargs if self.policy else {}

    @property
    def codebook(self) -> Codebook | None:
        """The transmitter's tables, if it has any."""
        return self.task.codebook if self.policy else None

    @property
    def price(self) -> float:
        """The price of power in the task's reward."""
        return self.task.price

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """Return ``(actions, None)``, as Stable-Baselines3 does.

        `observation` has shape (entries,) or (links, entries). The actions are feedback symbols of
        shape () or (links,), and on the continuous id, amplitudes of shape (1,) or (links, 1).
        """
        return self._playable().predict(observation)

    def to_dict(self) -> dict[str, Any]:
        """The figures as strict JSON values, with infinity written ``"inf"``.

        Format 2 added ``duty_cycle``, and format 3 adds ``bit_outage``. In each, ``env_kwargs`` may
        hold newer keywords.
        """
        figures = {name: value for name, value in vars(self).items() if name != "policy"}
        ends = self.codebook.ends if self.codebook else ()
        extras = {"ends": ends, "env_id": self.env_id, "env_kwargs": self.env_kwargs}
        return {"format_version": 3, **{k: _plain(v) for k, v in {**figures, **extras}.items()}}

    def _playable(self) -> TaskPolicy:
        if self.policy is None:
            raise ValueError(
                f"{self.scheme} capacity needs endless packets, so no environment plays it"
            )
        return self.policy


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    return "inf" if isinstance(value, float) and math.isinf(value) else value
