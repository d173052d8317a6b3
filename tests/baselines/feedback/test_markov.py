"""The optimum where the channel, the estimate or the transmitter has memory."""

import math

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from harq_gym import Protocol
from harq_gym.agents import export, load
from harq_gym.baselines import make_task, optimal
from harq_gym.baselines.feedback._markov.discretisation import gain_chain
from harq_gym.baselines.feedback._markov.price import protocol_price
from harq_gym.baselines.feedback._solvers.budget_mix import OutageCapError
from harq_gym.core.score import feasible_throughput
from harq_gym.envs.feedback.task import CONTINUOUS, FEEDBACK, POWER, PROTOCOL
from harq_gym.envs.feedback.vector import HarqVectorEnv
from harq_gym.phy.fading import GaussMarkov, Rayleigh

SLOW, FAST = "gauss-markov:0.95", "gauss-markov:0.8"
FOUR_ATTEMPTS = Protocol(
    powers=[[0, 12.185], [13.971, 8.916], [5.094, 13.907], [12.242, 8.501]],
    rates=7.782,
    restarts=[[1, 1], [0, 0], [0, 0], [1, 0]],
    next_states=[[0, 1], [0, 2], [0, 3], [1, 0]],
)
COSTLY_SWITCH = Protocol([[2, 0], [20, 0]], [[1, 1], [4, 4]], np.ones((2, 2)), [[0, 1], [1, 0]])
CODEBOOK = {"rate": 3.8, "powers": [[4, 14], [0, 18]]}
LADDER = {"rate": 1.5, "powers": [0, 1, 2, 5, 12, 40, 300]}


def ack_nack(rate, first, second):
    return Protocol([[first, second]], rate, [[True, False]], [[0, 0]])


def rate_ladder(rungs, retransmits=False):
    needs = np.linspace(0.2, 2.3, rungs - 1)
    powers = np.array([0, *(14.2 - 1 / needs)])
    rates = np.log2(1 + powers * [0, *needs])
    following = np.clip(np.arange(rungs)[:, None] + [-1, 1], 0, rungs - 1)
    restarts = [[not retransmits, True]] * rungs
    return Protocol(powers[following], rates[following], restarts, following)


def solved(env_id, **keywords):
    return optimal(env_id, price=0.1, **keywords)


def played(policy, links=4096, slots=250):
    """Each link's mean bits, power, packets and losses, once the start is forgotten."""
    env = HarqVectorEnv(policy.task, links, max_episode_steps=None)
    observation, _ = env.reset(seed=0)
    sums = np.zeros((4, links))
    for slot in range(-40, slots):
        observation, *_, info = env.step(policy.predict(observation)[0])
        if slot >= 0:
            sums += [info[key] for key in ("bits", "cost", "packet_done", "outage")]
    return sums / slots


def error(samples):
    return samples.std() / math.sqrt(len(samples))


@pytest.mark.parametrize("rho", [0.3, -0.9, 0.999])
def test_the_chain_has_the_distribution_and_correlation_of_the_gain(rho):
    chain = gain_chain(GaussMarkov(rho), 0.015)
    gains = (chain.edges[:-1] + np.minimum(chain.edges[1:], 18)) / 2
    assert chain.advance(chain.mass) == pytest.approx(chain.mass, rel=1e-6)
    change = chain.mass @ (chain.transition * (gains[:, None] - gains) ** 2).sum(axis=1)
    assert change == pytest.approx(2 * (1 - rho**2), rel=2e-3)


def test_the_four_attempt_protocol_has_its_reference_value():
    best = solved(PROTOCOL, protocol=FOUR_ATTEMPTS, max_attempts=4)
    assert best.throughput == pytest.approx(2.432, rel=1e-3)


