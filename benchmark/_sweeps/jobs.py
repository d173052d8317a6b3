"""One algorithm with one seed on one task."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import cloudpickle
import numpy as np

import harq_gym
from harq_gym._storage import digest, versions
from harq_gym.baselines.solving import CapNotMetError
from harq_gym.benchmark._policy_fit import declared, fit
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark._sweeps.cases import Case, Sweep
from harq_gym.benchmark._sweeps.differences import folded_errors
from harq_gym.benchmark.evaluation import score_links
from harq_gym.benchmark.judging import judging
from harq_gym.core.meter import Played, metered
from harq_gym.core.policy import Policy
from harq_gym.core.stored_task import task_body
from harq_gym.core.task import BaseTask
from harq_gym.phy.arrivals import ArrivalTrace
from harq_gym.phy.fading import Process, Trace

JOB_VERSION = 4
#: A job may pass its ``total_slots`` by this share and this many slots, to finish a rollout.
ALLOWED_SHARE, ALLOWED_SLOTS = 0.05, 500
CURVE_KEYS = ("slots", "bits", "energy", "feasible_throughput")


class Runnable(Protocol):
    """What the runner needs of a job of any kind."""

    @property
    def key(self) -> str:
        """The name under which the result is stored."""

    def record(self) -> dict[str, Any]:
        """Do the work, and return its result as JSON values."""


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

    @property
    def held_to_limit(self) -> bool | None:
        """Whether the task's ``total_slots`` binds it, or None if the task has none.

        It binds neither a reference nor a ready-made policy, whose earlier play is not known.
        """
        if not self.case.total_slots:
            return None
        return not self.algorithm.is_reference and self.algorithm.kind != "policy"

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
        if compared := self.case.compared:
            settings["compared"] = [fading_term(compared.held_out), compared.warmup]
        algorithm = [self.algorithm.name, algorithm_settings, self.algorithm.fingerprint]
        run = [self.seed, self.evaluation_slots, self.sweep_version, release]
        return digest([task.env_id, settings, algorithm, run])[:24]

    def record(self) -> dict[str, Any]:
        """Make the policy and score it."""
        with self.case.own_env.registered() if self.case.own_env else nullcontext():
            return _record(self)


def task_terms(task: BaseTask) -> dict[str, Any]:
    """A task's keywords for a job's key, with a trace's samples in place of its file's name."""
    terms = task.kwargs()
    objects = task.kwargs(spelled=False)
    for name in terms.keys() & {"fading", "arrivals"}:
        terms[name] = fading_term(objects[name])
    return terms


def fading_term(fading: object) -> Any:
    """What stands in a job's key for fading or arrivals, which may have no name to go by."""
    if isinstance(fading, list):
        return list(map(fading_term, fading))
    if isinstance(fading, ArrivalTrace):
        return fading.digest
    if isinstance(fading, Trace):
        samples = digest(fading.gains.tobytes())
        if not fading.playing:
            return samples
        fast = fading.fast and (fading.fast.spelling or fading_term(fading.fast))
        return digest([samples, fading.level_db, fading.hold, fast])
    return digest(cloudpickle.dumps(fading)) if isinstance(fading, Process) else fading


def jobs_of(sweep: Sweep) -> list[Job]:
    """Seed by seed, so that a sweep that is stopped early has covered every task."""
    return [
        Job.of(sweep, case, algorithm, seed)
        for seed in sweep.seeds
        for case in sweep.cases
        for algorithm in case.algorithms
    ]


def _record(job: Job) -> dict[str, Any]:
    """A worker's warnings may be printed far from the user, so they travel with the result."""
    record = {"algorithm": job.algorithm.name, "settings": job.algorithm.settings, "seed": job.seed}
    notes: list[str] = []
    start = time.perf_counter()
    with metered() as meter, ExitStack() as stack:
        try:
            # What a user's libraries warn of while they train is not about the result.
            is_our_search = job.algorithm.kind in (None, "rule")
            with noting(notes) if is_our_search else nullcontext():
                policy = stack.enter_context(job.algorithm.policy(job.case.task, job.seed))
        except ValueError as error:
            may_be_a_bug = job.algorithm.is_users and not isinstance(error, CapNotMetError)
            if may_be_a_bug or not job.case.compared:
                raise
            # The scheme does not apply to this link, and to search again would find the same.
            return record | {"refusal": " ".join(str(error).split()), "notes": notes}
        if job.algorithm.recipe and getattr(policy, "record", {}).get("interrupted"):
            raise KeyboardInterrupt  # A search that was cut short must not pass for a whole one.
        seconds = time.perf_counter() - start
        with noting(notes):
            record |= _training(policy, job, meter())
            record |= _play(policy, job)
    return record | {"notes": notes, "seconds": seconds, "versions": versions()}


@contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Add the block's warnings to `notes`, each once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        finally:
            for warning in caught:
                if issubclass(warning.category, UserWarning) and str(warning.message) not in notes:
                    notes.append(str(warning.message))


def _play(policy: Any, job: Job) -> dict[str, Any]:
    compared = job.case.compared
    deterministic = _deterministic(policy, job.case)
    fitted, task = _scored_task(policy, job)
    scores, sums = score_links(
        fitted,
        task,
        job.seed + 1 if compared else job.seed,
        job.evaluation_slots,
        deterministic=deterministic,
        warmup=compared.warmup if compared else None,
    )
    errors = sums.link_errors(task.budget, task.idle_cost)
    found = {
        **task_body(task),
        "deterministic": deterministic,
        "evaluation": scores.to_dict(),
        "link_errors": folded_errors(errors),
        "decisions": None,
        **terms_of(job.case.task, task_body(task)["env_kwargs"]),
    }
    if compared:
        is_solved = job.algorithm.recipe is not None
        found["analytic"] = getattr(policy, "throughput", None) if is_solved else None
        found["details"] = compared.details(fitted, task, sums) if compared.details else {}
    else:
        with _only_a_picture("decision map"):
            found["decisions"] = judging(task).decisions(fitted, task, deterministic)
    return found


def _scored_task(policy: Any, job: Job) -> tuple[Policy, BaseTask]:
    """What to play, behind a model's own wrappers, and the task on which it is scored."""
    case = job.case
    held_out = {}
    if case.compared and case.compared.held_out:
        held_out = {"fading": case.compared.held_out}
    if case.compared and not job.algorithm.is_users:
        return fit(policy, None, held_out)  # A comparison's rows say how their own tasks differ.

    task, overruled = judging(case.task).played_task(case.task, *declared(policy), case.given)
    for key in overruled:
        warnings.warn(f"it is scored with the task's {key}, and not its own", stacklevel=1)
    return fit(policy, task.env_id, task.kwargs(spelled=False) | held_out)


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
    if limit and job.held_to_limit and slots > limit * (1 + ALLOWED_SHARE) + ALLOWED_SLOTS:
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
