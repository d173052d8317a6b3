"""A policy that is tried on another link is told nothing of its channel or its load."""

import numpy as np
import pytest

from harq_gym.agents import train
from harq_gym.baselines import Rule, tune
from harq_gym.benchmark import difference, evaluate
from harq_gym.benchmark.evaluation import score_links
from harq_gym.envs.downlink.ids import LINK_ADAPTATION
from harq_gym.families.downlink import FAMILY

SHORT = {"slots": 4000, "warmup": 0}
PREDICTOR = {"margin_db": 0, "level": 0.5, "trend": 0, "curvature": 0}


def test_the_predictor_keeps_the_mean_gain_that_it_was_tuned_for():
    rule = tune("cqi-predictor", **PREDICTOR)
    weaker = FAMILY.make_task(rule.env_id, gain_db=-10)
    tried = evaluate(rule, env_kwargs={"gain_db": -10}, **SHORT)
    assert tried == score_links(rule, weaker, 1, **SHORT)[0]
    assert tried == evaluate(rule, rule.env_id, {"gain_db": -10}, **SHORT)

    told = tune("cqi-predictor", gain_db=-10, **PREDICTOR)
    gain = difference(rule, told, env_kwargs={"gain_db": -10}, **SHORT)
    assert gain.first == tried
    assert gain.intervals["first_bler"][0] > 0.1


def told_of(own, changed):
    """The task that a rule of the keywords `own` holds while it plays with `changed` ones."""
    known = []

    class Curious(Rule):
        def power(self, seen, mcs):
            known.append(self.task)
            return np.asarray(self.task.budget)

    rule = tune(Curious, **own)
    evaluate(rule, env_kwargs=changed, slots=100, warmup=0)
    return rule.task, known[-1]


def test_a_rule_finds_no_trace_of_the_change_in_its_task():
    own, told = told_of({}, {"gain_db": -7, "fading": "rician:3", "load": 0.1})
    assert told == own


@pytest.mark.parametrize(
    ("changed", "known"),
    [
        ({"snr_db": 9, "gain_db": -7}, {"snr_db": 9}),
        ({"users": 2, "gain_db": [-7, 1], "load": 0.1}, {"gain_db": [-7, 1], "load": 0.1}),
    ],
)
def test_it_is_told_the_transmitters_own_settings_and_new_users(changed, known):
    own, told = told_of({}, changed)
    assert told == FAMILY.make_task(own.env_id, **known)


def test_a_rule_plays_with_another_cqi_delay_and_still_knows_a_new_report():
    held = {"margin_db": 0, "drift_db": 0.5, "scatter_db": 2}
    tried = evaluate(tune("thompson", **held), env_kwargs={"cqi_delay": 8}, **SHORT)
    assert tried == evaluate(tune("thompson", cqi_delay=8, **held), **SHORT)
    assert tried != evaluate(tune("thompson", **held), **SHORT)


@pytest.mark.slow
def test_an_agent_plays_with_another_cqi_delay():
    settings = {"links": 8, "batch_size": 64, "curve_slots": 200, "curve_points": 1}
    agent = train(LINK_ADAPTATION, slots=1, settings=settings, progress=False)
    later = FAMILY.make_task(LINK_ADAPTATION, cqi_delay=8)
    tried = evaluate(agent, env_kwargs={"cqi_delay": 8}, **SHORT)
    assert tried == score_links(agent, later, 1, **SHORT)[0]
