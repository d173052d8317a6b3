"""Running sweeps: results, failures and the report."""

import csv
from functools import partial

import pytest
from own_algorithms import TABULAR, write_sweep

from harq_gym.benchmark import read_results, run_benchmark
from harq_gym.benchmark._output import csv_bytes


@pytest.fixture
def sweep(tmp_path):
    return partial(write_sweep, tmp_path)


def test_a_sweep_gives_tables_and_a_report_and_never_repeats_a_job(sweep, tmp_path):
    path = sweep(
        'seeds = 2\nsnr_db = [0, 5]\nalgorithms = ["own:one", "optimal", "tabular"]\n' + TABULAR
    )
    out = tmp_path / "out"
    results = run_benchmark(path, out)
    assert results == read_results(out)
    assert [row["algorithm"] for row in results.ranking][-1] == "own:one"
    assert results.ranking[0]["iqm"] == pytest.approx(1, abs=0.02)
    with (out / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 12
    for row in rows:
        assert float(row["score"]) == float(row["feasible_throughput"]) / float(row["reference"])
        assert (row["regret"] != "") == (row["algorithm"] == "tabular")
    page = (out / "report.html").read_text("utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 5

    stamps = {job: job.stat().st_mtime_ns for job in (out / "jobs").iterdir()}
    damaged = out / "jobs" / f"{rows[0]['job']}.json"
    damaged.write_text("{")
    # The job's new timing differs from the old, so the old tables are kept too.
    with pytest.warns(UserWarning, match="is damaged.*runs again|are kept in") as caught:
        assert run_benchmark(path, out, workers=1) == results
    assert "is damaged" in str(caught[0].message)
    assert [job for job, stamp in stamps.items() if job.stat().st_mtime_ns != stamp] == [damaged]
    with pytest.warns(UserWarning, match="are kept in"):
        assert len(run_benchmark(path, out, algorithms=["optimal"], seeds=1).runs) == 2
    assert read_results(out / "earlier-2") == results


def test_failing_jobs_are_reported_and_the_rest_go_on(sweep, tmp_path, run):
    path = sweep('name = "<img src=x>"\nseeds = 3\nalgorithms = ["own:fragile", "own:one"]')
    status, _, errors = run("benchmark", path, "--out", tmp_path, "-q")
    results = read_results(tmp_path)
    assert (status, errors.count("failed: own:fragile"), len(results.runs)) == (1, 2, 4)
    assert [failure["error"][:12] for failure in results.failures] == [
        "RuntimeError",
        "its worker d",
    ]
    assert [(row["algorithm"], row["rank"]) for row in results.ranking] == [
        ("own:one", 1),
        ("own:fragile", None),
    ]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "&lt;script&gt;no" in page
    assert "<script" not in page
    assert "<img src=x" not in page


def test_a_policy_may_choose_its_code_on_an_unsolved_link_but_never_the_link(sweep, tmp_path):
    solved, unsolved = run_benchmark(
        sweep('seeds = 1\ncsi_delay = [0, 1]\nalgorithms = "own:greedy"'), tmp_path
    ).runs
    assert (round(solved["rate"], 2), unsolved["rate"]) == (3.82, 0.5)
    assert unsolved["feasible_throughput"] < 0.75 * unsolved["throughput"]


def test_text_stays_text_in_a_spreadsheet():
    rows = (
        csv_bytes([{"a": "=1+1", "b": -2.5}, {"a": " @x", "b": None}], "ab").decode().splitlines()
    )
    assert rows == ["format_version,a,b", "1,'=1+1,-2.5", "1,' @x,"]
