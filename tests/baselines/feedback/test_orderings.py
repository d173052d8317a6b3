"""Theorem 2 and Corollary 3 on the optimisers' output, and where Theorem 8 departs from them."""

import math
from functools import cache
from itertools import pairwise

import pytest

from harq_gym.baselines import solve

RULES = ("alo", "rtd", "inr")
SNRS_DB = (-40, 10, 50)
#: Schemes often tie. This is the optimisers' own precision, far below their 0.1% target.
SLACK = 1e-5


@cache
def bits(scheme, snr_db, combining="inr", max_attempts=None, levels=None):
    solution = solve(scheme, snr_db, combining, max_attempts, levels)
    assert solution.converged
    assert 0 < solution.throughput < math.inf
    return solution.throughput


def rising(values):
    return all(low <= high * (1 + SLACK) for low, high in pairwise(values))


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", SNRS_DB)
@pytest.mark.parametrize("scheme", ["classical", "threshold", "perfect-csi"])
def test_better_combining_never_hurts(scheme, snr_db):
    assert rising([bits(scheme, snr_db, rule) for rule in RULES])


@pytest.mark.parametrize("snr_db", SNRS_DB)
@pytest.mark.parametrize("scheme", ["outage", "ergodic"])
def test_capacities_rise_with_feedback(scheme, snr_db):
    assert rising([bits(scheme, snr_db, levels=levels) for levels in (1, 2, 3, 8, math.inf)])


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", SNRS_DB)
@pytest.mark.parametrize("rule", RULES)
def test_protocols_rise_with_feedback(rule, snr_db):
    two, three = bits("threshold", snr_db, rule), bits("threshold", snr_db, rule, levels=3)
    assert rising([bits("classical", snr_db, rule), two, three, bits("perfect-csi", snr_db, rule)])


@pytest.mark.parametrize("snr_db", SNRS_DB)
def test_nothing_is_above_the_ergodic_capacity(snr_db):
    for scheme, levels in [("outage", 2), ("threshold", 2), ("threshold", 3)]:
        assert bits(scheme, snr_db, levels=levels) < bits("ergodic", snr_db, levels=levels)
    assert bits("perfect-csi", snr_db) < bits("ergodic", snr_db)


@pytest.mark.parametrize("snr_db", SNRS_DB)
@pytest.mark.parametrize("rule", RULES)
def test_a_second_attempt_never_hurts_without_a_quantizer(rule, snr_db):
    assert rising([bits("outage", snr_db, levels=1), bits("classical", snr_db, rule)])
    assert rising([bits("outage", snr_db, levels=math.inf), bits("perfect-csi", snr_db, rule)])


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "rules"), [(-40, ["inr"]), (50, RULES)])
def test_the_searched_codebook_obeys_corollary_3(snr_db, rules):
    found = [bits("best-codebook", snr_db, rule) for rule in rules]
    assert rising([bits("outage", snr_db), *found, bits("ergodic", snr_db, levels=2)])


@pytest.mark.parametrize("rule", ["alo", "rtd"])
def test_theorem_8_can_lose_to_one_attempt(rule):
    three, two, one = (bits("threshold", 25, rule, attempts) for attempts in (3, 2, 1))
    assert three * 1.005 < two
    assert two * 1.04 < one
    assert one * 1.04 < bits("outage", 25)
