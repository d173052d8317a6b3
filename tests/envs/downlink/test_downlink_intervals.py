"""Each user's interval of loss covers the truth, and is not much wider than it has to be."""

import numpy as np
import pytest
from helpers import Constant

from harq_gym.benchmark import evaluate
from harq_gym.core.intervals import coherence_slots, outage_interval
from harq_gym.core.rollout import tallied
from harq_gym.envs.downlink.ids import SCHEDULER
from harq_gym.envs.downlink.keywords import make_task

TWO_USERS = {"users": 2, "code": "ideal", "rates": [2], "gain_db": 0, "round_trip": 1}
POOL, RUNS = 3000, 400


class Preferring:
    """Serves one of two users whenever it has anything to send."""

    def __init__(self, task, user):
        self.task = task
        self.user = user

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        is_ready = self.task.observer.read(observation).ready[:, self.user] > 0
        return np.where(is_ready, self.user, 1 - self.user), None


def first_users_coverage(keywords, preferred, sizes):
    """For each size of run: how often the interval covers, and its width over the ideal one.

    Runs are drawn from a pool of links, whose loss is then the truth.
    """
    task = make_task(SCHEDULER, **TWO_USERS | keywords)
    tally = tallied(Preferring(task, preferred), task, 0, "evaluation", POOL, [300, 1300])
    lost = tally._user_lost[0]
    ended = lost + tally._user_delivered[0]
    burst = tally._burst(user=0)
    reported = np.transpose(tally.figures(0.95)["user_outage"].interval)[0]
    assert reported == pytest.approx(outage_interval(lost, ended, burst, 0.95))
    truth = reported[0]
    assert truth > 0
    for links in sizes:
        runs = np.random.default_rng(0).integers(POOL, size=(RUNS, links))
        intervals = [outage_interval(lost[run], ended[run], burst, 0.95) for run in runs]
        value, low, high = np.transpose(intervals)
        yield np.mean((low <= truth) & (truth <= high)), np.median(high - low) / (4 * value.std())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keywords", "preferred", "widest"),
    [
        pytest.param({"load": [0.05, 30], "snr_db": 22}, 0, 1.6, id="beside a heavy user"),
        # A run meets only a few fades that lose packets, so it must allow for a longer one.
        pytest.param({"load": [0.05, 30], "snr_db": 25}, 0, 3, id="rare losses"),
        pytest.param(
            {"load": [0.1, 30], "snr_db": 30, "fading": "jakes:0.003"}, 0, 3, id="slow fades"
        ),
        pytest.param(
            {"load": [0.2, 2.2], "packet_size": 0.5, "fading": "rayleigh", "deadline": 150},
            1,
            1.6,
            id="starved in long busy periods",
        ),
    ],
)
def test_a_light_users_interval_covers_and_is_narrow(keywords, preferred, widest):
    coverages, widths = np.transpose([*first_users_coverage(keywords, preferred, (8, 32, 400))])
    assert coverages.min() > 0.92  # 0.95, to 2.75 standard errors
    assert widths[-1] < widest


def test_another_users_load_leaves_an_interval_alone():
    def first_users(load):
        keywords = TWO_USERS | {"load": [0.05, load], "snr_db": 22}
        scores = evaluate(Constant(0), SCHEDULER, keywords, slots=32_000, warmup=100)
        return [end[0] for end in scores.intervals["user_outage"]]

    assert first_users(30) == first_users(0.1)


@pytest.mark.parametrize("fading", ["rayleigh", "jakes:0.01"])
@pytest.mark.parametrize("load", [0.01, 0.5, 3])
def test_with_no_loss_a_cap_takes_about_four_bursts_over_the_cap(fading, load):
    keywords = TWO_USERS | {"users": 1, "snr_db": 80, "fading": fading, "load": load}
    scores = evaluate(Constant(0), SCHEDULER, keywords, slots=32_000, warmup=100)
    coherence = coherence_slots(make_task(SCHEDULER, **keywords).fading, 1000)
    burst = max(coherence * load, 1)
    assert scores.outage == 0
    assert scores.intervals["outage"][1] * scores.packets == pytest.approx(3.7 * burst, rel=0.02)
