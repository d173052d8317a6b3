"""A warning says when the intervals cover only the replay of a short log."""

import re

import numpy as np
import pytest

from harq_gym.baselines import solve, tune
from harq_gym.benchmark import difference, evaluate
from harq_gym.phy.fading import Trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHORT = "only the replay of a short log"
BRIEF = {"slots": 100_000, "links": 400, "warmup": 40}
NUMBER = r"(\d+(?:\.\d+)?(?:e-\d+)?)"


def log_of(samples, held=5, seed=0):
    """Rayleigh fading in which each gain lasts for `held` slots."""
    return Trace(np.random.default_rng(seed).exponential(size=samples // held).repeat(held))


def inner_loop(margin_db=0):
    return tune("inner-loop", margin_db=margin_db)


@pytest.fixture(scope="module", params=["feedback", "downlink"])
def policies(request):
    if request.param == "feedback":
        return solve("threshold"), solve("classical")
    return inner_loop(), inner_loop(margin_db=3)


def reported(caught, pattern):
    (warning,) = caught
    assert warning.filename == __file__
    return [float(number) for number in re.search(pattern, str(warning.message)).groups()]


def test_the_range_is_that_of_each_quarter_scored_as_a_log(policies):
    log = log_of(115)
    with pytest.warns(UserWarning, match=f"{SHORT}, a trace of 115 samples") as caught:
        evaluate(policies[0], env_kwargs={"fading": log}, **BRIEF)
    with pytest.warns(UserWarning, match=SHORT):
        scores = [
            evaluate(policies[0], env_kwargs={"fading": quarter}, **BRIEF).feasible_throughput
            for half in log.split(0.5)
            for quarter in half.split(0.5)
        ]
    ends = reported(caught, f"from {NUMBER} to {NUMBER} on its quarters")
    assert ends == pytest.approx([min(scores), max(scores)], rel=0.02)


def test_the_error_is_about_the_spread_between_logs_of_one_channel():
    policy = solve("threshold")
    scores = []
    errors = []
    for seed in range(30):
        with pytest.warns(UserWarning, match=SHORT) as caught:
            score = evaluate(policy, env_kwargs={"fading": log_of(200, 1, seed)}, **BRIEF)
        scores.append(score.feasible_throughput)
        errors += reported(caught, f"roughly {NUMBER}")
    assert np.median(errors) == pytest.approx(np.std(scores), rel=0.4)


def test_a_difference_gets_one_warning_about_itself(policies):
    with pytest.warns(UserWarning, match=f"{SHORT}.* the difference in throughput") as caught:
        gain = difference(*policies, env_kwargs={"fading": log_of(115)}, **BRIEF)
    whole = reported(caught, f"is (-?{NUMBER}) on the whole")[0]
    assert whole == pytest.approx(gain.feasible_throughput, rel=1e-3)


def test_equal_policies_still_have_scores_of_a_short_log():
    with pytest.warns(UserWarning, match=f"{SHORT}.* the first policy's throughput"):
        difference(inner_loop(), inner_loop(), env_kwargs={"fading": log_of(115)}, **BRIEF)


@pytest.mark.parametrize("samples", [90_000, 1_000_000])
def test_a_log_that_is_long_enough_gets_no_warning(policies, samples):
    for seed in range(3):
        link = {"fading": log_of(samples, seed=seed)}
        assert difference(*policies, env_kwargs=link, seed=seed, **BRIEF).first.throughput > 0


def test_a_long_log_of_few_stretches_is_short():
    spreads_db = np.repeat([1, 10, 3, 15], 250_000)
    gains = 10 ** (spreads_db * np.repeat(np.random.default_rng(0).normal(size=2000), 500) / 10)
    with pytest.warns(UserWarning, match=SHORT):
        evaluate(solve("threshold"), env_kwargs={"fading": Trace(gains)}, **BRIEF)


def test_a_light_queue_carries_its_load_on_any_log_but_its_loss_differs():
    gains = np.ones(400)
    gains[:25] = 1e-4
    link = {"fading": Trace(gains), "users": 2, "load": 0.02}
    with pytest.warns(UserWarning, match=f"{SHORT}.* the outage is"):
        evaluate(tune("round-robin", margin_db=0), env_kwargs=link, **BRIEF)


@pytest.mark.parametrize("gains", [[1, 3], [0, 0, 1, 2, 3, 4, 5, 6]])
def test_a_log_that_cannot_be_cut_is_short(gains):
    with pytest.warns(UserWarning, match=f"{SHORT}.* no gain above 0"):
        evaluate(solve("threshold"), env_kwargs={"fading": Trace(gains)}, slots=1000)


@pytest.mark.parametrize("gains", [[1], [1, 3] * 20])
def test_a_log_whose_quarters_are_alike_has_no_error_of_its_own(gains):
    assert evaluate(inner_loop(), env_kwargs={"fading": Trace(gains)}, **BRIEF).throughput > 0
