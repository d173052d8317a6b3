"""Score any policy by simulation."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from harq_gym import _checks, limits
from harq_gym._types import Floats
from harq_gym.baselines import make_task
from harq_gym.policy import Policy
from harq_gym.rollout import rollout
from harq_gym.task import Task

METRICS = ("feasible_throughput", "throughput", "power", "outage", "delay")


@dataclass(frozen=True)
class Evaluation:
    """Long-term means of a policy.

    Attributes:
        feasible_throughput: throughput × min(1, budget / power). Rank policies by this.
        throughput: Bits per channel use.
        power: Mean linear power.
        outage: The share of packets that are lost.
        delay: The mean number of slots that a packet takes.
        intervals: For each of those five, its (low, high) confidence interval.
        slots: The number of slots that were counted.
    """

    feasible_throughput: float
    throughput: float
    power: float
    outage: float
    delay: float
    budget: float
    slots: int
    confidence: float
    intervals: dict[str, tuple[float, float]] = field(hash=False)

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        return {
            **asdict(self),
            "intervals": {key: list(pair) for key, pair in self.intervals.items()},
        }


def evaluate(
    policy: Policy,
    env_id: str | None = None,
    env_kwargs: dict[str, Any] | None = None,
    seed: int = 1,
    *,
    slots: int = 4_000_000,
    links: int | None = None,
    confidence: float = 0.95,
    deterministic: bool = True,
) -> Evaluation:
    """Play `policy` on independent links, and return its scores with confidence intervals.

    Policies that are given the same `seed`, `slots` and `links` meet the same gains. Evaluation
    has its own random stream, apart from that of an environment or a learner with the same seed.

    Args:
        policy: Any object with the `predict` of Stable-Baselines3, which is called on batches.
        env_id: The default is the policy's own task.
        env_kwargs: The keywords of ``gym.make``. With no `env_id`, they change the policy's own.
        seed: Picks the channel.
        slots: About how many slots to count, over all links.
        links: How many links share them. Each link is one sample for the intervals.
        confidence: The intervals' level.
        deterministic: Passed to `predict`.
    """
    if not callable(getattr(policy, "predict", None)):
        raise ValueError(f"policy must have a predict method; got {policy!r:.60}")
    own: Task | None = getattr(policy, "task", None)
    own = own if isinstance(own, Task) else None
    if env_id is not None:
        task = make_task(env_id, **(env_kwargs or {}))
    elif own is not None:
        task = make_task(own.env_id, **{**own.kwargs(spelled=False), **(env_kwargs or {})})
    else:
        raise ValueError("env_id must be given for a policy that does not know its task")
    _check_fit(policy, own, task)
    slots = _checks.integer("slots", slots, 100)
    confidence = _checks.number("confidence", confidence, 0, 1, above=True, below=True)
    if links is None:
        links = min(max(slots // 1000, 32), 4096)
    links = _checks.integer("links", links, 2, limits.MAX_LINKS)
    seed = _checks.integer("seed", seed, 0)

    sums = rollout(policy, task, seed, "evaluation", links, math.ceil(slots / links), deterministic)
    ratios = {
        "throughput": (sums.bits, sums.slots),
        "power": (sums.energy, sums.slots),
        "outage": (sums.outages, sums.packets),
        "delay": (sums.slots, sums.packets),
    }
    quantile = float(stdtrit(links - 1, (1 + confidence) / 2))
    means = {name: _ratio(*pair, quantile) for name, pair in ratios.items()}
    # Feasible throughput is the lesser of two ratios, and so are the ends of its interval.
    means["feasible_throughput"] = means["throughput"]
    if sums.energy.any():
        duty_cycled = _ratio(sums.bits * task.budget, sums.energy, quantile)
        means["feasible_throughput"] = np.minimum(means["throughput"], duty_cycled)
    return Evaluation(
        **{name: float(means[name][0]) for name in METRICS},
        budget=task.budget,
        slots=int(sums.slots.sum()),
        confidence=confidence,
        intervals={name: (float(means[name][1]), float(means[name][2])) for name in METRICS},
    )


def _ratio(top: Floats, bottom: Floats, quantile: float) -> Floats:
    """The ratio of two sums over links, and the ends of its interval by the delta method."""
    ratio = top.sum() / bottom.sum()
    half = quantile * np.std(top - ratio * bottom, ddof=1) / (bottom.mean() * math.sqrt(len(top)))
    return np.array([ratio, max(ratio - half, 0), ratio + half])


def _check_fit(policy: object, own: Task | None, task: Task) -> None:
    """Refuse a task on which the policy's observations or actions would mean something else."""
    if own is not None:
        names = (
            "env_id",
            "combining",
            "max_attempts",
            "levels",
            "fading_bins",
            "info_bins",
            "history",
            "observation",
        )
        different = [name for name in names if getattr(own, name) != getattr(task, name)]
        if not different and not _same_transmitter(own, task):
            different = ["rate and powers" + " (derived from snr_db)" * (own.snr_db != task.snr_db)]
        if different:
            raise ValueError(
                f"the policy does not fit this task: they differ in {', '.join(different)}. It "
                f"plays {own.env_id} at {own.snr_db:g} dB; leave out env_id to use its own task"
            )
        return
    for name, space in (("observation", task.observer.space()), ("action", task.action_space())):
        theirs = getattr(policy, f"{name}_space", None)
        if theirs is not None and theirs != space:
            raise ValueError(
                f"the policy does not fit this task: its {name} space is {theirs}, "
                f"and the task's is {space}"
            )


def _same_transmitter(a: Task, b: Task) -> bool:
    """Compare to a tolerance, since derived values can differ a little between machines."""
    if a.codebook and b.codebook:
        same = a.codebook.ends == b.codebook.ends and np.allclose(
            a.codebook.powers, b.codebook.powers, 1e-3, 0
        )
    else:
        same = math.isclose(a.max_power, b.max_power, rel_tol=1e-3)
    return same and math.isclose(a.rate, b.rate, rel_tol=1e-3)
