"""A queue that grows is reported, and its policy is not said to meet a cap."""

import numpy as np
import pytest

from harq_gym.agents._calibration import calibrate
from harq_gym.agents.learner import Chooser, Policies
from harq_gym.baselines import tune
from harq_gym.benchmark import difference, evaluate
from harq_gym.benchmark._printing import print_scores
from harq_gym.envs.downlink.ids import DEADLINE, SCHEDULER
from harq_gym.envs.downlink.keywords import make_task
from harq_gym.phy.fading import Trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

#: Each slot carries 10 packets, and none fails.
CLEAR = {"fading": Trace([1]), "code": "ideal", "rates": [1], "packet_size": 0.1, "gain_db": 0}
CLEAR |= {"users": 1, "deadline": None, "max_outage": 0.01}
BRIEF = {"slots": 16_000, "warmup": 200}


class Serving:
    """Takes the actions in turn."""

    def __init__(self, *actions):
        self.actions = actions

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        slot = state or 0
        return np.full(len(observation), self.actions[slot % len(self.actions)]), slot + 1


def test_an_overloaded_rule_does_not_meet_its_cap(capsys):
    rule = tune("inner-loop", margin_db=0, arrivals="poisson", load=13, max_outage=0.01)
    with pytest.warns(UserWarning, match=r"backlog grows.* 1[2-6][.\d]*% of the packets") as caught:
        scores = evaluate(rule, slots=100_000)
    assert caught[0].filename == __file__
    assert scores.outage < 0.01
    assert scores.cap_verdict == "undecided"
    print_scores("", scores)
    assert "a queue grew" in capsys.readouterr().out


@pytest.mark.parametrize("changes", [{}, {"deadline": 2000}, {"max_outage": 0.5}])
def test_the_warning_gives_the_share_that_the_link_cannot_carry(changes):
    with pytest.warns(UserWarning, match=r"(19\.\d|20(\.\d)?)% of the packets that arrived stayed"):
        scores = evaluate(Serving(0), SCHEDULER, CLEAR | {"load": 12.5} | changes, **BRIEF)
    assert (scores.outage, scores.cap_verdict) == (0, "undecided")


def test_one_starved_user_is_named_however_light():
    keywords = CLEAR | {"users": 3, "load": [4, 4, 0.02], "max_outage": 0.1}
    with pytest.warns(UserWarning, match=r"100% of the packets that arrived for user 2 \(0.2"):
        scores = evaluate(Serving(0, 1), SCHEDULER, keywords, **BRIEF)
    assert scores.cap_verdict == "undecided"


def test_a_run_in_which_no_packet_ends_is_reported(capsys):
    with pytest.warns(UserWarning, match="100% of the packets"):
        scores = evaluate(Serving(0), DEADLINE, {"deadline": None, "max_outage": 0.1}, **BRIEF)
    print_scores("", scores)
    assert "On 0 packets" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:the backlog grows")
def test_too_few_links_to_prove_growth_do_not_prove_the_cap():
    scores = evaluate(Serving(0), SCHEDULER, CLEAR | {"load": 10.5}, slots=2000, links=2, warmup=9)
    assert scores.intervals["outage"][1] < 0.01
    assert scores.cap_verdict == "undecided"


def test_a_queue_that_has_filled_shows_its_loss():
    scores = evaluate(Serving(0), SCHEDULER, CLEAR | {"load": 12.5, "deadline": 20}, **BRIEF)
    assert scores.outage == pytest.approx(0.2, abs=0.01)
    assert scores.cap_verdict == "missed"


@pytest.mark.parametrize("load", [1, 9.5])
def test_a_stable_queue_meets_its_cap_in_silence(load):
    for seed in range(8):
        scores = evaluate(Serving(0), SCHEDULER, CLEAR | {"load": load}, seed, **BRIEF)
        assert scores.cap_verdict == "met"


def test_a_difference_says_whose_queue_grows():
    keywords = CLEAR | {"users": 2, "load": [7, 1]}
    with pytest.warns(UserWarning, match="with the second policy, the backlog grows") as caught:
        gain = difference(Serving(0, 0, 0, 0, 1), Serving(0, 1), SCHEDULER, keywords, **BRIEF)
    assert [warning.filename for warning in caught] == [__file__]
    assert (gain.first.cap_verdict, gain.second.cap_verdict) == ("met", "undecided")


def test_calibration_counts_what_stays_in_the_queue_as_lost():
    class AlwaysSending(Chooser):
        task = make_task(SCHEDULER, **CLEAR, load=12.5)

        def choose(self, rows, bias):
            return np.zeros(len(rows), int)

    with pytest.warns(UserWarning, match=r"loses 0\.(19|2)\d* of its packets"):
        calibrate(Policies(AlwaysSending()), seed=0, slots=40_000)
