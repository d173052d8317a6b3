"""The PettingZoo environment: its interface, its physics, and what each agent can know."""

import copy
import inspect
import pickle
import re
import runpy
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import PROTOCOL, ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import api_test, seed_test

from harq_gym import Protocol
from harq_gym.agents import discover
from harq_gym.baselines import solve
from harq_gym.envs.feedback.two_agents import RECEIVER, TRANSMITTER, TwoAgentEnv

SMALL = {"powers": [0, 8, 20], "rates": [2, 4], "price": 0.1}
ROUGH = {"fading": "jakes:0.05", "csi_error": 0.1, "pilot_fraction": 0.1, "blocklength": 200}
MOVES = st.lists(st.tuples(st.integers(0, 1), st.integers(0, 11)), min_size=1, max_size=20)


def turns(env, moves, seed=0):
    """Play (symbol, action) pairs. Return all that each agent could read after each step."""
    env.reset(seed=seed)
    known = {RECEIVER: [], TRANSMITTER: []}
    for choice in np.ravel(moves):
        env.step(choice)
        for agent, rows in known.items():
            seen = dict(zip(env.names[agent], env.observe(agent).tolist(), strict=True))
            rows.append((seen, env.rewards[agent], env.infos[agent], env.truncations[agent]))
    return known


def random_moves(count, levels=2):
    return np.random.default_rng(0).integers([levels, 12], size=(count, 2))


@pytest.mark.filterwarnings("ignore::UserWarning")  # It advises that agents be alike.
@pytest.mark.parametrize(
    "kwargs",
    [
        {},
        {**SMALL, "observation": "discrete", "feedback_error": 0.2, "levels": 3, "memory": 2},
        {**SMALL, **ROUGH, "fading_bins": None, "history": 2, "memory": 0, "share_reward": True},
    ],
)
def test_pettingzoos_own_tests_pass(kwargs):
    api_test(TwoAgentEnv(max_cycles=30, **kwargs), num_cycles=50)
    seed_test(lambda: TwoAgentEnv(max_cycles=30, **kwargs), num_cycles=50)


@pytest.mark.parametrize("link", [{}, {**ROUGH, "combining": "rtd", "max_attempts": 3}])
def test_a_transmitter_that_follows_a_protocol_plays_as_that_protocol_does(link):
    protocol = Protocol([[8, 20], [0, 20]], [[2, 4], [2, 2]], [[0, 1], [1, 0]], [[1, 0], [0, 1]])
    single = gym.make(PROTOCOL, protocol=protocol, price=0.1, outage_penalty=1, **link)
    env, state = TwoAgentEnv(**SMALL, outage_penalty=1, **link), 0
    single.reset(seed=3)
    env.reset(seed=3)
    for symbol in random_moves(300)[:, 0]:
        env.step(symbol)
        power, rate, restart, state = (
            table[state][symbol] for table in protocol.to_dict().values()
        )
        env.step(env.action(env.powers.index(power), env.rates.index(rate), restart))
        _, reward, _, _, info = single.step(symbol)
        assert env.last()[1:] == (reward, False, False, info)


@settings(max_examples=10)
@given(MOVES, st.sampled_from([{}, ROUGH]))
def test_the_transmitter_learns_nothing_of_the_channel_but_the_symbols(moves, link):
    good, bad = (
        turns(TwoAgentEnv(**SMALL, **link, outage_penalty=1, gain_db=gain_db), moves, seed)
        for seed, gain_db in enumerate((30, -30))
    )
    assert good[TRANSMITTER] == bad[TRANSMITTER]
    assert good[RECEIVER] != bad[RECEIVER]


@pytest.mark.parametrize("share_reward", [False, True])
def test_both_agents_have_the_teams_return(share_reward):
    env = TwoAgentEnv(**SMALL, max_cycles=50, outage_penalty=1, share_reward=share_reward)
    known = turns(env, random_moves(50))
    received, sent = ([row[1] for row in known[agent]] for agent in (RECEIVER, TRANSMITTER))
    assert sum(sent) == pytest.approx(sum(received))
    assert (sent == received) == share_reward
    assert [row[3] for row in known[TRANSMITTER]] == [False] * 99 + [True]


def test_feedback_errors_change_the_symbol_and_nothing_else():
    moves, kwargs = random_moves(2000, levels=3), {**SMALL, "levels": 3, "observation": "discrete"}
    clean, noisy = (
        turns(TwoAgentEnv(**kwargs, max_cycles=2000, feedback_error=error), moves)
        for error in (0, 0.3)
    )
    shifts = ([row[0]["symbol"] for row in noisy[TRANSMITTER][::2]] - moves[:, 0]) % 3
    assert np.bincount(shifts) / 2000 == pytest.approx([0.7, 0.15, 0.15], abs=0.03)
    assert [row[1:] for row in noisy[RECEIVER]] == [row[1:] for row in clean[RECEIVER]]


