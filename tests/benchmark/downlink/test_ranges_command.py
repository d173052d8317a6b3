"""``harq-gym ranges``: its points, its ratios, and what it reuses."""

import csv
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA

import harq_gym
from harq_gym.agents import load, settings
from harq_gym.baselines import make_task, tune
from harq_gym.benchmark import difference, evaluate, recipes
from harq_gym.benchmark.downlink import range_jobs
from harq_gym.benchmark.downlink.range_plan import Choices, Plan
from harq_gym.benchmark.downlink.range_results import Measured, mean, median
from harq_gym.core.tally import Sums
from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER

SLOTS = 1600
QUICK = ("--algo", "ppo", "--effort", 0.001, "--evaluation-slots", SLOTS, "-j", 1, "-q")
ONE_GAIN = ("ranges", "--set", "gain_db=-3", "--scheme", "inner-loop", *QUICK)
CHOICES = Choices("ppo", None, None, 3, None, (), 1.0, 0, None, Path("out"))


@pytest.fixture
def made(monkeypatch):
    """Make runs short. The list gets a name for each policy that is trained or tuned."""
    names = []
    defaults = settings._defaults
    brief = {"slots": 600, "links": 8, "curve_slots": 200, "curve_points": 1, "batch_size": 64}
    monkeypatch.setattr(settings, "_defaults", lambda *given: defaults(*given) | brief)
    monkeypatch.setattr(type(make_task(SCHEDULER)), "warmup", lambda *_: 10)
    fit = range_jobs.Fitting.record

    def record(fitting):
        names.append(f"{fitting.algorithm.name}-{fitting.seed}")
        return fit(fitting)

    monkeypatch.setattr(range_jobs.Fitting, "record", record)
    return names


def table(folder, **wanted):
    with (folder / "ranges.csv").open() as file:
        return [row for row in csv.DictReader(file) if row.items() >= wanted.items()]


def column(rows, name):
    return [float(row[name]) for row in rows]


def test_the_points_follow_the_ranges():
    points = Plan(LINK_ADAPTATION, {}, CHOICES).points
    assert [link.snr_db for link in points[::4]] == pytest.approx([0, 25 / 3, 50 / 3, 25], abs=1e-4)
    assert [link.doppler for link in points[:4]] == pytest.approx(np.geomspace(0.003, 0.1, 4), 1e-5)
    assert points[-1].task == make_task(LINK_ADAPTATION, gain_db=10, fading="jakes:0.1")

    for keywords, dopplers in (
        ({}, [0.003, 0.01, 0.025, 0.05, 0.1]),
        ({"fading": "jakes:0.01..0.16"}, [0.01, 0.02, 0.04, 0.08, 0.16]),
    ):
        tasks = [link.task for link in Plan(SCHEDULER, keywords, CHOICES).points]
        assert tasks == [make_task(SCHEDULER, fading=f"jakes:{each}") for each in dopplers]


def test_one_point_and_the_links_outside_have_the_ids_defaults_for_the_ranges():
    plan = Plan(LINK_ADAPTATION, {"snr_db": 9}, CHOICES)
    assert plan.frozen[3].fitting.task == make_task(LINK_ADAPTATION, snr_db=9)
    assert [link.task for link in plan.outside] == [
        make_task(LINK_ADAPTATION, snr_db=9, fading="rician:3"),
        make_task(LINK_ADAPTATION, snr_db=9, cqi_delay=8),
    ]


def test_a_key_changes_with_what_decides_the_policy(monkeypatch):
    def keys(keywords=None, **changes):
        plan = Plan(LINK_ADAPTATION, keywords or {}, replace(CHOICES, **changes))
        return [player.fitting.key for player in [*plan.frozen, *plan.points[0].rules]]

    first = keys()
    for other in (keys(algo="a2c"), keys(slots=5000)):
        assert other[3:] == first[3:]
        assert not set(other[:3]) & set(first)
    assert set(keys(effort=0.5)) & set(first) == set(first[:4])
    assert not set(keys({"round_trip": 2})) & set(first)
    monkeypatch.setattr(harq_gym, "__version__", "99")
    assert not set(keys()) & set(first)


def test_the_median_is_the_middle_seed_and_a_mean_keeps_shared_errors():
    errors = np.array([1.0, -1.0, 0.0])
    seeds = [Measured(value, value * errors) for value in (9.0, 1.0, 2.0)]
    assert median(seeds).value == 2
    assert median(seeds).half_width == seeds[2].half_width
    assert median(seeds[1:]).value == 1.5
    assert mean([seeds[0]] * 16).half_width == pytest.approx(seeds[0].half_width)
    assert seeds[0].over(seeds[1]).half_width == 0


@pytest.mark.parametrize("overspent", [0.5, 2])
def test_a_links_error_in_the_loss_is_its_influence(overspent):
    task = make_task(DEADLINE)
    rng = np.random.default_rng(0)
    slots = np.full(500, 100.0)
    energy = overspent * task.budget * rng.uniform(50, 150, 500)
    totals = np.array([slots, energy, slots, rng.uniform(30, 50, 500), rng.uniform(0, 9, 500)])

    def lost(totals):
        sums = Sums(*totals)
        return 1 - min(task.budget / sums.power, 1) * (1 - sums.outage)

    influence = [499 * (lost(totals) - lost(np.delete(totals, link, 1))) for link in range(500)]
    assert range_jobs._loss_errors(Sums(*totals), task) == pytest.approx(influence, abs=1e-3)


