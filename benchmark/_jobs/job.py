"""What a job is, and what comes of it."""

import threading
import traceback
from typing import Any, NamedTuple, Protocol

import cloudpickle

from harq_gym._storage import digest
from harq_gym.core.task import BaseTask
from harq_gym.phy.fading import Process, Trace

# Jobs seed global generators, so those that share a process take turns.
_PROCESS = threading.Lock()


class Runnable(Protocol):
    """Work that a worker can do from its pickle alone."""

    @property
    def key(self) -> str:
        """The name under which the result is stored."""

    def record(self) -> dict[str, Any]:
        """Do the work, and return its result as JSON values."""


class Outcome(NamedTuple):
    """A job's `record`, or else what went wrong."""

    key: str
    record: dict[str, Any] | None
    error: str = ""
    trace: str = ""


def run_job(job: Runnable) -> Outcome:
    """Run on a worker. Failure is returned, not raised, so that the other jobs go on."""
    try:
        with _PROCESS:
            return Outcome(job.key, job.record())
    except (Exception, SystemExit) as error:
        return Outcome(job.key, None, f"{type(error).__name__}: {error}", traceback.format_exc())


def task_terms(task: BaseTask) -> dict[str, Any]:
    """A task's keywords for a job's key, with a trace's samples in place of its file's name."""
    terms = task.kwargs()
    if isinstance(trace := task.kwargs(spelled=False).get("fading"), Trace):
        terms["fading"] = digest(trace.gains.tobytes())
    elif isinstance(terms.get("fading"), Process):  # It was made in Python, and has no spelling.
        terms["fading"] = digest(cloudpickle.dumps(terms["fading"]))
    return terms
