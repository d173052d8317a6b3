"""The policies and bounds that a comparison sets side by side on one link."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from harq_gym import _checks
from harq_gym._progress import activity
from harq_gym.agents import train
from harq_gym.agents.settings import check_fit
from harq_gym.baselines import optimal, solve
from harq_gym.baselines.feedback.ceiling import ceiling
from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.baselines.feedback.optimum import uncovered
from harq_gym.baselines.feedback.rules import cheapest_decoding
from harq_gym.benchmark._jobs.job import task_terms
from harq_gym.benchmark.contest import Comparison, Contender
from harq_gym.benchmark.feedback.printing import print_comparison
from harq_gym.benchmark.feedback.recipes import SEARCHES
from harq_gym.benchmark.rows import Row
from harq_gym.core.policy import Policy
from harq_gym.core.task import LEAST_WARMUP
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.keywords import DEFAULTS, LinkSettings
from harq_gym.envs.feedback.scenarios import SCENARIOS
from harq_gym.envs.feedback.task import FEEDBACK, Task
from harq_gym.phy.fading import Law, Trace, as_process

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IDEAL = {name: DEFAULTS[name] for name in ("combining", "max_attempts", "levels", "fading")}
PAPER = "Paper's protocol"
#: A trace's last 30% is for scores. `discover` keeps the last 30% of the rest to choose on.
_KEPT = 0.7


class Link:
    """One link, with a trace split so that no policy is scored on samples that it has met.

    Attributes:
        settings: The keywords of the link on which policies are made.
        test_fading: What they are scored on.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        _checks.known_keys("link setting", settings, LinkSettings.__annotations__)
        fading = self.test_fading = as_process(settings.get("fading", "rayleigh"))
        if isinstance(fading, Trace):
            fading, self.test_fading = fading.split(_KEPT)
        self.settings: dict[str, Any] = {**settings, "fading": fading}

    @cached_property
    def task(self) -> Task:
        """``Feedback-v0`` on this link, with the paper's codebook."""
        settings = self.settings
        rates = Impairments(bler=settings.get("bler")).bler_rates
        if rates and settings.get("rate") is None:
            uncoded = {key: value for key, value in settings.items() if key != "bler"}
            ideal = make_task(FEEDBACK, **uncoded).rate
            settings = {**settings, "rate": min(rates, key=lambda rate: abs(rate - ideal))}
        return make_task(FEEDBACK, **settings)

    @property
    def is_ideal(self) -> bool:
        """Whether the paper's analysis covers it."""
        return isinstance(self.task.fading, Law) and not self.task.impairments.kwargs()

    def search(self, scheme: str, seed: int, effort: float, **options: Any) -> Any:
        """Run one of `SEARCHES`, and return its `ProtocolPolicy`."""
        search, settings = SEARCHES[scheme], dict(self.settings)
        if search.scheme is None and isinstance(trace := settings["fading"], Trace):
            settings["fading"], settings["validation"] = trace.split(_KEPT)
        return search.search(seed, effort=effort, **options, **settings)

    def fitted(self, scheme: str, seed: int, effort: float) -> Contender:
        """A standard scheme or a discovered protocol."""
        search = SEARCHES[scheme]
        origin = "tuned" if search.scheme else "learned"
        row = Row(
            search.title,
            self.task.snr_db,
            origin,
            origin,
            self._bits,
            adaptive_rate=search.adapts_rate,
        )
        make = partial(self.search, scheme, seed, effort, progress=False)
        return self._entered(row, make, slow=not search.scheme, effort=effort)

    def paper(self) -> Contender:
        """The paper's protocol, with the codebook that is best for iid fading on an ideal link."""
        make: Callable[[], Policy] = partial(cheapest_decoding, self.task, 1)
        if self.is_ideal:
            make = partial(solve, "threshold", **self._for_solve)
        return self._contender(PAPER, "paper's", "paper's rule", make)

    def codebooks(self, algo: str, seed: int, slots: int | None) -> list[Contender]:
        """The policies of ``Feedback-v0``: the paper's, learned ones and solved ones."""

        def learned(name: str, codebook: str, task: Task) -> Contender:
            kwargs = task.kwargs(spelled=False)
            make = partial(train, FEEDBACK, algo, seed, kwargs, slots=slots, progress=False)
            return self._contender(
                name, codebook, f"learned by {algo}", make, slow=True, slots=slots
            )

        found = [self.paper(), learned("Learned policy", "paper's", self.task)]
        if not uncovered(self.task):
            best = partial(optimal, FEEDBACK, **self.task.kwargs(spelled=False))
            found.append(self._contender("Task's optimum", "paper's", "solved", best))
        if not self.is_ideal:
            return found
        with activity("Searching for a codebook"):
            searched = solve("best-codebook", **self._for_solve)
        classical = self._entered(
            Row("Classical HARQ", self.task.snr_db, "classical", "ACK/NACK", 1.0),
            partial(solve, "classical", **{**self._for_solve, "levels": 2}),
        )
        return [
            classical,
            *found,
            learned("Learned, best codebook", "searched", searched.task),
            self._contender("Optimum, best codebook", "searched", "solved", lambda: searched),
        ]

    def bound(self, adaptive_rate: bool) -> Row | None:
        """What no policy exceeds on the scored fading, with any amount of feedback."""
        scored = {**self.task.kwargs(spelled=False), "fading": self.test_fading}
        found = ceiling(make_task(FEEDBACK, **scored), adapt_rate=adaptive_rate)
        if found is None:
            return None
        value, name = found
        name = name[0].upper() + name[1:]
        return Row(name, self.task.snr_db, "any", "full CSI", math.inf, value, None, adaptive_rate)

    @property
    def _bits(self) -> float:
        return math.log2(self.task.levels)

    @property
    def _for_solve(self) -> dict[str, Any]:
        impairments = vars(self.task.impairments)
        return {key: value for key, value in self.settings.items() if key not in impairments}

    def _contender(
        self,
        name: str,
        codebook: str,
        receiver: str,
        make: Callable[[], Policy],
        **options: Any,
    ) -> Contender:
        row = Row(name, self.task.snr_db, codebook, receiver, self._bits)
        return self._entered(row, make, **options)

    def _entered(
        self, row: Row, make: Callable[[], Policy], slow: bool = False, **terms: Any
    ) -> Contender:
        scored = replace(self.task, fading=self.test_fading)
        links = [task_terms(task) for task in (self.task, scored)]
        return Contender(
            row,
            make,
            {"link": links, "given": sorted(self.settings), **terms},
            {"fading": self.test_fading},
            # Where fading has memory, chance matters more, so all policies meet the same gains.
            None if isinstance(self.test_fading, Law) else LEAST_WARMUP,
            slow,
        )


