"""Theorems 4 and 6 against closed forms, direct search and simulation."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy import optimize, special, stats

from harq_gym.baselines.feedback.ergodic import ergodic_capacity
from harq_gym.baselines.feedback.outage import outage_capacity
from harq_gym.phy.fading import Nakagami, Rayleigh, Rician, as_process

RAYLEIGH = Rayleigh()
LAWS = [RAYLEIGH, Nakagami(0.5), Rician(10), as_process(stats.uniform(0.5, 1))]
LAW_NAMES = ["rayleigh", "nakagami", "rician", "uniform"]
SAMPLES = 200_000


def assert_mean(samples, expected):
    # The second term allows for events too rare to be drawn at all.
    assert abs(samples.mean() - expected) <= 4 * stats.sem(samples) + expected / len(samples)


@pytest.mark.parametrize("budget", [0.01, 1.0, 1e5])
def test_constant_power_capacity_has_the_rayleigh_closed_form(budget):
    nats = math.exp(1 / budget) * special.exp1(1 / budget)
    found = ergodic_capacity(RAYLEIGH, budget, 1)
    assert found.throughput == pytest.approx(nats / math.log(2), rel=1e-9)
    assert found.powers == pytest.approx((budget,))
    assert found.thresholds == ()


@pytest.mark.parametrize("budget", [1e-4, 1.0, 1e5])
def test_water_filling_has_the_rayleigh_closed_form(budget):
    found = ergodic_capacity(RAYLEIGH, budget, math.inf)
    (cutoff,) = found.thresholds
    assert math.exp(-cutoff) / cutoff - special.exp1(cutoff) == pytest.approx(budget, rel=1e-8)
    assert found.throughput == pytest.approx(special.exp1(cutoff) / math.log(2), rel=1e-8)


@pytest.mark.parametrize("law", LAWS, ids=LAW_NAMES)
def test_the_ergodic_policy_earns_its_capacity_on_its_budget(law):
    found = ergodic_capacity(law, 0.5, 3)
    gains = law.sample(np.random.default_rng(0), (SAMPLES,))
    powers = np.array(found.powers)[np.digitize(gains, found.thresholds)]
    assert_mean(np.log2(1 + gains * powers), found.throughput)
    assert_mean(powers, 0.5)


@pytest.mark.parametrize("law", LAWS, ids=LAW_NAMES)
@pytest.mark.parametrize(("budget", "rate"), [(0.5, None), (300.0, None), (2.0, 2.0)])
def test_the_outage_policy_earns_its_capacity_on_its_budget(law, budget, rate):
    found = outage_capacity(law, budget, 3, rate)
    gains = law.sample(np.random.default_rng(0), (SAMPLES,))
    ladder = np.sort(found.powers)
    decodes = np.log2(1 + gains[:, None] * ladder) >= found.rate
    assert_mean(found.rate * decodes.any(axis=1), found.throughput)
    assert_mean(ladder[decodes.argmax(axis=1)], budget)
    assert found.power == pytest.approx(budget, rel=1e-8)
    assert found.powers[0] < found.powers[2] < found.powers[1]


@pytest.mark.parametrize("snr_db", [-40, -3, 8, 9, 12.5, 50])
def test_two_level_outage_capacity_matches_a_fine_grid(snr_db):
    low = np.geomspace(0.01, 10, 700)[:, None]
    high = low * np.append(np.geomspace(1, 100, 400), np.inf)
    cost = (1 - np.exp(-low) + np.exp(-high)) / high + (np.exp(-low) - np.exp(-high)) / low
    values = np.exp(-low) * np.log2(1 + 10 ** (snr_db / 10) / cost)
    found = outage_capacity(RAYLEIGH, 10 ** (snr_db / 10), 2)
    assert values.max() <= found.throughput <= values.max() * 1.001
    assert (found.powers[0] == 0) == (snr_db < 8.5)


@pytest.mark.parametrize("budget", [1e-4, 1.0, 1e5])
def test_truncated_inversion_has_the_rayleigh_closed_form(budget):
    def loss(log_cutoff):
        cutoff = math.exp(log_cutoff)
        return -math.exp(-cutoff) * math.log2(1 + budget / special.exp1(cutoff))

    best = optimize.minimize_scalar(loss, bounds=(-8, 2.5), method="bounded")
    found = outage_capacity(RAYLEIGH, budget, math.inf)
    assert found.throughput == pytest.approx(-best.fun, rel=1e-8)
    assert found.thresholds == pytest.approx((math.exp(best.x),), rel=1e-4)


@pytest.mark.parametrize("levels", [1, 2, 4, math.inf])
@pytest.mark.parametrize("budget", [0.1, 100.0])
def test_no_fixed_rate_beats_the_free_one(budget, levels):
    free = outage_capacity(RAYLEIGH, budget, levels)
    slower, same, faster = (
        outage_capacity(RAYLEIGH, budget, levels, share * free.rate) for share in (0.8, 1, 1.2)
    )
    assert same.throughput == pytest.approx(free.throughput, rel=1e-8)
    assert max(slower.throughput, faster.throughput) < free.throughput
    assert slower.outage < same.outage < faster.outage


def test_inversion_without_outage_reports_the_power_it_needs():
    found = outage_capacity(Nakagami(2), 100.0, math.inf, rate=1)
    assert found.throughput == 1
    assert found.power == pytest.approx(2, rel=1e-4)  # θ E[1/γ] = m / (m - 1)


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS[:3], ids=LAW_NAMES[:3])
@pytest.mark.parametrize("budget", [1e-4, 1e5])
def test_capacities_rise_with_levels_at_extreme_snr(law, budget):
    levels = [1, 2, 3, 8, math.inf]
    ergodic = [ergodic_capacity(law, budget, count) for count in levels]
    outage = [outage_capacity(law, budget, count) for count in levels]
    assert all(found.converged for found in ergodic + outage)
    for row in (ergodic, outage):
        assert all(0 < a.throughput < b.throughput < math.inf for a, b in pairwise(row))
    assert all(a.throughput < b.throughput for a, b in zip(outage, ergodic, strict=True))


@pytest.mark.parametrize("capacity", [ergodic_capacity, outage_capacity])
@pytest.mark.parametrize(
    ("name", "budget", "levels"),
    [("budget", 0, 2), ("budget", math.nan, 2), ("levels", 1, 0), ("levels", 1, 2.5)],
)
def test_bad_arguments_are_named(capacity, name, budget, levels):
    with pytest.raises(ValueError, match=name):
        capacity(RAYLEIGH, budget, levels)


def test_a_bad_rate_is_named():
    with pytest.raises(ValueError, match="rate"):
        outage_capacity(RAYLEIGH, 1.0, 2, rate=0)