@pytest.mark.parametrize("combining", ["alo", "rtd", "inr"])
def test_without_memory_it_agrees_with_the_packet_program(combining):
    keywords = {"combining": combining, "snr_db": 11, **CODEBOOK}
    expected = optimal(FEEDBACK, fading="nakagami:2", **keywords)
    best = solved(PROTOCOL, fading="nakagami:2", **keywords)
    assert best.throughput == pytest.approx(expected.throughput, rel=1e-3)
    assert best.upper_bound >= expected.throughput


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        (FEEDBACK, {"fading": SLOW, "csi_delay": 1, "feedback_error": 0.05, **CODEBOOK}),
        (FEEDBACK, {"csi_delay": 1, "combining": "rtd", "observation": "discrete", **CODEBOOK}),
        (FEEDBACK, {"fading": FAST, "snr_db": -10, "rate": 1, "powers": [0.1, 3]}),
        (POWER, {"fading": FAST, "csi_delay": 1, "max_attempts": 3, "snr_db": 5, **LADDER}),
        (POWER, {"fading": FAST, "feedback_error": 0.02, "pilot_fraction": 0.2, **LADDER}),
        (POWER, {"fading": FAST, "snr_db": 4, "max_outage": 0.01, **LADDER}),
        (PROTOCOL, {"protocol": FOUR_ATTEMPTS, "max_attempts": 4}),
        (PROTOCOL, {"protocol": rate_ladder(16), "fading": SLOW, "feedback_error": 0.01}),
        (PROTOCOL, {"protocol": rate_ladder(4, True), "fading": FAST, "csi_delay": 1}),
        (PROTOCOL, {"protocol": ack_nack(3, 9, 12), "fading_bins": None, "info_bins": None}),
    ],
)
def test_play_confirms_a_value_near_its_bound(env_id, keywords):
    best = solved(env_id, **keywords)
    bits, power, packets, lost = played(best.policy, slots=500)
    assert best.converged
    assert bits.mean() * best.duty_cycle == pytest.approx(best.throughput, rel=5e-3)
    assert power.mean() * best.duty_cycle == pytest.approx(best.power, rel=5e-3)
    assert 1 / packets.mean() == pytest.approx(best.delay, rel=5e-3)
    assert lost.mean() == pytest.approx(best.outage / best.delay, abs=4 * error(lost))
    assert best.power <= best.task.budget * (1 + 1e-5)
    assert 0.99 * best.upper_bound <= best.throughput < best.upper_bound


@st.composite
def small_links(draw):
    states = draw(st.integers(1, 3))

    def table(entries):
        return [[draw(entries) for _ in range(2)] for _ in range(states)]

    protocol = Protocol(
        table(st.sampled_from([10, 0, 2, 30])),
        table(st.sampled_from([2, 1, 4])),
        table(st.booleans()),
        # Symbol 0 leads round all the states, so that short play shows the long run.
        [[(state + 1) % states, draw(st.integers(0, states - 1))] for state in range(states)],
    )
    return {
        "protocol": protocol,
        "snr_db": draw(st.sampled_from([8, -5, 15])),
        "max_attempts": draw(st.integers(1, 3)),
        "combining": draw(st.sampled_from(["inr", "rtd", "alo"])),
        "fading": draw(st.sampled_from([FAST, "rayleigh"])),
        "csi_delay": draw(st.integers(0, 1)),
        "feedback_error": draw(st.sampled_from([0, 0.1])),
    }


@pytest.mark.slow
@settings(max_examples=6, phases=[Phase.generate])
@given(small_links())
def test_the_optima_of_other_budgets_do_not_beat_the_bound(link):
    best = solved(PROTOCOL, **link)
    for shift in (0, -3, 6):
        rival = solved(PROTOCOL, **{**link, "snr_db": link["snr_db"] + shift})
        bits, power, *_ = played(rival.policy, links=1024, slots=60)
        least_bits, most_power = bits.mean() - 4 * error(bits), power.mean() + 4 * error(power)
        assert feasible_throughput(best.task, least_bits, most_power) <= best.upper_bound


@pytest.mark.slow
@pytest.mark.parametrize("link", [{"csi_delay": 1}, {"max_outage": 0.3}])
def test_a_finer_observation_does_not_beat_the_bound(link):
    link = {"fading": SLOW, **CODEBOOK, **link}
    coarse = solved(FEEDBACK, fading_bins=6, info_bins=2, **link)
    fine = solved(FEEDBACK, fading_bins=None, info_bins=None, **link)
    assert coarse.throughput < fine.throughput <= coarse.upper_bound


def test_it_pauses_only_where_that_pays():
    link = {"snr_db": -10, "rate": 1, "fading": FAST}
    assert solved(FEEDBACK, powers=[0.1, 3], **link).duty_cycle < 0.1
    assert solved(FEEDBACK, powers=[0, 3], **link).duty_cycle == 1


