"""Scores, bounds, sweeps and stored files of tasks with ranges."""

import json
import warnings

import numpy as np
import pytest
from helpers import BRIEF, FEEDBACK, PROTOCOL, Constant

from harq_gym import agents
from harq_gym.baselines import optimal, tune
from harq_gym.baselines.downlink.bound import upper_bound
from harq_gym.benchmark import difference, evaluate
from harq_gym.benchmark._policy_fit import fit
from harq_gym.benchmark._sweeps.references import reference_of
from harq_gym.benchmark._sweeps.sweep import load_sweep
from harq_gym.core.intervals import coherence_slots
from harq_gym.core.lookup import find_task
from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER
from harq_gym.phy.fading import as_process

RANGES = {"gain_db": "-15..10", "fading": "jakes:0.003..0.1"}
POINT = {"gain_db": -7, "fading": "jakes:0.05"}
ONE_SLOT = {"max_attempts": 1, "powers": [[10, 10]], "rate": 1}


def test_a_rule_at_one_point_is_told_only_its_ranges():
    rule = tune("cqi-predictor", env_id=SCHEDULER, effort=0.001, load="1..3", **RANGES)
    told, task = fit(rule, None, POINT | {"load": 1})
    assert told.task == rule.task
    assert task == find_task(SCHEDULER, load=1, **POINT)


def test_a_receiver_at_one_point_keeps_its_transmitter_and_bins():
    ranged = find_task(FEEDBACK, csi_error=0.1, estimation_noise=True, **RANGES)
    point = find_task(FEEDBACK, **ranged.kwargs() | POINT)
    assert (point.codebook, point.rate) == (ranged.codebook, ranged.rate)
    assert np.array_equal(point.observer.fading_edges, ranged.observer.fading_edges)


def test_two_policies_meet_the_same_draws():
    first, second = (tune("inner-loop", margin_db=margin, **RANGES) for margin in (1, 1.5))
    run = {"slots": 50_000, "links": 100, "warmup": 100}
    paired = np.ptp(difference(first, second, **run).intervals["throughput"])
    assert paired < np.ptp(evaluate(first, **run).intervals["throughput"]) / 10


def test_the_interval_of_a_loss_allows_for_the_end_of_a_range_that_no_link_drew():
    # Only the links in the lowest 3 dB lose many packets, and a tenth of these runs have none.
    # Without the allowance, 84 of these 100 intervals hold.
    keywords = ONE_SLOT | {"gain_db": "-10..30", "fading": "nakagami:10"}
    law = as_process(keywords["fading"])
    true = law.cdf(0.1 / np.geomspace(0.1, 1000, 10_000)).mean()
    runs = (
        evaluate(Constant(1), FEEDBACK, keywords, seed, slots=6400, links=32) for seed in range(100)
    )
    intervals = [scores.intervals["outage"] for scores in runs]
    assert sum(low <= true <= high for low, high in intervals) >= 92


def test_a_burst_lasts_as_long_as_on_the_slowest_link():
    slowest = coherence_slots(as_process("jakes:0.003"), 2000)
    assert coherence_slots(as_process("jakes:0.003..0.1"), 2000) == slowest


def test_a_backlog_on_part_of_a_range_is_reported():
    keywords = {"arrivals": "poisson", "deadline": None, "fading": "jakes:0.1", "load": "1..6"}
    rule = tune("inner-loop", margin_db=1, **keywords)
    run = {"slots": 200_000, "links": 200}
    with warnings.catch_warnings(action="error"):
        evaluate(rule, **run)
    with pytest.warns(UserWarning, match="the backlog grows"):
        evaluate(rule, env_kwargs={"load": "1..14"}, **run)


def test_the_default_price_of_a_range_is_not_that_of_its_middle():
    prices = [find_task(DEADLINE, gain_db=gain_db).price for gain_db in (0, "-0.01..0.01")]
    assert prices[1] == pytest.approx(prices[0], rel=0.02)
    assert find_task(DEADLINE, gain_db=15).price == 0
    assert find_task(DEADLINE, gain_db="-5..35").price > 0


def test_the_downlinks_bound_is_the_mean_over_the_draws():
    middles = np.arange(-14.5, 10)
    points = [upper_bound(find_task(LINK_ADAPTATION, gain_db=each))[0] for each in middles]
    bound, _ = upper_bound(find_task(LINK_ADAPTATION, gain_db="-15..10"))
    assert np.mean(points) <= bound <= 1.01 * np.mean(points)
    assert upper_bound(find_task(SCHEDULER, load="1..2")) == (1.5, "offered load")


@pytest.mark.parametrize(
    ("env_id", "keywords", "reference"),
    [
        (FEEDBACK, {"gain_db": "-5..5"}, "none"),
        (PROTOCOL, {"gain_db": "-5..5", "fading": "gauss-markov:0.9"}, "none"),
        (FEEDBACK, {"fading": "jakes:0.01..0.1"}, "water-filling bound"),
        (DEADLINE, {"gain_db": "-5..5"}, "offered load"),
        (DEADLINE, {"load": "0.2..0.4"}, "offered load"),
    ],
)
def test_a_range_has_no_optimum(env_id, keywords, reference):
    with pytest.raises(ValueError, match="no range of gain_db"):
        optimal(env_id, **keywords)
    assert reference_of(find_task(env_id, **keywords)).kind == reference


@pytest.mark.parametrize(
    ("text", "gains"),
    [
        ('"-5..5"', ["-5..5"]),
        ('["-5..5", 3]', [["-5..5", 3]]),
        ('[["-5..5"], [3]]', ["-5..5", 3]),
    ],
)
def test_a_sweep_takes_a_range_as_it_takes_a_number(tmp_path, text, gains):
    path = tmp_path / "sweep.toml"
    path.write_text(f'algorithms = "round-robin"\nenv_id = "{SCHEDULER}"\ngain_db = {text}')
    assert [case.task.kwargs()["gain_db"] for case in load_sweep(path).cases] == gains


@pytest.mark.parametrize(
    "make",
    [
        lambda: tune("inner-loop", margin_db=1, arrivals="poisson", load="1..3", **RANGES),
        lambda: tune("ack-nack", effort=0.001, **RANGES),
        lambda: agents.train(FEEDBACK, "tabular", 0, RANGES, slots=20_000, settings=BRIEF),
    ],
    ids=["rule", "protocol", "run"],
)
def test_a_stored_policy_keeps_its_ranges_and_the_command_line_changes_them(tmp_path, run, make):
    policy = make()
    policy.save(tmp_path / "saved")
    assert agents.load(tmp_path / "saved").task == policy.task
    options = ("--set", "gain_db=-3..9", "--slots", 3200, "--json")
    printed = json.loads(run("evaluate", tmp_path / "saved", *options)[1])
    scores = evaluate(policy, env_kwargs={"gain_db": "-3..9"}, slots=3200)
    assert printed["throughput"] == scores.throughput
