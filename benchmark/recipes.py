"""The algorithms that play any task, as a table of names, settings and functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym

from harq_gym import _checks
from harq_gym.agents import ALGORITHMS, train
from harq_gym.agents.settings import PPO_LAGRANGIAN, check_fit, check_installed, resolve
from harq_gym.baselines import tune
from harq_gym.baselines.solving import solving
from harq_gym.benchmark.simple_rivals.constant import best_constant, listed_actions
from harq_gym.benchmark.simple_rivals.myopic import learn_myopic
from harq_gym.core.playing import playing
from harq_gym.core.policy import Policy
from harq_gym.core.task import BaseTask

Settings = dict[str, Any]
#: Where a policy comes from. A comparison sets the learned ones against the best of the rules.
TUNED = "tuned"
UNTUNED = "untuned"
LEARNED = "learned"
SOLVED = "solved"
FULL_EFFORT = 1.0
LEAST_SLOTS = 100
_STOCK_SLOTS = 100_000
#: By default a simple rival plays this many times fewer slots than a score counts.
_FEWER_THAN_A_SCORE = 4
#: The settings of ``ppo-lagrangian`` that a sweep may give, and that are in its jobs' keys.
_LAGRANGIAN_SETTINGS = ("slots", "gamma", "learning_rate")


class NoLimitError(ValueError):
    """An algorithm cannot be held to ``total_slots``."""


class Request(NamedTuple):
    """What a sweep asks of the algorithm `name` on one task.

    Attributes:
        given: The settings that the sweep names for the algorithm.
        total_slots: The most that it may play.
        keywords: Those that the sweep gives the task.
    """

    name: str
    task: Any
    given: Mapping[str, Any]
    total_slots: int | None
    keywords: Mapping[str, Any]

    def allow_only(self, *settings: str) -> None:
        """Refuse a setting that the algorithm does not have."""
        _checks.known_keys(f"{self.name} setting", self.given, settings)

    def refuse_a_limit(self) -> None:
        """For an algorithm that cannot tell beforehand how much it will play."""
        if self.total_slots:
            raise NoLimitError(
                f"{self.name} searches by simulation, and cannot keep to total_slots"
            )

    def slots(self, default: int, least: int) -> int:
        """The slots to play: the task's limit, or else the setting ``slots``."""
        if self.total_slots:
            return _checks.integer("total_slots", self.total_slots, least)
        return _checks.integer("slots", self.given.get("slots", default), least)

    def effort(self) -> float:
        """The setting that scales the play of a search."""
        return checked_effort(self.given.get("effort", FULL_EFFORT))


def _no_settings(request: Request) -> Settings:
    request.allow_only()
    return {}


@dataclass(frozen=True)
class Recipe:
    """An algorithm of a sweep or a comparison.

    Attributes:
        make: From a task, a seed and the settings as keywords, to a policy.
        complete: Checks the given settings, and adds the defaults. They go into a job's key.
        check: Raises a ``ValueError`` for a task that the algorithm cannot play.
        family: The class of the only family whose tasks it plays, or None if it plays any.
        has_effort: Whether it is a search with the setting ``effort``.
        adapts_rate: Whether it has a choice of rate that its rivals may lack.
        aids: Which of `harq_gym.agents.aids.AIDS` it has, unless its policy tells.
    """

    name: str
    origin: str
    make: Callable[..., Policy]
    complete: Callable[[Request], Settings] = _no_settings
    check: Callable[[Any], object] | None = None
    family: type | None = None
    has_effort: bool = False
    adapts_rate: bool = False
    aids: tuple[str, ...] = ()

    def check_family(self, task: BaseTask) -> None:
        """Refuse a task of another family."""
        if self.family and not isinstance(task.family, self.family):
            raise ValueError(f"{self.name} is for another family of tasks than {task.env_id}")

    def settings(self, request: Request) -> Settings:
        """The complete settings, or an error if the algorithm cannot do what is asked."""
        self.check_family(request.task)
        if self.check:
            self.check(request.task)
        return self.complete(request)


def checked_effort(effort: object) -> float:
    """Check the factor that scales the play of a search."""
    return _checks.number("effort", effort, 0.001, 1000)


# Our learners


def learner_settings(algo: str, request: Request) -> Settings:
    """A task's limit takes the place of the length of training under ``[settings]``."""
    check_installed(algo)
    given = dict(request.given)
    if request.total_slots:
        given.pop("slots", None)
        given["total_slots"] = request.total_slots
    return {"settings": resolve(algo, given, request.task)}


def _train(algo: str, task: BaseTask, seed: int, settings: Settings) -> Policy:
    kwargs = task.kwargs(spelled=False)
    return train(task.env_id, algo, seed, kwargs, progress=False, settings=settings)