@pytest.mark.parametrize(
    ("shared_state", "memory"),
    [
        (True, {"symbol1": 0, "symbol2": 1, "action1": 6, "action2": 7}),
        (False, {"symbol1": 1, "symbol2": 0}),
    ],
)
def test_each_agent_remembers_what_it_can_know(shared_state, memory):
    env = TwoAgentEnv(
        **SMALL, memory=2, observation="discrete", feedback_error=1, shared_state=shared_state
    )
    known = turns(env, [(0, 7), (1, 6)])
    own = {"attempt": 2, "rate": 1, "symbol": 0, "symbol1": 0, "symbol2": 1}
    assert known[TRANSMITTER][-1][0] == {**own, "action1": 6, "action2": 7}
    assert {name: n for name, n in known[RECEIVER][-1][0].items() if name[-1].isdigit()} == memory


def test_a_copy_made_between_the_two_turns_goes_on_alike():
    env = TwoAgentEnv(**SMALL, feedback_error=0.3, render_mode="ansi")
    turns(env, [1, 7, 0])
    futures = []
    for each in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env):
        for choice in random_moves(20).ravel()[1:]:
            each.step(choice)
        futures.append((each.observe(TRANSMITTER).tolist(), each.last()[1:], each.render()))
    assert futures[0] == futures[1] == futures[2]


def test_the_default_choices_follow_the_link():
    assert max(TwoAgentEnv(peak_power=7, price=0.1).powers) == 7
    assert max(TwoAgentEnv(modulation="qpsk", price=0.1).rates) < 2
    assert TwoAgentEnv(rate=3, price=0.1).rates == (3,)
    assert TwoAgentEnv(bler={1: [[0, 0.1]], 2: [[5, 0.1]]}, price=0.1).rates == (1, 2)


@pytest.mark.parametrize(
    ("kwargs", "cause"),
    [
        ({"powers": [[0, 1]]}, "powers must be a list"),
        ({"powers": [5, 1]}, "powers must rise"),
        ({"powers": [-1, 1]}, "each of powers must"),
        ({"powers": [0, 9], "peak_power": 5}, "at most peak_power"),
        ({"rates": [1], "rate": 1}, "rate and rates conflict"),
        ({"bler": [[0, 0.1]]}, "rate must be given"),
        ({"levels": 1, "feedback_error": 0.1}, "no other symbol"),
        ({"feedback_error": 2}, "feedback_error must"),
        ({"memory": -1}, "memory must"),
        ({"max_cycles": None}, "max_cycles must"),
        ({"snr": 3}, "Did you mean 'snr_db'"),
        ({"codebook": "best"}, "unexpected keyword argument"),
    ],
)
def test_bad_settings_are_named(kwargs, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        TwoAgentEnv(**kwargs)


def test_bad_calls_are_named_and_change_nothing():
    env = TwoAgentEnv(**SMALL)
    for early in (lambda: env.step(0), lambda: env.observe(RECEIVER)):
        with pytest.raises(gym.error.ResetNeeded):
            early()
    with pytest.warns(UserWarning, match="ignores"):
        env.reset(options={"snr_db": 3})
    for agent, cause in ((RECEIVER, "symbol from 0 to 1"), (TRANSMITTER, "from 0 to 11")):
        with pytest.raises(ValueError, match=cause):
            env.step(12)
        assert env.agent_selection == agent
        env.step(np.array([1]))


@pytest.mark.slow
def test_only_this_module_needs_the_extra():
    code = (
        "import sys; sys.modules['pettingzoo'] = None; import harq_gym.wrappers; print('fine')\n"
        "import harq_gym.envs.feedback.two_agents"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "fine\n"
    assert "needs the 'pettingzoo' extra" in result.stderr


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(ROOT / "examples" / "two_agents.py")


@pytest.mark.slow
def test_the_examples_agents_give_the_bit_a_meaning(example):
    """The best pair sends just when the gain decodes, which is within the budget."""
    link = {"powers": [0, 20], "rate": 4, "max_attempts": 1, "price": 0.1, "max_cycles": 250}
    env = TwoAgentEnv(**link, memory=0, observation="discrete", fading_bins=2, info_bins=2)
    actors = example["learn"](env, episodes=80, seed=0)
    best = 4 * np.exp(-(2**4 - 1) / 20)  # Without the bit, a pair gets about half of this.
    assert example["score"](env, actors, range(1, 21))[0] == pytest.approx(best, rel=0.1)


@pytest.mark.slow
def test_the_example_prints_both_scores(example, capsys, monkeypatch):
    def quick_search(*args, **kwargs):
        inspect.signature(discover).bind(*args, **kwargs)
        return solve("threshold")

    monkeypatch.setitem(example["main"].__globals__, "discover", quick_search)
    example["main"](episodes=1, scored_episodes=1)
    assert re.match(r"two agents: \d\.\d+ bits.*\ndiscover: +2\.\d+ bits", capsys.readouterr().out)
