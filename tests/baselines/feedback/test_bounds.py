"""Propositions 5, 7, 10 and 11, and the Rayleigh forms for classical HARQ."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from harq_gym.baselines.feedback import bounds
from harq_gym.baselines.feedback.ergodic import ergodic_capacity
from harq_gym.baselines.feedback.outage import outage_capacity
from harq_gym.phy.fading import Rayleigh, as_process

SAMPLES = 200_000
SETTINGS = [("rayleigh", -40), ("rayleigh", 5), ("rayleigh", 50), ("rician:3", 0)]


def assert_frequency(events, probability):
    error = math.sqrt(probability * (1 - probability) / len(events))
    assert abs(events.mean() - probability) <= 4 * error


def exponentials(means):
    return np.random.default_rng(0).exponential(means, (SAMPLES, len(means)))


@pytest.mark.slow
@pytest.mark.parametrize(("fading", "snr_db"), SETTINGS)
@pytest.mark.parametrize("levels", [1, 4])
def test_bounds_enclose_the_capacities(fading, snr_db, levels):
    for enclose, capacity in [
        (bounds.ergodic_bounds, ergodic_capacity),
        (bounds.outage_bounds, outage_capacity),
    ]:
        found = enclose(snr_db=snr_db, levels=levels, fading=fading)
        exact = capacity(as_process(fading), 10 ** (snr_db / 10), levels).throughput
        assert found.converged
        assert found.lower <= exact * (1 + 1e-12)
        assert exact < found.upper < math.inf


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-20, 0, 20])
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_lloyd_iteration_matches_a_direct_search(side, snr_db):
    budget = 10 ** (snr_db / 10)

    def loss(variables):
        edges = np.append(0, np.cumsum(np.exp(variables[:2])))
        masses = -np.diff(np.exp(-edges), append=0)
        centroids = -np.diff(np.exp(-edges) * (1 + edges), append=0) / masses
        shares = np.append(variables[2:], 1) ** 2
        powers = budget * shares / (masses @ shares)
        return -masses @ np.log2(1 + (edges if side == "lower" else centroids) * powers)

    limits = [(-20, 2)] * 2 + [(0, 2)] * 2
    options = {"ftol": 1e-14, "gtol": 1e-10}
    best = min(
        optimize.minimize(loss, [x, x, 1, 1], bounds=limits, options=options).fun
        for x in (-20, -4, -2, 0)
    )
    found = bounds.ergodic_bounds(snr_db=snr_db, levels=3)
    assert getattr(found, side) == pytest.approx(-best, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-10, 25])
def test_more_levels_never_lower_an_ergodic_bound(snr_db):
    found = [bounds.ergodic_bounds(snr_db=snr_db, levels=levels) for levels in (1, 2, 4, 8)]
    assert np.all(np.diff([each.lower for each in found]) > 0)
    assert np.all(np.diff([each.upper for each in found]) > -1e-9)


def test_the_upper_outage_bound_is_the_next_lower_bound():
    assert bounds.outage_bounds(levels=3).upper == bounds.outage_bounds(levels=4).lower


@pytest.mark.parametrize("snr_db", [-10, 25])
def test_geometric_thresholds_are_the_best_geometric_ones(snr_db):
    found = bounds.geometric_thresholds(snr_db=snr_db, levels=4)
    thresholds = np.sort([s for s in found.thresholds if s < math.inf])
    ratios = thresholds[1:] / thresholds[:-1]
    assert ratios == pytest.approx(ratios[0])
    assert found.power == pytest.approx(10 ** (snr_db / 10))
    assert found.throughput < outage_capacity(Rayleigh(), found.power, 4).throughput

    first, ratio = np.meshgrid(np.geomspace(0.05, 3, 300), np.geomspace(1.05, 4, 300))
    ladder = np.array([first * ratio**f for f in range(4)])
    lost = -np.expm1(-first)
    silent = np.sum(-np.diff(np.exp(-ladder[:3]), axis=0, append=0) / ladder[:3], axis=0)
    sending = (
        np.sum(-np.diff(np.exp(-ladder), axis=0, append=0) / ladder, axis=0) + lost / ladder[3]
    )
    best = np.max((1 - lost) * np.log2(1 + found.power / np.minimum(silent, sending)))
    assert best <= found.throughput <= best * (1 + 1e-4)


@pytest.mark.parametrize("powers", [[4], [3, 3], [1, 0, 6], [0.5, 1, 1, 1, 2, 0.1]])
def test_failure_probabilities_match_simulation(powers):
    snrs = exponentials(powers)
    information = {
        "alo": np.log2(1 + snrs.max(axis=1)),
        "rtd": np.log2(1 + snrs.sum(axis=1)),
        "inr": np.log2(1 + snrs).sum(axis=1),
    }
    for combining, bits in information.items():
        assert_frequency(bits < 2.5, bounds.rayleigh_failure(combining, rate=2.5, powers=powers))


@pytest.mark.parametrize(
    ("rate", "first", "second"), [(2, 3, 3), (1e-3, 1e-4, 1e-3), (20, 1e5, 2e3), (1, 1e5, 1e4)]
)
def test_inr_quadrature_matches_adaptive_integration(rate, first, second):
    def integrand(gain):
        return math.exp(-gain) * -math.expm1(-(2**rate / (1 + first * gain) - 1) / second)

    expected, _ = integrate.quad(integrand, 0, (2**rate - 1) / first, epsabs=0, limit=200)
    found = bounds.rayleigh_failure("inr", rate=rate, powers=[first, second])
    assert found == pytest.approx(expected, rel=1e-6, abs=0)


def test_rtd_failure_has_the_partial_fraction_form():
    taus = np.array([0.5, 1.3, 4.0])
    expected = sum(-math.expm1(-t) / np.prod(1 - t / taus[taus != t]) for t in taus)
    assert bounds.rayleigh_failure("chase", rate=1, powers=1 / taus) == pytest.approx(expected)


@pytest.mark.parametrize("spread", [0, 1e-15, 1e-12])
@pytest.mark.parametrize("value", [1e-4, 3.0])
def test_nearly_equal_coefficients_give_the_erlang_law(value, spread):
    means = 1 + spread * np.arange(6)
    erlang = pytest.approx(stats.gamma(6).cdf(value), rel=1e-10, abs=0)
    assert bounds.order_statistics_cdf(value, weights=np.ones(6), means=means) == erlang
    assert bounds.rayleigh_failure("rtd", rate=1, powers=means / value) == erlang


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.floats(1e-3, 20), st.lists(st.floats(1e-4, 1e5), min_size=1, max_size=5))
def test_failure_probabilities_and_bounds_are_ordered(rate, powers):
    enclosed = bounds.inr_failure_bounds(rate=rate, powers=powers)
    inr, rtd, alo = (
        bounds.rayleigh_failure(name, rate=rate, powers=powers) for name in ("inr", "rtd", "alo")
    )
    chain = np.array([0, enclosed.lower, inr, enclosed.upper, rtd, alo, 1])
    assert np.all(chain[:-1] <= chain[1:] * (1 + 1e-6))


def test_inr_bounds_are_the_probabilities_of_their_regions():
    theta, powers = 7, [2, 5, 9]
    shares = exponentials(powers) / theta
    total, extra = shares.sum(axis=1), theta / ((1 + theta) ** (1 / 3) - 1) - 3
    found = bounds.inr_failure_bounds(rate=3, powers=powers)
    assert_frequency((1 + theta) * total - theta * shares.max(axis=1) < 1, found.lower)
    assert_frequency(total + extra * shares.min(axis=1) < 1, found.upper)


@pytest.mark.parametrize(
    ("weights", "value"),
    [
        ([1, 4, 4], 6),
        ([0, 1, 0], 1),
        ([1, 0, -1], 2),
        ([-2, 1, 1, 1], -1),
        ([1, -3, 4, -3], 0.5),
        ([1, -3, 4, -3], 0),
        ([1, -3, 4, -3], -1),
        ([-1, -1], -2),
        ([1, 1, 2, 2, 3, 3, 4, 4], 20),
    ],
)
def test_order_statistics_match_simulation(weights, value):
    means = np.linspace(0.5, 2, len(weights))
    ranked = -np.sort(-exponentials(means), axis=1)
    found = bounds.order_statistics_cdf(value, weights=weights, means=means)
    assert_frequency(ranked @ weights <= value, found)


def test_two_order_statistics_have_the_papers_closed_form():
    a, b, x, means = 0.7, 0.4, 1.5, np.array([0.8, 2.5])
    (t1, t2), c = 1 / ((a + b) * means), (a + b) / (a + 2 * b)
    d1, d2 = c * (t1 + t2) - t1, c * (t1 + t2) - t2
    tail = math.exp(-x * t1) * c * t2 / d1 + math.exp(-x * t2) * c * t1 / d2
    tail += math.exp(-c * x * (t1 + t2)) * t1 * t2 * (1 - 2 * c) / (d1 * d2)
    found = bounds.order_statistics_cdf(x, weights=[a + b, b], means=means)
    assert found == pytest.approx(1 - tail, rel=1e-12)


def test_degenerate_sums():
    assert bounds.rayleigh_failure("inr", rate=1, powers=[0, 0]) == 1
    assert bounds.inr_failure_bounds(rate=1, powers=[0]) == bounds.Bounds(1, 1)
    assert bounds.order_statistics_cdf(0, weights=[0, 0], means=[1, 1]) == 1
    assert bounds.order_statistics_cdf(-1, weights=[0, 0], means=[1, 1]) == 0


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("snr_db", lambda: bounds.ergodic_bounds(snr_db=math.nan)),
        ("levels", lambda: bounds.outage_bounds(levels=math.inf)),
        ("fading", lambda: bounds.geometric_thresholds(fading="gauss-markov:0.9")),
        ("combining", lambda: bounds.rayleigh_failure("arq", rate=1, powers=[1])),
        ("rate", lambda: bounds.rayleigh_failure("alo", rate=0, powers=[1])),
        ("powers", lambda: bounds.rayleigh_failure("alo", rate=1, powers=[1, -1])),
        ("powers", lambda: bounds.rayleigh_failure("alo", rate=1, powers=[[1], [1, 2]])),
        ("powers", lambda: bounds.inr_failure_bounds(rate=1, powers=[1] * 9)),
        ("value", lambda: bounds.order_statistics_cdf("1", weights=[1], means=[1])),
        ("means", lambda: bounds.order_statistics_cdf(1, weights=[1], means=[0])),
        ("weights", lambda: bounds.order_statistics_cdf(1, weights=[1, 2], means=[1])),
    ],
)
def test_bad_arguments_are_named(name, call):
    with pytest.raises(ValueError, match=name):
        call()
