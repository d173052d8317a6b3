"""Fit a rule's parameters to a task by simulation."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from harq_gym import _checks
from harq_gym._progress import activity, progress_bar
from harq_gym.baselines import search
from harq_gym.baselines.downlink.rule import Rule
from harq_gym.baselines.downlink.rules import as_rule_class, rule_named
from harq_gym.baselines.solving import CapNotMetError
from harq_gym.core import meter
from harq_gym.core.backends import Batch
from harq_gym.core.lookup import spelled_out
from harq_gym.core.rollout import stream_seed
from harq_gym.core.score import outage_with_pauses
from harq_gym.envs.downlink.env import Downlink
from harq_gym.envs.downlink.ids import ENV_IDS
from harq_gym.envs.downlink.keywords import FEEDBACK_KEYWORDS, make_task
from harq_gym.envs.downlink.settings import KEYWORDS
from harq_gym.envs.downlink.task import DownlinkTask

#: At an effort of 1: a search's generations, and how many more each free parameter adds.
GENERATIONS, MORE_FOR_A_PARAMETER = 6, 4
#: A cap's multiplier needs this many times more generations to settle.
SLOWER_UNDER_A_CAP = 4
#: The links of a generation, of the last trial, and of one that must also meet a budget or a cap.
LINKS, FINAL_LINKS, CALIBRATION_LINKS = 128, 1536, 4096
#: The slots that each link plays after its warm-up.
COUNTED_SLOTS = 200
#: Below `_SHORT_EFFORT` there are no links left to spare, so each plays for less long.
_LEAST_LINKS, _SHORT_EFFORT, _LEAST_LENGTH = 8, 0.02, 0.05
#: The last trial also tries these changes of the margin, or under a cap the careful ones.
_OTHER_MARGINS_DB, _CAREFUL_MARGINS_DB = (-0.9, -0.4, 0.4, 0.9), (0.25, 0.5, 1, 2)
_OTHER_POWERS, _LOWER_MCS = 4, range(2, 11)
#: Why a rule that plays well by itself may fail in a search, at an ``if`` or a ``math.exp``.
_COLUMNS_NOTE = "While a rule is tuned, each of its parameters is an array of shape (links, 1)."


class _Sizes(NamedTuple):
    """How much a search plays. `warmup` and `counted` are the slots of each link."""

    generations: int
    links: int
    final_links: int
    warmup: int
    counted: int


def tune(
    scheme: str | type[Rule],
    env_id: str | None = None,
    seed: int = 0,
    effort: float = 1.0,
    progress: bool | None = None,
    **keywords: Any,
) -> Rule:
    """`harq_gym.baselines.tune` for the downlink. `keywords` are the task's, and held parameters.

    >>> tune("inner-loop", snr_db=9, margin_db=1.5)
    <inner-loop(margin_db=1.5) on HarqGym/LinkAdaptation-v0 at 9 dB>
    """
    kind = rule_named(scheme) if isinstance(scheme, str) else as_rule_class(scheme)
    seed = _checks.integer("seed", seed, 0)
    effort = _checks.number("effort", effort, 0, above=True)
    shown = progress if progress is None else _checks.flag("progress", progress)
    # `make_task` knows why a keyword of the feedback family has no meaning here.
    settings = {k: v for k, v in keywords.items() if k in KEYWORDS or k in FEEDBACK_KEYWORDS}
    task = _task(kind, env_id or kind.home, settings)
    kind.checked(task, {})
    tunable = [each.name for each in kind.all_parameters(task)]
    _checks.known_keys(f"keyword or {kind.name} parameter", keywords, [*tunable, *KEYWORDS])
    held = kind.checked(task, {name: keywords[name] for name in tunable if name in keywords})

    record: dict[str, Any] = {"seed": seed, "effort": effort, "held": list(held)}
    if len(held) == len(tunable):
        return kind(task, held, record)
    sizes = _sizes(kind, task, len(tunable) - len(held), effort)
    title, steps = f"Tuning {kind.name}", sizes.generations + 1
    bar = activity(title, steps) if shown is None else progress_bar(title if shown else None, steps)
    with bar as advance:
        result = _search(kind, task, held, seed, sizes, advance)
    _check_cap(kind, task, result)
    values = {name: result.values[name] for name in tunable}
    if "power" in values and "power" not in held and not kind.decides("power"):
        values["power"] = _nearest_powers(task, values["power"])[0]
    return kind(task, values, record | {"score": result.score})


def _task(kind: type[Rule], env_id: str, settings: dict[str, Any]) -> DownlinkTask:
    env_id, settings = spelled_out(env_id, settings)
    if env_id not in ENV_IDS:
        raise ValueError(
            f"{kind.name} is a rule of the downlink, so it cannot play {env_id}. "
            f"The downlink's ids are {', '.join(ENV_IDS)}"
        )
    return make_task(env_id, **settings)


def _sizes(kind: type[Rule], task: DownlinkTask, free: int, effort: float) -> _Sizes:
    limits = _limits(task)
    generations = GENERATIONS + MORE_FOR_A_PARAMETER * free
    generations *= SLOWER_UNDER_A_CAP if limits.max_outage else 1
    final_links = CALIBRATION_LINKS if limits.budget or limits.max_outage else FINAL_LINKS
    share = 1 / math.sqrt(task.users)  # More users make a link dearer, and also a larger sample.
    length = min(max(effort / _SHORT_EFFORT, _LEAST_LENGTH), 1)
    return _Sizes(
        generations=math.ceil(generations * math.sqrt(effort)),
        links=max(math.ceil(LINKS * share * math.sqrt(effort)), _LEAST_LINKS),
        final_links=max(math.ceil(final_links * share * effort), _LEAST_LINKS),
        warmup=math.ceil(length * max(task.warmup("tuning"), kind.settling_slots)),
        counted=math.ceil(length * COUNTED_SLOTS),
    )


def _search(
    kind: type[Rule],
    task: DownlinkTask,
    held: search.Values,
    seed: int,
    sizes: _Sizes,
    advance: Callable[[float], None],
) -> search.Result:
    def ranged(parameter: search.Parameter) -> search.Parameter:
        if parameter.name in held or parameter.name not in kind.searched:
            return parameter
        low, high = kind.searched[parameter.name]
        return dataclasses.replace(parameter, low=low, high=high)

    problem = search.Problem(
        [ranged(parameter) for parameter in kind.all_parameters(task)],
        lambda candidates, links, seed: _play(kind, task, candidates, links, seed, sizes),
        _limits(task),
        held,
    )
    running = search.Search(problem, np.random.default_rng(stream_seed(seed, "tuning")))
    for _ in range(sizes.generations):
        running.advance(1, sizes.links)
        advance(1)
    result = search.finish(running, sizes.final_links, _rivals(task, running.best))
    advance(1)
    return result


def _limits(task: DownlinkTask) -> search.Limits:
    # With arrivals, a pause loses packets, so the best score is also the least loss.
    return search.Limits(
        budget=task.budget if max(task.powers) > task.budget else None,
        max_outage=None if task.queued else task.max_outage,
    )


def _rivals(task: DownlinkTask, best: dict[str, Any]) -> list[search.Values]:
    """Candidates a few stairs from the best, since rates and powers come in steps."""
    changes: list[dict[str, float]] = []
    if "power" in best:
        changes += [{"power": power} for power in _nearest_powers(task, best["power"])]
    capped = _limits(task).max_outage  # A search ends at the cap, as often above it as below.
    if "margin_db" in best:
        more = _CAREFUL_MARGINS_DB if capped else _OTHER_MARGINS_DB
        changes += [{"margin_db": best["margin_db"] + decibels} for decibels in more]
    if "mcs" in best and capped:
        changes += [{"mcs": best["mcs"] - fewer} for fewer in (*_LOWER_MCS, best["mcs"])]
    return [best | change for change in changes]


def _nearest_powers(task: DownlinkTask, power: float) -> list[float]:
    """The few of the task's powers above 0 that are nearest, the very nearest first."""
    return sorted(set(task.powers) - {0}, key=lambda level: abs(level - power))[:_OTHER_POWERS]


