import json
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from helpers import random_actions
from scipy.optimize import brentq
from scipy.special import exp1

from harq_gym.core.lookup import family_of
from harq_gym.envs.downlink.ids import DEADLINE, ENV_IDS, LINK_ADAPTATION, SCHEDULER
from harq_gym.envs.downlink.keywords import FEEDBACK_KEYWORDS, make_task
from harq_gym.envs.downlink.settings import KEYWORDS
from harq_gym.phy.nr import MCS_TABLES

CURVE = [[0, 0.9], [20, 0.01]]
CHANGES = {
    "snr_db": 9,
    "fading": "rician:3",
    "users": 8,
    "gain_db": -3,
    "rates": "nr-256qam",
    "powers": [10],
    "code": "ideal",
    "blocklength": 4,
    "code_gap_db": 3.5,
    "bler": {round(scheme.rate, 4): CURVE for scheme in MCS_TABLES["nr-64qam"]},
    "combining": "alo",
    "max_attempts": 2,
    "round_trip": 8,
    "feedback_error": 0.2,
    "cqi": "exact",
    "cqi_period": 2,
    "cqi_delay": 0,
    "cqi_history": 8,
    "csi_error": 0.3,
    "arrivals": "full",
    "load": [1, 2, 3, 0],
    "packet_size": 0.5,
    "deadline": None,
    "price": 0.1,
    "max_outage": 0.1,
}


def episode(**keywords):
    env = gym.make(SCHEDULER, **keywords)
    env.reset(seed=0)
    steps = map(env.step, random_actions(gym.spaces.Discrete(100), 60))
    return [(step[0].tolist(), step[1]) for step in steps], env.unwrapped.task.max_outage


@pytest.mark.parametrize("name", KEYWORDS)
def test_each_keyword_takes_effect(name):
    assert episode() != episode(**{name: CHANGES[name]})


@pytest.mark.parametrize("name", KEYWORDS)
def test_kwargs_are_json_and_take_a_change(name):
    change = {name: CHANGES[name]}
    task = make_task(SCHEDULER, **change)
    again = make_task(SCHEDULER, **json.loads(json.dumps(task.kwargs())))
    assert (again, hash(again)) == (task, hash(task))
    assert make_task(SCHEDULER, **make_task(SCHEDULER).kwargs() | change) == task


@pytest.mark.parametrize("env_id", ENV_IDS)
@pytest.mark.parametrize("change", [{"snr_db": 0}, {"users": 3}, {"arrivals": "poisson"}])
def test_defaults_follow_a_change(env_id, change):
    assert make_task(env_id, **make_task(env_id).kwargs() | change) == make_task(env_id, **change)


@pytest.mark.parametrize("env_id", ENV_IDS)
@pytest.mark.parametrize("other", ENV_IDS)
def test_the_ids_differ_only_in_their_defaults(env_id, other):
    task = make_task(other)
    keywords = task.kwargs() | {"powers": task.powers, "gain_db": task.gain_db}
    same = make_task(env_id, **keywords)
    assert [getattr(same, name) for name in KEYWORDS] == [getattr(task, name) for name in KEYWORDS]


def test_default_spaces_and_users():
    tasks = [make_task(env_id) for env_id in ENV_IDS]
    assert [task.action_counts for task in tasks] == [(1, 29, 1), (1, 1, 32), (4, 29, 1)]
    assert tasks[2].gain_db == (-6, -2, 2, 6)
    assert make_task(SCHEDULER, gain_db=np.array([0, 3])).users == 2
    assert make_task(SCHEDULER, users=16).observer.entries == tasks[2].observer.entries


def test_cqis_stand_for_the_snr_of_ten_percent_errors():
    task, ideal = make_task(LINK_ADAPTATION), make_task(LINK_ADAPTATION, code="ideal")
    assert task.error_model.bler(task.cqi_snrs[[2, 9, 15]], [0, 15, 28]) == pytest.approx(0.1)
    assert np.log2(1 + ideal.cqi_snrs[[1, 15]]) == pytest.approx([0.1523, 5.5547], abs=1e-4)
    assert 10 * np.log10(task.cqi_snrs[1] / task.cqi_snrs[0]) == pytest.approx(2)
    wide = make_task(LINK_ADAPTATION, code="ideal", rates="nr-256qam")
    assert np.log2(1 + wide.cqi_snrs[15]) == pytest.approx(7.4063, abs=1e-4)


def test_every_feedback_keyword_is_taken_or_refused_with_its_cause():
    for name in set(family_of("Feedback-v0").keywords) - set(KEYWORDS):
        with pytest.raises(ValueError, match=f"'{name}'.*: {FEEDBACK_KEYWORDS[name]}"):
            make_task(DEADLINE, **{name: 1})


