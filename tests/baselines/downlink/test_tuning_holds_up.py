"""Tuning finds a rule's best in ordinary cells, and scores its long run."""

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from rule_play import played

from harq_gym.baselines import Parameter, Rule, tune
from harq_gym.phy.fading import Trace

pytestmark = pytest.mark.slow
#: A search of little effort may end this far below. On a plateau it ends a third or more below.
NEAR = 0.9


def blocked(slots):
    """Slow fading, of which `slots` in each 200 are 35 dB down."""
    decibels = np.convolve(np.random.default_rng(0).normal(0, 8, 200), np.ones(8) / 8, "same")
    decibels[:slots] -= 35
    return Trace(10 ** (decibels / 10))


FADINGS = st.sampled_from(["rayleigh", "jakes:0.01", "jakes:0.06"]) | st.integers(20, 80).map(
    blocked
)
LINKS = st.fixed_dictionaries({"snr_db": st.integers(-5, 25), "fading": FADINGS})
WEAK_USERS = st.tuples(st.sampled_from([-40, -15]), st.integers(-10, 6), st.integers(-3, 6))
CELLS = st.fixed_dictionaries(
    {"snr_db": st.integers(5, 25), "fading": FADINGS, "gain_db": WEAK_USERS}
    | {"load": st.sampled_from([1, 3])}
)
SEEDS = st.integers(0, 1000)
FEW = settings(max_examples=3, phases=[Phase.explicit, Phase.generate])


def tuned_score(name, seed, effort, keywords):
    rule = tune(name, seed=seed, effort=effort, **keywords)
    return played(rule, 256, 200, warmup=300).feasible_throughput


def assert_holds_up(name, simpler, seed, effort, keywords):
    scores = [tuned_score(name, each, effort, keywords) for each in (seed, seed + 1)]
    rivals = [tuned_score(other, seed, effort, keywords) for other in simpler]
    assert min(scores) >= NEAR * max(scores + rivals)


@FEW
@given(link=LINKS, seed=SEEDS)
def test_the_predictor_is_near_the_rules_that_it_contains_and_itself(link, seed):
    assert_holds_up("cqi-predictor", ["inner-loop", "fixed-mcs"], seed, 0.03, link)


@FEW
@given(link=LINKS, seed=SEEDS)
@example(link={"snr_db": -5, "fading": "rayleigh"}, seed=0)
def test_power_control_is_near_the_simpler_rules_and_itself(link, seed):
    assert_holds_up("inversion", ["constant-power"], seed, 0.05, link)
    assert_holds_up("water-filling", ["inversion"], seed, 0.05, link)


@settings(FEW, max_examples=2)
@given(cell=CELLS, seed=SEEDS)
@example(cell={"gain_db": [-40, 0, 0], "load": 3}, seed=0)
def test_a_scheduler_is_near_the_simpler_ones_and_itself(cell, seed):
    assert_holds_up("m-lwdf-predictor", ["m-lwdf", "round-robin"], seed, 0.02, cell)
    assert_holds_up("max-weight", ["earliest-deadline"], seed, 0.02, cell)


@pytest.mark.parametrize("seed", [0, 2])
def test_inversion_stays_off_the_plateau_above_the_highest_power(seed):
    rule = tune("inversion", snr_db=-5, seed=seed)
    assert played(rule, 2048, warmup=20).feasible_throughput == pytest.approx(0.26, abs=0.005)


class FarPeak(Rule):
    """Sends the lowest rate, unless its parameter lies far from where the search starts."""

    @classmethod
    def tunable(cls, task):
        return [Parameter("place", "steps", start=0, low=-30, high=30, step=1)]

    def mcs(self, seen, memory):
        return 15 * (abs(self.parameters["place"] - 12) < 3)


def test_a_search_leaves_a_plateau_for_a_peak_many_steps_away():
    assert tune(FarPeak, effort=0.02).parameters["place"] == pytest.approx(12, abs=3)


class Tiring(Rule):
    """Starts at a good rate, and ends at the lowest after ``slots``, unless it is ``steady``."""

    settling_slots = 20

    @classmethod
    def tunable(cls, task):
        return [
            Parameter("steady", "a flag", start=0, low=0, high=1, step=1, integer=True),
            Parameter("slots", "slots", start=500, low=1, high=10**6),
        ]

    def first_memory(self):
        return {"played": 0.0}

    def mcs(self, seen, memory):
        memory["played"] = memory["played"] + 1
        rested = np.clip(1 - memory["played"] / self.parameters["slots"], 0, 1)
        return np.where(self.parameters["steady"], 8, np.rint(20 * rested))


def test_a_rule_that_starts_well_and_ends_badly_is_not_chosen():
    assert tune(Tiring, slots=1200, effort=0.05).parameters["steady"] == 1


def test_a_rule_that_never_settles_is_tuned_with_a_warning():
    with pytest.warns(UserWarning, match="Tiring had not settled after"):
        tune(Tiring, slots=15_000, effort=0.02, fading="rician:100")


def test_olla_is_scored_once_it_has_settled():
    rule = tune("olla", target_bler=0.1, fading="jakes:0.1", effort=0.05)
    settled = played(rule, 32, 2000, warmup=6000).throughput
    assert settled == pytest.approx(1.42, abs=0.04)
    assert rule.record["score"] == pytest.approx(settled, rel=0.05)


def test_a_growing_queue_meets_no_cap_in_tuning():
    overloaded = {"arrivals": "poisson", "load": 13, "effort": 0.02}
    with pytest.raises(ValueError, match=r"reached is 0\.[01]\d+, as its backlog grows"):
        tune("inner-loop", max_outage=0.02, **overloaded)
    with pytest.warns(UserWarning, match="its backlog grows"):
        tune("inner-loop", **overloaded)


@pytest.mark.filterwarnings("error")
def test_a_stable_queue_meets_its_cap_in_tuning():
    assert tune("inner-loop", arrivals="poisson", load=8, max_outage=0.02, effort=0.02).record[
        "score"
    ]
