"""Fit a rule's parameters to a task by simulation."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from harq_gym import _checks
from harq_gym._progress import activity, progress_bar
from harq_gym.baselines import search
from harq_gym.baselines.downlink._trials import LEAST_LINKS, STRETCH, Trials
from harq_gym.baselines.downlink.rule import Rule
from harq_gym.baselines.downlink.rules import as_rule_class, rule_named
from harq_gym.baselines.solving import CapNotMetError
from harq_gym.core.lookup import spelled_out
from harq_gym.core.rollout import stream_seed, tallied
from harq_gym.core.score import outage_with_pauses
from harq_gym.core.tally import Backlog, Tally
from harq_gym.envs.downlink.ids import ENV_IDS
from harq_gym.envs.downlink.keywords import FEEDBACK_KEYWORDS, make_task
from harq_gym.envs.downlink.settings import KEYWORDS
from harq_gym.envs.downlink.task import DownlinkTask

#: At an effort of 1: a search's generations, and how many more each free parameter adds.
GENERATIONS, MORE_FOR_A_PARAMETER = 6, 4
#: A cap's multiplier needs this many times more generations to settle.
SLOWER_UNDER_A_CAP = 4
#: The parameters of the classes add generations already.
SLOWER_UNDER_USER_CAPS = 2
#: A cap on one user costs the cell far less throughput than one on all its packets does.
_USER_LOSS_SCALE = 0.15
#: The links of a generation, of the last trial, and of one that must also meet a budget or a cap.
LINKS, FINAL_LINKS, CALIBRATION_LINKS = 128, 1536, 4096
#: The slots that each link plays after its warm-up.
COUNTED_SLOTS = 200
#: Below `_SHORT_EFFORT` there are no links left to spare, so each plays for less long.
_SHORT_EFFORT, _LEAST_LENGTH = 0.02, 0.05
#: The last trial also tries these changes of the margin, or under a cap the careful ones.
_OTHER_MARGINS_DB, _CAREFUL_MARGINS_DB = (-0.9, -0.4, 0.4, 0.9), (0.25, 0.5, 1, 2)
_OTHER_POWERS, _LOWER_MCS = 4, range(2, 11)
#: How often trials may be stretched for a rule's memory to settle.
_MOST_STRETCHES = 2
#: A check of settling plays two candidates, so it can afford this many times a generation's links.
_SETTLING_LINKS = 2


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
    generations = _generations(task, len(tunable) - len(held), effort)
    title = f"Tuning {kind.name}"
    steps = generations + 1
    bar = activity(title, steps) if shown is None else progress_bar(title if shown else None, steps)
    trials = _trials(kind, task, effort)
    with bar as advance:
        result = _settled_search(trials, held, seed, generations, advance)
    values = {name: result.values[name] for name in tunable}
    if "power" in values and "power" not in held and not kind.decides("power"):
        values["power"] = _nearest_powers(task, values["power"])[0]
    rule = kind(task, values, record | {"score": result.score})
    _check_loss(rule, result, _longer_trial(rule, trials, seed) if task.queued else None)
    _warn_if_untuned(rule, held)
    rule.seed(0)
    return rule


def _task(kind: type[Rule], env_id: str, settings: dict[str, Any]) -> DownlinkTask:
    env_id, settings = spelled_out(env_id, settings)
    if env_id not in ENV_IDS:
        raise ValueError(
            f"{kind.name} is a rule of the downlink, so it cannot play {env_id}. "
            f"The downlink's ids are {', '.join(ENV_IDS)}"
        )
    return make_task(env_id, **settings)


def _generations(task: DownlinkTask, free: int, effort: float) -> int:
    generations = GENERATIONS + MORE_FOR_A_PARAMETER * free
    if task.user_caps:
        generations *= SLOWER_UNDER_USER_CAPS
    elif _limits(task).max_outage:
        generations *= SLOWER_UNDER_A_CAP
    return math.ceil(generations * math.sqrt(effort))


def _trials(kind: type[Rule], task: DownlinkTask, effort: float) -> Trials:
    limits = _limits(task)
    final_links = CALIBRATION_LINKS if limits.budget or limits.max_outage else FINAL_LINKS
    share = 1 / math.sqrt(task.users)  # More users make a link dearer, and also a larger sample.
    length = min(max(effort / _SHORT_EFFORT, _LEAST_LENGTH), 1)
    return Trials(
        kind,
        task,
        warmup=math.ceil(length * max(task.warmup("tuning"), kind.settling_slots)),
        counted=math.ceil(length * COUNTED_SLOTS),
        links=max(math.ceil(LINKS * share * math.sqrt(effort)), LEAST_LINKS),
        final_links=max(math.ceil(final_links * share * effort), LEAST_LINKS),
    )


def _settled_search(
    trials: Trials,
    held: search.Values,
    seed: int,
    generations: int,
    advance: Callable[[float], None],
) -> search.Result:
    """Search, and again on longer links if the winner's memory had not settled when it counted."""
    rng = np.random.default_rng(stream_seed(seed, "tuning"))
    links = _SETTLING_LINKS * trials.links
    longest = trials.warmup * STRETCH**_MOST_STRETCHES

    def has_settled(values: search.Values) -> bool:
        return trials.has_settled(values, links, search.fresh_seed(rng))

    result = _search(trials, held, rng, generations, advance)
    while not has_settled(result.values):
        if trials.warmup >= longest:
            warnings.warn(
                f"{trials.kind.name} had not settled after {trials.warmup:,} slots, so tuning "
                "scored its start, and not its long run. Hold a parameter at a value that makes "
                "it settle sooner",
                stacklevel=4,
            )
            break
        trials = trials.stretched()
        result = _search(trials, held, rng, generations, lambda _: None)
    return result


