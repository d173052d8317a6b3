"""A user who can decode nothing does not take the cell."""

import numpy as np
import pytest
from rule_play import played, slots_of, untuned

from harq_gym.baselines import tune
from harq_gym.baselines.downlink._coverage import least_snrs
from harq_gym.families.downlink import FAMILY

FAVOUR_WHOEVER_IS_BEHIND = [
    "proportional-fair",
    "earliest-deadline",
    "m-lwdf",
    "m-lwdf-predictor",
    "max-weight",
]


@pytest.mark.slow
def test_proportional_fair_carries_the_other_users():
    rule = tune("proportional-fair", margin_db=0, arrivals="full", gain_db=[-40, 0, 0, 0])
    assert played(rule, 256, 400, warmup=400).throughput == pytest.approx(3.56, rel=0.02)


@pytest.mark.parametrize("name", FAVOUR_WHOEVER_IS_BEHIND)
@pytest.mark.parametrize(
    "cell",
    [
        {"gain_db": [-40, 0, 0]},
        {"gain_db": [0, -40, 0], "cqi": "exact"},
        # This user reports a CQI above 0, and is still 10 dB short of the only rate.
        {"gain_db": [0, 0, -18], "fading": "rician:20", "rates": [3], "code": "ideal"}
        | {"max_attempts": 1},
    ],
)
def test_the_others_lose_little_to_a_user_out_of_coverage(name, cell):
    if name in ("m-lwdf-predictor", "max-weight") and "cqi" in cell:
        pytest.skip("it reads CQIs")
    scores = played(untuned(name, load=1, **cell), 32, 150, warmup=150)
    assert sorted(scores.user_outage)[1] < 0.1


def test_users_who_are_all_out_of_coverage_take_turns():
    rule = untuned("proportional-fair", arrivals="full", gain_db=[-60, -50, -40])
    assert [info["user"][0] for *_, info in slots_of(rule, 1, 30)] == [0, 1, 2] * 10


@pytest.mark.parametrize(
    ("keywords", "snr"),
    [
        ({"combining": "alo"}, 15),
        ({"combining": "rtd"}, 15 / 4),
        ({"combining": "inr"}, 1),
        ({"combining": "inr", "deadline": 8}, 3),  # Only two attempts fit.
        ({"combining": "alo", "packet_size": 5}, 63),  # The lower rate holds no packet.
    ],
)
def test_coverage_counts_every_attempt_that_a_block_may_have(keywords, snr):
    task = FAMILY.make_task("Scheduler-v0", rates=[6, 4], code="ideal", **keywords)
    np.testing.assert_allclose(least_snrs(task), snr)
