"""The compiled loops: their cache, their plain Python, and what they share with NumPy's code."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import harq_gym
from harq_gym.envs.downlink._simulator.compiling import Loop
from harq_gym.envs.downlink._simulator.decoding import measured_bler
from harq_gym.envs.downlink._simulator.jakes import interpolate_gains
from harq_gym.envs.downlink._simulator.model import model_of
from harq_gym.envs.downlink.ids import LINK_ADAPTATION
from harq_gym.envs.downlink.keywords import make_task
from harq_gym.phy.fading import Jakes

REPLAY = Path(__file__).with_name("test_downlink_replay.py")
#: Prints the CQI entry that a seed gives after a few slots.
PLAY = """
import gymnasium as gym
env = gym.make("harq_gym:HarqGym/Scheduler-v0")
env.reset(seed=0)
print([env.step(3)[0][0] for _ in range(9)][-1])
"""
#: A loop that compiles at once. It prints 1.0, and whether it came from the cache.
SMALL_LOOP = """
import numba, numpy as np
from harq_gym.envs.downlink._simulator import compiling
from harq_gym.envs.downlink._simulator.jakes import interpolate_gains
arguments = np.ones((4, 2)), np.ones(1), np.zeros((1, 1))
compiling.Loop(interpolate_gains).run(*arguments)
dispatcher = compiling._dispatcher(interpolate_gains, tuple(map(numba.typeof, arguments)))
print(arguments[2].item(), bool(dispatcher.stats.cache_hits))
"""


def start(*arguments, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, *arguments], env=environment, text=True, **pipes)


def finish(process):
    output, errors = process.communicate()
    assert process.returncode == 0, output + errors
    return output.strip(), errors


def small_loop(**variables):
    return finish(start("-c", SMALL_LOOP, **variables))


@pytest.fixture
def package_copy(tmp_path):
    """A folder with a copy of the package that has never been run."""
    unwanted = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(harq_gym.__file__).parent, tmp_path / "copy/harq_gym", ignore=unwanted)
    return tmp_path / "copy"


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["NUMBA_BOUNDSCHECK", "NUMBA_DISABLE_JIT"])
def test_the_replay_holds_with_bounds_checks_and_in_plain_python(variable):
    output, _ = finish(start("-m", "pytest", "-q", "-pno:cacheprovider", REPLAY, **{variable: 1}))
    assert " passed" in output


@pytest.mark.slow
def test_bounds_checks_reach_a_loop_that_was_cached_without_them(tmp_path):
    small_loop(NUMBA_CACHE_DIR=tmp_path)
    too_few_samples = SMALL_LOOP.replace("(4, 2)", "(3, 2)")
    checked = start("-c", too_few_samples, NUMBA_CACHE_DIR=tmp_path, NUMBA_BOUNDSCHECK=1)
    assert "IndexError" in checked.communicate()[1]


@pytest.mark.slow
def test_workers_share_a_cold_cache_which_a_later_one_only_reads(tmp_path, capsys):
    exec(PLAY, {})
    expected = (capsys.readouterr().out.strip(), "")
    workers = [start("-c", PLAY, NUMBA_CACHE_DIR=tmp_path) for _ in range(2)]
    assert [finish(worker) for worker in workers] == [expected] * 2

    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nb?")}
    assert finish(start("-c", PLAY, NUMBA_CACHE_DIR=tmp_path)) == expected
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nb?")} == written != {}


@pytest.mark.slow
def test_a_change_to_a_called_function_is_compiled(package_copy, tmp_path, monkeypatch):
    monkeypatch.chdir(package_copy)
    variables = {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    assert small_loop(**variables) == ("1.0 False", "")
    assert small_loop(**variables) == ("1.0 True", "")
    called = package_copy / "harq_gym/phy/fading/correlated.py"
    called.write_text(
        called.read_text("utf-8").replace("return outer", "return 2 * outer"), "utf-8"
    )
    assert small_loop(**variables) == ("4.0 False", "")


@pytest.mark.slow
def test_with_nowhere_to_write_it_compiles_and_says_so(package_copy, tmp_path, monkeypatch):
    monkeypatch.chdir(package_copy)
    # A file in the way stops a superuser too, as permissions would not.
    (package_copy / "harq_gym/envs/downlink/_simulator/__pycache__").touch()
    (blocked := tmp_path / "file").touch()
    output, errors = small_loop(NUMBA_CACHE_DIR=blocked, XDG_CACHE_HOME=blocked, HOME=blocked)
    assert output == "1.0 False"
    assert errors.count("set NUMBA_CACHE_DIR") == 1


@pytest.mark.slow
def test_a_damaged_cache_is_passed_over(tmp_path):
    small_loop(NUMBA_CACHE_DIR=tmp_path)
    (code,) = tmp_path.rglob("*.nbc")
    code.write_bytes(code.read_bytes()[:100])
    output, errors = small_loop(NUMBA_CACHE_DIR=tmp_path)
    assert output == "1.0 False"
    assert "set NUMBA_CACHE_DIR" in errors


@pytest.mark.slow
def test_the_feedback_family_never_imports_numba():
    code = (
        "import sys, gymnasium as gym, harq_gym\n"
        "for env_id in harq_gym.ENV_IDS:\n"
        "    env = gym.make(env_id, fading='jakes:0.1')\n"
        "    env.reset()\n"
        "    env.step(env.action_space.sample())\n"
        "print('numba' in sys.modules)"
    )
    assert finish(start("-c", code))[0] == "False"


@pytest.mark.parametrize("doppler", [0.003, 0.2])
@pytest.mark.parametrize(("slots", "links"), [(300, 3), (2, 1100)])
def test_compiled_jakes_gains_are_numpys_to_the_last_bit(doppler, slots, links):
    stream, twin = (Jakes(doppler).start(np.random.default_rng(0), links) for _ in range(2))
    for _ in range(4):
        gains = np.zeros((slots, links))
        Loop(interpolate_gains).run(*stream.advance(slots), gains)
        assert np.array_equal(gains, twin.draw(slots))


CURVES = {
    1.0: [[-4, 0.9], [-2, 0.2], [0, 0.2], [1, 0.001], [3, 0], [4, 0]],
    2.0: [[5, 0.5]],
    3.0: [[4, 1], [7, 0.1], [13, 0.01]],
}
BY_CURVES = make_task(LINK_ADAPTATION, rates=list(CURVES), bler=CURVES)


@given(st.integers(0, 2), st.floats(-6, 15) | st.integers(-6, 15) | st.just(-np.inf))
def test_a_measured_curve_is_read_as_its_table_reads_it(mcs, snr_db):
    model, snr = model_of(BY_CURVES), 10 ** (snr_db / 10)
    _, table = BY_CURVES.bler[mcs]
    assert measured_bler(model, model.rates[mcs], snr) == pytest.approx(table(snr), abs=1e-12)


def test_the_same_loops_serve_every_task():
    """A task whose settings had other types would be compiled again."""
    loops = set()
    for keywords in ({}, {"cqi": "exact", "price": 1}, BY_CURVES.kwargs(), {"code": "ideal"}):
        for env in (gym.make("HarqGym/Scheduler-v0"), gym.make_vec(LINK_ADAPTATION, 2, **keywords)):
            env.reset(seed=0)
            env.step(env.action_space.sample())
            loops.add(env.unwrapped._link._step.run)
    assert len(loops) == 1
