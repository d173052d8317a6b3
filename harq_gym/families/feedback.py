"""What the feedback family offers the tools."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from gymnasium.vector import VectorEnv

from harq_gym._types import Array, Floats
from harq_gym.agents.feedback import _tables, _tabular
from harq_gym.agents.learner import Learner
from harq_gym.baselines.feedback import ceiling, defaults, optimum, standard
from harq_gym.baselines.feedback.solution import Solution
from harq_gym.benchmark.comparing import Comparison
from harq_gym.benchmark.feedback import judging
from harq_gym.benchmark.feedback._figures.decisions import decision_map, has_map
from harq_gym.benchmark.feedback.comparison import FeedbackComparison, is_a_link
from harq_gym.benchmark.feedback.recipes import RECIPES
from harq_gym.benchmark.judging import Change
from harq_gym.benchmark.recipes import Recipe
from harq_gym.core.policy import Policy, TaskPolicy
from harq_gym.envs.feedback.packets import PacketTally
from harq_gym.envs.feedback.scenarios import SCENARIOS
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.envs.feedback.task import FEEDBACK, PROTOCOL, Task
from harq_gym.envs.feedback.vector import HarqVectorEnv
from harq_gym.families.family import Family

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FeedbackFamily(Family[Task]):
    """What needs torch or matplotlib is imported on use."""

    keywords = defaults.SETTINGS
    list_keywords = MappingProxyType({"powers": 3, "ends": 3, "bler": 3})
    derived_keywords = (*judging.TRANSMITTER, "peak_power", "price")
    schemes = standard.SCHEMES

    def make_task(self, env_id: str, **keywords: Any) -> Task:
        return defaults.make_task(env_id, **keywords)

    def vector(self, task: Task, links: int) -> HarqVectorEnv:
        return HarqVectorEnv(task, links, max_episode_steps=None)

    def tally(self, task: Task, env: VectorEnv[Any, Any, Any], marks: Sequence[int]) -> PacketTally:
        assert isinstance(env, HarqVectorEnv)
        return PacketTally(task, env, marks)

    def why_no_optimum(self, task: Task) -> str | None:
        return optimum.uncovered(task)

    def optimal(self, task: Task) -> Solution:
        return optimum.optimal(task.env_id, **task.kwargs(spelled=False))

    def bound(self, task: Task, adapt_rate: bool) -> tuple[float, str] | None:
        return ceiling.ceiling(task, adapt_rate or None)

    def tune(self, scheme: str, env_id: str | None, **keywords: Any) -> TaskPolicy:
        if env_id not in (None, FEEDBACK, PROTOCOL, *SCENARIOS):
            raise ValueError(f"{scheme} has no free ACK, so it cannot play {env_id}")
        return standard.tune(scheme, **SCENARIOS.get(str(env_id), {}) | keywords)

    def why_no_table(self, task: Task) -> str | None:
        return _tabular.why_no_table(task)

    def learner(
        self,
        algo: str,
        task: Task,
        settings: dict[str, Any],
        seed: int,
        weights: dict[str, Array] | None,
    ) -> Learner:
        if algo == "tabular":
            return _tabular.TabularLearner(task, settings, seed, weights)
        from harq_gym.agents.feedback._networks import DeepReceiver

        return DeepReceiver(algo, task, settings, seed, weights)

    def network(self, algo: str, task: Task) -> tuple[Any, dict[str, Any]]:
        from harq_gym.agents.feedback._networks import network

        if task.observer.discrete:
            raise ValueError("the features need observation='box'")
        return network(algo, task)

    def signals(self, task: Task) -> Any:
        from harq_gym.agents.feedback._signals import ShownGains

        return ShownGains(task)

    def action_costs(self, task: Task) -> Callable[[Array], Floats]:
        return partial(_tables.level_costs, task)

    def read_table(self, body: Mapping[str, Any], task: Task) -> TablePolicy:
        return TablePolicy.from_body(body, task)

    def check_meaning(self, own: Task, task: Task, deliberate: Mapping[str, Any] | None) -> None:
        judging.check_meaning(own, task, deliberate)

    def differences(self, own: Task, task: Task) -> list[str]:
        return judging.link_differences(own, task)

    def link(self, task: Task) -> dict[str, Any]:
        return judging.link(task)

    def past_gains(self, task: Task) -> int:
        return task.history

    def played_task(
        self, task: Task, own_id: str | None, own: Mapping[str, Any], given: Mapping[str, Any]
    ) -> tuple[Task, list[str]]:
        return judging.played_task(task, own_id, own, "peak_power" in given)

    def changes(self, task: Task, played: Mapping[str, Any]) -> dict[str, Change]:
        return judging.changes(task, played)

    def columns(self, task: Task, played: Mapping[str, Any]) -> dict[str, Any]:
        return judging.columns(task, played)

    def adapts_rate(self, played: Mapping[str, Any]) -> bool:
        return judging.adapts_rate(played)

    def decisions(self, policy: Policy, task: Task, deterministic: bool) -> dict[str, Any] | None:
        return decision_map(policy, task, deterministic) if has_map(task) else None

    def decisions_figure(
        self, task: Task, given: Mapping[str, Any], solved: bool, maps: Mapping[str, Any]
    ) -> "Figure | None":
        from harq_gym.benchmark.feedback._figures import report_plots

        return report_plots.decisions_figure(task, given, solved, maps)

    def snr_figure(
        self, task: Task, runs: Sequence[dict[str, Any]], styles: Mapping[str, dict[str, Any]]
    ) -> "Figure":
        from harq_gym.benchmark.feedback._figures import report_plots

        return report_plots.throughput_figure(task, runs, styles)

    def recipes(self) -> list[Recipe]:
        return list(RECIPES)

    def comparison(self, env_id: str, keywords: Mapping[str, Any]) -> type[Comparison]:
        return FeedbackComparison if is_a_link(env_id, keywords) else Comparison


FAMILY = FeedbackFamily()
