"""What a comparison sets side by side on the paper's problem."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from harq_gym import _checks
from harq_gym._progress import activity
from harq_gym.agents import ALGORITHMS
from harq_gym.baselines import solve
from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.baselines.feedback.standard import check_link
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark._sweeps.cases import Compared
from harq_gym.benchmark.comparing import FITTED_SHARE, Comparison, Entry, Options, compared_case
from harq_gym.benchmark.feedback.recipes import SEARCH_TITLES
from harq_gym.benchmark.recipes import LEARNED, SOLVED, Recipe
from harq_gym.benchmark.rows import SEARCHED, Row
from harq_gym.core.policy import Policy
from harq_gym.core.task import LEAST_WARMUP
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.keywords import DEFAULTS, KEYWORDS, LinkSettings
from harq_gym.envs.feedback.scenarios import SCENARIOS
from harq_gym.envs.feedback.task import FEEDBACK, Task
from harq_gym.phy.fading import Law, Trace, as_process

PAPER = "Paper's protocol"
_LEARNED_POLICY = "Learned policy"
_IDEAL = {name: DEFAULTS[name] for name in ("combining", "max_attempts", "levels", "fading")}
_LINK_KEYWORDS = tuple(LinkSettings.__annotations__)


def is_a_link(env_id: str, keywords: Mapping[str, Any]) -> bool:
    """Whether these leave the transmitter and the observation open, for each row to choose."""
    fixed = (KEYWORDS.keys() - _LINK_KEYWORDS) & keywords.keys()
    return env_id in (FEEDBACK, *SCENARIOS) and not fixed


class FeedbackComparison(Comparison):
    """The paper's protocol, learned and solved receivers, and the protocols that are searched."""

    def __init__(self, env_id: str, keywords: Mapping[str, Any]) -> None:
        self.settings = {**_IDEAL, **SCENARIOS.get(env_id, {}), **keywords}
        _checks.known_keys("link setting", self.settings, _LINK_KEYWORDS)
        fading = as_process(self.settings["fading"])
        # Where fading has memory, chance matters more, so all policies meet the same gains.
        warmup = None if isinstance(fading, Law) else LEAST_WARMUP
        self._held_out = None
        if isinstance(fading, Trace):
            fading, self._held_out = fading.split(FITTED_SHARE)
        self._link: Any = {**self.settings, "fading": fading}
        self._task = _papers_task(self._link)
        self._compared = Compared(self._held_out, warmup)
        self.case = compared_case(self._task, self._link, self._compared)

    @property
    def schemes(self) -> tuple[str, ...]:
        return tuple(SEARCH_TITLES)

    @property
    def is_ideal(self) -> bool:
        """Whether the paper's analysis covers the link."""
        return isinstance(self._task.fading, Law) and not self._task.impairments.kwargs()

    def entries(self, options: Options) -> list[Entry]:
        found = [self.paper(options), *self.learner(options)]
        found += self.optimum(options, "Task's optimum")
        if self.is_ideal:
            found = [self._classical(options), *found, *self._on_the_best_codebook(options)]
        return [*found, *(self.scheme(scheme, options) for scheme in options.schemes)]

    def row(self, algorithm: Algorithm) -> Row:
        row = super().row(algorithm)
        if algorithm.name in SEARCH_TITLES:
            return replace(row, name=SEARCH_TITLES[algorithm.name], codebook=row.receiver)
        row = replace(row, codebook="its own" if algorithm.is_users else "paper's")
        if algorithm.name in ALGORITHMS:
            return replace(row, receiver=f"{LEARNED} by {algorithm.name}")
        return row

    def learner(self, options: Options, case: Any = None) -> list[Entry]:
        entries = super().learner(options, case)
        if options.algo and options.algo.name in ALGORITHMS:
            return [Entry(replace(row, name=_LEARNED_POLICY), job) for row, job in entries]
        return entries

    def check_scheme(self, algorithm: Algorithm) -> None:
        if algorithm.name in SEARCH_TITLES:  # Here a rate that is given binds every row.
            check_link(self._link, algorithm.adapts_rate)

    def scheme(self, algorithm: Algorithm, options: Options) -> Entry:
        row, job = super().scheme(algorithm, options)
        if job and self._held_out and algorithm.name in ("discover", "discover-adaptive"):
            settings = {**job.algorithm.settings, "searched_share": FITTED_SHARE}
            job = replace(job, algorithm=replace(job.algorithm, settings=settings))
        return Entry(row, job)

    def paper(self, options: Options) -> Entry:
        """The paper's protocol, with the codebook that is best for iid fading on an ideal link."""
        algorithm = self._solver("threshold") if self.is_ideal else Algorithm.named("paper", {}, [])
        row = replace(self.row(algorithm), name=PAPER, receiver="paper's rule")
        return self.entry(row, algorithm, options)

    def bounds(self, rows: Sequence[Row]) -> list[Row]:
        if not self.is_ideal:
            return super().bounds(rows)
        snr_db = self._task.snr_db
        limit = solve("ergodic", snr_db, fading=self._task.fading).throughput
        name = "Water-filling limit"
        return [Row(name, snr_db, "any", "full CSI", math.inf, limit, adaptive_rate=True)]

    @classmethod
    def describe(cls, settings: Mapping[str, Any]) -> str:
        return describe(settings)

    @classmethod
    def remarks(cls, rows: Sequence[Row], settings: Mapping[str, Any]) -> list[str]:
        played = [row for row in rows if row.simulated]
        remarks = []
        for row in played:
            if row.name == _LEARNED_POLICY:
                remarks.append(f"The policy on the paper's codebook was {row.receiver}.")
        if any(row.codebook == SEARCHED for row in played):
            remarks.append("The best codebook was found with the channel model, and not by play.")
        bits = math.log2(settings.get("levels", DEFAULTS["levels"]))
        for row in played:
            if row.feedback_bits != bits:
                remarks.append(f"{row.name} has {row.feedback_bits:.3g}-bit feedback.")
        return remarks

    def _classical(self, options: Options) -> Entry:
        row = Row("Classical HARQ", self._task.snr_db, "classical", "ACK/NACK", feedback_bits=1.0)
        return self.entry(row, self._solver("classical", levels=2), options)

    def _on_the_best_codebook(self, options: Options) -> list[Entry]:
        with activity("Searching for a codebook"):
            best = solve("best-codebook", **self._ideal_link)
        case = compared_case(best.task, {**self._link, "codebook": "best"}, self._compared)
        found = []
        if options.algo and options.algo.name in ALGORITHMS:
            for row, job in self.learner(options, case):
                found.append(Entry(replace(row, name="Learned, best codebook"), job))
        # A worker that searched again could round differently, and find another codebook.
        name = "solve best-codebook"
        solver = Algorithm(name, {}, recipe=Recipe(name, SOLVED, lambda task, seed: best))
        row = replace(self.row(solver), name="Optimum, best codebook")
        found.append(self.entry(row, solver, options))
        return [Entry(replace(row, codebook=SEARCHED), job) for row, job in found]

    def _solver(self, scheme: str, **changes: Any) -> Algorithm:
        """A scheme of `solve`, which designs its own codebook and knows its throughput."""
        name = f"solve {scheme}"
        make = partial(_solve, scheme, self._ideal_link | changes)
        return Algorithm(name, {}, recipe=Recipe(name, SOLVED, make))

    @property
    def _ideal_link(self) -> dict[str, Any]:
        """The link's keywords, without those that say that it has no impairment."""
        impairments = vars(self._task.impairments)
        return {key: value for key, value in self._link.items() if key not in impairments}


