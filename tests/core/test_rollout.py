"""Counting whole packets, and scoring transmitters and receivers that have memory."""

import numpy as np
import pytest
from helpers import FEEDBACK, PROTOCOL, Constant, Script
from hypothesis import given, settings
from hypothesis import strategies as st

from harq_gym import Protocol
from harq_gym.baselines import make_task
from harq_gym.benchmark import evaluate
from harq_gym.core.rollout import rollout

STEADY = {"fading": Script([1]), "price": 0}


class Drawn:
    """Plays the same random symbols on any id."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        state = state or np.random.default_rng(0)
        return state.integers(2, size=len(observation)), state


class SlowToStart:
    """Keeps the transmitter silent for some slots, which it counts in its state."""

    def __init__(self, slots):
        self.slots = slots

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        age = 0 if episode_start.all() else state + 1
        return np.full(len(observation), int(age >= self.slots)), age


@settings(max_examples=25)
@given(st.integers(1, 4), st.integers(1, 12), st.integers(0, 6), st.integers(0, 99))
def test_a_codebook_and_its_protocol_count_the_same_packets(attempts, steps, warmup, seed):
    powers = np.random.default_rng(seed).uniform(1, 20, (attempts, 2))
    task = make_task(FEEDBACK, powers=powers, rate=3, price=0)
    protocol = Protocol.from_codebook(task.codebook, 3)
    converted = make_task(PROTOCOL, protocol=protocol, max_attempts=attempts, price=0)
    ours, theirs = (
        rollout(Drawn(), each, seed, "evaluation", 16, steps, warmup=warmup)
        for each in (task, converted)
    )
    assert ours.packets.min() >= 1
    assert np.allclose(ours, theirs)


def test_the_climb_from_state_0_is_not_counted():
    top = 39
    powers, following = np.zeros((top + 1, 1)), np.minimum(np.arange(top + 1) + 1, top)[:, None]
    powers[top] = 9
    link = {"protocol": Protocol(powers, 2, np.ones_like(powers), following), **STEADY}
    scores = evaluate(Constant(0), PROTOCOL, link, slots=3200)
    assert (scores.throughput, scores.power, scores.outage, scores.slots) == (2, 9, 0, 3200)
    assert evaluate(Constant(0), PROTOCOL, link, slots=3200, warmup=0).throughput == 2 * 0.61
    assert rollout(Constant(0), make_task(PROTOCOL, **link), 0, "tuning", 2, 10).throughput == 2


def test_a_receivers_state_is_carried_and_a_short_warm_up_is_reported():
    link = {"protocol": Protocol([[0, 9]], 2, [[1, 1]], [[0, 0]]), **STEADY}
    assert evaluate(SlowToStart(900), PROTOCOL, link, slots=3200).throughput == 2
    with pytest.warns(UserWarning, match="not settled after a warm-up of 10 slots"):
        evaluate(SlowToStart(30), PROTOCOL, link, slots=3200, warmup=10)


def test_a_policy_for_another_protocol_is_refused():
    policy = Constant(0)
    policy.task = make_task(PROTOCOL, protocol=Protocol([[0, 9]], 2, [[1, 1]], [[0, 0]]), price=0)
    with pytest.raises(ValueError, match="they differ in rate and powers"):
        evaluate(policy, env_kwargs={"protocol": Protocol([[0, 9]], 2, [[1, 0]], [[0, 0]])})
