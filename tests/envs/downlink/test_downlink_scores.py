import numpy as np
import pytest
from helpers import Constant, Script

from harq_gym.benchmark.evaluation import score_links
from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER
from harq_gym.envs.downlink.keywords import make_task

BRIEF = {"slots": 40_000, "links": 200, "warmup": 20, "confidence": 0.999}


def evaluate(policy, env_id, keywords=None, **run):
    return score_links(policy, make_task(env_id, **keywords or {}), seed=1, **run)[0]


def covers(score, **values):
    for name, value in values.items():
        low, high = score.intervals[name]
        assert np.all(low <= np.array(value) + 1e-9), name
        assert np.all(high >= np.array(value) - 1e-9), name
        assert np.all(np.subtract(high, low) <= 0.15 * np.array(value) + 0.01), name


def test_block_figures_match_rayleigh_fading():
    keywords = {"fading": "rayleigh", "code": "ideal", "rates": [5], "combining": "alo"}
    score = evaluate(Constant(0), LINK_ADAPTATION, keywords, **BRIEF)
    fails = 1 - np.exp(-31 / 10**1.5)
    lost = fails**4
    covers(score, first_bler=fails, attempts=(1 - lost) / (1 - fails), throughput=5 * (1 - fails))
    covers(score, residual_loss=lost, outage=lost, bit_outage=lost, undecoded=lost, silence=0)
    assert not {"late", "latency"} & set(score.details)


@pytest.mark.slow
@pytest.mark.parametrize(("attempts", "cause"), [(3, "undecoded"), (4, "late")])
def test_latency_and_the_cause_of_loss_for_a_lone_packet(attempts, cause):
    # Packets seldom meet, and each attempt succeeds with a chance of one half.
    keywords = {"load": 0.004, "deadline": 3, "max_attempts": attempts, "combining": "alo"}
    keywords |= {"powers": [15 / np.log(2)], "snr_db": 20}
    score = evaluate(Constant(0), DEADLINE, keywords, **BRIEF | {"slots": 10**6, "links": 4000})
    assert score.outage == pytest.approx(1 / 8, abs=0.015)
    assert score.details[cause] == pytest.approx(score.outage, abs=0.003)
    assert score.late + score.undecoded == pytest.approx(score.outage)
    covers(score, latency=(4 + 2 * 2 + 3) / 7, latency_median=1, latency_p99=3)


def test_each_packet_of_a_block_has_its_own_latency():
    # A packet comes in every slot and a block goes in every fourth, so it waits 1 to 4 slots.
    class EveryFourth:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return (task.observer.read(observation).gain[:, 0] > 1).astype(int), None

    keywords = {"load": 1, "packet_size": 1, "powers": [0, 9], "fading": Script([0, 0, 0, 4])}
    task = make_task(DEADLINE, **keywords)
    score = evaluate(EveryFourth(), DEADLINE, keywords, slots=320, links=2, warmup=8)
    figures = score.latency, score.latency_median, score.latency_p999, score.silence, score.outage
    assert figures == (2.5, 2, 4, 0.75, 0)


def test_each_user_has_figures_and_they_give_jains_index():
    class Alternating:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return np.full(len(observation), user := (not state) * 1), user

    keywords = {"users": 3, "load": [0.5, 1, 1], "code": "ideal", "rates": [2], "deadline": 2}
    keywords |= {"fading": Script([1]), "gain_db": 0, "packet_size": 0.1}
    score = evaluate(Alternating(), SCHEDULER, keywords, **BRIEF)
    covers(score, user_throughput=[0.05, 0.1, 0], user_outage=[0, 0, 1], fairness=0.6, late=0.4)


def test_a_policy_that_never_sends_is_scored():
    score = evaluate(Constant(0), DEADLINE, **BRIEF)
    assert (score.throughput, score.outage, score.late, score.silence) == (0, 1, 1, 1)
    assert not {"first_bler", "latency", "fairness"} & set(score.details)


@pytest.mark.parametrize(("arrivals", "verdict"), [("bernoulli", "missed"), ("full", "met")])
def test_a_pause_loses_the_packets_that_arrive_in_it(arrivals, verdict):
    keywords = {"powers": [20], "snr_db": 6, "fading": Script([1]), "arrivals": arrivals}
    score = evaluate(Constant(0), DEADLINE, keywords | {"max_outage": 0.1}, **BRIEF)
    assert (score.outage, score.cap_verdict) == (0, verdict)
    assert score.feasible_throughput == pytest.approx(4 * 10**0.6 / 20 * (verdict == "met"))
