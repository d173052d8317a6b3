"""The feedback family's algorithms, for sweeps and comparisons."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from harq_gym import _checks
from harq_gym.agents import ALGORITHMS, discover
from harq_gym.agents.feedback.codebook_choice import train_tuned
from harq_gym.baselines.feedback.retuning import TRIAL_SLOTS, retune, tunable
from harq_gym.baselines.feedback.rules import cheapest_decoding
from harq_gym.baselines.feedback.standard import check_link, tune
from harq_gym.benchmark.feedback.memory_recipes import MEMORY_RECIPES
from harq_gym.benchmark.recipes import LearnerRecipe, Recipe, Settings, checked_effort
from harq_gym.core.policy import Policy
from harq_gym.envs.feedback.keywords import LinkSettings
from harq_gym.envs.feedback.receiver import ProtocolPolicy
from harq_gym.envs.feedback.task import FEEDBACK, Task


class _Paper(Recipe):
    def check_fit(self, task: Any) -> None:
        if task.env_id != FEEDBACK:
            raise ValueError(f"the paper's rule plays {FEEDBACK} only")

    def policy(self, task: Any, seed: int, settings: Settings) -> Policy:
        return cheapest_decoding(task, first_level=1)


class _Retuned(Recipe):
    def settings(self, given: Mapping[str, Any], total_slots: int | None, task: Any) -> Settings:
        self._refuse_a_limit(total_slots)
        _checks.known_keys(f"{self.name} setting", given, ["trial_slots"])
        slots = given.get("trial_slots", TRIAL_SLOTS)
        return {"trial_slots": _checks.integer("trial_slots", slots, 100)}

    def check_fit(self, task: Any) -> None:
        super().check_fit(task)
        tunable(task)

    def policy(self, task: Any, seed: int, settings: Settings) -> Policy:
        return retune(task.env_id, task.kwargs(spelled=False), seed, **settings)


@dataclass(frozen=True)
class _TunedLearner(_Retuned):
    learner: LearnerRecipe

    def settings(self, given: Mapping[str, Any], total_slots: int | None, task: Any) -> Settings:
        rest = dict(given)
        trials = {"trial_slots": rest.pop("trial_slots", TRIAL_SLOTS)}
        return {
            **super().settings(trials, total_slots, task),
            "history": _checks.integer("history", rest.pop("history", 0), 0, 32),
            **self.learner.settings(rest, None, task),
        }

    def check_fit(self, task: Any) -> None:
        self.learner.check_fit(task)
        super().check_fit(task)

    def policy(self, task: Any, seed: int, settings: Settings) -> Policy:
        algo, kwargs = self.learner.name, task.kwargs(spelled=False)
        return train_tuned(task.env_id, algo, seed, kwargs, progress=False, **settings)


@dataclass(frozen=True)
class ProtocolSearch(Recipe):
    """`tune` or `discover`, which take the task's link and feedback, and none of its tables.

    Attributes:
        title: Its row's name in a comparison.
        scheme: What `tune` calls it. None for `discover`.
    """

    title: str
    scheme: str | None

    def search(self, seed: int, **keywords: Any) -> ProtocolPolicy:
        """Run it on the link of these keywords."""
        if self.scheme is None:
            return discover(seed, self.adapts_rate, **keywords)
        return tune(self.scheme, seed, **keywords)

    def settings(self, given: Mapping[str, Any], total_slots: int | None, task: Any) -> Settings:
        self._refuse_a_limit(total_slots)
        _checks.known_keys(f"{self.name} setting", given, ["effort"])
        return {"effort": checked_effort(given.get("effort", 1.0))}

    def held(self, keywords: Mapping[str, Any]) -> Settings:
        rate = None if self.adapts_rate else keywords.get("rate")
        return {} if rate is None else {"rate": rate}

    def check_fit(self, task: Any) -> None:
        super().check_fit(task)
        if task.free_ack:
            raise ValueError(f"{self.name} has no free ACK, so it cannot play {task.env_id}")
        check_link(self._link(task), self.adapts_rate)

    def policy(self, task: Any, seed: int, settings: Settings) -> Policy:
        return self.search(seed, progress=False, **self._link(task) | settings)

    def _link(self, task: Task) -> Any:
        kwargs = task.kwargs(spelled=False) | {"levels": task.levels}
        link = {key: kwargs[key] for key in LinkSettings.__annotations__ if key in kwargs}
        one_code = task.impairments.bler and not task.impairments.bler_rates
        return link | {"rate": task.rate if one_code and not self.adapts_rate else None}


#: The protocols that are fitted by simulation, in the order of a comparison's rows.
SEARCHES = {
    search.name: search
    for search in (
        ProtocolSearch("tuned-threshold", "Paper's protocol, tuned", "threshold"),
        ProtocolSearch("ack-nack", "ACK/NACK", "ack-nack"),
        ProtocolSearch("power-ladder", "Power ladder", "power-ladder"),
        ProtocolSearch("discover", "Discovered", None),
        ProtocolSearch("rate-ladder", "Rate ladder", "rate-ladder", adapts_rate=True),
        ProtocolSearch("cqi", "CQI with outer loop", "cqi", adapts_rate=True),
        ProtocolSearch("discover-adaptive", "Discovered, adaptive", None, adapts_rate=True),
    )
}
RECIPES: tuple[Recipe, ...] = (
    _Paper("paper"),
    _Retuned("retuned"),
    *(_TunedLearner(f"tuned-{algo}", LearnerRecipe(algo)) for algo in ALGORITHMS if algo != "sac"),
    *SEARCHES.values(),
    *MEMORY_RECIPES,
)
