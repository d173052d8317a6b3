"""The ``jobs`` folder of a sweep or a comparison, with one file for each finished job."""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from harq_gym import _storage
from harq_gym.baselines.solving import solving
from harq_gym.benchmark._sweeps.jobs import JOB_VERSION, Job, Runnable, terms_of
from harq_gym.benchmark.judging import judging
from harq_gym.core.score import feasible_throughput

Record = dict[str, Any]
#: The releases whose finished jobs count, so that an upgrade loses no work.
_EARLIER_RELEASES = ("0.1.0", "0.2.0", "0.3.0")


def store(folder: Path, key: str, record: Record) -> None:
    """Keep a finished job."""
    _storage.write_document(folder / f"{key}.json", "job", JOB_VERSION, record, None)


def forget(folder: Path, key: str) -> None:
    """Make a job run again."""
    (folder / f"{key}.json").unlink(missing_ok=True)


def holds(folder: Path, job: Job) -> bool:
    """Whether there is a file under the job's key."""
    return (folder / f"{job.key}.json").exists()


def stored(folder: Path, jobs: Sequence[Runnable]) -> dict[str, Record]:
    """The records of those `jobs` that are finished, by their keys.

    One that an earlier release stored has its own `key`, which names its file.
    """
    found = {job.key: _read_finished(folder / f"{job.key}.json") for job in jobs}
    records = {key: record for key, record in found.items() if record}
    if wanted := [job for job in jobs if isinstance(job, Job) and job.key not in records]:
        others = [path for path in folder.glob("*.json") if path.stem not in records]
        records |= _of_earlier_releases(wanted, others)
    return records


def _read_finished(path: Path) -> Record | None:
    """The file's body, or None if the job must run. A damaged file is put aside, with a warning."""
    try:
        return _storage.read_document(path, "job", JOB_VERSION)
    except FileNotFoundError:
        return None
    except _storage.NewerFormatError:
        raise
    except ValueError as error:
        kept = path.replace(path.with_suffix(f".{_storage.digest(path.read_bytes())[:8]}.damaged"))
        warnings.warn(f"{error}. It is kept as {kept.name}, and its job runs again", stacklevel=2)
        return None


def _of_earlier_releases(jobs: Sequence[Job], paths: Sequence[Path]) -> dict[str, Record]:
    """Look for each job under the key that it had then, when default settings may have differed."""
    found: dict[str, Record] = {}
    # For each algorithm, its distinct settings by their digest.
    settings: dict[str, dict[str, Record]] = defaultdict(dict)
    for path in paths:
        with suppress(ValueError):  # A damaged file that no job asks for does no harm.
            found[path.stem] = record = _storage.read_document(path, "job", JOB_VERSION)
            settings[record["algorithm"]][_storage.digest(record["settings"])] = record["settings"]
    adopted = {}
    for job in jobs:
        agreeing = filter(job.algorithm.agrees_with, settings[job.algorithm.name].values())
        for release, then in itertools.product(_EARLIER_RELEASES, agreeing):
            key = job.key_under(release, then)
            if key in found and _still_holds(job, found[key], release != "0.1.0"):
                note = f"it was run by harq-gym {release}; use a new folder to run it again"
                terms = terms_of(job.case.task, found[key]["env_kwargs"])
                notes = [note, *found[key].get("notes", ())]
                adopted[job.key] = {**found[key], **terms, "key": key, "notes": notes}
    return adopted


def _still_holds(job: Job, record: Mapping[str, Any], redesigns: bool) -> bool:
    """Whether today's optimum is for the task that was played, and today's score is the same.

    `redesigns` is whether the release let a policy bring its own task, and judged a cap as today.
    """
    task, scores = job.case.task, record["evaluation"]
    family, played = judging(task), record["env_kwargs"]
    if not solving(task).why_no_optimum(task) and family.change(task, played) and not redesigns:
        return False
    if task.max_outage is not None and family.adapts_rate(played):
        return False  # Its lost bits were not counted.
    outage = scores["outage"] or 0.0  # A user's environment may count no packets.
    if outage and redesigns:
        outage = scores["intervals"]["outage"][0]
    score = feasible_throughput(task, scores["throughput"], scores["power"], outage)
    return math.isclose(score, scores["feasible_throughput"])
