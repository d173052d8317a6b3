"""Run a plan of ``harq-gym ranges``, and set each policy against the rival of each link."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harq_gym._types import Floats
from harq_gym.benchmark._output import publish
from harq_gym.benchmark._sweeps.differences import Score
from harq_gym.benchmark._sweeps.job_store import Record
from harq_gym.benchmark._sweeps.jobs import Runnable
from harq_gym.benchmark.downlink.range_jobs import Scoring, forget_lost_policies
from harq_gym.benchmark.downlink.range_plan import Link, Plan, Player, Role
from harq_gym.benchmark.runner import run_jobs
from harq_gym.core.intervals import half_width_of_mean

_CONFIDENCE = 0.95


class Measured(NamedTuple):
    """A number, and what each simulated link adds to its error."""

    value: float
    errors: Floats

    @property
    def half_width(self) -> float:
        return half_width_of_mean(self.errors, _CONFIDENCE)

    def over(self, other: "Measured") -> "Measured":
        """The ratio to a number from the same links, by the delta method."""
        ratio = self.value / other.value
        return Measured(ratio, (self.errors - ratio * other.errors) / other.value)


def mean(numbers: Sequence[Measured]) -> Measured:
    """Numbers that share their random numbers are correlated, so errors add link by link."""
    value = float(np.mean([number.value for number in numbers]))
    return Measured(value, np.mean([number.errors for number in numbers], axis=0))


def median(numbers: Sequence[Measured]) -> Measured:
    """The middle one, or the mean of the middle two."""
    ranked = sorted(numbers, key=lambda number: number.value)
    return mean([ranked[(len(ranked) - 1) // 2], ranked[len(ranked) // 2]])


@dataclass(eq=False)
class Curve:
    """One policy's scores, by link. The median of the learner's seeds has no `seed`."""

    name: str
    role: Role
    seed: int | None
    cpu_seconds: float | None = None
    scores: dict[Link, Measured] = field(default_factory=dict)
    warnings: dict[Link, list[str]] = field(default_factory=dict)


class Results:
    """The curves of a plan. Each link has a rival, unless none of its rules has a score.

    Attributes:
        frozen: Those of the policies that play every link. The learner's median is the first.
        tuned: Those of the rules that were tuned on one link, and play only there.
    """

    def __init__(self, plan: Plan, frozen: list[Curve], tuned: list[Curve]) -> None:
        self.plan = plan
        self.seeds = [curve for curve in frozen if curve.role == Role.LEARNER]
        self.frozen = [_median_curve(self.seeds), *frozen] if len(self.seeds) > 1 else frozen
        self.tuned = tuned
        self._sign = -1 if plan.is_about_loss else 1
        self.rivals: dict[Link, Curve] = {}
        for link in plan.links:
            merits = {c: self._sign * c.scores[link].value for c in tuned if link in c.scores}
            if merits:
                self.rivals[link] = max(merits, key=merits.__getitem__)

    def ratio(self, curve: Curve, link: Link) -> Measured | None:
        """To the link's rival. There is none if a score is missing, or the rival's is 0."""
        if link not in curve.scores or link not in self.rivals:
            return None
        theirs = self.rivals[link].scores[link]
        return curve.scores[link].over(theirs) if theirs.value else None

    def worst_point(self, curve: Curve) -> Link | None:
        """Where its ratio is the worst. None unless it has one at every point."""
        ratios = self._ratios(curve)
        return min(ratios, key=lambda link: self._sign * ratios[link].value, default=None)

    def mean_ratio(self, curve: Curve) -> Measured | None:
        """Over the points. None unless it has a ratio at every one."""
        ratios = self._ratios(curve)
        return mean(list(ratios.values())) if ratios else None

    def best(self, role: Role) -> Curve | None:
        """The frozen policy of this role with the best mean score, as a ratio if there is one."""
        points = self.plan.points

        def merit(curve: Curve) -> float:
            number = self.mean_ratio(curve) or mean([curve.scores[link] for link in points])
            return self._sign * number.value

        whole = [c for c in self.frozen if c.role == role and c.scores.keys() >= set(points)]
        return max(whole, key=merit, default=None)

    def _ratios(self, curve: Curve) -> dict[Link, Measured]:
        found = {link: ratio for link in self.plan.points if (ratio := self.ratio(curve, link))}
        return found if len(found) == len(self.plan.points) else {}


def run_plan(plan: Plan, workers: int | None, progress: bool) -> tuple[Results, bool]:
    """Run the jobs that the plan's folder lacks. Also return whether any of them failed."""
    folder = plan.out / "jobs"

    def run(jobs: Sequence[Runnable], title: str) -> dict[str, Record]:
        shown = title if progress else None
        done, failed = run_jobs(jobs, folder, shown, workers=workers, in_this_process=workers == 1)
        for key, outcome in failed.items():
            done[key] = {"failed": True, "notes": [f"its job failed: {outcome.error}"]}
        return done

    cast = [(player, plan.links) for player in plan.frozen]
    cast += [(player, [link]) for link in plan.links for player in link.rules]
    fittings = [player.fitting for player, _ in cast]
    forget_lost_policies(folder, fittings)
    records = run(fittings, "Training and tuning")

    # As in a comparison, the channels are those of the next seed.
    scorings = {
        (player.fitting.key, link): Scoring(
            player.fitting, link.task, plan.seed + 1, plan.evaluation_slots
        )
        for player, links in cast
        if "cpu_seconds" in records[player.fitting.key]
        for link in links
    }
    records |= run(list(scorings.values()), "Scoring")

    curves = []
    for player, links in cast:
        key = player.fitting.key
        scored = {
            link: records[scorings[key, link].key] for link in links if (key, link) in scorings
        }
        curves.append(_curve(player, links, records[key], scored, plan.is_about_loss))
        if scored and player.role in (Role.LEARNER, Role.ONE_POINT):
            _copy_run(
                player.fitting.folder, plan.out / "runs" / f"{player.name}-{player.fitting.seed}"
            )
    results = Results(plan, curves[: len(plan.frozen)], curves[len(plan.frozen) :])
    return results, any("failed" in record for record in records.values())


