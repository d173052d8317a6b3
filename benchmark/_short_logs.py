"""Notice when an interval covers only the replay of a short log.

Links that replay one log are samples of that log, and not of the channel that it was taken from.
More slots narrow their interval without end. The log's own error is found by playing each of its
quarters as a log by itself.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Floats
from harq_gym.core.intervals import (
    Estimate,
    coherence_slots,
    mean_interval,
    outage_estimate,
    paired_interval,
)
from harq_gym.core.tally import Sums, Tally
from harq_gym.core.task import BaseTask
from harq_gym.phy.fading import Process, Trace
from harq_gym.phy.fading.by_user import map_users, traces_in
from harq_gym.phy.fading.process import Stream

_QUARTERS = 4
_LEAST_LINKS_OF_A_QUARTER = 8
#: The level of the intervals that are set against each other here. They reach 2 standard errors.
_CONFIDENCE = 0.95
_ERRORS = 2
#: The quarters must stray by this many of their own standard errors, which chance seldom does.
_BEYOND_CHANCE = 2.5
#: The log's standard error must be this many times the run's.
_WELL_ABOVE = 2
#: A gain that lasts for this share of a link's slots may last for much of the log.
_LONG_MEMORY = 0.1


class _Replay(NamedTuple):
    """A figure on a whole log, and on each of its quarters."""

    whole: Estimate
    quarters: list[Estimate]

    def less(self, other: "_Replay") -> "_Replay":
        """The difference from another policy's figure on the same links."""
        pairs = zip(self.quarters, other.quarters, strict=True)
        return _Replay(
            Estimate(paired_interval(self.whole, other.whole)),
            [Estimate(paired_interval(*pair)) for pair in pairs],
        )


class LogCheck(NamedTuple):
    """The figures that policies are judged by, on a log. There are none if it cannot be cut."""

    samples: int
    figures: dict[str, _Replay]

    def less(self, other: "LogCheck") -> "LogCheck":
        """The differences from another policy's figures on the same links."""
        figures = {
            f"difference in {name}": replay.less(other.figures[name])
            for name, replay in self.figures.items()
            if name in other.figures
        }
        return LogCheck(self.samples, figures)

    def doubts(self, whose: str = "the") -> list[str]:
        """A warning about the first figure for which the log is too short, if there is one."""
        opening = (
            f"the intervals cover only the replay of a short log, a trace of {self.samples:,} "
            "samples"
        )
        if not self.figures:
            return [f"{opening}, a quarter of which has no gain above 0. Use a longer log"]
        for name, replay in self.figures.items():
            if error := _log_error(replay):
                values = [quarter.interval[0] for quarter in replay.quarters]
                return [
                    f"{opening}: {whose} {name} is {replay.whole.interval[0]:.4g} on the whole "
                    f"log, and from {min(values):.3g} to {max(values):.3g} on its quarters. So "
                    f"the log's own standard error is roughly {error:.2g}, where the run's is "
                    f"{_error(replay.whole):.2g}. Only a longer log lowers it"
                ]
        return []


class _Quarters(Process):
    """Link i replays quarter i % 4 of a log, which is cut as ``part=`` cuts it."""

    def __init__(self, log: Trace) -> None:
        self._parts = [quarter for half in log.split(0.5) for quarter in half.split(0.5)]
        # The task has the whole log's level, and a measured quarter has its own.
        levels_db = np.array([(part.level_db or 0) - (log.level_db or 0) for part in self._parts])
        self._levels = 10 ** (levels_db / 10)

    def start(self, rng: np.random.Generator, links: int) -> Stream:
        return _InTurn([part.start(rng, links // _QUARTERS) for part in self._parts], self._levels)


@dataclasses.dataclass
class _InTurn:
    streams: list[Stream]
    levels: Floats

    def draw(self, slots: int) -> Floats:
        gains = np.stack([stream.draw(slots) for stream in self.streams], axis=-1)
        return (gains * self.levels).reshape(slots, -1)


def check_log(whole: Tally, play: Callable[[BaseTask, int], Tally]) -> LogCheck | None:
    """Play the quarters of a task's log, unless it has none or one that is plainly long enough.

    Args:
        whole: The play on the whole log.
        play: Repeats that play on another task and number of links.
    """
    task: Any = whole.task
    links = len(whole.total().slots)
    steps = whole.marks[-1] - whole.marks[0]
    fading = getattr(task, "fading", None)
    # Users who share one trace all replay it.
    replays = links if isinstance(fading, tuple) else links * getattr(task, "users", 1)
    logs = [log for log in traces_in(fading) if _is_in_doubt(log, replays, steps)]
    if not logs:
        return None
    samples = min(len(log.gains) for log in logs)
    try:
        quarters = map_users(lambda each: _Quarters(each) if each in logs else each, fading)
    except ValueError:  # One of them has no gain above 0.
        return LogCheck(samples, {})
    if isinstance(quarters, list):
        quarters = tuple(quarters)
    links_of_a_quarter = max(math.ceil(links / _QUARTERS), _LEAST_LINKS_OF_A_QUARTER)
    parts = play(dataclasses.replace(task, fading=quarters), _QUARTERS * links_of_a_quarter)
    return LogCheck(samples, _replays(whole, parts))


def _is_in_doubt(log: Trace, replays: int, steps: int) -> bool:
    if np.ptp(log.gains) == 0:
        return False
    is_replayed = replays * steps > len(log.gains) * log.hold
    return is_replayed or coherence_slots(log, steps) > _LONG_MEMORY * steps


def _replays(whole: Tally, quarters: Tally) -> dict[str, _Replay]:
    burst = whole.loss_burst()
    totals = np.array(quarters.total())
    parts = [
        _headlines(Sums(*totals[:, quarter::_QUARTERS]), whole.task, burst)
        for quarter in range(_QUARTERS)
    ]
    return {
        name: _Replay(figure, [part[name] for part in parts])
        for name, figure in _headlines(whole.total(), whole.task, burst).items()
        if all(name in part for part in parts)
    }


def _headlines(sums: Sums, task: BaseTask, burst: float) -> dict[str, Estimate]:
    score = sums.feasible_throughput(task.budget, task.idle_cost)
    errors = sums.link_errors(task.budget, task.idle_cost)
    name = "throughput within the budget"
    figures = {name: Estimate(mean_interval(score, errors, _CONFIDENCE), errors)}
    if sums.packets.any():
        figures["outage"] = outage_estimate(sums.outages, sums.packets, burst, _CONFIDENCE)
    return figures


def _log_error(replay: _Replay) -> float:
    """The log's own standard error, or 0 unless it is well above the run's.

    A quarter strays from the whole with 4 - 1 times the whole's variance, plus that of its play.
    """
    whole = replay.whole.interval[0]
    strays = np.mean([(quarter.interval[0] - whole) ** 2 for quarter in replay.quarters])
    noise = np.mean([_error(quarter) ** 2 for quarter in replay.quarters])
    if strays <= _BEYOND_CHANCE**2 * noise or math.isclose(whole + math.sqrt(strays), whole):
        return 0.0
    error = math.sqrt((strays - noise) / (_QUARTERS - 1))
    return error if error > _WELL_ABOVE * _error(replay.whole) else 0.0


def _error(figure: Estimate) -> float:
    _, low, high = figure.interval
    return float(high - low) / (2 * _ERRORS)
