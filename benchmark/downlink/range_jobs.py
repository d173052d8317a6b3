"""Make each policy once and keep it, and then score it frozen on any number of links."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import harq_gym
from harq_gym._storage import digest, versions
from harq_gym._types import Floats
from harq_gym.agents.storage import load, policy_file
from harq_gym.baselines.solving import CapNotMetError
from harq_gym.benchmark._policy_fit import fit
from harq_gym.benchmark._sweeps import job_store
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark._sweeps.differences import folded_errors
from harq_gym.benchmark._sweeps.job_store import Record
from harq_gym.benchmark._sweeps.jobs import noting, task_terms
from harq_gym.benchmark.evaluation import score_links
from harq_gym.core.intervals import ratio_errors
from harq_gym.core.score import duty_cycle, outage_with_pauses
from harq_gym.core.tally import Sums
from harq_gym.envs.downlink.task import DownlinkTask

#: Raise it when a record changes, so that no older one is read.
_VERSION = 1
_KEY_DIGITS = 24


@dataclass(frozen=True)
class Fitting:
    """Trains or tunes `algorithm` on `task`, and saves the policy in a folder under `out`."""

    algorithm: Algorithm
    task: DownlinkTask
    seed: int
    out: Path

    @cached_property
    def key(self) -> str:
        return _key(self.task, self.algorithm.name, self.algorithm.settings, self.seed)

    @property
    def folder(self) -> Path:
        return self.out / "policies" / f"{self.algorithm.name}-{self.seed}-{self.key}"

    def record(self) -> Record:
        """The CPU seconds that it took. A rule that cannot meet a cap has a ``refusal`` instead."""
        notes: list[str] = []
        record = _common_record(self, notes)
        start = time.process_time()
        try:
            with noting(notes), self.algorithm.policy(self.task, self.seed) as policy:
                record["cpu_seconds"] = time.process_time() - start
                policy.save(self.folder, overwrite=True)
        except CapNotMetError as error:
            record["refusal"] = str(error)
        return record


@dataclass(frozen=True)
class Scoring:
    """Plays the policy of a finished `fitting` on `task`, as `evaluate` does."""

    fitting: Fitting
    task: DownlinkTask
    seed: int
    slots: int

    @cached_property
    def key(self) -> str:
        policy = digest(policy_file(self.fitting.folder).read_bytes())
        return _key(self.task, self.fitting.key, policy, self.seed, self.slots)

    def record(self) -> Record:
        """The scores, and what each link adds to the errors of the throughput and of the loss."""
        notes: list[str] = []
        task = self.task
        with noting(notes):
            policy, _ = fit(load(self.fitting.folder), task.env_id, task.kwargs(spelled=False))
            scores, sums = score_links(policy, task, self.seed, self.slots)
        return _common_record(self.fitting, notes) | {
            "evaluation": scores.to_dict(),
            "link_errors": folded_errors(sums.link_errors(task.budget)),
            "lost": float(outage_with_pauses(task, sums.power, sums.outage)),
            "loss_errors": folded_errors(_loss_errors(sums, task)),
        }


def forget_lost_policies(jobs: Path, fittings: Sequence[Fitting]) -> None:
    """Make a fitting run again if its policy has been deleted or damaged."""
    records = job_store.stored(jobs, fittings)
    for fitting in fittings:
        if "cpu_seconds" in records.get(fitting.key, {}):
            try:
                load(fitting.folder)
            except (OSError, ValueError):
                job_store.forget(jobs, fitting.key)


def _key(task: DownlinkTask, *terms: Any) -> str:
    shared = ["ranges", _VERSION, harq_gym.__version__, task.env_id, task_terms(task)]
    return digest([*shared, *terms])[:_KEY_DIGITS]


def _common_record(fitting: Fitting, notes: list[str]) -> Record:
    return {
        "algorithm": fitting.algorithm.name,
        "settings": fitting.algorithm.settings,
        "seed": fitting.seed,
        "notes": notes,
        "versions": versions(),
    }


def _loss_errors(sums: Sums, task: DownlinkTask) -> Floats:
    """By the delta method, for lost = 1 - duty cycle × (1 - outage)."""
    if not sums.packets.any():
        return sums.outages
    errors = ratio_errors(sums.outages, sums.packets)
    if not task.pause_loses_packets or sums.power <= task.budget:
        return errors
    errors += (1 - sums.outage) * ratio_errors(sums.energy, sums.slots) / sums.power
    return errors * duty_cycle(sums.power, task.budget)