class FeedbackComparison(Comparison):
    """The paper's protocol, learned and solved receivers, and the protocols that are searched."""

    schemes = tuple(SEARCHES)

    def __init__(self, env_id: str, keywords: Mapping[str, Any]) -> None:
        if env_id not in (FEEDBACK, *SCENARIOS):
            raise ValueError(
                f"compare sets its own transmitters side by side, so give {FEEDBACK} or a "
                f"scenario, and not {env_id}"
            )
        self.settings = {**_IDEAL, **SCENARIOS.get(env_id, {}), **keywords}
        self._link = Link(self.settings)

    def contenders(
        self, algo: str, seed: int, slots: int | None, schemes: Sequence[str], effort: float
    ) -> list[Contender]:
        check_fit(algo, self._link.task)
        fitted = [self._link.fitted(scheme, seed, effort) for scheme in schemes]
        return [*self._link.codebooks(algo, seed, slots), *fitted]

    def completed(self, rows: list[Row]) -> list[Row]:
        link = self._link
        if link.is_ideal:
            name, snr = "Water-filling limit", link.task.snr_db
            limit = solve("ergodic", snr, fading=link.test_fading).throughput
            bounds = [Row(name, snr, "any", "full CSI", math.inf, limit, adaptive_rate=True)]
        else:
            bounds = list(filter(None, map(link.bound, {row.adaptive_rate for row in rows})))
        return sorted([*rows, *bounds], key=lambda row: row.adaptive_rate)

    print_rows = staticmethod(print_comparison)

    @staticmethod
    def figure(tables: Sequence[Sequence[Row]], settings: Mapping[str, Any]) -> Figure:
        from harq_gym.benchmark._figures.bars import comparison_figure

        return comparison_figure(tables)
