"""`evaluate`."""

import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import FEEDBACK, POWER, Constant, Script, agrees
from stable_baselines3 import PPO

from harq_gym.baselines import solve
from harq_gym.benchmark import evaluate


def test_overspending_is_duty_cycled_away():
    link = {"powers": [[40.0]], "rate": 2}
    scores = evaluate(Constant(0), FEEDBACK, link, slots=200_000, confidence=0.999)
    assert agrees(scores, "throughput", 2 * math.exp(-3 / 40))
    assert scores.feasible_throughput == pytest.approx(scores.throughput / 4)
    assert (scores.power, scores.delay) == (40, 1)


def test_silence_scores_zero():
    scores = evaluate(Constant(0), POWER, slots=1000)
    assert (scores.feasible_throughput, scores.power, scores.outage, scores.delay) == (0, 0, 1, 2)


def test_short_runs_count_whole_packets():
    link = {"powers": [[0], [0], [9]], "rate": 1, "fading": Script([1]), "price": 0}
    scores = evaluate(Constant(0), FEEDBACK, link, slots=4000, links=1000)
    assert (scores.throughput, scores.power, scores.delay) == (1 / 3, 3, 3)


@pytest.mark.slow
def test_intervals_cover_the_truth_as_often_as_they_claim():
    paper = solve("threshold")
    runs = [
        evaluate(paper, seed=seed, slots=3000, links=100, confidence=0.8) for seed in range(150)
    ]
    for metric in ("throughput", "power", "outage", "delay"):
        assert 0.7 < np.mean([agrees(run, metric, getattr(paper, metric)) for run in runs]) < 0.9


def test_a_seed_fixes_the_channel_which_no_environment_with_that_seed_has():
    class Watcher(Constant):
        def predict(self, observation, **options):
            self.first = getattr(self, "first", observation)
            return super().predict(observation)

    watchers = [Watcher(0), Watcher(1), Watcher(1)]
    for watcher, seed in zip(watchers, (1, 1, 2), strict=True):
        evaluate(watcher, FEEDBACK, seed=seed, slots=100, links=50)
    assert np.array_equal(watchers[0].first, watchers[1].first)
    assert not np.array_equal(watchers[0].first, watchers[2].first)
    assert not np.array_equal(watchers[0].first, gym.make_vec(FEEDBACK, 50).reset(seed=1)[0])


def test_a_users_own_sb3_model_is_scored_if_it_fits():
    model = PPO("MlpPolicy", gym.make(POWER, levels=4), seed=0, device="cpu")
    assert evaluate(model, POWER, {"levels": 4}, slots=2000).slots >= 2000
    with pytest.raises(
        ValueError, match=r"does not fit this task: its action space is Discrete\(4\)"
    ):
        evaluate(model, POWER)


@pytest.mark.parametrize(
    ("env_id", "kwargs", "cause"),
    [
        (POWER, {}, "env_id"),
        (FEEDBACK, {"snr_db": 0}, "snr_db"),
        (FEEDBACK, {"info_bins": 4}, "info_bins"),
    ],
)
def test_a_policy_for_another_task_is_refused(env_id, kwargs, cause):
    with pytest.raises(ValueError, match=f"does not fit this task: they differ in .*{cause}"):
        evaluate(solve("threshold"), env_id, kwargs)


def test_a_policy_can_be_tried_on_a_worse_link():
    paper = solve("threshold")
    worse = evaluate(paper, env_kwargs={"csi_delay": 1}, slots=100_000)
    assert worse.feasible_throughput < 0.9 * paper.throughput


def capped(outage, cap, slots, **link):
    """Score one attempt at constant power, whose true outage is known."""
    rate = math.log2(1 - 10 * math.log1p(-outage))
    kwargs = {"powers": [[10.0]], "rate": rate, "price": 0, "max_outage": cap, **link}
    return evaluate(Constant(0), FEEDBACK, kwargs, slots=slots)


@pytest.mark.parametrize(
    ("outage", "cap", "slots", "verdict"),
    [
        (0.005, 0.01, 50_000, "met"),
        (0.02, 0.01, 50_000, "missed"),
        (1e-4, 1e-3, 1000, "undecided"),
        (1e-4, 1e-3, 50_000, "met"),
        (0.02, None, 1000, None),
    ],
)
def test_the_cap_gets_a_verdict(outage, cap, slots, verdict):
    scores = capped(outage, cap, slots)
    assert (scores.cap_verdict, scores.max_outage) == (verdict, cap)
    assert scores.packets == scores.slots
    assert (scores.feasible_throughput == 0) == (verdict == "missed")


def test_a_miss_never_outranks_a_policy_that_meets_the_cap():
    careful, greedy = capped(0.001, 0.01, 50_000), capped(0.3, 0.01, 50_000)
    assert greedy.throughput > 50 * careful.throughput
    assert greedy.intervals["feasible_throughput"][1] < careful.intervals["feasible_throughput"][0]


def test_pilots_stay_on_in_a_pause():
    link = {"powers": [[40.0]], "rate": 2, "pilot_fraction": 0.25, "pilot_power": 20}
    scores = evaluate(Constant(0), FEEDBACK, link, slots=20_000)
    assert scores.power == 35
    assert scores.feasible_throughput == pytest.approx(scores.throughput * 5 / 30)
    assert scores.intervals["feasible_throughput"] == pytest.approx(
        np.array(scores.intervals["throughput"]) * 5 / 30
    )