@pytest.mark.slow
def test_ratios_are_those_of_frozen_policies_on_the_same_channels(run, tmp_path, made):
    trace = f"trace:{DATA / 'logs' / 'tunnel.csv'}"
    status, output, _ = run(*ONE_GAIN, "--trace", trace, "--out", tmp_path)
    assert status == 0
    assert (tmp_path / "ranges.png").read_bytes().startswith(b"\x89PNG")

    point = {"gain_db": -3, "fading": "jakes:0.1"}
    rival = tune("inner-loop", effort=0.001, **point)
    gain = difference(load(tmp_path / "runs" / "ppo-1"), rival, env_kwargs=point, slots=SLOTS)
    (row,) = table(tmp_path, part="point", doppler="0.1", policy="ppo", seed="1")
    assert float(row["score"]) == gain.first.feasible_throughput
    assert float(row["rival_score"]) == gain.second.feasible_throughput
    assert float(row["low"]) < float(row["ratio"]) < float(row["high"])
    assert float(row["cpu_seconds"]) > 0
    assert f"{float(row['ratio']):.3f} ±" in output

    *seeds, middle = (
        column(table(tmp_path, part="point", policy="ppo", seed=seed), "ratio")
        for seed in ("0", "1", "2", "median")
    )
    assert middle == pytest.approx(np.median(seeds, axis=0))
    for part, expected in (("worst", min(middle)), ("mean", np.mean(middle))):
        rows = table(tmp_path, part=part, seed="median")
        assert column(rows, "ratio") == pytest.approx([expected])
    outside = table(tmp_path, part="outside", seed="median")
    assert [row["link"] for row in outside] == ["fading=rician:3", "cqi_delay=8", f"fading={trace}"]


@pytest.mark.slow
def test_finished_work_is_reused_and_a_lost_policy_is_made_again(run, tmp_path, made):
    command = (*ONE_GAIN, "--set", "fading=jakes:0.05", "--out", tmp_path)
    first = run(*command, "--seeds", 1)
    made.clear()
    assert run(*command, "--seeds", 1) == first
    assert made == []

    run(*command, "--seeds", 1, "--slots", 1000)
    assert made == ["ppo-0"]
    assert load(tmp_path / "runs" / "ppo-0").settings["slots"] == 1000
    run(*command, "--seeds", 2)
    assert made == ["ppo-0", "ppo-1"]
    assert load(tmp_path / "runs" / "ppo-0").settings["slots"] == 600

    shutil.rmtree(*(tmp_path / "policies").glob("ppo-1-*"))
    assert run(*command, "--seeds", 2)[0] == 0
    assert made == ["ppo-0", "ppo-1", "ppo-1"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the backlog grows")
def test_the_schedulers_rival_is_the_rule_that_loses_least(run, tmp_path, made):
    link = ("--set", "fading=jakes:0.05", "--seeds", 1)
    assert run("ranges", "Scheduler", *link, *QUICK, "--out", tmp_path)[0] == 0
    for name in ("fading=jakes:0.05", "cqi_delay=8"):
        rules = table(tmp_path, link=name, role="tuned on the link")
        assert len(set(column(rules, "score"))) == 2
        assert min(column(rules, "ratio")) == 1
    (row,) = table(tmp_path, link="cqi_delay=8", policy="ppo")
    agent = load(tmp_path / "runs" / "ppo-0")
    lost = evaluate(agent, env_kwargs={"cqi_delay": 8}, slots=SLOTS).outage
    assert float(row["score"]) == pytest.approx(lost)


@pytest.mark.slow
def test_warnings_and_failures_reach_the_user_and_the_table(run, tmp_path, made, monkeypatch):
    def train(*_, **__):
        raise RuntimeError("no memory left")

    monkeypatch.setattr(recipes, "train", train)
    np.savetxt(tmp_path / "short.csv", np.linspace(0, 20, 200), header="snr_db", comments="")
    link = ("--set", "fading=jakes:0.05", "--trace", f"trace:{tmp_path / 'short.csv'}")
    status, _, errors = run(*ONE_GAIN, *link, "--out", tmp_path)
    assert status == 1
    assert "no memory left" in errors
    assert all("no memory left" in row["warnings"] for row in table(tmp_path, policy="ppo"))
    on_the_log = table(tmp_path, part="outside", role="tuned on the link")[-1]
    assert "samples" in on_the_log["warnings"]
    assert on_the_log["warnings"] in errors


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("Deadline",), "the id must be one of"),
        (("--set", "fading=rayleigh"), "must be jakes"),
        (("Scheduler", "--set", "load=1..3"), "may be ranges"),
        (("Scheduler", "--set", "arrivals=full"), "needs arrivals"),
        (("--scheme", "ola"), "Did you mean 'olla'"),
        (("--trace", "log.csv"), "trace:PATH"),
        (("--trace", "trace:absent.csv"), "absent.csv"),
        (("--seeds", 0), "seeds must"),
        (("--algo", "tabular"), "table"),
    ],
)
def test_it_refuses_before_any_work(refusal, tmp_path, arguments, cause):
    assert cause in refusal("ranges", "--algo", "ppo", *arguments, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
