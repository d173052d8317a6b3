"""The evidence for the corrections in docs/paper.md: what holds, and that the print does not.

Four slips change no result:

- The example for Proposition 10 puts the outer region's corner at (1/2, 1/2).
  It is at x₁ = x₂ = (√(1+θ) - 1)/θ.
- That proposition's proof calls a convex boundary concave.
- The INR receiver picks the largest f that decodes, not the smallest.
- The scaled second gain of RTD and INR applies when γ₁ < τ₁, not γ₁ ≥ τ₁.
"""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, special

from harq_gym.baselines import solve
from harq_gym.baselines.feedback import bounds
from harq_gym.baselines.feedback.ergodic import ergodic_capacity
from harq_gym.phy.fading import Rayleigh

PACKETS = 400_000
NOISE = 4 * 0.5 / math.sqrt(PACKETS)  # Four standard errors of any frequency.
THETA = 3.0
GAINS = np.random.default_rng(0).standard_exponential((2, PACKETS))


def play_inr(tau, s):
    """Theorem 8 in words, for M = F = 2: each packet's two symbols, energy, slots and outage."""
    first = GAINS[0] * THETA / s[0] >= THETA
    held = 1 + GAINS[0] * THETA / tau[0]
    second = held * (1 + GAINS[1] * THETA / s[1]) >= 1 + THETA
    lost = ~first & ~second & (held * (1 + GAINS[1] * THETA / tau[1]) < 1 + THETA)
    energy = THETA * np.where(first, 1 / s[0], 1 / tau[0] + np.where(second, 1 / s[1], 1 / tau[1]))
    return first, second, energy, np.where(first, 1, 2), lost


def share_of_water_filling(scheme, snr_db, levels):
    return solve(scheme, snr_db, levels=levels).throughput / solve("ergodic", snr_db).throughput


@pytest.mark.parametrize(
    ("scheme", "snr_db", "levels", "percent"),
    [
        ("ergodic", -25, 2, 97.6),
        ("outage", -25, 2, 81.1),
        ("outage", -25, 1, 9.8),
        ("outage", 5, 1, 45.7),
        ("outage", 5, 2, 66.5),
        ("outage", -10, 2, 73.5),
        ("threshold", 5, 2, 66.9),
    ],
)
def test_quoted_ratios(scheme, snr_db, levels, percent):
    assert round(100 * share_of_water_filling(scheme, snr_db, levels), 1) == percent


def test_alo_fails_on_the_intersection():
    product = bounds.rayleigh_failure("alo", rate=2, powers=[3, 3])
    assert (GAINS < 1).all(axis=0).mean() == pytest.approx(product, abs=NOISE)
    assert (GAINS < 1).any(axis=0).mean() == pytest.approx(0.865, abs=NOISE)
    assert round(product, 3) == 0.4


def test_theorem_4_gives_the_next_threshold():
    found = ergodic_capacity(Rayleigh(), 1.0, 4)
    powers, edges = np.array(found.powers), np.array(found.thresholds)
    top, _ = integrate.quad(lambda g: g / (1 + g * powers[-1]) * math.exp(-g), edges[-1], np.inf)
    price, steps = top * math.exp(edges[-1]), np.diff(powers)
    formula = 1 / (steps / np.expm1(price * steps) - powers[:-1])  # for f = 0, 1, 2
    assert formula == pytest.approx(edges, rel=1e-4)  # s_1, s_2, s_3


def test_theorem_4_on_rayleigh_runs_from_each_threshold_to_the_next():
    found = ergodic_capacity(Rayleigh(), 1.0, 4)
    edges, powers = np.append(found.thresholds, 50), np.array(found.powers[1:])
    assert found.powers[0] == 0

    def tail(s):
        return np.log1p(powers * s) * np.exp(-s) + np.exp(1 / powers) * special.exp1(1 / powers + s)

    nats = np.sum(tail(edges[:-1]) - tail(edges[1:]))
    assert nats / math.log(2) == pytest.approx(found.throughput, rel=1e-9)


def test_the_upper_ergodic_bound_does_not_tend_to_water_filling():
    upper = bounds.ergodic_bounds(snr_db=25, levels=8).upper
    assert upper == pytest.approx(math.log2(1 + 10**2.5))
    assert upper > 1.1 * solve("ergodic", 25).throughput


