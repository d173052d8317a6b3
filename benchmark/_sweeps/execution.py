"""Run jobs on local processes or a Dask cluster, and survive their crashes."""

import pickle
import threading
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait

import cloudpickle

from harq_gym.benchmark._sweeps.jobs import Runnable
from harq_gym.benchmark._sweeps.pools import Outcome, Pool

_POLL_SECONDS = 2
# Jobs seed global generators, so those that share a process take turns.
_PROCESS = threading.Lock()


def execute(jobs: Sequence[Runnable], pool: Pool, done: Callable[[Outcome], None]) -> None:
    """Pass each job's outcome to `done` as soon as it is known.

    A job whose worker dies need not be to blame, so it runs again at the end, alone.
    """
    for job, _ in _run(jobs, pool, done):
        for _, cause in _run([job], pool, done):
            reason = f"its worker died, by a crash or for lack of memory ({cause})"
            done(Outcome(job.key, None, reason))


def _run(
    jobs: Sequence[Runnable], pool: Pool, done: Callable[[Outcome], None]
) -> list[tuple[Runnable, str]]:
    """Return the jobs that lost their worker, each with the name of the error."""
    waiting, lost = deque(jobs), []
    running: dict[Future[Outcome], Runnable] = {}
    while waiting or running:
        # Asking at every turn follows a cluster that grows, and notices one that is gone.
        for _ in range(min(pool.width() - len(running), len(waiting))):
            job = waiting.popleft()
            running[pool.submit(_run_pickled, job.key, cloudpickle.dumps(job))] = job
        for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
            job = running.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                lost.append((job, type(error).__name__))
            else:
                done(outcome)
    return lost


def _run_pickled(key: str, pickled: bytes) -> Outcome:
    """Run on a worker. Failure is returned, not raised, so that the other jobs go on.

    The job comes as bytes, so that a worker that cannot read it says why.
    """
    try:
        job = pickle.loads(pickled)
    except Exception as error:
        return Outcome(key, None, f"its worker cannot read the job: {error!r}")
    try:
        with _PROCESS:
            return Outcome(key, job.record())
    except (Exception, SystemExit) as error:
        return Outcome(key, None, f"{type(error).__name__}: {error}", traceback.format_exc())
