"""``harq-gym speed``, on a clock that only the work being measured advances."""

import json
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import pytest
from gymnasium.envs.classic_control.cartpole import CartPoleEnv, CartPoleVectorEnv
from helpers import FEEDBACK, POWER, PROTOCOL

from harq_gym.benchmark import speed
from harq_gym.envs.downlink.env import DownlinkEnv
from harq_gym.envs.downlink.ids import ENV_IDS as DOWNLINK_IDS
from harq_gym.envs.downlink.ids import LINK_ADAPTATION, SCHEDULER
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


@pytest.mark.slow
def test_a_race_reports_the_steps_that_each_side_took(clock, monkeypatch):
    monkeypatch.setattr(speed, "_SINGLE_STEPS", 200)
    monkeypatch.setattr(speed, "_BATCHED_STEPS", 1000)
    monkeypatch.setattr(speed.importlib.util, "find_spec", lambda name: None)
    cost = {FEEDBACK: 1e-6, POWER: 2e-6, PROTOCOL: 4e-6}
    clock.charge(HarqEnv, "step", lambda env, _: cost[env.task.env_id])
    clock.charge(HarqVectorEnv, "step", lambda env, _: cost[env.task.env_id] * env.num_envs)
    clock.charge(CartPoleEnv, "step", lambda env, _: 8e-6)
    clock.charge(CartPoleVectorEnv, "step", lambda env, _: 8e-6 * env.num_envs)

    monkeypatch.setattr(speed, "_downlink_pairings", list)
    *races, single, batch = speed.races(seconds=0)
    assert [race.path.endswith("16-QAM, Jakes") for race in (single, batch)] == [True, True]
    paths = ["gym.make", *(f"gym.make_vec, {n} links" for n in ("64", "4,096", "100,000"))]
    assert [(race.env_id, race.path) for race in races] == [(i, p) for i in cost for p in paths]
    for race in races:
        ours, theirs = cost[race.env_id], 8e-6 if race.rival == "CartPole" else cost[race.env_id]
        expected = 1 / ours, 1 / theirs, theirs / ours
        assert (race.ours, race.theirs, race.ratio) == pytest.approx(expected)


def test_downlink_races_hold_a_step_to_its_share_of_the_users(clock, monkeypatch):
    monkeypatch.setattr(speed, "_SINGLE_STEPS", 64)
    monkeypatch.setattr(speed, "_feedback_pairings", list)
    monkeypatch.setattr(speed, "_vector", lambda env_id, links, **k: speed._single(env_id, **k))
    clock.charge(DownlinkEnv, "step", lambda env, _: env.task.users)
    clock.charge(CartPoleEnv, "step", lambda env, _: 0.25)
    races = list(speed.races(seconds=0))
    met = [(race.env_id, race.rival) for race in races if race.ratio == race.target]
    assert met == [(SCHEDULER, "4 users")] * 2
    assert [race.ratio for race in races if race.env_id == LINK_ADAPTATION] == [0.25] * 3


def test_the_stable_baselines_race_is_of_one_batch_against_single_links(clock, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(speed, "_BATCHED_STEPS", 1000)
    clock.charge(HarqEnv, "step", lambda env, _: 1)
    batch, singles = speed._stable_baselines(PROTOCOL)
    assert (batch(), clock.now) == (960, 0)
    assert (singles(), clock.now) == (960, 960)


@pytest.mark.slow
def test_each_timing_covers_one_uncached_call(clock, monkeypatch):
    calls = []

    def seconds(name, snr_db=10, max_attempts=2, levels=2, codebook=None):
        calls.append((name, snr_db, max_attempts, levels, codebook))
        return max_attempts * levels

    def small(real, name, **keywords):
        """The real call, but with one attempt and two levels, which is quick."""
        sizes = {} if name in DOWNLINK_IDS else {"max_attempts": 1, "levels": 2}
        return real(name, **keywords | sizes)

    for owner, name in ((gym, "make"), (speed, "solve")):
        monkeypatch.setattr(owner, name, partial(small, getattr(owner, name)))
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
