"""What a downlink's row keeps beside its scores, and its gain over the best tuned rule."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from scipy.special import stdtrit

from harq_gym._types import Floats
from harq_gym.benchmark.rows import Row
from harq_gym.core.playing import playing
from harq_gym.core.rollout import play
from harq_gym.core.score import outage_with_pauses
from harq_gym.core.tally import Sums
from harq_gym.envs.downlink.task import DownlinkTask

#: Where a row's policy came from. It stands in `Row.receiver`.
TUNED, UNTUNED, LEARNED, SOLVED = "tuned", "untuned", "learned", "solved"
#: The stretch of play that is drawn begins after so many slots, and is this long.
_UNSHOWN_SLOTS, _SHOWN_SLOTS = 300, 120
_LEAST_GAIN = 1e-10


def of_play(task: DownlinkTask, slots: int | None, policy: Any, sums: Sums) -> dict[str, Any]:
    """A row's details, for a `policy` that learned from `slots`, if it is a learner's.

    ``lost`` is the share of packets lost, with those that arrive in a pause.
    """
    return {
        "parameters": {"slots": slots} if slots else getattr(policy, "parameters", {}),
        "lost": float(outage_with_pauses(task, sums.power, sums.outage)),
        "link_scores": _link_scores(sums, task.budget).tolist(),
        "timeline": _timeline(policy, task),
    }


def _link_scores(sums: Sums, budget: float) -> Floats:
    """Numbers whose mean is the duty-cycled throughput, and whose spread gives its error."""
    bits, power = sums.bits / sums.slots, sums.energy / sums.slots
    if sums.power <= budget:
        return bits
    return budget / sums.power * (bits - sums.throughput * (power / sums.power - 1))


def _timeline(policy: Any, task: DownlinkTask) -> dict[str, Any]:
    """Some slots of one link. Every policy meets the same gains and arrivals in them."""
    infos = play(policy, playing(task).vector(task, 1), seed=0)
    keys = ["gains", "user", "attempt", "decoded", "mcs" if len(task.rates) > 1 else "cost"]
    shown = islice(infos, _UNSHOWN_SLOTS, _UNSHOWN_SLOTS + _SHOWN_SLOTS)
    slots = [[info[key][0].tolist() for key in keys] for info in shown]
    timeline: dict[str, Any] = dict(zip(keys, map(list, zip(*slots, strict=True)), strict=True))
    snr_db = task.snr_db + 10 * np.log10(np.maximum(timeline.pop("gains"), _LEAST_GAIN))
    return timeline | {"snr_db": snr_db.round(2).tolist()}


def best_rule(rows: Sequence[Row]) -> Row | None:
    """The rule with the highest score, if any has one above 0."""
    rules = [row for row in rows if row.receiver in (TUNED, UNTUNED) and row.value]
    if not any(row.receiver == TUNED for row in rules):
        return None  # A gain over OLLA's usual settings alone would say little.
    return max(rules, key=lambda row: row.value or 0)


def with_gains(rows: Sequence[Row]) -> list[Row]:
    """Put in place of each link's score the ``gain`` over the `best_rule`, with its interval.

    All rows met the same links, so the interval is paired, link by link.
    """
    best, done = best_rule(rows), []
    for row in rows:
        kept = {key: value for key, value in row.details.items() if key != "link_scores"}
        if best and best.value and row.simulated and row.value:
            ratio = row.value / best.value
            ours, theirs = (np.array(each.details["link_scores"]) for each in (row, best))
            error = np.std(ours - ratio * theirs, ddof=1) / (best.value * np.sqrt(len(ours)))
            half = stdtrit(len(ours) - 1, (1 + row.simulated.confidence) / 2) * error
            kept["gain"] = (ratio - 1 + np.array([0, -half, half])).tolist()
        done.append(replace(row, details=kept))
    return done
