"""``harq-gym speed``, on a clock that only the work being measured advances."""

import json
from types import SimpleNamespace

import gymnasium as gym
import pytest
from gymnasium.envs.classic_control.cartpole import CartPoleEnv, CartPoleVectorEnv
from helpers import FEEDBACK, POWER, PROTOCOL

from harq_gym.benchmark import speed
from harq_gym.envs.feedback.env import HarqEnv
from harq_gym.envs.feedback.vector import HarqVectorEnv


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)

    def charge(owner, name, seconds):
        """Let each real call advance the clock by ``seconds(its arguments)``."""
        real = getattr(owner, name)

        def timed(*args, **kwargs):
            clock.now += seconds(*args, **kwargs)
            return real(*args, **kwargs)

        monkeypatch.setattr(owner, name, timed)

    clock.charge = charge
    monkeypatch.setattr(speed, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    return clock


def test_a_race_reports_the_steps_that_each_side_took(clock, monkeypatch):
    monkeypatch.setattr(speed, "_SINGLE_STEPS", 200)
    monkeypatch.setattr(speed, "_BATCHED_STEPS", 1000)
    monkeypatch.setattr(speed.importlib.util, "find_spec", lambda name: None)
    cost = {FEEDBACK: 1e-6, POWER: 2e-6, PROTOCOL: 4e-6}
    clock.charge(HarqEnv, "step", lambda env, _: cost[env.task.env_id])
    clock.charge(HarqVectorEnv, "step", lambda env, _: cost[env.task.env_id] * env.num_envs)
    clock.charge(CartPoleEnv, "step", lambda env, _: 8e-6)
    clock.charge(CartPoleVectorEnv, "step", lambda env, _: 8e-6 * env.num_envs)

    races = list(speed.races(seconds=0))
    paths = ["gym.make", *(f"gym.make_vec, {n} links" for n in ("64", "4,096", "100,000"))]
    assert [(race.env_id, race.path) for race in races] == [(i, p) for i in cost for p in paths]
    for race in races:
        ours, theirs = cost[race.env_id], 8e-6 if race.rival == "CartPole" else cost[race.env_id]
        expected = 1 / ours, 1 / theirs, theirs / ours
        assert (race.ours, race.theirs, race.ratio) == pytest.approx(expected)


def test_the_stable_baselines_race_is_of_one_batch_against_single_links(clock, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(speed, "_BATCHED_STEPS", 1000)
    clock.charge(HarqEnv, "step", lambda env, _: 1)
    batch, singles = speed._stable_baselines(PROTOCOL)
    assert (batch(), clock.now) == (960, 0)
    assert (singles(), clock.now) == (960, 960)


def test_each_timing_covers_one_uncached_call(clock, monkeypatch):
    calls = []

    def seconds(name, snr_db=10, max_attempts=2, levels=2, codebook=None):
        calls.append((name, snr_db, max_attempts, levels, codebook))
        return max_attempts * levels

    # The real calls run, but with one attempt and two levels, which is quick.
    for owner, name in ((gym, "make"), (speed, "solve")):
        real, small = getattr(owner, name), {"max_attempts": 1, "levels": 2}
        monkeypatch.setattr(owner, name, lambda n, f=real, s=small, **k: f(n, **k | s))
        clock.charge(owner, name, seconds)
    clock.charge(speed, "evaluate", lambda policy: 0.5)

    *solvers, evaluation = speed.timings()
    timed = {timing.what: timing.seconds for timing in solvers}
    assert timed["gym.make, Feedback-v0, M=8"] == timed["gym.make, Power-v0, M=8"] == 16
    assert timed["gym.make, Feedback-v0, M=4, F=16"] == 64
    assert (FEEDBACK, 8, 2, "best") in [(name, *size) for name, _, *size in calls]
    assert len({snr_db for _, snr_db, *_ in calls}) == len(solvers) + 1
    assert (evaluation.seconds, evaluation.what[:22]) == (0.5, "evaluate a table, to ±")


def test_the_command_marks_what_misses_its_target(run, monkeypatch):
    races = [speed.Race("gym.make", POWER, 2e6, "CartPole", 1e6, 2.0, goal) for goal in (1.5, 3)]
    monkeypatch.setattr(speed, "races", lambda seconds: races)
    monkeypatch.setattr(speed, "timings", lambda: [speed.Timing(f"call{t}", 3, t) for t in (2, 4)])
    status, output, _ = run("speed")
    rows = [line for line in output.splitlines() if "CartPole" in line or " 3.00 " in line]
    assert (status, ["missed" in row for row in rows]) == (0, [False, True, True, False])
    assert json.loads(run("speed", "--json")[1])["races"] == [race._asdict() for race in races]