def _learner(algo: str) -> Recipe:
    complete = partial(learner_settings, algo)
    return Recipe(algo, LEARNED, partial(_train, algo), complete, partial(check_fit, algo))


# Stable-Baselines3 as a newcomer runs it: one link, its defaults, and the task's price


def _stock_settings(request: Request) -> Settings:
    request.allow_only("slots")
    check_installed("ppo")
    return {"slots": request.slots(_STOCK_SLOTS, least=1)}


def _check_stock_dqn(task: BaseTask) -> None:
    if not isinstance(task.action_space(), gym.spaces.Discrete):
        raise ValueError(f"sb3-dqn needs discrete actions, and {task.env_id} has none")


def _train_stock(algo: str, task: BaseTask, seed: int, slots: int) -> Policy:
    import stable_baselines3

    env = gym.make(task.env_id, **task.kwargs(spelled=False))
    model = getattr(stable_baselines3, algo.upper())("MlpPolicy", env, seed=seed, device="cpu")
    # `learn` rounds up to whole updates, which would overrun the limit.
    update = model.n_steps if algo == "ppo" else model.train_freq.frequency
    trained: Policy = model.learn(slots // update * update)
    return trained


def _stock(algo: str, check: Callable[[BaseTask], None] | None = None) -> Recipe:
    make = partial(_train_stock, algo)
    return Recipe(f"sb3-{algo}", LEARNED, make, _stock_settings, check, aids=("price",))


# The optimum


def _check_solvable(task: BaseTask) -> None:
    if reason := solving(task).why_no_optimum(task):
        raise ValueError(f"optimal cannot solve this task: {reason}")


def _solve(task: BaseTask, seed: int) -> Policy:
    return solving(task).optimal(task)


# The simple rivals


def _rival_slots(request: Request) -> int:
    scored = playing(request.task).evaluation_slots(request.task)
    return request.slots(scored // _FEWER_THAN_A_SCORE, LEAST_SLOTS)


def _rival_settings(request: Request) -> Settings:
    request.allow_only("slots")
    return {"slots": _rival_slots(request)}


def _check_listed_actions(name: str, task: BaseTask) -> None:
    try:
        listed_actions(task)
    except ValueError as error:
        raise ValueError(f"{name} cannot play this task: {error}") from None


def _rival(name: str, make: Callable[..., Policy]) -> Recipe:
    return Recipe(name, TUNED, make, _rival_settings, partial(_check_listed_actions, name))


def _lagrangian_settings(request: Request) -> Settings:
    request.allow_only(*_LAGRANGIAN_SETTINGS)
    check_installed(PPO_LAGRANGIAN)
    given = {**request.given, "slots": _rival_slots(request)}
    settings = resolve(PPO_LAGRANGIAN, given, request.task)
    return {name: settings[name] for name in _LAGRANGIAN_SETTINGS}


def _train_lagrangian(task: BaseTask, seed: int, **settings: Any) -> Policy:
    from harq_gym.agents.lagrangian import learn_lagrangian

    return learn_lagrangian(task, seed, **settings)


# A rule that `tune` fits


def tuned_rule(name: str, rule: Any, check_held: Callable[[Any, Settings], object]) -> Recipe:
    """The recipe of a rule, whose settings are ``effort`` and the parameters to hold.

    Args:
        name: What a sweep calls it.
        rule: What `tune` takes: a name, or a user's class.
        check_held: Refuses a task that the rule cannot play, or parameters that it lacks there.
    """
    complete = partial(_rule_settings, check_held)
    return Recipe(name, TUNED, partial(_tune, rule), complete, has_effort=True)


def _rule_settings(check_held: Callable[[Any, Settings], object], request: Request) -> Settings:
    held = {name: value for name, value in request.given.items() if name != "effort"}
    check_held(request.task, held)
    request.refuse_a_limit()
    return {**held, "effort": request.effort()}


def _tune(rule: Any, task: BaseTask, seed: int, **settings: Any) -> Policy:
    keywords = task.kwargs(spelled=False) | settings
    tuned: Policy = tune(rule, seed, env_id=task.env_id, progress=False, **keywords)
    return tuned


ANY_TASK = (
    *map(_learner, ALGORITHMS),
    _stock("ppo"),
    _stock("dqn", _check_stock_dqn),
    Recipe("optimal", SOLVED, _solve, check=_check_solvable),
    _rival("constant", best_constant),
    _rival("myopic", learn_myopic),
    Recipe(
        PPO_LAGRANGIAN,
        LEARNED,
        _train_lagrangian,
        _lagrangian_settings,
        partial(check_fit, PPO_LAGRANGIAN),
    ),
)
