"""A run survives Ctrl-C, SIGTERM, a kill, a full disk and a folder that another run takes."""

import errno
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from helpers import FEEDBACK

from harq_gym import _storage
from harq_gym.agents import load, resume, train, training
from harq_gym.agents._monitor import Monitor

SETTINGS = {"calibration_slots": 400, "curve_slots": 40, "curve_points": 3, "links": 128}
OPTIONS = [f"--learner={name}={value}" for name, value in SETTINGS.items()]
COMMAND = ("train", "--out", "a", "--algo", "tabular", "--slots", 8192, "-q", *OPTIONS)
pytestmark = pytest.mark.usefixtures("empty_folder")


def short_run(algo="tabular", seed=0, **options):
    return train(FEEDBACK, algo, seed, slots=8192, settings=SETTINGS, progress=False, **options)


def files(folder="a"):
    return sorted(path.name.partition("-")[0] for path in Path(folder).iterdir())


@pytest.fixture
def halfway(monkeypatch):
    """Do something once, when a run has played half of its slots."""

    def halfway(action):
        pending, meter = [action], Monitor.meter

        def interrupted(monitor, *amounts):
            done = meter(monitor, *amounts)
            if done >= 0.5 and pending:
                pending.pop()()
            return done

        monkeypatch.setattr(Monitor, "meter", interrupted)

    return halfway


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "number", "error"),
    [
        ("tabular", signal.SIGINT, KeyboardInterrupt),
        ("ppo", signal.SIGTERM, SystemExit),
        ("dqn", signal.SIGINT, KeyboardInterrupt),
    ],
)
def test_a_signal_saves_the_run_and_resume_finishes_it(halfway, algo, number, error):
    handler = signal.getsignal(number)
    halfway(lambda: signal.raise_signal(number))
    with pytest.raises(error):
        short_run(algo, out="a")
    assert signal.getsignal(number) == handler
    stopped = load("a")
    assert (stopped.slots, stopped.interrupted_at) == (4096, 4096)
    assert stopped.predict([0.0, 1.0, 0.0])[0] in (0, 1)
    with pytest.raises(FileExistsError, match="holds an unfinished run"):
        short_run(algo, out="a")
    resume(stopped, out="a", progress=False)
    assert (load("a").slots, load("a").interrupted_at) == (8192, None)
    assert files() == ["policy.json", "run.json", "weights"]


@pytest.mark.slow
def test_checkpoints_do_not_change_the_run():
    assert short_run("ppo", out="a").curve == short_run("ppo").curve


@pytest.mark.slow
def test_an_interrupted_run_leaves_the_one_it_replaces_whole(run, halfway):
    short_run(seed=7, out="a")
    halfway(lambda: signal.raise_signal(signal.SIGINT))
    status, _, errors = run(*COMMAND, "--overwrite")
    assert (status, load("a").training_seed) == (130, 7)
    assert "Go on with: harq-gym train --resume a --overwrite" in errors
    assert run("train", "--resume", "a", "--overwrite", "-q")[0] == 0
    assert (load("a").training_seed, load("a").slots) == (0, 8192)


@pytest.mark.slow
def test_the_command_goes_on_after_a_kill(run):
    command = [str(word) for word in (*COMMAND, "--slots", 10_000_000)]
    with subprocess.Popen([sys.executable, "-m", "harq_gym.benchmark.cli", *command]) as process:
        while not Path("a/checkpoint/run.json").exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert load("a").interrupted_at < 10_000_000
    assert run("train", "--resume", "a", "--slots", 256, "-q")[0] == 0
    assert load("a").interrupted_at is None


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_a_run_whose_folder_was_taken_is_saved_beside_it(run, halfway):
    other = short_run(seed=7)
    halfway(lambda: other.save("a"))
    status, output, errors = run(*COMMAND)
    assert (status, load("a").training_seed, load("a-2").training_seed) == (0, 7, 0)
    assert "a-2" in output
    assert "a/run.json already exists" in errors


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("room_elsewhere", [True, False])
def test_a_full_disk_loses_no_learning(run, monkeypatch, tmp_path, room_elsewhere):
    write, calibrate = _storage.write_atomically, training.calibrate
    (tmp_path / "spare").mkdir()

    def write_to_full_disk(path, data):
        if not (room_elsewhere and tmp_path / "spare" in path.parents):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, data)

    def fill_disk(*args):
        patch.setattr(_storage, "write_atomically", write_to_full_disk)
        return calibrate(*args)

    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "tempdir", str(tmp_path / "spare"))
        patch.setattr(training, "calibrate", fill_disk)
        status, output, errors = run(*COMMAND)
    assert "No space left on device" in errors
    assert files(".") == ["a", "spare"]
    if room_elsewhere:
        (folder,) = (tmp_path / "spare").iterdir()
        assert (status, load(folder).slots) == (0, 8192)
        assert str(folder) in output
    else:
        assert (status, output) == (2, "")
        assert "harq-gym train --resume a" in errors
        assert run("train", "--resume", "a", "-q")[0] == 0
        assert load("a").curve == short_run().curve
