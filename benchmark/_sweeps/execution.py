"""Run jobs through joblib, on local processes or a Dask cluster, and survive their crashes."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

from joblib import Parallel, cpu_count, delayed, parallel_config

from harq_gym import _checks, _extras
from harq_gym.benchmark._sweeps.jobs import Job, Outcome, run_job

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60
#: Tells how many jobs can run at once just now.
Width = Callable[[], int]


def backend(workers: int | None, scheduler: str | None) -> AbstractContextManager[Width]:
    """Point joblib at local processes or at a cluster, for the length of a block."""
    return _cluster(scheduler, workers) if scheduler else _processes(workers)


def execute(jobs: Sequence[Job], width: Width, done: Callable[[Outcome], None]) -> None:
    """Pass each job's outcome to `done` as soon as it is known.

    A job that kills its process takes the others in flight with it. Those are then run one by
    one, which finds the culprit.
    """
    pending = {job.key: job for job in jobs}

    def run(batch: list[Job]) -> str | None:
        """Return why the batch broke off, if it did."""
        # With n_jobs=1 joblib would run jobs in this process, where a crash ends the sweep.
        parallel = Parallel(
            max(width(), 2), return_as="generator_unordered", batch_size=1, pre_dispatch=width()
        )
        outcomes = parallel(delayed(run_job)(job) for job in batch)
        while True:
            try:
                outcome = next(outcomes)
            except StopIteration:
                return None
            except Exception as error:
                return f"its worker died, by a crash or for lack of memory ({type(error).__name__})"
            del pending[outcome.key]
            done(outcome)

    while pending and run(list(pending.values())):
        for suspect in list(pending.values())[: width()]:
            if reason := run([suspect]):
                width()  # A lost cluster is not the job's fault.
                done(Outcome(pending.pop(suspect.key).key, None, reason))


@contextmanager
def _processes(workers: int | None) -> Iterator[Width]:
    count = cpu_count() if workers is None else _checks.integer("workers", workers, 1, 1024)
    with parallel_config("loky", inner_max_num_threads=1), warnings.catch_warnings():
        # Loky takes a worker that has loaded torch for a leak, and replaces it between two jobs.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
        yield lambda: count


@contextmanager
def _cluster(address: str, workers: int | None) -> Iterator[Width]:
    if workers is not None:
        raise ValueError("workers and scheduler conflict: a cluster has its own workers")
    with _extras.needs("dask", "Running on a Dask cluster"):
        import distributed
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {address}: {error}") from None

    def width() -> int:
        try:
            if client.status != "running":
                raise OSError("the connection was lost")
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            return max(int(sum(client.nthreads().values())), 1)  # type: ignore[no-untyped-call]
        except OSError as error:
            raise ConnectionError(
                f"the Dask cluster at {address} cannot run jobs: {error}"
            ) from None

    with client, parallel_config("dask"):
        yield width
