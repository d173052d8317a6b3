"""A sweep's paired differences from a rival, and a user's own rule in it."""

import csv
import shutil
from contextlib import nullcontext

import numpy as np
import pytest
from helpers import DATA
from own_algorithms import OWN_RULE

from harq_gym.baselines import tune
from harq_gym.benchmark import read_results, run_benchmark, runner
from harq_gym.benchmark._sweeps.differences import Score, difference, folded_errors, gain
from harq_gym.benchmark._sweeps.pools import THIS_PROCESS
from harq_gym.benchmark._sweeps.sweep import load_sweep
from harq_gym.benchmark.evaluation import score_links

SWEEP = (DATA / "v3" / "sweep" / "sweep.toml").read_text()
OWN_SWEEP = 'env_id = "LinkAdaptation-v0"\nalgorithms = ["mine:Mine"]\n'


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    """Write a sweep beside a user's rule, and run it in this process."""
    monkeypatch.setattr(runner, "open_pool", lambda *_: nullcontext(THIS_PROCESS))
    (tmp_path / "mine.py").write_text(OWN_RULE)

    def sweep(text, **options):
        (tmp_path / "sweep.toml").write_text(text)
        return run_benchmark(tmp_path / "sweep.toml", tmp_path / "out", progress=False, **options)

    return sweep


def scored(rule, seed):
    scores, sums = score_links(rule, rule.task, seed, 32 * 50, 32, warmup=10)
    errors = folded_errors(sums.link_errors(rule.task.budget))
    return Score.of({"evaluation": scores.to_dict(), "link_errors": errors})


@pytest.mark.slow
def test_a_paired_interval_is_as_wide_as_the_gain_varies_between_rules_that_overspend():
    rules = [tune("inversion", power_limit=limit, deadline=2) for limit in (100, 30)]
    pairs = [[scored(rule, seed) for rule in rules] for seed in range(150)]
    mean, low, high = np.transpose([gain(*pair) for pair in pairs])
    assert np.mean(high - low) / 2 == pytest.approx(2.04 * mean.std(ddof=1), rel=0.25)
    found = [difference([ours], [theirs]) for ours, theirs in pairs]
    truth = np.mean([each["difference"] for each in found])
    assert np.mean([each["low"] < truth < each["high"] for each in found]) > 0.87


def test_folding_keeps_the_standard_error():
    errors = np.random.default_rng(0).normal(size=4000)
    folded = np.array(folded_errors(errors))
    assert len(folded) == 512
    assert folded.std() / 512**0.5 == pytest.approx(errors.std() / 4000**0.5, rel=0.15)


def test_several_seeds_give_students_interval():
    ours = [Score(value, 9.0) for value in (2.0, 4.0, 6.0)]
    theirs = [Score(value, 9.0) for value in (1.0, 2.0, 3.0)]
    found = difference(ours, theirs)
    assert (found["difference"], found["gain"], found["interval_over"]) == (2, 1, "seeds")
    half = 4.3027 / 3**0.5
    assert (found["low"], found["high"]) == pytest.approx((2 - half, 2 + half), abs=1e-4)


@pytest.mark.slow
def test_a_rule_of_ones_own_is_tuned_ranked_and_set_against_a_rival(sweep, tmp_path):
    text = SWEEP.replace('"fixed-mcs", "inner-loop"', '"fixed-mcs", "mine:Mine"')
    text = f'rival = "inner-loop"\n{text}\n[settings."mine:Mine"]\neffort = 0.001\n'
    results = sweep(text)
    runs = {run["algorithm"]: run for run in results.runs}
    assert list(runs) == ["fixed-mcs", "mine:Mine", "inner-loop"]
    assert {row["algorithm"]: (row["effort"], row["aids"]) for row in results.ranking} == {
        "fixed-mcs": (1.0, ""),
        "mine:Mine": (0.001, ""),
        "inner-loop": (1.0, ""),
    }
    assert [row["algorithm"] for row in results.differences] == ["fixed-mcs", "mine:Mine"]
    for row in results.differences:
        ours, theirs = (runs[row[who]]["feasible_throughput"] for who in ("algorithm", "rival"))
        assert row["low"] < row["difference"] == pytest.approx(ours - theirs)
        assert (row["interval_over"], row["equal_terms"]) == ("links", True)
    assert read_results(tmp_path / "out") == results
    with (tmp_path / "out" / "differences.csv").open() as file:
        assert [row["rival"] for row in csv.DictReader(file)] == ["inner-loop"] * 2
    assert "Differences from the rival" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the results that were")
def test_jobs_that_kept_no_links_give_an_unpaired_difference(sweep, tmp_path, run):
    out = shutil.copytree(DATA / "v3" / "sweep", tmp_path / "out")
    earlier = read_results(out)
    results = sweep(SWEEP, rival="inner-loop")
    assert len(list(out.glob("jobs/*"))) == 2
    assert [each["job"] for each in results.runs] == [each["job"] for each in earlier.runs]
    assert results.differences[0]["interval_over"] == "unpaired links"

    command = ("benchmark", tmp_path / "sweep.toml", "--out", out, "--seeds", 2)
    output = run(*command, "--rival", "fixed-mcs")[1]
    (row,) = read_results(out).differences
    assert (row["algorithm"], row["seeds"], row["interval_over"]) == ("inner-loop", 2, "seeds")
    assert f"{row['gain']:+.2%}" in output.partition("less that of fixed-mcs")[2]


def test_version_4_results_and_jobs_open():
    (row,) = read_results(DATA / "v4" / "sweep").differences
    job = next((DATA / "v4" / "sweep" / "jobs").iterdir())
    assert row["low"] < row["difference"] < row["high"] < 0
    assert len(Score.of(runner.job_store._read_finished(job)).errors) == 32


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('rival = "ola"\nalgorithms = ["optimal"]', "Did you mean 'olla'"),
        ('rival = ["paper"]\nalgorithms = ["optimal"]', "rival must be text"),
        ('rival = "olla"\nalgorithms = ["optimal"]', "none of its tasks: olla is for another"),
        ('algorithms = ["mine:Mine"]', "mine:Mine is for another family"),
        (f'{OWN_SWEEP}[settings."mine:Mine"]\nx = 1', "unknown .*parameter 'x'"),
        (f"{OWN_SWEEP}total_slots = 5000", "cannot keep to total_slots"),
    ],
)
def test_a_bad_rival_or_rule_is_refused_before_any_work(tmp_path, text, cause):
    (tmp_path / "mine.py").write_text(OWN_RULE)
    (tmp_path / "sweep.toml").write_text(text)
    with pytest.raises(ValueError, match=cause):
        load_sweep(tmp_path / "sweep.toml")
