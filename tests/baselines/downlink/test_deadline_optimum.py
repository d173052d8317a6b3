"""The exact optimum under deadlines, against closed forms, references, play and rivals."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pytest

from harq_gym import baselines
from harq_gym.baselines.downlink import _deadline_program
from harq_gym.baselines.downlink.rules import RULES
from harq_gym.benchmark.evaluation import score_links
from harq_gym.families.downlink import FAMILY

FINE = [0, *np.geomspace(0.1, 300, 400).tolist()]
SMALL = {"deadline": 3, "powers": [0, 5, 10, 20]}


def optimal(**keywords):
    return baselines.optimal("HarqGym/Deadline-v0", **keywords)


def played(policy, slots=200_000):
    return score_links(policy, policy.task, 1, slots, 2000, confidence=0.999, warmup=20)[0]


@pytest.mark.slow
def test_it_reaches_the_reference_for_continuous_power():
    best = optimal(powers=FINE, snr_db=8, load=0.6, deadline=3, rates=[3.5], packet_size=3.5)
    # Powers 2% apart waste 1% of the budget, which costs a quarter of a percent.
    assert 0.997 * 1.9740 < best.throughput < 1.9740
    assert best.throughput == pytest.approx(best.upper_bound, rel=1e-4)
    assert played(best, 100_000).throughput == pytest.approx(best.throughput, rel=0.015)


@pytest.mark.parametrize("snr_db", [6, 12])
def test_one_power_and_one_slot_have_a_closed_form(snr_db):
    best = optimal(snr_db=snr_db, powers=[0, 40], deadline=1)
    sent = min(0.4 * math.exp(-15 / 40), 10 ** (snr_db / 10) / 40)
    assert (best.throughput, best.power) == pytest.approx((4 * sent, 40 * sent))
    assert best.upper_bound == pytest.approx(4 * sent, rel=1e-4)
    assert best.outage == pytest.approx(1 - sent / 0.4)
    budget_binds = sent < 0.4 * math.exp(-15 / 40)
    assert best.price == pytest.approx(4 / 40 if budget_binds else 0, abs=1e-5)
    assert best.duty_cycle == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"powers": [0, 40], "combining": "alo"},
        {"powers": [40, 0, 10, 10], "combining": "rtd"},
        {"powers": [20, 40]},
        {"max_attempts": 2, "fading": "rician:5", "gain_db": -2},
        {"packet_size": 1.3, "load": 0.8, "snr_db": 4, "deadline": 4, "max_attempts": 2},
        {"load": 1, "snr_db": 25, "fading": "nakagami:20", "powers": [0, 300]},
    ],
    ids=["inr", "a mix", "unsorted", "pauses", "rician", "blocks of three", "never empty"],
)
def test_play_agrees_with_the_analysis(keywords):
    best = optimal(**SMALL | keywords)
    scores = played(best)
    for name, value in (("feasible_throughput", best.throughput), ("power", best.power)):
        low, high = scores.intervals[name]
        value /= best.duty_cycle if name == "power" else 1
        assert low - 1e-3 <= value <= high + 1e-3
    assert 1 - best.duty_cycle * (1 - scores.outage) == pytest.approx(best.outage, abs=0.006)
    assert best.power <= best.task.budget * (1 + 1e-6)
    assert best.throughput == pytest.approx(best.upper_bound, rel=3e-4)
    assert (best.duty_cycle < 1) == (0 not in best.task.powers)


def test_a_power_that_never_decodes_scores_nothing():
    best = optimal(powers=[1], fading="nakagami:200", deadline=1, snr_db=-5)
    assert (best.throughput, best.outage) == (0, 1)


def test_a_mix_with_silence_finishes_the_blocks_that_it_began():
    # Each packet takes two slots at this power, and a policy that is always silent begins none.
    keywords = {"powers": [0, 10], "fading": "nakagami:200", "packet_size": 2, "load": 0.7}
    best = optimal(**keywords, deadline=2, snr_db=7)
    assert best.throughput == pytest.approx(best.upper_bound, rel=1e-4)


@pytest.mark.slow
def test_no_rule_beats_it():
    best = optimal(**SMALL)
    rivals = [
        RULES["water-filling"](best.task, {"water_level": level, "power_limit": limit})
        for level in (5, 10)
        for limit in (10, 20)
    ]
    scores = [played(rival, 100_000).feasible_throughput for rival in rivals]
    assert 0.85 * best.throughput < max(scores) < best.throughput


@pytest.mark.slow
def test_more_freedom_never_lowers_it():
    small = optimal(**SMALL).throughput
    chase, aloha = (optimal(**SMALL, combining=name).throughput for name in ("rtd", "alo"))
    assert aloha < chase < small
    assert optimal(**SMALL, max_attempts=1).throughput == pytest.approx(aloha, rel=1e-4)
    assert optimal(**SMALL | {"deadline": 2}).throughput < small
    assert optimal(**SMALL | {"powers": [0, 5, 20]}).throughput < small


def test_sampling_a_long_list_of_powers_finds_the_best(monkeypatch):
    best = optimal(deadline=2, powers=FINE)
    env = FAMILY.vector(best.task, 2000)
    observations, _ = env.reset(seed=0)
    for _ in range(3):
        observations = env.step(best.predict(observations)[0])[0]
    best.seed(0)
    sampled = best.predict(observations)[0]
    monkeypatch.setattr(_deadline_program, "POWERS_TRIED", len(FINE))
    best.seed(0)
    assert np.mean(sampled == best.predict(observations)[0]) > 0.99
    assert len(set(sampled)) > 50


@pytest.mark.slow
def test_the_cap_counts_the_packets_that_a_pause_loses():
    keywords = SMALL | {"powers": [20, 40]}
    free = optimal(**keywords)
    assert played(free).outage < 0.1 < free.outage
    assert played(optimal(**keywords, max_outage=free.outage + 0.02)).cap_verdict == "met"
    with pytest.raises(ValueError, match=f"least outage .* {free.outage:.4g}"):
        optimal(**keywords, max_outage=free.outage - 0.02)


def test_it_plays_one_environment_and_survives_pickling():
    best = pickle.loads(pickle.dumps(optimal(**SMALL)))
    env = gym.make(best.env_id, **best.env_kwargs)
    observation, bits = env.reset(seed=0)[0], 0.0
    for _ in range(300):
        action, state = best.predict(observation)
        observation, *_, info = env.step(action)
        bits += info["bits"]
    assert (action.shape, state) == ((), None)
    assert bits / 300 == pytest.approx(best.throughput, rel=0.25)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"fading": "jakes:0.1"}, "iid fading"),
        ({"users": 2}, "one user"),
        ({"rates": [4, 8]}, "one rate"),
        ({"rates": "nr-64qam", "code": "nr"}, "code='ideal'"),
        ({"cqi": "nr"}, "cqi='exact'"),
        ({"round_trip": 2}, "round_trip=1"),
        ({"csi_error": 0.1}, "csi_error=0"),
        ({"feedback_error": 0.1}, "feedback_error=0"),
        ({"arrivals": "poisson"}, "bernoulli"),
        ({"deadline": None}, "a deadline"),
        ({"deadline": 12}, "12 slots with 4 attempts makes over"),
    ],
)
def test_other_settings_are_refused_with_the_cause(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        optimal(**keywords)
