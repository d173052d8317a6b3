"""`difference`: what it pairs, what it refuses, and whether its intervals hold."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import FEEDBACK, POWER, Constant
from scipy.stats import ttest_rel
from toy_link import Toy

from harq_gym.baselines import make_task, optimal, solve, tune
from harq_gym.benchmark import difference, evaluate
from harq_gym.core.intervals import outage_estimate, paired_interval, ratio_estimate

SHORT = {"slots": 3200, "links": 32, "warmup": 40}


def m_lwdf(margin_db=0.5, **keywords):
    return tune("m-lwdf", margin_db=margin_db, **keywords)


def always(env_id=FEEDBACK, **keywords):
    """A policy that knows its task, and never reads the observation."""
    policy = Constant(0)
    policy.task = make_task(env_id, **keywords)
    return policy


def test_every_score_is_the_first_less_the_second():
    rules = m_lwdf(0), m_lwdf(3)
    gain = difference(*rules, seed=4, **SHORT)
    first, second = (evaluate(rule, seed=4, **SHORT) for rule in rules)
    assert (gain.first, gain.second) == (first, second)
    assert set(gain.intervals) == set(first.intervals) >= {"user_outage", "latency_p99"}
    for name, (low, high) in gain.intervals.items():
        value = np.subtract(getattr(first, name), getattr(second, name))
        np.testing.assert_allclose(getattr(gain, name), value, atol=1e-12)
        assert np.all(low <= value)
        assert np.all(value <= high)
    assert gain.sent_outage is None
    assert json.loads(json.dumps(gain.to_dict()))["details"]["user_outage"] == gain.user_outage
    with pytest.raises(AttributeError, match="Did you mean 'latency'"):
        _ = gain.latancy


def test_swapping_the_policies_mirrors_each_interval():
    forward = difference(m_lwdf(0), m_lwdf(3), **SHORT)
    backward = difference(m_lwdf(3), m_lwdf(0), **SHORT)
    for name, ends in forward.intervals.items():
        np.testing.assert_allclose(np.negative(ends)[::-1], backward.intervals[name], atol=1e-12)


def test_pairing_narrows_the_intervals_of_every_kind_of_figure():
    gain = difference(m_lwdf(0.5), m_lwdf(1.5), slots=12_800, links=64, warmup=40)
    for name in ("feasible_throughput", "outage", "latency", "user_throughput", "fairness"):
        alone = np.ptp(gain.first.intervals[name], axis=0)
        ratio = np.ptp(gain.intervals[name], axis=0) / alone
        # Seeds give 0.2 to 0.5. Without pairing it would be 1.4.
        assert np.all((ratio > 0) & (ratio < 0.9)), name


def test_a_policy_does_not_differ_from_itself():
    rule = m_lwdf()
    gain = difference(rule, rule, **SHORT)
    assert not any(np.any(ends) for ends in gain.intervals.values())


def test_two_policies_that_lost_nothing_may_still_differ_in_rare_losses():
    link = {"powers": [[10.0]], "rate": 0.1, "fading": "nakagami:500"}
    gain = difference(always(**link), always(**link), slots=3200)
    most = gain.first.intervals["outage"][1]
    assert gain.intervals["feasible_throughput"] == (0, 0)
    assert gain.intervals["outage"] == pytest.approx((-most, most))
    assert most > 0


def test_a_quantiles_interval_spans_those_of_the_two_policies():
    gain = difference(m_lwdf(0), m_lwdf(3), **SHORT)
    first_low, first_high = gain.first.intervals["latency_median"]
    second_low, second_high = gain.second.intervals["latency_median"]
    assert gain.intervals["latency_median"] == (first_low - second_high, first_high - second_low)


def test_a_figure_that_one_policy_lacks_is_left_out():
    gain = difference(always(POWER), optimal(POWER), slots=3200)
    assert gain.sent_outage is None
    assert "sent_outage" not in gain.intervals


def test_a_missed_cap_counts_as_zero_with_a_warning():
    link = {"powers": [[10.0]], "max_outage": 0.3}
    with pytest.warns(UserWarning, match="the second policy misses max_outage=0.3"):
        gain = difference(always(rate=1, **link), always(rate=5, **link), slots=3200)
    assert gain.feasible_throughput == gain.first.feasible_throughput > 0
    own = gain.first.intervals["feasible_throughput"]
    assert gain.intervals["feasible_throughput"] == pytest.approx(own)


def test_tasks_with_different_warm_ups_meet_the_same_gains():
    protocol = tune("ack-nack", effort=0.001)
    gain = difference(solve("threshold"), protocol, slots=3200)
    assert gain.first.warmup == gain.second.warmup == protocol.task.warmup("evaluation") > 0


@pytest.mark.parametrize("histories", [(0, 3), (3, 1)])
def test_tasks_that_show_different_pasts_meet_the_same_gains(histories):
    first, second = (always(powers=[[10.0]], rate=3, history=past) for past in histories)
    assert difference(first, second, slots=3200).intervals["throughput"] == (0, 0)


def test_rules_may_read_different_numbers_of_reports():
    gain = difference(m_lwdf(cqi_history=1), m_lwdf(cqi_history=6), **SHORT)
    assert gain.intervals["throughput"] == (0, 0)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (lambda: m_lwdf(load=2), m_lwdf, r"differ in load \(2.0 and 2.5\)\. Name the link"),
        (lambda: m_lwdf(gain_db=0), m_lwdf, r"gain_db \(0.0 and the default\)"),
        (lambda: always("LinkAdaptation-v0"), m_lwdf, "differ in env_id"),
        (lambda: always(snr_db=5), always, "differ in snr_db"),
        (lambda: always(csi_error=0.1), always, "differ in csi_error"),
        (lambda: always(max_attempts=3), always, "differ in max_attempts"),
        (always, m_lwdf, "share no link"),
    ],
)
def test_policies_of_different_links_are_refused_with_the_cause(first, second, cause):
    with pytest.raises(ValueError, match=cause):
        difference(first(), second(), **SHORT)


def test_the_call_may_name_the_link():
    first = m_lwdf(load=2, snr_db=12)
    with pytest.raises(ValueError, match="differ in snr_db"):
        difference(first, m_lwdf(), env_kwargs={"load": 1}, **SHORT)
    for named in ({"env_kwargs": {"load": 1, "snr_db": 9}}, {"env_id": "Scheduler-v0"}):
        gain = difference(first, m_lwdf(), **{"env_kwargs": {}, **named}, **SHORT)
        assert gain.intervals["throughput"] == (0, 0)


def test_a_users_environment_is_paired_too(monkeypatch):
    spec = gym.envs.registration.EnvSpec("PairedToy-v0", Toy)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    gain = difference(Constant(1), Constant(0), spec.id, slots=640)
    assert gain.feasible_throughput == pytest.approx(0.7 * gain.first.throughput)
    assert (gain.power, gain.outage) == (1, None)


@pytest.mark.slow
def test_intervals_cover_the_analytic_gain_and_are_no_wider_than_they_must_be():
    first = solve("threshold")
    second = solve("classical")
    gains = [difference(first, second, seed=seed, slots=1600) for seed in range(200)]
    for name in ("feasible_throughput", "throughput"):
        low, high = np.transpose([gain.intervals[name] for gain in gains])
        truth = first.throughput - second.throughput
        # Over 200 runs, a coverage of 0.95 has a standard deviation of 0.015.
        assert np.mean((low <= truth) & (truth <= high)) > 0.87
        # Other sets of seeds give 0.96 to 1.27. Unpaired, it is near 3.
        ideal = 2 * 1.96 * np.std([getattr(gain, name) for gain in gains])
        assert 0.75 < np.mean(high - low) / ideal < 1.7


@pytest.mark.parametrize(("shared", "extra"), [(0, 1), (3, 2), (50, 2), (500, 30)])
def test_intervals_cover_a_gain_of_a_few_losses(shared, extra):
    rng = np.random.default_rng(0)
    packets = np.full(64, 10_000.0)
    truth = extra / packets.sum()
    covered = []
    for _ in range(400):
        second = rng.poisson(shared / len(packets), len(packets))
        first = second + rng.poisson(extra / len(packets), len(packets))
        estimates = (outage_estimate(losses, packets, 1, 0.95) for losses in (first, second))
        _, low, high = paired_interval(*estimates)
        covered.append(low <= truth <= high)
    # Student's paired interval covers 0.63 with 1 extra loss, and 0.86 with 2.
    assert np.mean(covered) > 0.9


def test_for_means_the_interval_is_students_paired_one():
    common, own = np.random.default_rng(0).normal(10, 1, (2, 20))
    first = common + own / 5
    estimates = (ratio_estimate(totals, np.ones(20), 0.9) for totals in (first, common))
    expected = ttest_rel(first, common).confidence_interval(0.9)
    assert paired_interval(*estimates)[1:] == pytest.approx(expected)