@pytest.mark.parametrize("levels", [16, 64])
def test_optimal_thresholds_do_not_become_geometric(levels):
    steps = np.diff(np.log(solve("outage", 10, levels=levels).thresholds[0][1:]))
    assert steps[len(steps) * 3 // 4] > 1.5 * steps[0]


def test_the_inr_scale_divides_by_tau():
    tau, s = (1.0, 1.0), (0.5, 1.6)
    first, second, *_ = play_inr(tau, s)

    def misjudged(divisor):
        scale = ((1 + THETA) / (1 + THETA * GAINS[0] / divisor) - 1) / THETA
        return np.mean(((GAINS[1] >= s[1] * scale) != second)[~first])

    assert misjudged(tau[0]) == 0
    assert round(misjudged(s[0]), 1) == 0.2


def test_symbol_probabilities_and_mean_time():
    first, second, _, slots, _ = play_inr((1.0, 1.0), (1.4, 1.6))
    again = -math.expm1(-1.4)  # p̃_{1,0}
    twice, _ = integrate.quad(  # p̃_{2,0}
        lambda g: math.exp(-g) * -math.expm1(-1.6 * (1 - g) / (1 + THETA * g)), 0, 1
    )
    assert (round(again, 3), round(twice, 3)) == (0.753, 0.241)
    assert np.mean(~first & second) == pytest.approx(again - twice, abs=NOISE)
    assert slots.mean() == pytest.approx(1 + again, abs=NOISE)


@pytest.mark.slow
def test_classical_harq_has_thresholds_equal_to_tau():
    once, twice = (bounds.rayleigh_failure("inr", rate=2, powers=[3] * m) for m in (1, 2))
    _, _, energy, slots, lost = play_inr((1.0, 1.0), (1.0, 1.0))
    assert (slots.mean(), lost.mean()) == pytest.approx((1 + once, twice), abs=NOISE)
    assert energy == pytest.approx(3 * slots)
    assert np.all(play_inr((1.0, 1.0), (math.inf, math.inf))[3] == 2)


def test_perfect_csi_alo_needs_one_success():
    # With g(R) = 0 no packet could fail, and throughput would equal any rate at no power.
    found = solve("perfect-csi", 10, "alo")
    assert found.outage > 0.01
    assert found.throughput == pytest.approx(solve("outage", 10, levels=math.inf).throughput, 1e-5)


def test_the_printed_upper_bound_is_below_the_lower_one():
    exact = bounds.rayleigh_failure("inr", rate=2, powers=[3, 3])
    found = bounds.inr_failure_bounds(rate=2, powers=[3, 3])
    printed = np.mean(GAINS.sum(axis=0) + GAINS.max(axis=0) < 1)
    assert printed == pytest.approx(0.114, abs=NOISE)
    assert np.round([found.lower, exact, found.upper], 3).tolist() == [0.128, 0.173, 0.196]


def test_on_off_is_optimal_at_low_snr_only():
    assert bounds.outage_bounds(snr_db=8.6).lower == pytest.approx(solve("outage", 8.6).throughput)
    assert bounds.outage_bounds(snr_db=8.7).lower < 0.999 * solve("outage", 8.7).throughput
    on_off = bounds.outage_bounds(snr_db=25).lower / solve("ergodic", 25).throughput
    assert round(100 * on_off, 1) == 69.4
    assert round(100 * share_of_water_filling("outage", 25, 2), 1) == 76.3


def test_classical_inr_overtakes_on_off_but_not_theorem_6():
    for snr_db, ahead in [(11, False), (12, True), (25, True)]:
        classical = solve("classical", snr_db).throughput
        assert (classical > bounds.outage_bounds(snr_db=snr_db).lower) == ahead
        assert classical < solve("outage", snr_db).throughput


@pytest.mark.parametrize(
    ("combining", "snr_db", "percent"), [("rtd", 10, 0.3), ("inr", 20, 3.4), ("inr", 25, 2.6)]
)
def test_gain_from_unequal_powers_in_classical_harq(combining, snr_db, percent):
    power = 10 ** (snr_db / 10)

    def loss(rate):
        tau = (2**rate - 1) / power
        damping = power if combining == "inr" else 0
        twice, _ = integrate.quad(
            lambda g: math.exp(-g) * -math.expm1(-(tau - g) / (1 + damping * g)), 0, tau
        )
        return -rate * (1 - twice) / (2 - math.exp(-tau))

    # INR has two optima at high SNR: decode in one slot, or plan on two.
    rates = np.arange(1, 15, 0.25)
    near = min(rates, key=loss)
    equal = -optimize.minimize_scalar(loss, bounds=(near - 0.25, near + 0.25)).fun
    assert round(100 * (solve("classical", snr_db, combining).throughput / equal - 1), 1) == percent
