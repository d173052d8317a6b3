"""The outage interval covers the truth, for rare losses and for losses in bursts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from harq_gym.core.intervals import coherence_slots, outage_interval
from harq_gym.phy.fading import Trace, as_process

SLOTS = 500


def test_no_losses_give_the_exact_binomial_interval():
    _, low, high = outage_interval(np.zeros(100), np.full(100, 1000.0), 1, 0.95)
    assert (low, high) == pytest.approx(tuple(binomtest(0, 100_000).proportion_ci()))


@pytest.mark.parametrize("spelling", ["rayleigh", "gauss-markov:0.99", "jakes:0.001"])
def test_it_covers_the_truth_from_rare_losses_to_common_ones(spelling):
    fading, rng = as_process(spelling), np.random.default_rng(0)
    gains, burst = fading.start(rng, 4000).draw(SLOTS), coherence_slots(fading, SLOTS)
    for outage in (1e-4, 1e-3, 1e-2, 0.3):
        losses = (gains < -np.log1p(-outage)).sum(axis=0)
        truth = losses.mean() / SLOTS
        for links in (8, 300):
            samples = rng.choice(losses, (200, links))
            _, low, high = np.transpose(
                [outage_interval(row, np.full(links, SLOTS), burst, 0.95) for row in samples]
            )
            assert np.mean((low <= truth) & (truth <= high)) > 0.91  # 0.95, to 2.5 standard errors
    assert np.median(high - low) < 0.25 * truth


def test_coherence_runs_from_one_slot_to_the_whole_run():
    rng = np.random.default_rng(0)
    blocks = Trace(np.repeat(rng.exponential(size=5000), 20))
    assert coherence_slots(blocks, 2000) == pytest.approx(20, rel=0.3)
    assert coherence_slots(Trace(np.ones(1000)), 2000) == 1
    assert coherence_slots(as_process("gauss-markov:0.9999999"), 2000) == 2000


@given(
    st.lists(st.tuples(st.integers(0, 50), st.integers(0, 50)).filter(any), min_size=2),
    st.floats(1, 1000),
    st.floats(0.01, 0.9999),
)
def test_the_interval_holds_the_estimate_and_is_never_a_point(links, burst, confidence):
    lost, delivered = np.transpose(links)
    outage, low, high = outage_interval(lost, lost + delivered, burst, confidence)
    assert 0 <= low <= outage <= high <= 1
    assert low < high
