"""The built-in algorithms of a sweep."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym

from harq_gym import _checks
from harq_gym.agents import ALGORITHMS, discover, train
from harq_gym.agents.settings import check_fit, check_installed, resolve
from harq_gym.baselines import optimal, tune
from harq_gym.baselines.feedback.fitting.setting import Setting
from harq_gym.baselines.feedback.optimum import uncovered
from harq_gym.baselines.feedback.rules import cheapest_decoding
from harq_gym.baselines.feedback.standard import ADAPTIVE_SCHEMES, SCHEMES
from harq_gym.benchmark import tuning
from harq_gym.core.policy import Policy
from harq_gym.envs.feedback.keywords import LinkSettings
from harq_gym.envs.feedback.task import FEEDBACK, Task

Settings = dict[str, Any]
_STOCK_SLOTS = 100_000


@dataclass(frozen=True)
class Recipe:
    """How an algorithm is set up and run. These defaults suit a rule that needs no play."""

    name: str
    adapts_rate: bool = field(default=False, kw_only=True)

    def settings(self, given: Mapping[str, Any], total_slots: int | None) -> Settings:
        """Check the given settings and complete them, for play of at most `total_slots`."""
        _checks.known_keys(f"{self.name} setting", given, ())
        return {}

    def held(self, keywords: Mapping[str, Any]) -> Settings:
        """The settings that follow from the keywords that a sweep gives its task."""
        return {}

    def check_fit(self, task: Task) -> None:
        """Refuse a task that the algorithm cannot play."""

    def policy(self, task: Task, seed: int, settings: Settings) -> Policy:
        """Run the algorithm."""
        raise NotImplementedError

    def _refuse_a_limit(self, total_slots: int | None) -> None:
        if total_slots:
            raise ValueError(f"{self.name} searches by simulation, and cannot keep to total_slots")


class _Threshold(Recipe):
    def check_fit(self, task: Task) -> None:
        if task.env_id != FEEDBACK:
            raise ValueError(f"threshold plays {FEEDBACK} only")

    def policy(self, task: Task, seed: int, settings: Settings) -> Policy:
        return cheapest_decoding(task, first_level=1)


class _Optimal(Recipe):
    def check_fit(self, task: Task) -> None:
        if reason := uncovered(task):
            raise ValueError(f"optimal cannot solve this task: {reason}")

    def policy(self, task: Task, seed: int, settings: Settings) -> Policy:
        return optimal(task.env_id, **task.kwargs(spelled=False))


class _Learner(Recipe):
    def settings(self, given: Mapping[str, Any], total_slots: int | None) -> Settings:
        check_installed(self.name)
        return {"settings": resolve(self.name, _limited(given, "total_slots", total_slots))}

    def check_fit(self, task: Task) -> None:
        check_fit(self.name, task)

    def policy(self, task: Task, seed: int, settings: Settings) -> Policy:
        kwargs = task.kwargs(spelled=False)
        return train(task.env_id, self.name, seed, kwargs, progress=False, **settings)


@dataclass(frozen=True)
class _Stock(Recipe):
    """Stable-Baselines3 as a newcomer runs it: one link, its defaults, and the task's price."""

    algo: str

    def settings(self, given: Mapping[str, Any], total_slots: int | None) -> Settings:
        _checks.known_keys(f"{self.name} setting", given, ["slots"])
        check_installed(self.algo)
        slots = _limited(given, "slots", total_slots).get("slots", _STOCK_SLOTS)
        return {"slots": _checks.integer("slots", slots, 1)}

    def check_fit(self, task: Task) -> None:
        if self.algo == "dqn" and not task.actions.discrete:
            raise ValueError(f"{self.name} needs discrete actions, and {task.env_id} has none")

    def policy(self, task: Task, seed: int, settings: Settings) -> Policy:
        import stable_baselines3

        env = gym.make(task.env_id, **task.kwargs(spelled=False))
        model = getattr(stable_baselines3, self.algo.upper())
        model = model("MlpPolicy", env, seed=seed, device="cpu")
        # `learn` rounds up to whole updates, which would overrun the limit.
        update = model.n_steps if self.algo == "ppo" else model.train_freq.frequency
        trained: Policy = model.learn(settings["slots"] // update * update)
        return trained


class _Retuned(Recipe):
    def settings(self, given: Mapping[str, Any], total_slots: int | None) -> Settings:
        self._refuse_a_limit(total_slots)
        _checks.known_keys(f"{self.name} setting", given, ["trial_slots"])
        slots = given.get("trial_slots", tuning.TRIAL_SLOTS)
        return {"trial_slots": _checks.integer("trial_slots", slots, 100)}

    def check_fit(self, task: Task) -> None:
        tuning.tunable(task)

    def policy(self, task: Task, seed: int, settings: Settings) -> Policy:
        return tuning.retune(task.env_id, task.kwargs(spelled=False), seed, **settings)


@dataclass(frozen=True)
class _TunedLearner(_Retuned):
    learner: _Learner

    def settings(self, given: Mapping[str, Any], total_slots: int | None) -> Settings:
        rest = dict(given)
        trials = {"trial_slots": rest.pop("trial_slots", tuning.TRIAL_SLOTS)}
        return {
            **super().settings(trials, total_slots),
            "history": _checks.integer("history", rest.pop("history", 0), 0, 32),
            **self.learner.settings(rest, None),
        }

    def check_fit(self, task: Task) -> None:
        self.learner.check_fit(task)
        super().check_fit(task)

    def policy(self, task: Task, seed: int, settings: Settings) -> Policy:
        algo, kwargs = self.learner.name, task.kwargs(spelled=False)
        return tuning.train_tuned(task.env_id, algo, seed, kwargs, progress=False, **settings)


@dataclass(frozen=True)
class _ProtocolSearch(Recipe):
    """`tune` or `discover`, which take the task's link and feedback, and none of its tables."""

    search: Callable[..., Policy]

    def settings(self, given: Mapping[str, Any], total_slots: int | None) -> Settings:
        self._refuse_a_limit(total_slots)
        _checks.known_keys(f"{self.name} setting", given, ["effort"])
        return {"effort": _checks.number("effort", given.get("effort", 1.0), 0.001, 1000)}

    def held(self, keywords: Mapping[str, Any]) -> Settings:
        rate = None if self.adapts_rate else keywords.get("rate")
        return {} if rate is None else {"rate": rate}

    def check_fit(self, task: Task) -> None:
        if task.free_ack:
            raise ValueError(f"{self.name} has no free ACK, so it cannot play {task.env_id}")
        Setting(self._link(task), self.adapts_rate)

    def policy(self, task: Task, seed: int, settings: Settings) -> Policy:
        return self.search(seed=seed, progress=False, **self._link(task) | settings)

    def _link(self, task: Task) -> Any:
        kwargs = task.kwargs(spelled=False) | {"levels": task.levels}
        link = {key: kwargs[key] for key in LinkSettings.__annotations__ if key in kwargs}
        one_code = task.impairments.bler and not task.impairments.bler_rates
        return link | {"rate": task.rate if one_code and not self.adapts_rate else None}


def _limited(given: Mapping[str, Any], key: str, total_slots: int | None) -> Settings:
    """A task's limit takes the place of the length of training under ``[settings]``."""
    if total_slots is None:
        return dict(given)
    return {**{name: value for name, value in given.items() if name != "slots"}, key: total_slots}


RECIPES = {
    recipe.name: recipe
    for recipe in (
        *map(_Learner, ALGORITHMS),
        *(_Stock(f"sb3-{algo}", algo) for algo in ("ppo", "dqn")),
        _Threshold("threshold"),
        _Optimal("optimal"),
        _Retuned("retuned"),
        *(_TunedLearner(f"tuned-{algo}", _Learner(algo)) for algo in ALGORITHMS if algo != "sac"),
        *(
            _ProtocolSearch(scheme, partial(tune, scheme), adapts_rate=scheme in ADAPTIVE_SCHEMES)
            for scheme in SCHEMES
            if scheme != "threshold"  # Tuned, it is `retuned`.
        ),
        _ProtocolSearch("discover", discover),
        _ProtocolSearch("discover-adaptive", partial(discover, adapt_rate=True), adapts_rate=True),
    )
}
