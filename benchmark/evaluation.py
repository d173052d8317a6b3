"""Score any policy by simulation."""

from __future__ import annotations

import math
import warnings
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from harq_gym import _checks, limits
from harq_gym._types import Floats
from harq_gym.benchmark._global_state import repeatable
from harq_gym.benchmark._policy_fit import fit
from harq_gym.benchmark._short_logs import LogCheck, check_log
from harq_gym.core.intervals import (
    Estimate,
    drifts,
    outage_estimate,
    ratio_estimate,
    ratio_interval,
)
from harq_gym.core.playing import playing
from harq_gym.core.policy import Policy
from harq_gym.core.rollout import tallied
from harq_gym.core.score import outage_with_pauses
from harq_gym.core.tally import Backlog, Capped, Sums, Tally
from harq_gym.core.task import LEAST_WARMUP as LEAST_WARMUP
from harq_gym.core.task import BaseTask

METRICS = ("feasible_throughput", "throughput", "power", "outage", "delay")
#: What tells one kind of loss from another.
SHARES = ("bit_outage", "sent_outage", "silence")
Verdict = Literal["met", "missed", "undecided"]
VERDICTS_WORST_FIRST: tuple[Verdict, ...] = ("missed", "undecided", "met")


@dataclass(frozen=True)
class Evaluation:
    """Long-term means of a policy. A figure that the task does not define is None.

    Attributes:
        feasible_throughput: The throughput that is left once pauses bring the power within the
            budget, or 0 if the cap on outage is missed. Rank policies by this.
        throughput: Bits per channel use.
        power: Mean linear power.
        outage: The share of packets that are lost.
        delay: Slots for each packet, delivered or lost. This is not latency.
        bit_outage: The share of offered bits that are lost. With one rate it equals `outage`.
        sent_outage: The share that is lost among the packets that got any power.
        silence: The share of slots with no power.
        details: The figures that the task's family adds, such as the downlink's latency. Each is
            also an attribute. A figure of each user is a list.
        intervals: For each figure, its (low, high) confidence interval.
        slots, packets: How many were counted.
        warmup: The slots that each link played before that.
        max_outage: The task's cap on outage if it has one, or a list with each user's.
        cap_verdict: ``"met"`` if the intervals of `outage` and `bit_outage` are within the cap,
            ``"missed"`` if either is wholly above it, ``"undecided"`` if it takes more packets to
            tell or a queue grows, and None with no cap. With caps on users it is the worst of
            their verdicts, which `details` lists as ``user_cap_verdict``.
    """

    feasible_throughput: float
    throughput: float
    power: float
    outage: float | None
    delay: float | None
    budget: float
    slots: int
    confidence: float
    intervals: dict[str, tuple[Any, Any]] = field(hash=False)
    packets: int | None = None
    warmup: int = 0
    max_outage: float | list[float | None] | None = field(default=None, hash=False)
    cap_verdict: Verdict | None = None
    bit_outage: float | None = None
    sent_outage: float | None = None
    silence: float | None = None
    details: dict[str, Any] = field(default_factory=dict, hash=False)

    def __getattr__(self, name: str) -> Any:
        if name not in (details := vars(self).get("details", {})):
            raise AttributeError(f"this score has no {name!r}.{_checks.suggestion(name, details)}")
        return details[name]

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        return {
            **asdict(self),
            "intervals": {key: list(pair) for key, pair in self.intervals.items()},
        }


class Run(NamedTuple):
    """The checked size of an evaluation, by the arguments of `evaluate`.

    Attributes:
        takes_warmup: Whether the user can set the warm-up, and so may be advised to.
    """

    seed: int
    slots: int
    links: int
    confidence: float
    warmup: int
    takes_warmup: bool = True


class Scored(NamedTuple):
    """An evaluation, with what each link added to it.

    Attributes:
        figures: All but the feasible throughput, by name.
        doubts: What the caller should warn of, apart from the log.
        log: The scores on the parts of a trace that may be too short for the run.
    """

    evaluation: Evaluation
    sums: Sums
    figures: dict[str, Estimate]
    doubts: list[str]
    log: LogCheck | None

    def all_doubts(self) -> list[str]:
        """What to warn of, where this is the only policy."""
        return self.doubts + (self.log.doubts() if self.log else [])


