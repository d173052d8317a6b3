"""One algorithm with one seed on one task."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import harq_gym
from harq_gym._storage import digest, versions
from harq_gym.benchmark._jobs.job import task_terms
from harq_gym.benchmark._policy_fit import declared, fit
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark._sweeps.sweep import Case, Sweep
from harq_gym.benchmark.evaluation import evaluate
from harq_gym.benchmark.judging import judging
from harq_gym.core.meter import Played, metered
from harq_gym.core.stored_task import task_body
from harq_gym.core.task import BaseTask

JOB_VERSION = 3
#: A job may pass its ``total_slots`` by this share and this many slots, to finish a rollout.
ALLOWED_SHARE, ALLOWED_SLOTS = 0.05, 500
CURVE_KEYS = ("slots", "bits", "energy", "feasible_throughput")


@dataclass(frozen=True)
class Job:
    """Everything that a worker needs. It reads no file."""

    case: Case
    algorithm: Algorithm
    seed: int
    evaluation_slots: int
    sweep_version: int

    @classmethod
    def of(cls, sweep: Sweep, case: Case, algorithm: Algorithm, seed: int) -> Job:
        return cls(case, algorithm, seed, sweep.evaluation_slots, sweep.version)

    def __str__(self) -> str:
        return f"{self.algorithm.name}, seed {self.seed}, on {self.case.label()}"

    @cached_property
    def key(self) -> str:
        """The name under which the result is stored."""
        return self.key_under(harq_gym.__version__, self.algorithm.settings)

    def key_under(self, release: str, algorithm_settings: Mapping[str, Any]) -> str:
        """A digest of whatever decides the result.

        Derived values follow from the rest, and are left out because their last digits can
        differ between machines.
        """
        task, derived = self.case.task, judging(self.case.task).derived_keywords
        settings = {key: value for key, value in task_terms(task).items() if key not in derived}
        settings |= {key: value for key, value in self.case.given.items() if key in derived}
        if self.case.own_env:
            settings["environment"] = self.case.own_env.fingerprint
        if self.case.deterministic is not None:
            settings["deterministic"] = self.case.deterministic
        algorithm = [self.algorithm.name, algorithm_settings, self.algorithm.fingerprint]
        run = [self.seed, self.evaluation_slots, self.sweep_version, release]
        return digest([task.env_id, settings, algorithm, run])[:24]

    def record(self) -> dict[str, Any]:
        """Make the policy and score it."""
        with self.case.own_env.registered() if self.case.own_env else nullcontext():
            return _record(self)


def jobs_of(sweep: Sweep) -> list[Job]:
    """Seed by seed, so that a sweep that is stopped early has covered every task."""
    return [
        Job.of(sweep, case, algorithm, seed)
        for seed in sweep.seeds
        for case in sweep.cases
        for algorithm in case.algorithms
    ]


def _record(job: Job) -> dict[str, Any]:
    start = time.perf_counter()
    with metered() as meter, job.algorithm.policy(job.case.task, job.seed) as policy:
        seconds, played = time.perf_counter() - start, meter()
        # A worker's warnings may be printed far from the user, so they travel with the result.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            findings = {**_training(policy, job, played), **_play(policy, job)}
    return {
        "algorithm": job.algorithm.name,
        "settings": job.algorithm.settings,
        "seed": job.seed,
        **findings,
        "notes": list(dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning)),
        "seconds": seconds,
        "versions": versions(),
    }


def _play(policy: Any, job: Job) -> dict[str, Any]:
    family = judging(job.case.task)
    task, overruled = family.played_task(job.case.task, *declared(policy), job.case.given)
    for key in overruled:
        warnings.warn(f"it is scored with the task's {key}, and not its own", stacklevel=1)
    deterministic, kwargs = _deterministic(policy, job.case), task.kwargs(spelled=False)
    scores = evaluate(
        policy,
        task.env_id,
        kwargs,
        job.seed,
        slots=job.evaluation_slots,
        deterministic=deterministic,
    )
    decisions = None
    with _only_a_picture("decision map"):
        fitted, _ = fit(policy, task.env_id, kwargs)  # behind a model's own wrappers
        decisions = family.decisions(fitted, task, deterministic)
    return {
        **task_body(task),
        "deterministic": deterministic,
        "evaluation": scores.to_dict(),
        "decisions": decisions,
        **terms_of(job.case.task, task_body(task)["env_kwargs"]),
    }


def terms_of(task: BaseTask, played: Mapping[str, Any]) -> dict[str, Any]:
    """What the tables need to know of the ``env_kwargs`` with which a sweep's task was `played`."""
    family = judging(task)
    columns = {**family.columns(task, played), "adapts_rate": family.adapts_rate(played)}
    return {"change": int(family.change(task, played)), "columns": columns}


@contextmanager
def _only_a_picture(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        warnings.warn(f"its {name} was not drawn ({type(error).__name__}: {error})", stacklevel=1)


def _deterministic(policy: object, case: Case) -> bool:
    if case.deterministic is not None:
        return case.deterministic
    own = getattr(policy, "deterministic", True)
    if not isinstance(own, bool | np.bool_):
        raise ValueError(f"a policy's deterministic must be True or False; got {own!r:.60}")
    return bool(own)


def _training(policy: object, job: Job, played: Played) -> dict[str, Any]:
    """The play that the policy came from: what was metered, or what it reports if that is more."""
    curve, limit = [], job.case.total_slots
    with _only_a_picture("learning curve"):
        curve = _curve(policy)
    slots, calibration = played.slots, int(getattr(policy, "calibration_slots", 0))
    learned = int(curve[-1]["slots"] if curve else getattr(policy, "num_timesteps", 0))
    slots = max(slots, learned + calibration)
    is_ready_made = job.algorithm.code and job.algorithm.takes_limit is None
    if limit and not is_ready_made and slots > limit * (1 + ALLOWED_SHARE) + ALLOWED_SLOTS:
        raise ValueError(
            f"it played {slots:,} slots, and total_slots is {limit:,}. Only "
            f"{ALLOWED_SHARE:.0%} and {ALLOWED_SLOTS} slots more are allowed, to finish a rollout"
        )
    return {
        "curve": curve,
        "slots": slots,
        "metered": True,
        "calibration_slots": calibration,
        "monitored_slots": played.monitored,
        "aids": job.algorithm.aids_of(policy),
    }


def _curve(policy: object) -> list[dict[str, float]]:
    try:
        curve = [{key: float(p[key]) for key in CURVE_KEYS} for p in getattr(policy, "curve", ())]
        if all(0 <= value < math.inf for point in curve for value in point.values()):
            return curve
    except (LookupError, TypeError, ValueError):
        pass
    raise ValueError(f"a policy's curve must list dicts of finite {', '.join(CURVE_KEYS)}")
