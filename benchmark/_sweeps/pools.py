"""Where jobs run: local processes, or the workers of a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import AbstractContextManager, contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple
from uuid import uuid4

from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

from harq_gym import _checks, _extras

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60
_ONE_THREAD = {
    **{f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR")},
    **{"NUMBA_NUM_THREADS": "1", "VECLIB_MAXIMUM_THREADS": "1"},
}


class Outcome(NamedTuple):
    """The `record` of the job with this `key`, or else what went wrong."""

    key: str
    record: dict[str, Any] | None
    error: str = ""
    trace: str = ""


_Work = Callable[[str, bytes], Outcome]


class Pool(NamedTuple):
    """Workers for jobs.

    Attributes:
        width: Tells how many jobs can run at once just now. Submit no more than that.
        submit: Starts a function on its two arguments. The future fails if the worker dies.
    """

    width: Callable[[], int]
    submit: Callable[[_Work, str, bytes], Future[Outcome]]


def open_pool(workers: int | None, scheduler: str | None) -> AbstractContextManager[Pool]:
    """Use local processes or a cluster, for the length of a block."""
    return _cluster(scheduler, workers) if scheduler else _processes(workers)


def _run_here(work: _Work, key: str, job: bytes) -> Future[Outcome]:
    future: Future[Outcome] = Future()
    future.set_result(work(key, job))
    return future


#: Runs each job at once, in this process.
THIS_PROCESS = Pool(lambda: 1, _run_here)


@contextmanager
def _processes(workers: int | None) -> Iterator[Pool]:
    """Give each process an executor of its own, so that a crash takes no other job with it.

    Unlike the standard library's processes, loky's do not run the user's script again.
    """
    count = cpu_count() if workers is None else _checks.integer("workers", workers, 1, 1024)
    lifeline, held = multiprocessing.Pipe(duplex=False)
    latest: dict[ProcessPoolExecutor, Future[Outcome]] = {}

    def submit(work: _Work, key: str, job: bytes) -> Future[Outcome]:
        for executor in [executor for executor, future in latest.items() if future.done()]:
            try:
                latest[executor] = executor.submit(work, key, job)
                return latest[executor]
            except BrokenExecutor:
                del latest[executor]
        executor = ProcessPoolExecutor(
            1, initializer=_prepare_worker, initargs=(lifeline,), env=_ONE_THREAD
        )
        latest[executor] = executor.submit(work, key, job)
        return latest[executor]

    with lifeline, held, warnings.catch_warnings():
        # Loky takes a worker that has loaded torch for a leak, and replaces it between two jobs.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
        try:
            yield Pool(lambda: count, submit)
        finally:
            for executor, future in latest.items():
                executor.shutdown(kill_workers=not future.done())


def _prepare_worker(lifeline: Connection) -> None:
    # Processes that a job starts would inherit loky's start method, which they do not know.
    multiprocessing.set_start_method(None, force=True)
    signal.signal(signal.SIGINT, lambda *_: None)  # On Ctrl-C the parent stops its workers.
    threading.Thread(target=_exit_with_parent, args=(lifeline,), daemon=True).start()


def _exit_with_parent(lifeline: Connection) -> None:
    """Wait on a pipe that nothing is written to. It closes when the parent ends, even by a kill."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    for child in multiprocessing.active_children():
        child.kill()
    os._exit(1)


@contextmanager
def _cluster(address: str, workers: int | None) -> Iterator[Pool]:
    if workers is not None:
        raise ValueError("workers and scheduler conflict: a cluster has its own workers")
    with _extras.needs("dask", "Running on a Dask cluster"):
        import distributed
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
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
                f"the Dask cluster at {address} cannot run jobs: {error}. "
                "Finished jobs are stored, and the same command runs the rest"
            ) from None

    with client:
        executor = client.get_executor(pure=False)  # type: ignore[no-untyped-call]

        def submit(work: _Work, key: str, job: bytes) -> Future[Outcome]:
            future: Future[Outcome] = executor.submit(_once, f"harq-gym-{uuid4()}", work, key, job)
            return future

        yield Pool(width, submit)


class KilledWorker(RuntimeError):
    """A job was begun on a worker that then died."""


def _once(token: str, work: _Work, key: str, job: bytes) -> Outcome:
    """Refuse Dask's retries, each of which a crashing job would pay for with another worker."""
    import distributed

    begun: Any = distributed.Event(token)  # type: ignore[no-untyped-call]
    if begun.is_set():
        raise KilledWorker(key)
    begun.set()
    outcome = work(key, job)
    begun.clear()
    return outcome