def _curve(
    player: Player,
    links: Sequence[Link],
    fitted: Record,
    scored: dict[Link, Record],
    is_about_loss: bool,
) -> Curve:
    """Gather a policy's records, and give their warnings."""
    curve = Curve(player.name, player.role, player.fitting.seed, fitted.get("cpu_seconds"))
    who = f"{player.name}, {player.role}, seed {curve.seed}"
    of_fitting = [*fitted["notes"], *filter(None, [fitted.get("refusal")])]
    where = f", on {links[0].name}" if player.role == Role.POINT_RULE else ""
    for note in of_fitting:
        warnings.warn(f"{who}{where}: {note}", stacklevel=1)
    curve.warnings = {link: list(of_fitting) for link in links}
    for link, record in scored.items():
        notes = list(record["notes"])
        if "evaluation" in record:
            curve.scores[link] = _score(record, is_about_loss)
            if (verdict := record["evaluation"]["cap_verdict"]) not in (None, "met"):
                notes.append(f"the cap on outage is {verdict}")
        for note in notes:
            warnings.warn(f"{who}, on {link.name}: {note}", stacklevel=1)
        curve.warnings[link] += notes
    return curve


def _score(record: Record, is_about_loss: bool) -> Measured:
    if is_about_loss:
        return Measured(record["lost"], np.array(record["loss_errors"]))
    score = Score.of(record)
    return Measured(score.value, np.asarray(score.errors))


def _median_curve(seeds: Sequence[Curve]) -> Curve:
    """It has a score only where every seed has one."""
    curve = Curve(seeds[0].name, Role.LEARNER, seed=None)
    seconds = [seed.cpu_seconds for seed in seeds if seed.cpu_seconds is not None]
    curve.cpu_seconds = float(np.median(seconds)) if seconds else None
    for link in seeds[0].warnings:
        if all(link in seed.scores for seed in seeds):
            curve.scores[link] = median([seed.scores[link] for seed in seeds])
        curve.warnings[link] = list(dict.fromkeys(n for seed in seeds for n in seed.warnings[link]))
    return curve


def _copy_run(source: Path, target: Path) -> None:
    """A different run that is in `target` is put aside, with its weights."""
    files = {file.name: file.read_bytes() for file in source.iterdir() if file.is_file()}
    other_weights = [file for file in target.glob("weights-*") if file.name not in files]
    publish(target, files, other_weights)
