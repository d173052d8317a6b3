"""Imperfect CSI, unreliable feedback and practical codes."""

import numpy as np
import pytest
from helpers import CONTINUOUS, FEEDBACK, IDS, POWER, Script, play
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from harq_gym.baselines import make_task, optimal, solve
from harq_gym.phy.codes import mutual_information

RAW = {"fading_bins": None, "info_bins": None, "price": 0}
ONE_SHOT = {"rate": 1, "powers": [[2.0]], **RAW}


def shown_gains(slots, entry=1):
    shown = slots["seen"][..., entry].astype(float)
    return shown / (1 - shown)


def test_the_agent_sees_an_estimate_and_decoding_uses_the_truth():
    slots = play(FEEDBACK, [0] * 50, csi_error=0.3, **ONE_SHOT)
    estimates, gains = shown_gains(slots).ravel(), slots["gain"].ravel()
    assert stats.kstest(estimates, "expon").pvalue > 0.001
    assert np.corrcoef(estimates, gains)[0, 1] == pytest.approx(0.7, abs=0.01)
    assert np.array_equal(slots["bits"] > 0, slots["gain"] >= 0.5)


@pytest.mark.slow
def test_outdated_estimates_and_history_show_earlier_slots():
    slots = play(FEEDBACK, [0] * 30, 700, csi_delay=2, history=2, **ONE_SHOT)
    for entry, age in ((1, 2), (3, 3), (4, 4)):
        assert shown_gains(slots, entry)[age:] == pytest.approx(slots["gain"][:-age], rel=1e-4)


def test_pilots_cost_rate_and_power():
    slots = play(
        FEEDBACK, [0], 1, fading=Script([1]), pilot_fraction=0.25, pilot_power=6, **ONE_SHOT
    )
    assert (slots["bits"].item(), slots["cost"].item()) == (0.75, 0.75 * 2 + 0.25 * 6)


def test_the_transmitter_acts_on_the_symbol_that_it_received():
    slots = play(FEEDBACK, [1] * 50, powers=[1, 2, 3], rate=1, price=0, feedback_error=0.3)
    shares = [np.mean(slots["cost"] == power) for power in (1, 2, 3)]
    assert shares == pytest.approx([0.15, 0.7, 0.15], abs=0.005)
    assert np.array_equal(slots["packet_done"], (slots["cost"] > 1) | (slots["attempt"] == 1))
    assert np.array_equal(slots["seen"][1:, :, 0] == 0, slots["packet_done"][:-1])


def test_a_corrupted_continuous_action_is_uniform():
    costs = play(CONTINUOUS, [-1.0] * 20, peak_power=4, rate=1, price=0, feedback_error=0.5)["cost"]
    assert np.mean(costs > 0) == pytest.approx(0.5, abs=0.01)
    assert stats.kstest(np.sqrt(costs[costs > 0] / 4), "uniform").pvalue > 0.001


OPTIONS = {
    "fading": st.sampled_from(["rician:2", "gauss-markov:0.9"]),
    "combining": st.sampled_from(["alo", "rtd"]),
    "csi_error": st.floats(0, 1),
    "csi_delay": st.integers(0, 3),
    "feedback_error": st.floats(0, 1),
    "blocklength": st.integers(1, 500),
    "modulation": st.sampled_from(["qpsk", "64qam"]),
    "history": st.integers(0, 2),
}


@pytest.mark.slow
@settings(max_examples=50)
@given(st.fixed_dictionaries({}, optional=OPTIONS), st.sampled_from([FEEDBACK, POWER]))
def test_whatever_the_options_each_packet_is_paid_once_or_lost(options, env_id):
    link = {"powers": [1, 4], "max_attempts": 3, "rate": 1.5, "price": 0}
    slots = play(env_id, [0, 0, 0, 1, 0, 1, 1] * 4, 30, **link, **options)
    earned = np.zeros(30)
    for bits, done, outage in zip(
        slots["bits"], slots["packet_done"], slots["outage"], strict=True
    ):
        earned += bits
        assert np.array_equal(earned[done], 1.5 * ~outage[done])
        assert not outage[~done].any()
        earned[done] = 0
    assert np.all((slots["seen"] >= 0) & (slots["seen"] <= 1))


