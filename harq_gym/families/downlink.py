"""What the downlink offers the tools."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from gymnasium.vector import VectorEnv

from harq_gym._types import Array
from harq_gym.agents.downlink import learners
from harq_gym.agents.learner import Learner
from harq_gym.baselines.downlink import optimum, tuning
from harq_gym.baselines.downlink.bound import upper_bound
from harq_gym.baselines.downlink.rule import Rule
from harq_gym.baselines.downlink.rules import RULES
from harq_gym.benchmark.comparing import Comparison
from harq_gym.benchmark.downlink.comparison import DownlinkComparison
from harq_gym.envs.downlink.env import DownlinkVectorEnv
from harq_gym.envs.downlink.keywords import make_task
from harq_gym.envs.downlink.scores import DownlinkTally
from harq_gym.envs.downlink.settings import KEYWORDS
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.families.family import Family

#: What a policy keeps from its own task. Its users' caps decide which class each is of.
_NOT_TOLD = ("gain_db", "fading", "arrivals", "load", "user_caps")


class DownlinkFamily(Family[DownlinkTask]):
    """The tasks whose agent is the transmitter."""

    keywords = tuple(KEYWORDS)
    list_keywords: ClassVar[Mapping[str, int]] = {"gain_db": 2, "rates": 2, "powers": 2, "bler": 3}
    user_keywords = ("fading", "arrivals", "load", "packet_size", "deadline", "max_outage")
    derived_keywords = ("price",)
    # Every user shows the same entries, so a policy may say by itself whether it serves more.
    layout_keywords = (
        *("rates", "powers", "max_attempts"),
        *("cqi", "cqi_period", "cqi_history", "packet_size", "deadline"),
    )
    observation_keywords = ("cqi_history",)
    schemes = tuple(RULES)
    trains_with_hindsight = True

    def make_task(self, env_id: str, **keywords: Any) -> DownlinkTask:
        return make_task(env_id, **keywords)

    def vector(self, task: DownlinkTask, links: int) -> DownlinkVectorEnv:
        return DownlinkVectorEnv(task, links, max_episode_steps=None)

    def tally(
        self, task: DownlinkTask, env: VectorEnv[Any, Any, Any], marks: Sequence[int]
    ) -> DownlinkTally:
        assert isinstance(env, DownlinkVectorEnv)
        return DownlinkTally(task, env, marks)

    def check_meaning(
        self, own: DownlinkTask, task: DownlinkTask, deliberate: Mapping[str, Any] | None
    ) -> None:
        super().check_meaning(own, task, deliberate)
        if own.rates != task.rates and not {"rates", "bler"} & set(deliberate or ()):
            raise ValueError("the policy does not fit this task: bler has curves for other MCSs")

    def as_told(self, own: DownlinkTask, task: DownlinkTask) -> DownlinkTask:
        """A transmitter knows its own settings, and is not told that the channel or load changed.

        With other users, the policy's own gains and loads are not theirs, so it is told theirs.
        """
        if task.users != own.users:
            return task
        told = replace(task, **{name: getattr(own, name) for name in _NOT_TOLD})
        if task.price == task.default_price:  # That is estimated from the channel and the load.
            return replace(told, price=told.default_price)
        return told

    def why_no_optimum(self, task: DownlinkTask) -> str | None:
        return optimum.why_no_optimum(task)

    def optimal(self, task: DownlinkTask) -> optimum.DeadlineOptimum:
        return optimum.optimal(task)

    def bound(self, task: DownlinkTask, adapt_rate: bool) -> tuple[float, str] | None:
        return upper_bound(task)

    def tune(self, scheme: str, env_id: str | None, **keywords: Any) -> Rule:
        return tuning.tune(scheme, env_id, **keywords)

    def check_scheme(self, scheme: str, task: DownlinkTask, held: Mapping[str, Any]) -> None:
        RULES[scheme].checked(task, held)

    def learner_settings(self, algo: str, task: DownlinkTask) -> dict[str, Any]:
        return learners.settings(algo, task)

    def learner(
        self,
        algo: str,
        task: DownlinkTask,
        settings: dict[str, Any],
        seed: int,
        weights: dict[str, Array] | None,
    ) -> Learner:
        return learners.learner(algo, task, settings, seed, weights)

    def network(self, algo: str, task: DownlinkTask) -> tuple[Any, dict[str, Any]]:
        return learners.network(algo, task)

    def signals(self, task: DownlinkTask) -> Any:
        from harq_gym.agents.downlink._signals import ReportsAndAnswers

        return ReportsAndAnswers(task)

    def comparison(self, env_id: str, keywords: Mapping[str, Any]) -> type[Comparison]:
        return DownlinkComparison


FAMILY = DownlinkFamily()
