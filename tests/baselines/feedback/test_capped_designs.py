"""Rates and codebooks that are designed under a cap on outage."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTINUOUS, FEEDBACK, POWER, PROTOCOL, agrees
from hypothesis import given, settings
from hypothesis import strategies as st

from harq_gym import Protocol
from harq_gym.baselines import make_task, optimal, solve
from harq_gym.baselines.feedback._solvers.budget_mix import OutageCapError
from harq_gym.benchmark import evaluate

pytestmark = pytest.mark.filterwarnings("error::harq_gym.baselines.ConvergenceWarning")
SCHEMES = ("classical", "threshold", "best-codebook", "perfect-csi")


@pytest.mark.parametrize(
    ("cap", "throughput", "rate", "powers"),
    [(0.01, 1.3612, 1.698, (8.38, 16.90)), (0.001, 0.7797, 0.863, (7.35, 35.14))],
)
def test_classical_harq_meets_an_independent_quadrature(cap, throughput, rate, powers):
    found = solve("classical", max_outage=cap)
    assert (found.throughput, found.rate) == pytest.approx((throughput, rate), rel=1e-3)
    assert np.array(found.powers)[:, 0] == pytest.approx(powers, rel=1e-3)


@pytest.mark.slow
def test_the_schemes_play_within_both_constraints_and_keep_their_order():
    cap = 1e-3
    solutions = [solve(scheme, max_outage=cap) for scheme in SCHEMES]
    for solution in solutions:
        assert solution.env_kwargs["max_outage"] == cap
        assert 0.99 * cap < solution.outage <= cap
        assert solution.power <= 10 * (1 + 1e-4)
        scores = evaluate(solution, slots=1_000_000, confidence=0.9999)
        for metric in ("throughput", "power", "outage"):
            assert agrees(scores, metric, getattr(solution, metric)), (solution, scores)
    assert (np.diff([solution.throughput for solution in solutions]) > 0).all()


@pytest.mark.slow
@settings(max_examples=4)
@given(
    st.sampled_from(["classical", "threshold"]),
    st.floats(-10, 25),
    st.sampled_from(["alo", "rtd", "inr"]),
    st.integers(1, 3),
    st.floats(-4, -1.3),
)
def test_a_tighter_cap_is_met_and_never_gains(scheme, snr_db, combining, attempts, exponent):
    tight, loose = (
        solve(scheme, snr_db, combining, attempts, max_outage=cap)
        for cap in (10**exponent, 2 * 10**exponent)
    )
    assert tight.outage <= 10**exponent
    assert tight.power <= tight.task.budget * (1 + 1e-9)
    assert tight.throughput <= loose.throughput * (1 + 1e-6)


def test_a_cap_that_does_not_bind_changes_nothing():
    assert solve("threshold", max_outage=0.5).powers == solve("threshold").powers


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "attempts"), [("classical", 2), ("threshold", 2), ("best-codebook", 1)]
)
def test_a_cap_out_of_reach_names_the_least_outage(scheme, attempts):
    with pytest.raises(ValueError, match="least outage possible") as refusal:
        solve(scheme, max_attempts=attempts, rate=3, max_outage=1e-4)
    least = refusal.value.least
    assert f"{least:.4g}" in str(refusal.value)
    reached = solve(scheme, max_attempts=attempts, rate=3, max_outage=1.01 * least)
    assert reached.outage <= 1.01 * least
    assert reached.duty_cycle > 0.999


@pytest.mark.parametrize(
    ("least", "said"),
    [(0.000966, "reached, 0.000966, is too near"), (0.00100002, "possible is 0.00100002,")],
)
def test_a_refusal_never_calls_an_outage_within_the_cap_impossible(least, said):
    assert said in str(OutageCapError(0.001, least))


def test_one_attempts_least_outage_is_that_of_constant_power():
    with pytest.raises(ValueError, match="max_outage") as refusal:
        solve("classical", max_attempts=1, rate=2, max_outage=0.01)
    assert refusal.value.least == pytest.approx(1 - np.exp(-3 / 10))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "given"),
    [
        (FEEDBACK, {}),
        (FEEDBACK, {"codebook": "classical"}),
        (FEEDBACK, {"powers": [8, 40]}),
        (FEEDBACK, {"ends": [[False, False], [True, True]]}),
        (POWER, {}),
        (POWER, {"levels": 4, "peak_power": 50}),
        (CONTINUOUS, {"fading_bins": 64, "info_bins": 4}),
    ],
)
def test_what_gym_make_derives_meets_the_cap(env_id, given):
    best = optimal(env_id, max_outage=1e-3, **given)
    assert best.rate == gym.make(env_id, max_outage=1e-3, **given).unwrapped.task.rate
    assert 0.9e-3 < best.outage <= 1e-3
    slower = optimal(env_id, **{**best.env_kwargs, "rate": 0.9 * best.rate})
    assert best.throughput > slower.throughput


def test_the_default_protocol_is_the_capped_codebook():
    paper = solve("threshold", max_outage=0.01)
    expected = Protocol.from_codebook(paper.codebook, paper.rate)
    assert make_task(PROTOCOL, max_outage=0.01).protocol == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: solve("ergodic", max_outage=0.1), "max_outage applies to"),
        (lambda: solve("outage", max_outage=0.1), "max_attempts=1"),
        (lambda: solve("classical", max_outage=0), "max_outage must"),
        (lambda: solve("classical", max_outag=0.1), "Did you mean 'max_outage'"),
        (lambda: gym.make(FEEDBACK, rate=4, max_outage=1e-3), "least outage possible"),
    ],
)
def test_bad_caps_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