def normal_error(snrs, rate, symbols):
    dispersion = sum(1 - (1 + snr) ** -2 for snr in snrs) * np.log2(np.e) ** 2
    return stats.norm.sf((np.log2(1 + np.array(snrs)).sum() - rate) / np.sqrt(dispersion / symbols))


@pytest.mark.parametrize(
    ("combining", "both_fail"),
    [
        ("inr", normal_error([0.9, 0.15], 1, 30)),
        ("rtd", normal_error([1.05], 1, 30)),
        ("alo", normal_error([0.9], 1, 30) * normal_error([0.15], 1, 30)),
    ],
)
def test_short_blocks_fail_as_the_normal_approximation_says(combining, both_fail):
    link = {"powers": [1], "rate": 1, "price": 0, "fading": Script([0.9, 0.15]), "blocklength": 30}
    slots = play(FEEDBACK, [0, 0], 100_000, combining=combining, **link)
    assert np.mean(slots["bits"][0] == 0) == pytest.approx(normal_error([0.9], 1, 30), abs=0.005)
    assert np.mean(slots["outage"][1]) == pytest.approx(both_fail, abs=0.005)


@pytest.mark.parametrize(("combining", "lost"), [("alo", 0.25), ("rtd", 0.1), ("inr", 0.05)])
def test_a_bler_table_is_read_at_the_combined_snr(combining, lost):
    table = [[0, 0.5], [10 * np.log10(2), 0.1], [10 * np.log10(3), 0.05]]
    link = {"powers": [1], "rate": 1, "price": 0, "fading": Script([1]), "bler": table}
    slots = play(FEEDBACK, [0, 0], 100_000, combining=combining, **link)
    assert np.mean(slots["outage"][1]) == pytest.approx(lost, abs=0.005)


@pytest.mark.parametrize(("modulation", "side"), [("qpsk", 2), ("16qam", 4), ("64qam", 8)])
@pytest.mark.parametrize("snr", [0.3, 5, 60])
def test_constellation_information_matches_monte_carlo(modulation, side, snr):
    rng = np.random.default_rng(0)
    points = np.arange(side) - (side - 1) / 2
    points *= np.sqrt(snr / np.mean(points**2))
    noise = rng.normal(size=200_000)
    received = rng.choice(points, len(noise)) + noise
    ratios = np.exp((noise[:, None] ** 2 - (received[:, None] - points) ** 2) / 2).mean(axis=1)
    assert mutual_information(snr, modulation) == pytest.approx(
        -2 * np.log2(ratios).mean(), abs=0.015
    )


@pytest.mark.parametrize("combining", ["alo", "rtd", "inr"])
@pytest.mark.parametrize(
    "limit",
    [
        {"blocklength": 10**14},
        {"modulation": "64qam"},
        {"modulation": "qpsk"},
        {"bler": [[10 * np.log10(2**0.01 - 1), 0.0]]},
        {"csi_error": 1e-12},
        {"feedback_error": 1e-12},
        {"pilot_fraction": 1e-12},
    ],
)
def test_each_model_reduces_to_the_ideal_link(combining, limit):
    # Constellations are as good as Gaussian inputs at low SNR.
    link = {"combining": combining, "rate": 0.01, "powers": [0.003, 0.01], "price": 0}
    ideal, near = (play(FEEDBACK, [0, 0, 1] * 5, **link, **extra) for extra in ({}, limit))
    assert 0.1 < np.mean(ideal["bits"] > 0) < 0.9
    assert np.mean(np.isclose(ideal["bits"], near["bits"])) > 0.999
    assert np.mean(ideal["seen"] == near["seen"]) > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("env_id", IDS)
def test_derived_powers_keep_to_the_peak(env_id):
    assert make_task(env_id, peak_power=12).max_power <= 12 < make_task(env_id).max_power
    assert optimal(env_id, peak_power=12).throughput < optimal(env_id).throughput


@pytest.mark.parametrize(
    "option",
    [
        {"fading": "jakes:0.1"},
        {"csi_error": 0.1},
        {"blocklength": 99},
        {"outage_penalty": 1},
        {"gain_db": -3},
        {"feedback_error": 0.1, "shared_state": False},
    ],
)
def test_solvers_refuse_links_that_they_do_not_cover(option):
    with pytest.raises(ValueError, match="optimal cannot solve this task"):
        optimal(FEEDBACK, **option)
    with pytest.raises(ValueError, match=r"must be iid|ideal link only"):
        solve("threshold", **option)