@pytest.mark.parametrize(
    ("env_id", "keywords", "cause"),
    [
        (SCHEDULER, {"user": 2}, "Did you mean 'users'"),
        (SCHEDULER, {"users": 65}, "users must be an integer from 1 to 64"),
        (SCHEDULER, {"users": 8, "gain_db": [-6, -2, 2, 6]}, "one for each of 8 users; got 4"),
        (SCHEDULER, {"gain_db": [0, np.nan]}, "each of gain_db must be a finite number"),
        (SCHEDULER, {"deadline": 10**9}, "deadline must be an integer from 1 to 2,000"),
        (SCHEDULER, {"round_trip": 0}, "round_trip must be an integer from 1 to 64"),
        (SCHEDULER, {"cqi_delay": -1}, "cqi_delay must"),
        (SCHEDULER, {"load": 0}, "load must be above 0"),
        (SCHEDULER, {"load": 1e9}, "load must be a finite number"),
        (SCHEDULER, {"load": 2, "arrivals": "bernoulli"}, "load must be at most 1"),
        (SCHEDULER, {"packet_size": 6}, "packet_size must let the highest rate"),
        (SCHEDULER, {"packet_size": 1e-9}, "packet_size must let the highest rate"),
        (SCHEDULER, {"users": 64, "powers": range(1000)}, "at most 1,000,000 actions"),
        (LINK_ADAPTATION, {"load": 1}, "load has no effect with arrivals='full'"),
        (LINK_ADAPTATION, {"deadline": 9}, "deadline has no effect"),
        (LINK_ADAPTATION, {"rates": [1, 2]}, "A list of rates needs code='ideal'"),
        (LINK_ADAPTATION, {"rates": "nr-64"}, "Did you mean 'nr-64qam'"),
        (LINK_ADAPTATION, {"bler": {1: CURVE, 2: CURVE}}, r"rate 0.234375.*rates=\[1, 2\]"),
        (LINK_ADAPTATION, {"bler": CURVE}, "one bler table describes one code"),
        (DEADLINE, {"bler": [[0, 0.5]], "cqi": "nr"}, "a CQI needs a curve"),
        (DEADLINE, {"bler": CURVE, "code": "nr"}, "code has no effect with bler"),
        (DEADLINE, {"blocklength": 100}, "blocklength has no effect with code='ideal'"),
        (DEADLINE, {"cqi_delay": 2}, "cqi_delay has no effect with cqi='exact'"),
        (DEADLINE, {"rates": []}, "rates must be a list of 1 to 1,024 numbers"),
        (DEADLINE, {"rates": 4}, "rates must be a list"),
        (DEADLINE, {"powers": [[1, 2]]}, "each of powers must be a finite number"),
        (DEADLINE, {"powers": [0]}, "powers needs one above 0"),
        (DEADLINE, {"price": -1}, "price must"),
    ],
)
def test_bad_keywords_are_named(env_id, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make(env_id, **keywords)


@pytest.mark.parametrize(
    ("links", "keywords", "most"),
    [(4096, {"users": 64, "deadline": None}, r"2,5\d\d"), (10**6, {"users": 32}, r"1\d\d,\d+")],
)
def test_a_batch_too_large_for_memory_is_refused_before_it_takes_any(links, keywords, most):
    gym.make_vec(SCHEDULER, 1, **keywords)  # So that no import is counted.
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"at most {most} links fit in memory"):
            gym.make_vec(SCHEDULER, links, **keywords)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 10**8


def test_a_reading_refuses_what_the_task_does_not_show():
    observer = make_task(LINK_ADAPTATION).observer
    with pytest.raises(ValueError, match="has no queue; its entries are cqi, "):
        _ = observer.read(np.zeros(12)).queue
    with pytest.raises(ValueError, match="do not normalise"):
        observer.read(np.full(12, -0.5))
    with pytest.raises(ValueError, match=r"of shape \(12,\)"):
        observer.read(np.zeros(3))


def test_the_default_price_is_the_multiplier_of_water_filling():
    fine = {"rates": np.linspace(0.02, 8, 400), "powers": np.linspace(0, 8, 400)}
    task = make_task(DEADLINE, arrivals="full", **fine)
    level = brentq(lambda w: w * np.exp(-1 / w) - exp1(1 / w) - task.budget, 1, 100)
    assert task.price == pytest.approx(1 / (level * np.log(2)), rel=0.03)
    assert make_task(DEADLINE, powers=[0, 1, task.budget]).price == make_task(SCHEDULER).price == 0