def _solve(scheme: str, link: Mapping[str, Any], task: Task, seed: int) -> Policy:
    return solve(scheme, **link)


def _papers_task(link: Any) -> Task:
    """``Feedback-v0`` with the paper's codebook. Of several codes, it takes the nearest in rate."""
    rates = Impairments(bler=link.get("bler")).bler_rates
    if rates and link.get("rate") is None:
        uncoded = {key: value for key, value in link.items() if key != "bler"}
        ideal = make_task(FEEDBACK, **uncoded).rate
        link = {**link, "rate": min(rates, key=lambda rate: abs(rate - ideal))}
    return make_task(FEEDBACK, **link)


def describe(link: Mapping[str, Any], snr_db: float | None = None, in_words: bool = False) -> str:
    """A link in one line, for a heading. `in_words` spells out M and F."""
    rest = {"snr_db": 10, "combining": "inr", "max_attempts": 2, "levels": 2, **link}
    snr, rule, attempts, levels = (rest.pop(key) for key in [*rest][:4])
    size = f"M={attempts}, F={levels}"
    if in_words:
        size = f"up to {attempts} slots a packet, {math.log2(levels):.3g}-bit feedback"
    words = [f"{snr if snr_db is None else snr_db:g} dB", rule.upper(), size]
    words += [
        f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value!s:.80}"
        for key, value in rest.items()
        if key in LinkSettings.__annotations__ and (key, value) != ("fading", "rayleigh")
    ]
    return ", ".join(words)
