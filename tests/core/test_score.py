"""The score that every ranking, optimum and bound shares."""

import numpy as np
import pytest
from helpers import FEEDBACK

from harq_gym.baselines import make_task
from harq_gym.core.score import feasible_throughput

GIVEN = {"powers": [0, 10], "rate": 2, "price": 0}


def test_overspending_is_paid_for_with_pauses():
    scores = feasible_throughput(
        make_task(FEEDBACK, **GIVEN), np.full(3, 2.0), np.array([0, 10, 40])
    )
    assert scores == pytest.approx([2, 2, 0.5])


def test_pilots_stay_on_in_a_pause():
    task = make_task(FEEDBACK, **GIVEN, pilot_fraction=0.25, pilot_power=20)
    assert feasible_throughput(task, 3.0, 20.0) == pytest.approx(1)  # 5 + 15 / 3 is the budget.
