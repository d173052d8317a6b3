"""One algorithm with one seed on one task."""

from __future__ import annotations

import math
import threading
import time
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import harq_gym
from harq_gym._storage import digest, versions
from harq_gym.agents.storage import task_body
from harq_gym.baselines import make_task
from harq_gym.baselines.optimum import uncovered
from harq_gym.benchmark._figures.decisions import decision_map
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark._sweeps.sweep import Case, Sweep
from harq_gym.benchmark.evaluation import evaluate
from harq_gym.fading import Trace
from harq_gym.task import Task

JOB_VERSION = 1
CURVE_KEYS = ("slots", "bits", "energy", "feasible_throughput")
_DERIVED = ("rate", "powers", "ends", "codebook", "peak_power", "price")
#: What a policy may choose for itself on a link that is scored against an upper bound.
_DESIGN = ("rate", "powers", "ends", "fading_bins", "info_bins", "observation", "history")
# Jobs seed global generators, so those that share a process take turns.
_PROCESS = threading.Lock()


@dataclass(frozen=True)
class Job:
    """Everything that a worker needs. It reads no file."""

    case: Case
    algorithm: Algorithm
    seed: int
    evaluation_slots: int
    sweep_version: int

    def __str__(self) -> str:
        return f"{self.algorithm.name}, seed {self.seed}, on {self.case.label()}"

    @cached_property
    def key(self) -> str:
        """A digest of whatever decides the result.

        Derived values follow from the rest, and are left out because their last digits can
        differ between machines.
        """
        task = self.case.task
        settings = {key: value for key, value in task.kwargs().items() if key not in _DERIVED}
        settings |= {key: value for key, value in self.case.given.items() if key in _DERIVED}
        if isinstance(task.fading, Trace):
            settings["fading"] = digest(task.fading.gains.tobytes())
        algorithm = [self.algorithm.name, self.algorithm.settings, self.algorithm.fingerprint]
        run = [self.seed, self.evaluation_slots, self.sweep_version, harq_gym.__version__]
        return digest([task.env_id, settings, algorithm, run])[:24]


class Outcome(NamedTuple):
    """A job's `record`, or else what went wrong."""

    key: str
    record: dict[str, Any] | None
    error: str = ""
    trace: str = ""


def jobs_of(sweep: Sweep) -> list[Job]:
    """Seed by seed, so that a sweep that is stopped early has covered every task."""
    return [
        Job(case, algorithm, seed, sweep.evaluation_slots, sweep.version)
        for seed in sweep.seeds
        for case in sweep.cases
        for algorithm in case.algorithms
    ]


def run_job(job: Job) -> Outcome:
    """Run on a worker. Failure is returned, not raised, so that the other jobs go on."""
    try:
        with _PROCESS:
            return Outcome(job.key, _record(job))
    except (Exception, SystemExit) as error:
        return Outcome(job.key, None, f"{type(error).__name__}: {error}", traceback.format_exc())


def _record(job: Job) -> dict[str, Any]:
    start = time.perf_counter()
    with job.algorithm.policy(job.case.task, job.seed) as policy:
        seconds = time.perf_counter() - start
        task = _played(job.case.task, policy)
        kwargs = task.kwargs(spelled=False)
        scores = evaluate(policy, task.env_id, kwargs, job.seed, slots=job.evaluation_slots)
        return {
            "algorithm": job.algorithm.name,
            "settings": job.algorithm.settings,
            "seed": job.seed,
            **task_body(task),
            "evaluation": scores.to_dict(),
            "curve": _curve(policy),
            "calibration_slots": int(getattr(policy, "calibration_slots", 0)),
            "decisions": decision_map(policy, task),
            "seconds": seconds,
            "versions": versions(),
        }


def _played(task: Task, policy: object) -> Task:
    """The link and the feedback bits are always the task's. An unsolved task's codebook is not."""
    own = getattr(policy, "env_kwargs", None)
    if not uncovered(task) or not isinstance(own, Mapping):
        return task
    design = {key: own[key] for key in _DESIGN if key in own}
    if task.impairments.bler:  # The table describes the code of one rate.
        design.pop("rate", None)
    return make_task(task.env_id, **{**task.kwargs(spelled=False), **design})


def _curve(policy: object) -> list[dict[str, float]]:
    try:
        curve = [{key: float(p[key]) for key in CURVE_KEYS} for p in getattr(policy, "curve", ())]
        if all(0 <= value < math.inf for point in curve for value in point.values()):
            return curve
    except (LookupError, TypeError, ValueError):
        pass
    raise ValueError(f"a policy's curve must list dicts of finite {', '.join(CURVE_KEYS)}")