def _play(
    kind: type[Rule],
    task: DownlinkTask,
    candidates: Sequence[search.Values],
    links: int,
    seed: int,
    sizes: _Sizes,
) -> search.Tally:
    """Play every candidate on the same links, as one rule with a column for each parameter."""
    columns = search.stacked(candidates)
    rule = kind(task, {name: values.repeat(links)[:, None] for name, values in columns.items()})
    rule.seed(seed)
    downlink = Downlink(task, Batch(links, len(candidates)))
    downlink.start(np.random.default_rng(seed))
    keys = ("bits", "cost", "packet_done", "outage", "lost_bits")
    totals, memory = np.zeros((len(keys), len(candidates) * links)), None
    for slot in range(-sizes.warmup, sizes.counted):
        try:
            actions, memory = rule.predict(downlink.observe(), memory)
        except (TypeError, ValueError) as error:
            error.add_note(_COLUMNS_NOTE)
            raise
        _, info = downlink.step(actions)
        if meter.running:
            meter.count(len(actions))
        if slot >= 0:
            for total, key in zip(totals, keys, strict=True):
                total += info[key]
    return search.Tally(*totals.reshape(len(keys), len(candidates), links) / sizes.counted)


def _check_cap(kind: type[Rule], task: DownlinkTask, result: search.Result) -> None:
    loss = outage_with_pauses(task, result.tally.power, result.tally.loss()).item()
    if task.max_outage is not None and (loss > task.max_outage or not result.meets_cap):
        raise CapNotMetError(
            f"{kind.name} is not sure to meet max_outage={task.max_outage:g}: the least outage "
            f"that tuning reached is {loss:.4g}"
        )
