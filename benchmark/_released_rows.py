"""Resume a comparison that release 0.3.0 began. It stored each finished row, and not its job."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from harq_gym.benchmark._sweeps import job_store
from harq_gym.benchmark._sweeps.differences import folded_errors
from harq_gym.benchmark._sweeps.jobs import Job, fading_term, task_terms
from harq_gym.benchmark.comparing import Entry
from harq_gym.benchmark.judging import judging
from harq_gym.benchmark.rows import Row, read_comparison

_RELEASE = "0.3.0"
#: Where the commands kept rows, beside the folder that now holds the jobs.
_FOLDERS = ("rows", "points")
_NOTE = "its row is from an earlier release, which kept no warnings; use a new folder to rerun it"


def adopt_rows(entries: Sequence[Entry], folder: Path) -> None:
    """Store as its job each released row, in or beside `folder`, that an entry would make again."""
    for terms, stored in _rows_near(folder):
        for row, job in entries:
            is_its_row = (row.name, row.receiver) == (stored.name, stored.receiver)
            if job and is_its_row and not job_store.holds(folder, job) and _made_by(job, terms):
                job_store.store(folder, job.key, _as_record(job, stored))


def _rows_near(folder: Path) -> Iterator[tuple[dict[str, Any], Row]]:
    for place in (folder, *(folder.parent / name for name in _FOLDERS)):
        for path in sorted(place.glob("*.json")):
            with suppress(ValueError):  # It is a job, or is damaged and will be made again.
                terms, (row,) = read_comparison(path)
                if "link" in terms:
                    yield terms, row


def _made_by(job: Job, terms: Mapping[str, Any]) -> bool:
    """Whether all that decided a stored row is the job's too."""
    task = job.case.task
    settings = job.algorithm.settings
    held_out = job.case.compared and job.case.compared.held_out
    fitted = json.loads(json.dumps(task_terms(task)))
    scored = fitted | {"fading": fading_term(held_out)} if held_out else fitted
    ours = {
        "env_id": task.env_id,
        "seed": job.seed,
        "evaluation_slots": job.evaluation_slots,
        "release": _RELEASE,
        "effort": settings.get("effort"),
        "slots": job.algorithm.given.get("slots"),
        "settings": settings.get("settings"),
    }
    if any(terms[key] != value for key, value in ours.items() if key in terms):
        return False
    if ("rate" in terms.get("given", ())) != ("rate" in job.case.given):
        return False

    derived = set(judging(task).derived_keywords) - set(job.case.given)
    return all(
        now.get(key) == then.get(key)
        for now, then in zip((fitted, scored), terms["link"], strict=True)
        for key in {*now, *then} - derived
    )


def _as_record(job: Job, row: Row) -> job_store.Record:
    record = {"algorithm": job.algorithm.name, "settings": job.algorithm.settings, "seed": job.seed}
    if row.simulated is None:
        return record | {"refusal": row.note, "notes": []}
    details = dict(row.details)
    if link_scores := details.pop("link_scores", None):
        record["link_errors"] = folded_errors(np.array(link_scores) - np.mean(link_scores))
    return record | {
        "evaluation": row.simulated.to_dict(),
        "columns": {"adapts_rate": row.adaptive_rate},
        "analytic": row.analytic,
        "details": details,
        "notes": [_NOTE],
    }