def _search(
    trials: Trials,
    held: search.Values,
    rng: np.random.Generator,
    generations: int,
    advance: Callable[[float], None],
) -> search.Result:
    """Search, and once more from a better point if a scan finds one."""
    kind = trials.kind
    task = trials.task
    loss_scale = _USER_LOSS_SCALE if task.user_caps else 1.0
    parameters = _searched(kind, task, held)
    problem = search.Problem(parameters, trials.play, _limits(task), held, loss_scale)
    running = search.Search(problem, rng)
    for _ in range(generations):
        running.advance(1, trials.links)
        advance(1)

    rivals = []
    if start := search.better_start(running, trials.links, kind.special_cases):
        rivals.append(running.best)
        running = search.Search(problem, rng, start, running.multipliers)
        running.advance(generations, trials.links)
    result = search.finish(running, trials.final_links, rivals + _rivals(task, running.best))
    advance(1)
    return result


def _searched(kind: type[Rule], task: DownlinkTask, held: search.Values) -> list[search.Parameter]:
    """The rule's parameters, with the ranges within which the search stays."""
    ranges = kind.searched_on(task)
    parameters = []
    for each in kind.all_parameters(task):
        if each.name in ranges and each.name not in held:
            low, high = ranges[each.name]
            parameters.append(dataclasses.replace(each, low=low, high=high))
        else:
            parameters.append(each)
    return parameters


def _limits(task: DownlinkTask) -> search.Limits:
    cap = task.max_outage
    if task.user_caps:
        cap = 1.0  # `Trials` gives each user's loss in units of their cap.
    elif task.queued and not task.traffic.is_mixed:
        cap = None  # A pause loses packets, so the best score is also the least loss.
    budget = task.budget if max(task.powers) > task.budget else None
    return search.Limits(budget=budget, max_outage=cap)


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


def _longer_trial(rule: Rule, trials: Trials, seed: int) -> Tally:
    """A search's own trials are too short to tell what the tuned rule adds to the queues."""
    warmup = rule.task.warmup("tuning")
    marks = (warmup, warmup + max(warmup, COUNTED_SLOTS))
    return tallied(rule, rule.task, seed, "calibration", trials.links, marks)


def _check_loss(rule: Rule, result: search.Result, trial: Tally | None) -> None:
    """Refuse a rule that may miss a cap, and warn of a queue that hides its loss."""
    task = rule.task
    backlog = trial.backlog() if trial else Backlog()
    growing = f"its backlog grows: {backlog.evidence}"
    loss = result.tally.loss().item()
    if task.user_caps:
        is_missed = trial is not None and any(capped.backlog.growth for capped in trial.capped())
        reached = f"{loss:.4g} times a user's cap"
    else:
        loss = float(outage_with_pauses(task, result.tally.power.item(), loss))
        loss += (1 - loss) * backlog.growth  # What a growing queue keeps is lost in the long run.
        is_missed = loss > (task.max_outage or np.inf)
        reached = f"{loss:.4g}"
    if task.caps and (is_missed or not result.meets_cap):
        raise CapNotMetError(
            f"{rule.name} is not sure to meet max_outage={task.stated_caps}: the least outage "
            f"that tuning reached is {reached}" + (f", as {growing}" if backlog.growth else "")
        )
    if backlog.growth:
        warnings.warn(f"{rule.name} is tuned, but {growing}", stacklevel=4)


def _warn_if_untuned(rule: Rule, held: search.Values) -> None:
    """The start often meets users' caps with much to spare, so it wins if all others miss one."""
    free = [each for each in rule.all_parameters(rule.task) if each.name not in held]
    if rule.task.user_caps and all(np.isclose(rule.parameters[p.name], p.start) for p in free):
        warnings.warn(
            f"{rule.name} keeps its starting parameters, as tuning found no better ones that are "
            "sure to meet the caps. It may be far below its best; try another seed or more effort",
            stacklevel=4,
        )
