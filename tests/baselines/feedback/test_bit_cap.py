"""With several rates, a cap on outage limits both the packets and the bits that are lost."""

import numpy as np
import pytest
from helpers import PROTOCOL, agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from harq_gym import Protocol
from harq_gym.baselines import optimal, solve
from harq_gym.baselines.feedback._solvers.budget_mix import OutageCapError
from harq_gym.baselines.feedback.ceiling import ceiling
from harq_gym.benchmark import evaluate

BUDGET = 10


def one_shot_optimum(powers, rates, cap, error, caps_bits=True):
    """A linear program over the time that each symbol gets between thresholds, and a pause."""
    thresholds, levels = (2**rates - 1) / powers, len(powers)
    edges = np.unique([0, *thresholds, np.inf])
    decodes, mass = edges[:-1, None] >= thresholds, -np.diff(np.exp(-edges))
    arrives = np.where(np.eye(levels), 1 - error, error / (levels - 1))

    def row(by_symbol):
        return np.append(np.broadcast_to(by_symbol, decodes.shape) @ arrives, 0)

    limits = [row(powers), row(~decodes - cap), row((~decodes - cap) * rates * caps_bits)]
    running = np.column_stack([np.kron(np.eye(len(mass)), np.ones(levels)), -mass])
    bounds = [(0, None)] * decodes.size + [(0, 1)]
    return -linprog(-row(decodes * rates), limits, [BUDGET, 0, 0], running, 0 * mass, bounds).fun


def solved(powers, rates, cap, error):
    protocol = Protocol([powers], [rates], [[True] * len(powers)], [[0] * len(powers)])
    link = {"max_attempts": 1, "max_outage": cap, "feedback_error": error, "price": 0}
    return optimal(PROTOCOL, protocol=protocol, **link)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0.01, 0.1, 0.3]), st.sampled_from([0.01, 0.05]))
def test_the_optimum_and_the_least_outage_are_those_of_a_linear_program(seed, cap, error):
    rng = np.random.default_rng(seed)
    powers = BUDGET * np.exp(rng.normal(size=4))
    rates = np.array([0.02, *np.exp(rng.uniform(-4, 2, 2)), 3])
    try:
        best = solved(powers, rates, cap, error)
    except OutageCapError as refusal:
        least = refusal.least
    else:
        exact = one_shot_optimum(powers, rates, cap, error)
        assert 0.995 * exact <= best.throughput <= exact * (1 + 1e-5) <= best.upper_bound
        assert best.upper_bound <= 1.001 * exact
        assert max(best.outage, best.bit_outage) <= cap
        return
    below, above = (one_shot_optimum(powers, rates, least * side, error) for side in (0.998, 1.002))
    assert least > cap
    assert below < 1e-9 < above


def test_padding_with_tiny_packets_does_not_meet_a_cap():
    powers, rates, cap, error = np.array([10.0, 10]), np.array([0.01, 4]), 0.02, 0.02
    assert one_shot_optimum(powers, rates, cap, error, caps_bits=False) > 0.8
    with pytest.raises(OutageCapError) as refusal:
        solved(powers, rates, cap, error)
    assert refusal.value.least > 3 * cap


@pytest.mark.slow
def test_play_confirms_the_lost_bits_of_packets_that_are_replaced():
    protocol = Protocol([[10, 10, 12]], [[0.05, 3, 4]], [[True, False, True]], [[0, 0, 0]])
    link = {"protocol": protocol, "csi_delay": 1, "fading": "gauss-markov:0.7", "price": 0}
    free, best = (optimal(PROTOCOL, max_outage=cap, **link) for cap in (None, 0.05))
    assert best.outage < 0.049 < best.bit_outage <= 0.05 < free.bit_outage
    assert best.throughput <= best.upper_bound < min(free.throughput, ceiling(best.task)[0])
    scores = evaluate(best, slots=400_000, confidence=0.9999)
    for metric in ("outage", "bit_outage"):
        assert agrees(scores, metric, getattr(best, metric), slack=2e-3)


def test_with_one_rate_the_two_shares_are_equal():
    paper = solve("threshold")
    assert paper.to_dict()["bit_outage"] == paper.outage
    best = optimal(PROTOCOL, price=0)
    assert best.bit_outage == pytest.approx(best.outage)