def evaluate(
    policy: Policy,
    env_id: str | None = None,
    env_kwargs: dict[str, Any] | None = None,
    seed: int = 1,
    *,
    slots: int | None = None,
    links: int | None = None,
    confidence: float = 0.95,
    deterministic: bool = True,
    warmup: int | None = None,
) -> Evaluation:
    """Play `policy` on independent links, and return its scores with confidence intervals.

    Policies that are given the same `seed`, `slots`, `links` and `warmup` meet the same gains,
    and `difference` compares two of them link by link. Evaluation has its own random stream, apart
    from that of an environment or a learner with the same seed.

    There is a warning if a queue grows, which hides its loss, and if a trace is so short that its
    own sampling error is well above the intervals.

    Args:
        policy: Any object with the `predict` of Stable-Baselines3, which is called on batches.
            If it names ``action_masks``, it gets those of a task that has them.
            A Stable-Baselines3 model is played behind the `VecNormalize` and `VecFrameStack` of
            its environment, and refused if another wrapper changed what it saw or did.
        env_id: Any task's id. The default is the policy's own, or that of a model's environment.
        env_kwargs: The keywords of ``gym.make``. With no `env_id`, they change the policy's own.
        seed: Picks the channel.
        slots: About how many slots to count, over all links. The default is 4 million, or
            400,000 on a user's environment that has no vector form. There each link also
            finishes the episode that it is in.
        links: How many links share them. Each link is one sample for the intervals.
        confidence: The intervals' level.
        deterministic: Passed to `predict`.
        warmup: Slots that each link plays first, uncounted, so that a transmitter or receiver
            with memory forgets its start. The default is the task's: at least 1,000 on
            ``Protocol-v0``. After a warm-up, there is a warning if the scores still drift.
    """
    policy, task = fit(policy, env_id, env_kwargs)
    run = checked_run(task, seed, slots, links, confidence, warmup)
    result = scored(policy, task, run, deterministic)
    warn(result.all_doubts())
    return result.evaluation


def score_links(
    policy: Policy,
    task: BaseTask,
    seed: int,
    slots: int | None = None,
    links: int | None = None,
    confidence: float = 0.95,
    deterministic: bool = True,
    warmup: int | None = None,
) -> tuple[Evaluation, Sums]:
    """`evaluate` for a job, whose policy fits. Each link's totals serve paired comparisons."""
    run = checked_run(task, seed, slots, links, confidence, warmup)._replace(takes_warmup=False)
    result = scored(policy, task, run, deterministic)
    warn(result.all_doubts())
    return result.evaluation, result.sums


def warn(doubts: list[str]) -> None:
    """Give each as a warning, at the line that called the caller."""
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)


