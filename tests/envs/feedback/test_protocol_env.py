"""Protocol-v0 against its definition, written out again slot by slot."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import FEEDBACK, PROTOCOL, Script, play
from hypothesis import given, settings
from hypothesis import strategies as st

from harq_gym import Codebook, Protocol
from harq_gym.baselines import make_task
from harq_gym.sb3 import HarqVecEnv

ACK_NACK = Protocol([[10, 10]], 3.4, [[False, True]], [[0, 0]])
TWO_RATES = Protocol([[10, 10]], [[1, 2]], [[True, True]], [[0, 0]])
RULES = st.sampled_from(["alo", "rtd", "inr"])
LINKS = st.sampled_from(
    [
        {},
        {"fading": "jakes:0.05", "csi_error": 0.1, "csi_delay": 1, "feedback_error": 0.2},
        {"blocklength": 16, "log_term": True, "pilot_fraction": 0.1},
        {"modulation": "64qam", "csi_error": 0.05, "estimation_noise": True},
        {"bler": [[0, 0.9], [6, 0.3], [12, 0.01]]},
    ]
)


def random_protocol(rng, states, levels):
    shape = (states, levels)
    return Protocol(
        rng.choice([0, 2.0, 7.0, 20.0], shape),
        rng.choice([0.5, 2.0, 4.5], shape),
        rng.random(shape) < 0.4,
        rng.integers(states, size=shape),
    )


def by_definition(protocol, combining, max_attempts, symbols, gains):
    """For each slot: state, bits, cost, whether a packet ended, and whether it was lost."""
    state, snrs, rate, decoded = 0, [], None, False
    for symbol, gain in zip(symbols, gains, strict=True):
        restart = protocol.restarts[state][symbol] or len(snrs) in (0, max_attempts)
        ended, lost = restart and bool(snrs), restart and bool(snrs) and not decoded
        if restart:
            snrs, rate, decoded = [], protocol.rates[state][symbol], False
        power = protocol.powers[state][symbol]
        snrs.append(gain * power)
        information = {
            "alo": math.log2(1 + max(snrs)),
            "rtd": math.log2(1 + sum(snrs)),
            "inr": sum(math.log2(1 + snr) for snr in snrs),
        }[combining]
        pays = information >= rate and not decoded
        decoded |= pays
        yield state, rate * pays, power, ended, lost, len(snrs), decoded
        state = protocol.next_states[state][symbol]


@pytest.mark.slow
@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 4), st.integers(1, 3), st.integers(1, 4), RULES)
def test_one_link_and_a_batch_follow_the_definition(seed, states, levels, attempts, combining):
    rng = np.random.default_rng(seed)
    protocol = random_protocol(rng, states, levels)
    symbols, gains = rng.integers(levels, size=60), rng.exponential(size=60)
    kwargs = {"protocol": protocol, "max_attempts": attempts, "combining": combining, "price": 0.1}
    kwargs |= {"fading": Script(gains), "observation": "discrete"}
    state, bits, cost, ended, lost, had, decoded = map(
        list, zip(*by_definition(protocol, combining, attempts, symbols, gains), strict=True)
    )
    env = gym.make(PROTOCOL, **kwargs)
    seen, steps = env.reset(seed=0)[0], [env.step(symbol) for symbol in symbols]
    batch = play(PROTOCOL, symbols, links=2, **kwargs)
    for key, expected in {"bits": bits, "cost": cost, "packet_done": ended, "outage": lost}.items():
        assert [step[4][key] for step in steps] == expected == batch[key][:, 1].tolist()
    seen = np.array([seen, *(step[0] for step in steps)])
    np.testing.assert_array_equal(seen[:-1], batch["seen"][:, 1])
    shown = dict(zip(env.unwrapped.task.observer.names, seen.T, strict=True))
    assert shown["state"][:-1].tolist() == state
    assert shown["attempt"].tolist() == [0, *had]
    assert (shown["information"] == 15).tolist() == [False, *decoded]
    np.testing.assert_allclose(batch["reward"], batch["bits"] - 0.1 * (batch["cost"] - 10))


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 4), st.integers(2, 3), RULES, LINKS)
def test_a_codebook_converts_slot_for_slot(seed, attempts, levels, combining, link):
    rng = np.random.default_rng(seed)
    ends = rng.random((attempts, levels)) < 0.4
    ends[-1] = True
    codebook = Codebook.build(rng.choice([0, 3.0, 15.0], ends.shape), ends)
    symbols = rng.integers(levels, size=50)
    link = {**link, "combining": combining, "max_attempts": attempts, "price": 0.1, "links": 8}
    one = play(FEEDBACK, symbols, powers=codebook.powers, ends=codebook.ends, rate=2.5, **link)
    other = play(PROTOCOL, symbols, protocol=Protocol.from_codebook(codebook, 2.5), **link)
    for key in ("bits", "cost", "reward"):
        np.testing.assert_array_equal(one[key], other[key])
    for key in ("outage", "packet_done"):  # The slot that replaces a packet reports its end.
        np.testing.assert_array_equal(one[key][:-1], other[key][1:])


def test_reach_tells_whether_a_retransmission_decodes():
    played = play(PROTOCOL, [1, 0] * 5, protocol=ACK_NACK, observation="discrete")
    reach = played["seen"][1::2, :, make_task(PROTOCOL).observer.index("reach")]
    np.testing.assert_array_equal(reach == 1, played["bits"][1::2] > 0)
    assert 0.2 < reach.mean() < 0.8


def test_the_default_is_the_papers_codebook():
    task, paper = make_task(PROTOCOL, snr_db=5), make_task(FEEDBACK, snr_db=5)
    assert task.protocol == Protocol.from_codebook(paper.codebook, paper.rate)
    assert task.price == paper.price > 0


def test_each_rate_reads_its_own_bler_table():
    bler = {1: [[-10, 0.2], [30, 0.2]], 2: [[-10, 0.7], [30, 0.7]]}
    link = {"protocol": TWO_RATES, "bler": bler, "fading": Script([1.0])}
    decoded = play(PROTOCOL, [0, 1], links=20_000, **link)["bits"] > 0
    assert decoded.mean(axis=1) == pytest.approx([0.8, 0.3], abs=0.012)


def test_a_task_with_a_table_for_each_rate_survives_json():
    bler = {1: [[0, 0.9], [5, 0.1]], 2.0: [[4, 0.9], [9, 0.1]]}
    task = make_task(PROTOCOL, protocol=TWO_RATES, bler=bler, max_outage=0.1, price=0.1)
    assert make_task(PROTOCOL, **json.loads(json.dumps(task.kwargs()))) == task


def test_an_episode_begins_in_state_zero_with_no_packet():
    counter = Protocol([[1]] * 9, 9, [[False]] * 9, [[(state + 1) % 9] for state in range(9)])
    env = HarqVecEnv(PROTOCOL, 2, 0, protocol=counter, observation="discrete", max_episode_steps=3)
    env.reset()
    steps = [env.step(np.zeros(2, int)) for _ in range(4)]
    assert [step[0][0, 3] for step in steps] == [1, 2, 0, 1]
    assert [step[3][0]["outage"] for step in steps] == [False, False, True, False]


def test_text_shows_the_state_and_each_packets_fate():
    env = gym.make(PROTOCOL, protocol=ACK_NACK, fading=Script([0.1, 0.1, 5]), render_mode="ansi")
    env.reset(seed=0)
    for symbol in (1, 0, 1):
        env.step(symbol)
    head, *rows, _ = env.render().splitlines()
    assert head.startswith("state")
    assert [row.split()[-1] for row in rows] == ["continues", "lost", "delivered"]


@pytest.mark.parametrize(
    ("env_id", "kwargs", "cause"),
    [
        (FEEDBACK, {}, "protocol applies to HarqGym/Protocol-v0"),
        (PROTOCOL, {"powers": [1, 2]}, "protocol and powers conflict"),
        (PROTOCOL, {"levels": 3}, "levels is 3, and protocol has 2"),
        (PROTOCOL, {"rate": 2}, "protocol sets its own"),
        (PROTOCOL, {"peak_power": 5}, r"at most peak_power=5; got 10 at powers\[0\]\[0\]"),
        (PROTOCOL, {"bler": [[0, 0.5]]}, "this protocol has several rates"),
        (PROTOCOL, {"bler": {1: [[0, 0.5]]}}, "no table for rate 2; its rates are 1"),
        (PROTOCOL, {"code_deficit": False}, "cannot be switched off"),
        (PROTOCOL, {"protocol": "ack-nack"}, "protocol must be a Protocol or a dict"),
    ],
)
def test_settings_that_disagree_with_the_protocol_are_named(env_id, kwargs, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make(env_id, **{"protocol": TWO_RATES, **kwargs})
