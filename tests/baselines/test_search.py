"""The search that every tuned rule shares, on a link whose optimum has a closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harq_gym.baselines.search import (
    Limits,
    Parameter,
    Problem,
    Search,
    Tally,
    finish,
    optimise,
    stacked,
)
from harq_gym.baselines.search.parameters import Space

RATE = Parameter("rate", "bits", 1.0, 0.01, 8.0, step=0.5, log=True)
POWER = Parameter("power", "linear", 3.0, 0.1, 100.0, step=0.5, log=True)
RATES = np.linspace(0.01, 8, 8000)


def play(candidates, links, seed):
    """One slot of Rayleigh fading on each link."""
    values = stacked(candidates)
    rate, power = values["rate"][:, None], values["power"][:, None]
    lost = power * np.random.default_rng(seed).exponential(size=links) < 2.0**rate - 1
    ones = np.ones(lost.shape)
    return Tally(rate * ~lost, power * ones, ones, 1.0 * lost, rate * lost)


def success(rate, power):
    return np.exp(-(2.0**rate - 1) / power)


def tuned(limits, parameters=(RATE, POWER), **held):
    return optimise(Problem(parameters, play, limits, held), 0, 60, 4000, 200_000)


@pytest.mark.parametrize("cap", [None, 0.05])
def test_it_finds_the_optimum_within_the_budget_and_the_cap(cap):
    result = tuned(Limits(10.0, max_outage=cap))
    rate, power = result.values["rate"], result.values["power"]
    best = (RATES * success(RATES, 10))[1 - success(RATES, 10) <= (cap or 1)].max()
    assert result.meets_cap
    # Seeds lose 0.95 to 1.002 of the cap. The search's start loses 5.7 times the cap.
    assert 1 - success(rate, power) <= 1.03 * (cap or 1)
    # Under the cap, seeds reach 0.956 to 0.997 of the best.
    assert rate * success(rate, power) * min(1, 10 / power) > (0.92 if cap else 0.995) * best
    assert result.score == pytest.approx(rate * success(rate, power) * min(1, 10 / power), rel=0.02)


def test_a_whole_number_is_tuned_while_a_given_parameter_is_held():
    whole = Parameter("rate", "bits", 1, 1, 8, integer=True)
    assert tuned(Limits(None), (whole, POWER), power=100).values == {"rate": 5, "power": 100}


def test_with_every_parameter_held_it_only_scores():
    result = tuned(Limits(10.0, pilots=5.0), rate=2, power=20)
    assert result.score == pytest.approx(2 * success(2, 20) / 3, rel=0.015)


@pytest.mark.parametrize(("held", "cause"), [({"rat": 1}, "rate"), ({"rate": 9}, "rate must")])
def test_a_bad_held_parameter_is_refused(held, cause):
    with pytest.raises(ValueError, match=cause):
        tuned(Limits(10.0), **held)


def test_a_cap_out_of_reach_is_reported():
    result = tuned(Limits(10.0, max_outage=0.001), rate=4)
    assert (result.meets_cap, result.score) == (False, 0)
    assert result.tally.outage == pytest.approx(1 - success(4, 100), rel=0.05)


def test_the_cap_holds_for_bits_when_tiny_packets_pad_the_count():
    tally = Tally(*np.array([1.0, 1.0, 100.0, 0.5, 1.0])[:, None, None] * np.ones((1, 9)))
    assert (tally.outage, tally.bit_outage) == (0.005, 0.5)
    assert Limits(1.0, max_outage=0.01).score(tally) == 0


def test_the_last_step_does_not_step_off_a_cliff():
    def cliff(candidates, links, seed):
        power = stacked(candidates)["power"][:, None] * np.ones(links)
        return Tally(power * (power <= 5), power, power, 0 * power, 0 * power)

    search = Search(Problem([POWER], cliff, Limits(10.0)), np.random.default_rng(0))
    search.advance(15, 1)
    assert finish(search, 1).score >= cliff([search.best], 1, 0).throughput > 4


@given(st.lists(st.floats(-50, 50), min_size=4, max_size=4))
def test_every_point_is_a_candidate_within_the_ranges(point):
    table = Parameter("table", "dB", np.zeros((1, 2)), -3, 3)
    space = Space([RATE, table, Parameter("count", "", 2, 1, 5, integer=True)], {})
    values = space.values(np.array(point))
    assert 0.01 <= values["rate"] <= 8
    assert values["count"] in range(1, 6)
    assert values["table"].shape == (1, 2)
    assert np.abs(values["table"]).max() <= 3
    again = space.values(space.point(values))
    assert all(again[name] == pytest.approx(value) for name, value in values.items())
