"""The feedback family's algorithms, as a table of names, settings and functions."""

from dataclasses import replace
from functools import partial
from typing import Any

from harq_gym import _checks, limits
from harq_gym.agents import ALGORITHMS, discover
from harq_gym.agents.feedback.codebook_choice import train_tuned
from harq_gym.agents.settings import check_fit
from harq_gym.baselines.feedback.prediction import why_no_prediction
from harq_gym.baselines.feedback.retuning import TRIAL_SLOTS, retune, tunable
from harq_gym.baselines.feedback.rules import cheapest_decoding
from harq_gym.baselines.feedback.standard import check_link, tune
from harq_gym.benchmark.feedback.memory_rules import fit_rule, quantized
from harq_gym.benchmark.recipes import LEARNED, TUNED, Recipe, Request, Settings, learner_settings
from harq_gym.core.policy import Policy
from harq_gym.envs.feedback.keywords import LinkSettings
from harq_gym.envs.feedback.task import FEEDBACK, Task

_LEAST_TRIAL_SLOTS = 100
#: The defaults of the `memory` suite's references.
_MEMORY_SLOTS = 4_000_000
_TAPS = 24
_MOST_TAPS = 128
#: A twentieth of these fits the predictor, which must outlast the most taps and the longest delay.
_LEAST_MEMORY_SLOTS = 5000


# The paper's receiver, on the task's transmitter or on a tuned one


def _check_paper(task: Task) -> None:
    if task.env_id != FEEDBACK:
        raise ValueError(f"the paper's rule plays {FEEDBACK} only")


def _paper(task: Task, seed: int) -> Policy:
    return cheapest_decoding(replace(task, history=0), first_level=1)  # It reads no past gain.


def _retuned_settings(request: Request) -> Settings:
    request.refuse_a_limit()
    request.allow_only("trial_slots")
    slots = request.given.get("trial_slots", TRIAL_SLOTS)
    return {"trial_slots": _checks.integer("trial_slots", slots, _LEAST_TRIAL_SLOTS)}


def _retune(task: Task, seed: int, trial_slots: int) -> Policy:
    return retune(task.env_id, task.kwargs(spelled=False), seed, trial_slots=trial_slots)


# A learner on the best of three codebooks


def _tuned_learner_settings(algo: str, request: Request) -> Settings:
    rest = dict(request.given)
    trials = {"trial_slots": rest.pop("trial_slots", TRIAL_SLOTS)}
    history = rest.pop("history", 0)
    return {
        **_retuned_settings(request._replace(given=trials)),
        "history": _checks.integer("history", history, 0, limits.MAX_HISTORY),
        **learner_settings(algo, request._replace(given=rest)),
    }


def _check_tuned_learner(algo: str, task: Task) -> None:
    check_fit(algo, task)
    tunable(task)


def _train_tuned(algo: str, task: Task, seed: int, **settings: Any) -> Policy:
    kwargs = task.kwargs(spelled=False)
    return train_tuned(task.env_id, algo, seed, kwargs, progress=False, **settings)


def _tuned_learner(algo: str) -> Recipe:
    return Recipe(
        f"tuned-{algo}",
        LEARNED,
        make=partial(_train_tuned, algo),
        complete=partial(_tuned_learner_settings, algo),
        check=partial(_check_tuned_learner, algo),
    )


# Protocols that are searched. They take the task's link and feedback, and none of its tables.


def _link(task: Task, adapts_rate: bool) -> Any:
    kwargs = task.kwargs(spelled=False) | {"levels": task.levels}
    link = {key: kwargs[key] for key in LinkSettings.__annotations__ if key in kwargs}
    one_code = task.impairments.bler and not task.impairments.bler_rates
    return link | {"rate": task.rate if one_code and not adapts_rate else None}


def _search_settings(adapts_rate: bool, request: Request) -> Settings:
    if request.task.free_ack:
        raise ValueError(f"{request.name} has no free ACK, so it cannot play {request.task.env_id}")
    check_link(_link(request.task, adapts_rate), adapts_rate)
    request.refuse_a_limit()
    request.allow_only("effort")
    settings = {"effort": request.effort()}
    if not adapts_rate and request.keywords.get("rate") is not None:
        settings["rate"] = request.keywords["rate"]
    return settings


def _tune(scheme: str, adapts_rate: bool, task: Task, seed: int, **settings: Any) -> Policy:
    return tune(scheme, seed, progress=False, **_link(task, adapts_rate) | settings)


def _discover(
    adapts_rate: bool, task: Task, seed: int, searched_share: float | None = None, **settings: Any
) -> Policy:
    """With `searched_share`, it searches on that much of a trace, and chooses on the rest."""
    link = _link(task, adapts_rate) | settings
    if searched_share:
        link["fading"], link["validation"] = link["fading"].split(searched_share)
    return discover(seed, adapts_rate, progress=False, **link)


def _search(name: str, scheme: str | None, adapts_rate: bool = False) -> Recipe:
    """`scheme` is what `tune` calls it, or None for `discover`."""
    return Recipe(
        name,
        TUNED if scheme else LEARNED,
        make=partial(_tune, scheme, adapts_rate) if scheme else partial(_discover, adapts_rate),
        complete=partial(_search_settings, adapts_rate),
        has_effort=True,
        adapts_rate=adapts_rate,
    )


# The references of the `memory` suite


def _check_table(name: str, task: Task) -> None:
    if not quantized(task).fits_table():
        raise ValueError(f"{name} needs a table, and this task has too many observations")


def _memoryless_settings(request: Request) -> Settings:
    _check_table(request.name, request.task)
    request.allow_only("slots")
    return {"slots": request.slots(_MEMORY_SLOTS, _LEAST_MEMORY_SLOTS)}


def _predictor_settings(request: Request) -> Settings:
    _check_table(request.name, request.task)
    if reason := why_no_prediction(request.task):
        raise ValueError(f"{request.name} cannot follow the gain: {reason}")
    request.allow_only("slots", "taps")
    return {
        "slots": request.slots(_MEMORY_SLOTS, _LEAST_MEMORY_SLOTS),
        "taps": _checks.integer("taps", request.given.get("taps", _TAPS), 1, _MOST_TAPS),
    }


#: Each protocol that is searched, by its title in a comparison and in the order of those rows.
_SEARCHES = {
    "Paper's protocol, tuned": _search("tuned-threshold", "threshold"),
    "ACK/NACK": _search("ack-nack", "ack-nack"),
    "Power ladder": _search("power-ladder", "power-ladder"),
    "Discovered": _search("discover", None),
    "Rate ladder": _search("rate-ladder", "rate-ladder", adapts_rate=True),
    "CQI with outer loop": _search("cqi", "cqi", adapts_rate=True),
    "Discovered, adaptive": _search("discover-adaptive", None, adapts_rate=True),
}
SEARCH_TITLES = {recipe.name: title for title, recipe in _SEARCHES.items()}
RECIPES = (
    Recipe("paper", TUNED, _paper, check=_check_paper),
    Recipe("retuned", TUNED, _retune, _retuned_settings, check=tunable),
    *(_tuned_learner(algo) for algo in ALGORITHMS if algo != "sac"),
    *_SEARCHES.values(),
    Recipe("memoryless", TUNED, fit_rule, _memoryless_settings),
    Recipe("predictor", TUNED, fit_rule, _predictor_settings),
)