def checked_run(
    task: BaseTask,
    seed: int,
    slots: int | None,
    links: int | None,
    confidence: float,
    warmup: int | None,
) -> Run:
    """Check the arguments of `evaluate`, and fill in the task's defaults."""
    slots = playing(task).evaluation_slots(task) if slots is None else slots
    slots = _checks.integer("slots", slots, 100)
    confidence = _checks.number("confidence", confidence, 0, 1, above=True, below=True)
    warmup = _checks.integer("warmup", task.warmup("evaluation") if warmup is None else warmup, 0)
    if links is None:  # Fewer and longer links spend less of the run on warming up.
        length = max(1000, 4 * warmup, task.episode_slots)
        links = min(max(slots // length, 32), 4096)
    links = _checks.integer("links", links, 2, limits.MAX_LINKS)
    return Run(_checks.integer("seed", seed, 0), slots, links, confidence, warmup)


def scored(policy: Policy, task: BaseTask, run: Run, deterministic: bool) -> Scored:
    """Play a policy on a task that it fits."""
    warmup = run.warmup
    steps = math.ceil(run.slots / run.links)
    marks = [0, steps]
    if warmup:
        steps = max(steps, 4 * task.packet_slots)  # so that each stretch holds a packet
        marks = [warmup, warmup + steps // 4, warmup + steps]

    def play(task: BaseTask, links: int) -> Tally:
        with repeatable(run.seed):
            return tallied(policy, task, run.seed, "evaluation", links, marks, deterministic)

    tally = play(task, run.links)
    backlog = tally.backlog()
    doubts = _drift(tally, run) + _growth(backlog, task, run)

    sums = tally.total()
    figures = _figures(tally, run.confidence)
    means = {name: figure.interval for name, figure in figures.items()}
    verdicts = {capped.user: _verdict(task, capped, means) for capped in tally.capped()}
    verdict = min(verdicts.values(), key=VERDICTS_WORST_FIRST.index, default=None)
    score = np.zeros(3) if verdict == "missed" else _score(task, sums, run.confidence)
    means = {"feasible_throughput": score, **means}
    values: dict[str, Any] = {name: estimate[0].tolist() for name, estimate in means.items()}
    values |= tally.histograms()
    if task.user_caps:
        values["user_cap_verdict"] = list(map(verdicts.get, range(len(task.user_caps))))
    evaluation = Evaluation(
        **{name: values.pop(name, None) for name in (*METRICS, *SHARES)},
        details=values,
        budget=task.budget,
        slots=int(sums.slots.sum()),
        confidence=run.confidence,
        intervals={name: (low.tolist(), high.tolist()) for name, (_, low, high) in means.items()},
        packets=int(sums.packets.sum()) or None,
        warmup=warmup,
        max_outage=task.stated_caps,
        cap_verdict=verdict,
    )
    return Scored(evaluation, sums, figures, doubts, check_log(tally, play))


def _figures(tally: Tally, confidence: float) -> dict[str, Estimate]:
    sums = tally.total()
    figures = {
        "throughput": ratio_estimate(sums.bits, sums.slots, confidence),
        "power": ratio_estimate(sums.energy, sums.slots, confidence),
    }
    if sums.packets.any():
        figures["delay"] = ratio_estimate(sums.slots, sums.packets, confidence)
        figures["outage"] = outage_estimate(
            sums.outages, sums.packets, tally.loss_burst(), confidence
        )
    return figures | tally.figures(confidence)


def _score(task: BaseTask, sums: Sums, confidence: float) -> Floats:
    """The feasible throughput if no cap is missed, and the ends of its interval."""
    score = sums.feasible_throughput(task.budget, task.idle_cost)
    # Within the cap the score is the lesser of two ratios, and so are the ends of its interval.
    ends = ratio_interval(sums.bits, sums.slots, confidence)[1:]
    data_energy = sums.energy - task.idle_cost * sums.slots
    if score and data_energy.sum() > 0:
        paused = ratio_interval(sums.bits * (task.budget - task.idle_cost), data_energy, confidence)
        ends = np.minimum(ends, paused[1:])
    return np.array([score, min(ends[0], score), max(ends[1], score)])


def _verdict(task: BaseTask, capped: Capped, means: dict[str, Floats]) -> Verdict:
    names = ("outage", "bit_outage")
    if capped.user is None:
        shares = [means[name][1:] for name in names if name in means]
    else:
        shares = [means[f"user_{name}"][1:, capped.user] for name in names]
    worst = np.max(shares, axis=0) if shares else np.array([0.0, 1.0])
    low, high = outage_with_pauses(task, means["power"][1:], worst, capped.user)
    if low > capped.max_outage:
        return "missed"
    backlog = capped.backlog
    if backlog.growth or high + (1 - high) * backlog.in_doubt > capped.max_outage:
        return "undecided"
    return "met"


def _drift(tally: Tally, run: Run) -> list[str]:
    if not run.warmup:
        return []
    advice = "Give a longer warmup" if run.takes_warmup else "Its score may not be its long run's"
    early, late = tally.stretches()
    for name, field_name in (("throughput", "bits"), ("power", "energy")):
        before, after = (getattr(part, field_name) / part.slots for part in (early, late))
        if drifts(before, after):
            return [
                f"the policy had not settled after a warm-up of {run.warmup:,} slots: its {name} "
                f"went from {before.mean():.4g} to {after.mean():.4g}. {advice}"
            ]
    return []


def _growth(backlog: Backlog, task: BaseTask, run: Run) -> list[str]:
    if not backlog.growth:
        return []
    cap = f", and max_outage={task.max_outage:g} is not shown to hold" if task.max_outage else ""
    advice = "Lower the load"
    if run.takes_warmup:
        advice += ", or give a warmup that is long enough for the queue to fill"
    return [
        f"the backlog grows after a warm-up of {run.warmup:,} slots: {backlog.evidence}. They "
        f"count as neither delivered nor lost, so the outage and the latency are too low{cap}. "
        f"{advice}"
    ]
