"""The max-weight scheduler."""

import numpy as np
import pytest
from rule_play import played, slots_of

from harq_gym.baselines import tune

PREDICTOR = {"margin_db": 0.4, "level": 0.9, "trend": 0.45, "curvature": -0.05}


def test_it_serves_the_most_packets_weighted_by_age_at_the_predictors_rate():
    rule = tune("max-weight", weight=0.2, bonus=1.5, snr_db=20, load=4, **PREDICTOR)
    predictor = tune("cqi-predictor", env_id=rule.env_id, **rule.env_kwargs, **PREDICTOR)
    links = np.arange(32)
    resent = 0
    for seen, _, info in slots_of(rule, len(links), 80):
        mcs = predictor.mcs(seen, {})
        new = np.minimum(seen.queue, rule.task.block_packets[mcs])
        packets = np.where(seen.waiting, 1.5 * seen.block_packets, new)
        weighted = packets * np.exp(0.2 * np.maximum(seen.age, seen.block_age)) * (seen.cqi > 0)
        served = (links, info["user"])
        np.testing.assert_allclose(weighted[served], weighted.max(axis=1))
        first = info["attempt"] == 1
        np.testing.assert_array_equal(info["mcs"][first], mcs[served][first])
        resent += np.sum(info["attempt"] > 1)
    assert resent > 20


def test_an_age_of_thousands_of_slots_does_not_overflow():
    keywords = {"weight": 10, "bonus": 1, "deadline": None, "load": 20}
    *_, (seen, _, info) = slots_of(tune("max-weight", **keywords, **PREDICTOR), 4, 300)
    assert seen.age.min() > 100
    assert info["attempt"].all()


@pytest.mark.slow
def test_it_loses_fewer_packets_than_m_lwdf_with_the_same_rates():
    rule = tune("max-weight", weight=0.12, bonus=1.5, **PREDICTOR)
    rival = tune("m-lwdf-predictor", **PREDICTOR)
    assert played(rule, steps=400).outage < 0.95 * played(rival, steps=400).outage
