"""The folder in which a run keeps its checkpoints and, at the end, itself."""

import itertools
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from harq_gym import _storage
from harq_gym.agents._run_files import CHECKPOINT, RUN_FILE
from harq_gym.agents.agent import Agent

_TABLE = "policy.json"
#: The time between checkpoints begins at the first of these, and doubles up to the second.
_FIRST_SECONDS = 1.0
_MOST_SECONDS = 30.0
#: The largest share of a run's time that writing them may take.
_MOST_OVERHEAD = 0.1


class RunFolder:
    """Checkpoints go in a subfolder, so a run that is to be replaced stays whole until the end.

    Args:
        path: The folder. It is refused at once if it cannot be written or holds other work.
        overwrite: Whether other work there may be replaced.
        earlier: The run that is being resumed, whose own checkpoint is no other work.
    """

    def __init__(self, path: Path, overwrite: bool, earlier: Agent | None) -> None:
        self._path = path
        self._overwrite = overwrite
        self._checkpoint = path / CHECKPOINT
        _storage.refuse_another_policy(path / RUN_FILE)
        for name in (RUN_FILE, _TABLE):
            _storage.refuse_existing(path / name, overwrite)
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            raise ValueError(f"cannot write to the folder {path}: {error.strerror}") from None
        self._stamp = self._current_stamp()
        own = earlier and earlier.folder and earlier.folder.resolve() == self._checkpoint.resolve()
        if self._stamp and not (overwrite or own):
            raise FileExistsError(
                f"{path} holds an unfinished run; resume it, choose another path, or ask to "
                "overwrite it"
            )
        self._due = 0.0
        self._interval = _FIRST_SECONDS
        self._warned = False

    @property
    def due(self) -> bool:
        """Whether it is time for a checkpoint."""
        return time.monotonic() >= self._due

    def checkpoint(self, snapshot: Callable[[], Agent]) -> None:
        """Store the run so far. A failure costs a warning, and not the run."""
        started = time.monotonic()
        try:
            self._write_checkpoint(snapshot())
        except OSError as error:
            if not self._warned:
                warnings.warn(f"training goes on without a checkpoint: {error}", stacklevel=2)
            self._warned = True
        now = time.monotonic()
        self._due = now + max(self._interval, (now - started) / _MOST_OVERHEAD)
        self._interval = min(2 * self._interval, _MOST_SECONDS)

    def stop(self, agent: Agent) -> None:
        """Store a run that is being interrupted."""
        try:
            self._write_checkpoint(agent)
        except OSError as error:
            self._rescue(agent, error, lambda folder: agent.save(folder / CHECKPOINT))

    def finish(self, agent: Agent) -> None:
        """Store a finished run and its table, and set its `folder` to where they went."""
        try:
            _save(agent, self._path, self._overwrite)
        except OSError as error:
            self._rescue(agent, error, lambda folder: _save(agent, folder, overwrite=False))
        if agent.folder and self._owns_checkpoint:
            shutil.rmtree(self._checkpoint, ignore_errors=True)

    def _write_checkpoint(self, agent: Agent) -> None:
        if self._current_stamp() not in (None, self._stamp):
            raise FileExistsError(f"another run is writing to {self._path}")
        agent.save(self._checkpoint, overwrite=True)
        self._stamp = self._current_stamp()

    @property
    def _owns_checkpoint(self) -> bool:
        return self._stamp is not None and self._stamp == self._current_stamp()

    def _current_stamp(self) -> tuple[int, int] | None:
        try:
            status = (self._checkpoint / RUN_FILE).stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns

    def _rescue(self, agent: Agent, error: OSError, save: Callable[[Path], object]) -> None:
        """Save in a new folder beside ours, or else among the temporary files."""
        outcome = "or anywhere else"
        if self._owns_checkpoint:
            outcome += f"; make room, then resume {self._path}, which has its last checkpoint"
        for new_folder in (self._neighbour, lambda: Path(tempfile.mkdtemp(prefix="harq-gym-"))):
            with suppress(OSError):
                folder = new_folder()
                try:
                    save(folder)
                except OSError:
                    shutil.rmtree(folder)
                    raise
                outcome = f"so it is in {folder}"
                break
        warnings.warn(
            f"the run could not be saved in {self._path} ({error}), {outcome}", stacklevel=2
        )

    def _neighbour(self) -> Path:
        path = self._path.resolve()
        folders = (path.with_name(f"{path.name}-{number}") for number in itertools.count(2))
        folder = next(folder for folder in folders if not folder.exists())
        folder.mkdir()
        return folder


def _save(agent: Agent, folder: Path, overwrite: bool) -> None:
    _storage.refuse_existing(folder / _TABLE, overwrite)
    agent.save(folder, overwrite)
    if agent.table:
        agent.export(folder / _TABLE, overwrite)
    else:
        (folder / _TABLE).unlink(missing_ok=True)  # It would be that of an overwritten run.
    agent.folder = folder
