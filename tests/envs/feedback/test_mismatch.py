"""Links on which a design's assumptions fail: an unshared state, and an unexpected gain."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTINUOUS, FEEDBACK, POWER, PROTOCOL, Script, play

from harq_gym import Protocol
from harq_gym.baselines import make_task, optimal
from harq_gym.baselines.feedback.ceiling import ceiling

#: Symbol 0 steps down and continues the packet, and symbol 1 steps up and begins a new one.
MOVES = np.array([[0, 1], [0, 2], [1, 3], [2, 3]])
LADDER = Protocol(2.0**MOVES, 2, [[False, True]] * 4, MOVES)
ON_LADDER = {"protocol": LADDER, "price": 0, "observation": "discrete"}
TABLES = {"powers": [1, 4], "rate": 2, "price": 0, "observation": "discrete"}
SYMBOLS = [1, 1, 0, 1, 0, 0, 0, 1, 1, 1, 1, 0]
STATE = 3


def followed(moves, symbols):
    states = [0]
    for symbol in symbols[:-1]:
        states.append(moves[states[-1]][symbol])
    return np.array(states)[:, None]


def test_the_receiver_follows_a_protocol_from_the_symbols_that_it_sent():
    told, alone = (
        play(PROTOCOL, SYMBOLS, 200, feedback_error=0.3, shared_state=shared, **ON_LADDER)
        for shared in (True, False)
    )
    assert np.all(alone["seen"][..., STATE] == followed(MOVES, SYMBOLS))
    assert np.mean(told["seen"][..., STATE] != alone["seen"][..., STATE]) > 0.2
    assert np.array_equal(told["seen"][..., :STATE], alone["seen"][..., :STATE])
    assert np.array_equal(told["reward"], alone["reward"])
    assert np.array_equal(told["cost"], alone["cost"])


def test_silence_shows_nothing_of_which_symbols_arrived():
    """With no signal to receive, every link must look the same, whatever its feedback did."""
    link = {"feedback_error": 0.3, "shared_state": False, "fading": Script([0])}
    slots = play(FEEDBACK, SYMBOLS, 200, max_attempts=3, **link, **TABLES)
    assert np.all(slots["seen"] == slots["seen"][:, :1])
    assert np.all(slots["seen"][..., 0] == followed([[1, 0], [2, 0], [0, 0]], SYMBOLS))
    assert np.mean(slots["seen"][..., 0] != slots["attempt"]) > 0.2


def test_reach_counts_the_powers_of_the_believed_state():
    # Both steps up arrive as steps down. An SNR of 1.47 is then missing: state 0 would
    # continue with a power of 1, and state 2 with 2.
    link = {"feedback_error": 1, "fading": Script([0.2, 0.35, 1]), "max_attempts": 3, **ON_LADDER}
    told, alone = (play(PROTOCOL, [1, 1, 1], 1, shared_state=s, **link) for s in (True, False))
    assert told["seen"][2, 0, STATE : STATE + 2].tolist() == [0, 0]
    assert alone["seen"][2, 0, STATE : STATE + 2].tolist() == [2, 1]


def test_a_codebook_shows_the_packet_that_the_receiver_expects():
    link = {"feedback_error": 1, "shared_state": False, "fading": Script([0.5]), **TABLES}
    ended, continued = (play(FEEDBACK, [symbol, 0], 1, **link)["seen"][:, 0] for symbol in (1, 0))
    assert np.array_equal(ended[1], ended[0])
    # It asked to go on, and holds the log2(1 + 0.5 × 4) of 2 bits that the other symbol sent.
    assert (continued[1, 0], continued[1, 2]) == (1, int(15 * np.log2(3) / 2))


@pytest.mark.parametrize(
    ("env_id", "link"),
    [
        (PROTOCOL, ON_LADDER),
        (FEEDBACK, TABLES),
        (PROTOCOL, {"feedback_error": 1e-12, "blocklength": 50, **ON_LADDER}),
        (FEEDBACK, {"feedback_error": 1e-12, "blocklength": 50, "max_attempts": 3, **TABLES}),
        (POWER, {"feedback_error": 0.3, **TABLES}),
        (CONTINUOUS, {"feedback_error": 0.3, "peak_power": 4, "rate": 2, "price": 0}),
    ],
)
def test_where_nothing_parts_them_the_belief_is_the_state(env_id, link):
    told, alone = (play(env_id, SYMBOLS, 50, shared_state=s, **link) for s in (True, False))
    assert np.array_equal(told["seen"], alone["seen"])


@pytest.mark.parametrize(("env_id", "error"), [(FEEDBACK, 0), (PROTOCOL, 0), (POWER, 0.1)])
def test_a_belief_that_is_always_right_has_the_same_optimum(env_id, error):
    link = {"feedback_error": error, **TABLES}
    told, alone = (optimal(env_id, shared_state=shared, **link) for shared in (True, False))
    assert alone.throughput == told.throughput


def test_one_link_follows_the_state_too():
    link = {"feedback_error": 0.5, "shared_state": False, **ON_LADDER}
    env = gym.make(PROTOCOL, **link)
    observation, _ = env.reset(seed=0)
    for symbol, state in zip(SYMBOLS, followed(MOVES, SYMBOLS), strict=True):
        assert observation[STATE] == state
        observation = env.step(symbol)[0]


def test_a_reset_puts_only_that_links_belief_back():
    link = {"feedback_error": 1, "shared_state": False, **ON_LADDER}
    envs = gym.make_vec(PROTOCOL, 2, autoreset_mode="Disabled", **link)
    envs.reset(seed=0)
    envs.step([1, 1])
    observations, _ = envs.reset(options={"reset_mask": np.array([True, False])})
    assert observations[:, STATE].tolist() == [0, 1]


@pytest.mark.parametrize(
    "link",
    [{}, {"csi_error": 0.2, "csi_delay": 1}, {"csi_error": 0.2, "estimation_noise": True}],
)
def test_a_gain_does_the_work_of_as_much_power(link):
    link = {"rate": 2, "price": 0, "fading_bins": None, "info_bins": None, **link}
    weak = play(FEEDBACK, SYMBOLS, 100, gain_db=-10, powers=[30, 80], **link)
    quiet = play(FEEDBACK, SYMBOLS, 100, powers=[3, 8], **link)
    assert 0.1 < np.mean(weak["bits"] > 0) < 0.9
    assert np.array_equal(weak["bits"], quiet["bits"])
    assert weak["gain"] == pytest.approx(quiet["gain"] / 10)
    shown = weak["seen"][0, :, 1], quiet["seen"][0, :, 1]
    assert shown[0] / (1 - shown[0]) == pytest.approx(shown[1] / (1 - shown[1]) / 10, rel=1e-4)


@pytest.mark.parametrize("link", [{}, {"csi_error": 0.2, "estimation_noise": True}])
def test_a_gain_leaves_the_design_alone(link):
    planned, met = (make_task(FEEDBACK, gain_db=gain, **link) for gain in (0, -3))
    assert met.kwargs() == {**planned.kwargs(), "gain_db": -3}
    assert np.array_equal(met.observer.fading_edges, planned.observer.fading_edges)


def test_the_ceiling_counts_a_gain_as_snr():
    link = {"pilot_fraction": 0.1, **TABLES}
    weak, quiet = make_task(FEEDBACK, gain_db=-3, **link), make_task(FEEDBACK, snr_db=7, **link)
    assert ceiling(weak, True)[0] == pytest.approx(ceiling(quiet, True)[0])


@pytest.mark.parametrize("bad", [{"gain_db": np.nan}, {"gain_db": 99}, {"shared_state": "no"}])
def test_bad_values_are_refused_by_name(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        make_task(FEEDBACK, **bad)