def test_a_state_that_cannot_be_left_counts_only_if_the_start_leads_there():
    protocol = Protocol(
        [[5, 5], [5, 5], [10, 10], [10, 10]],
        [[1, 1], [1, 1], [2, 2], [2.5, 2.5]],
        np.ones((4, 2)),
        [[1, 2], [1, 1], [2, 2], [3, 3]],
    )
    best = solved(PROTOCOL, protocol=protocol, fading=SLOW)
    assert best.throughput == pytest.approx(2 * math.exp(-3 / 10), rel=1e-4)
    assert best.upper_bound == pytest.approx(best.throughput, rel=1e-3)


def test_time_is_shared_between_states_that_cost_a_slot_to_leave():
    best = solved(PROTOCOL, protocol=COSTLY_SWITCH, csi_delay=1, snr_db=10 * math.log10(11))
    halves = (math.exp(-1 / 2) + 4 * math.exp(-15 / 20)) / 2
    assert 0.99 * halves <= best.throughput <= halves <= best.upper_bound


@pytest.mark.slow
def test_a_tighter_cap_is_met_and_costs_throughput():
    scores = []
    for cap in (0.1, 1e-2, 1e-4):
        best = solved(POWER, fading=FAST, snr_db=2, max_outage=cap, **LADDER)
        scores.append(best.throughput)
        assert 0.99 * cap <= best.outage <= cap
        # Near the least outage, 3.4e-5, the default bins hide gains that matter.
        assert (0.98 if cap == 1e-4 else 0.99) * best.upper_bound <= scores[-1] <= best.upper_bound
    assert scores == sorted(scores, reverse=True)


@pytest.mark.slow
def test_a_mix_of_three_tables_is_saved_whole(tmp_path):
    best = solved(PROTOCOL, protocol=COSTLY_SWITCH, csi_delay=1)
    assert best.policy.third is not None
    loaded = load(export(best, tmp_path / "best.json"))
    assert np.array_equal(played(loaded, 64, 50), played(best.policy, 64, 50))


def test_a_cap_out_of_reach_gives_the_least_outage():
    def both_slots_fail(gain):
        return math.exp(-gain) * -math.expm1(-(2 / (1 + 10 * gain) - 1) / 10)

    with pytest.raises(OutageCapError, match="least outage") as refusal:
        solved(POWER, rate=1, powers=[0, 10], fading="gauss-markov:0", max_outage=1e-4)
    assert refusal.value.least == pytest.approx(quad(both_slots_fail, 0, 0.1)[0], rel=2e-3)


@pytest.mark.parametrize(
    ("env_id", "keywords", "cause"),
    [
        (PROTOCOL, {"fading": "jakes:0.01", **CODEBOOK}, "not iid or Gauss-Markov"),
        (FEEDBACK, {"fading": SLOW, "csi_delay": 2, **CODEBOOK}, "csi_delay above 1"),
        (FEEDBACK, {"fading": SLOW, "csi_error": 0.1, **CODEBOOK}, "csi_error"),
        (PROTOCOL, {"blocklength": 100, "history": 1, **CODEBOOK}, "blocklength, history"),
        (CONTINUOUS, {"fading": SLOW, "rate": 2, "peak_power": 30}, "Power-v0"),
        (FEEDBACK, {"fading": "gauss-markov:0.99999999", **CODEBOOK}, "too large"),
        (PROTOCOL, {"protocol": rate_ladder(16, True), "max_attempts": 64}, "too large"),
        (POWER, {"fading": SLOW, "rate": 4, "powers": range(1024), "max_attempts": 4}, "too large"),
    ],
)
def test_other_links_are_refused(env_id, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        solved(env_id, **keywords)


def test_the_default_price_is_the_slope_of_the_optimum():
    link = {"protocol": FOUR_ATTEMPTS, "max_attempts": 4}
    below, above = (solved(PROTOCOL, snr_db=10 * math.log10(b), **link) for b in (9.3, 9.7))
    task = make_task(PROTOCOL, price=0, snr_db=10 * math.log10(9.5), **link)
    slope = (above.throughput - below.throughput) / 0.4
    assert protocol_price(task, Rayleigh()) == pytest.approx(slope, rel=0.02)


def test_a_huge_protocol_is_priced_by_capacity():
    task = make_task(PROTOCOL, price=0, protocol=rate_ladder(2000, True), max_attempts=8)
    assert protocol_price(task, Rayleigh()) == pytest.approx(1 / (11 * math.log(2)), rel=1e-3)
