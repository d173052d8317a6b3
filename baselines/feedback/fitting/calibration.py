"""From a search's best candidate to a policy that meets the budget and the cap."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.feedback._solvers.problem import OutageCapError
from harq_gym.baselines.feedback.fitting.drafts import Drafts
from harq_gym.baselines.feedback.fitting.evolution import Search, logarithms
from harq_gym.baselines.feedback.fitting.trials import Tally, Trials
from harq_gym.core.score import duty_cycle
from harq_gym.envs.feedback.protocol import Protocol
from harq_gym.envs.feedback.receiver import OuterLoop, ProtocolPolicy

__all__ = ["Finalist", "OutageCapError", "calibrated", "score"]

_PROBE = 0.1
_STENCIL = _PROBE * np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
_ROUNDS = 12
#: The standard errors by which calibration aims below the cap, and which a check must confirm.
_AIM, _CONFIRM = 3.0, 1.5
_LOOP_STEPS = (0.03, 0.01, 0.003, 0.001)


class Finalist(NamedTuple):
    """A calibrated candidate, and its tally on channels that calibration did not use."""

    search: Search
    draft: Drafts
    tally: Tally
    loop: OuterLoop | None

    def policy(self, **record: Any) -> ProtocolPolicy:
        """The candidate as a policy. Its reward charges power at the search's multiplier."""
        trials, tally = self.search.trials, self.tally
        setting, throughput = trials.setting, tally.throughput.item()
        price = self.search.multipliers[0] * throughput / (setting.task.budget - setting.pilot_cost)
        protocol = Protocol(*(table[0] for table in self.draft[:4]))
        record |= {
            "family": self.search.family.name,
            "seed": trials.seed,
            "effort": trials.effort,
            "slots": trials.slots,
            "throughput": throughput,
            "power": tally.power.item(),
            "outage": tally.outage.item(),
        }
        task = setting.task_with(protocol, float(price))
        return ProtocolPolicy(task, self.draft.receiver(setting, self.loop), record)


def score(trials: Trials, tally: Tally) -> float:
    """A lone candidate's throughput after duty cycling."""
    setting = trials.setting
    share = duty_cycle(tally.power, setting.task.budget, setting.pilot_cost)
    return float((tally.throughput * share).item())


def calibrated(search: Search) -> Finalist:
    """Scale the best candidate's powers and rates until it meets both constraints.

    Raises:
        OutageCapError: If no scaling brings the outage under the cap.
    """
    trials, setting = search.trials, search.trials.setting
    draft, cap = search.best.pruned(setting.task.max_attempts), setting.task.max_outage
    many = max(math.ceil(24_000 * trials.effort), 2048 if cap else 512)
    links, outages = many // 8, [math.inf] * 2
    tally = trials.play(draft, links)
    for turn in range(_ROUNDS):
        probes = logarithms(setting, trials.play(draft.shifted(setting, _STENCIL), many // 16))
        levels = logarithms(setting, tally)[0]
        if cap:
            error = tally.outage_error.item() / max(tally.outage.item(), cap)
            levels[2] += _AIM * error * math.sqrt(links / many)
        shift = _best_shift(levels, (probes[:2] - probes[2:]) / (2 * _PROBE))
        draft = draft.shifted(setting, shift[None])
        settled = links == many
        if np.abs(shift).max() < _PROBE or turn >= _ROUNDS - 3:
            links = many
        tally = trials.play(draft, links if cap or not settled else many // 4)
        outages.append(tally.outage.item())
        stuck = cap and min(outages[-2:]) > max(1.5 * cap, 0.98 * outages[-3])
        if stuck or (settled and _meets(tally, cap)):
            break
    if cap and not _meets(tally, cap):
        raise OutageCapError(cap, outages[-1])
    loop = _outer_loop(trials, draft, tally) if search.family.name == "cqi" else None
    return Finalist(search, draft, tally, loop)


def _outer_loop(trials: Trials, draft: Drafts, tally: Tally) -> OuterLoop:
    """Aim at the error rate of the tuned margin, with the largest step that costs under 0.2%."""
    target = float(tally.first_errors.sum() / tally.packets.sum())
    loops = [OuterLoop(target, step) for step in _LOOP_STEPS]
    if trials.setting.task.max_outage:  # A wandering margin would lose more packets.
        return loops[-1]
    seed, links = trials.fresh_seed(), trials.scaled(384)
    scores = [score(trials, trials.play(draft, links, seed, loop)) for loop in loops]
    return loops[int(np.argmax(np.array(scores) >= 0.998 * max(scores)))]


def _meets(tally: Tally, cap: float | None) -> bool:
    """Whether a lone candidate's outage is under the cap by more than its sampling error."""
    return cap is None or (tally.outage + _CONFIRM * tally.outage_error).item() <= cap


def _best_shift(levels: Floats, slopes: Floats) -> Floats:
    """The shift that scores best if the three logarithms are linear in it.

    The search has already chosen the rate, so a shift earns nothing by moving that alone.
    """
    steps = np.linspace(-1, 1, 161) ** 3 * 0.5
    shifts = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    throughput, power, outage = (levels + shifts @ slopes).T
    scores = throughput - np.maximum(power, 0) - 10 * np.maximum(outage, 0)
    if slopes[:, 2].any():
        scores -= 0.5 * np.sum(shifts**2, axis=1)
    else:
        scores -= 0.2 * shifts[:, 0] ** 2 + np.abs(shifts[:, 1])
    best: Floats = shifts[scores.argmax()]
    return best
