"""The score that every ranking, optimum and bound shares."""

import numpy as np
import pytest
from helpers import FEEDBACK

from harq_gym.baselines import make_task
from harq_gym.core.score import feasible_throughput
from harq_gym.core.tally import Sums

GIVEN = {"powers": [0, 10], "rate": 2, "price": 0}


def test_overspending_is_paid_for_with_pauses():
    scores = feasible_throughput(
        make_task(FEEDBACK, **GIVEN), np.full(3, 2.0), np.array([0, 10, 40])
    )
    assert scores == pytest.approx([2, 2, 0.5])


def test_pilots_stay_on_in_a_pause():
    task = make_task(FEEDBACK, **GIVEN, pilot_fraction=0.25, pilot_power=20)
    assert feasible_throughput(task, 3.0, 20.0) == pytest.approx(1)  # 5 + 15 / 3 is the budget.


@pytest.mark.parametrize("budget", [1.5, 3.0], ids=["overspending", "within the budget"])
def test_a_links_error_is_how_far_the_score_moves_without_it(budget):
    bits, energy = np.random.default_rng(0).uniform(100, 300, (2, 400))
    table = np.array([bits, energy, np.full(400, 100), bits, bits])
    sums = Sums(*table)
    others = [Sums(*np.delete(table, link, axis=1)) for link in range(400)]
    moves = [
        sums.feasible_throughput(budget, 0.5) - s.feasible_throughput(budget, 0.5) for s in others
    ]
    assert sums.link_errors(budget, 0.5) == pytest.approx(399 * np.array(moves), rel=0.01, abs=1e-6)
