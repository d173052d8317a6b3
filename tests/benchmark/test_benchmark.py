"""Running sweeps: results, failures and the report."""

import csv
import json
import shutil
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pytest
from helpers import DATA
from own_algorithms import TABULAR, write_sweep

from harq_gym._storage import read_document
from harq_gym.benchmark import read_results, run_benchmark, runner
from harq_gym.benchmark._output import csv_bytes
from harq_gym.benchmark._sweeps.jobs import JOB_VERSION
from harq_gym.benchmark._sweeps.pools import THIS_PROCESS
from harq_gym.benchmark._sweeps.sweep import load_sweep
from harq_gym.benchmark.feedback._figures import report_plots

LINK = "rate = 2\npowers = [0, 10]\nprice = 0.1\n"
ACK_NACK = "powers = [[10, 10]], restarts = [[0, 1]], next_states = [[0, 0]]"


@pytest.fixture
def sweep(tmp_path):
    return partial(write_sweep, tmp_path)


@pytest.fixture
def in_process(monkeypatch):
    """Spare the seconds that a worker takes to start."""
    monkeypatch.setattr(runner, "open_pool", lambda *_: nullcontext(THIS_PROCESS))


@pytest.fixture
def tables(sweep, tmp_path, in_process, monkeypatch):
    """Run a sweep of one seed, unless told otherwise, without its report."""
    monkeypatch.setattr(runner, "report_files", lambda *_: {})
    return lambda text, seeds=1, **options: run_benchmark(
        sweep(text), tmp_path / "out", seeds=seeds, progress=False, **options
    )


def declaring(attributes, task=LINK, rivals=""):
    names = f'algorithms = ["own:declaring", {rivals}]'
    return f'{task}{names}\n[settings."own:declaring"]\n{attributes}'


@pytest.mark.slow
def test_a_sweep_gives_tables_and_a_report_and_never_repeats_a_job(sweep, tmp_path, in_process):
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
    assert [row["format_version"] for row in rows] == ["4"] * 12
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "rate", "kind", "group", "changed"),
    [
        ("rate = 2, price = 5", 2, "optimum", "Feedback-v0", ""),
        (
            "history = 1, fading_bins = 128",
            *(2, "bound for any receiver", "Feedback-v0, own observation", "fading_bins history"),
        ),
        ("rate = 0.5", 0.5, "perfect-CSI bound", "Feedback-v0, own transmitter", "rate"),
        (
            f"protocol = {{{ACK_NACK}, rates = 1.5}}",
            *(1.5, "perfect-CSI bound", "Feedback-v0, own transmitter", "protocol"),
        ),
    ],
)
def test_a_policys_own_design_is_played_and_ranked_apart(tables, own, rate, kind, group, changed):
    results = tables(declaring(f"env_kwargs = {{{own}}}", rivals='"threshold"'))
    assert [run["rate"] for run in results.runs] == [rate, 2]
    assert [run["reference_kind"] for run in results.runs] == [kind, "optimum"]
    rows = {row["algorithm"]: row for row in results.ranking}
    assert (rows["threshold"]["group"], rows["threshold"]["changed"]) == ("Feedback-v0", "")
    assert rows["own:declaring"]["group"] == group
    assert set(changed.split()) <= set(rows["own:declaring"]["changed"].split())
    assert results.notes == []


@pytest.mark.slow
def test_a_sweep_may_let_each_policy_choose_its_transmitter(tables):
    task = f'{LINK}may_choose = "transmitter"\n'
    results = tables(declaring("env_kwargs = {rate = 0.5}", task, rivals='"threshold"'))
    assert {run["reference_kind"] for run in results.runs} == {"perfect-CSI bound"}
    assert {(row["group"], row["changed"]) for row in results.ranking} == {
        ("Feedback-v0", ""),
        ("Feedback-v0", "rate"),
    }


@pytest.mark.slow
def test_a_reference_runs_once_and_stands_unranked_beside_each_length(tables, tmp_path):
    results = tables(
        f"""{LINK}total_slots = [1000, 2000]
        algorithms = ["constant", "retuned", "own:one"]
        references = "retuned"
        rival = "retuned"
        settings.retuned.trial_slots = 5000"""
    )
    assert len({run["job"] for run in results.runs if run["algorithm"] == "retuned"}) == 1
    for limit in (1000, 2000):
        rows = {row["algorithm"]: row for row in results.ranking if row["total_slots"] == limit}
        ranks = {name: (row["rank"], row["held_to_limit"]) for name, row in rows.items()}
        assert ranks == {"constant": (1, True), "retuned": (None, False), "own:one": (None, False)}
        assert 0 < rows["constant"]["slots"] <= limit < rows["retuned"]["slots"]
        assert rows["own:one"]["slots"] is None
    unequal = {row["algorithm"] for row in results.differences if not row["equal_terms"]}
    assert unequal == {"constant"}


def test_a_function_that_takes_no_limit_plays_only_where_there_is_none(tables):
    results = tables(f'{LINK}total_slots = ["none", 1000]\nalgorithms = ["own:drawn", "constant"]')
    assert [run["total_slots"] for run in results.runs if run["algorithm"] == "own:drawn"] == [None]


@pytest.mark.slow
def test_the_mean_and_each_tasks_score_keep_what_the_iqm_drops(tables):
    results = tables('algorithms = "own:one"\nsnr_db = [-10, 0, 10, 20]')
    (row,) = results.ranking
    scores = sorted(run["score"] for run in results.runs)
    assert row["task_scores"] == {run["task"]: run["score"] for run in results.runs}
    assert row["iqm"] == pytest.approx(sum(scores[1:3]) / 2)
    assert row["mean"] == pytest.approx(sum(scores) / 4)
    assert row["mean"] != pytest.approx(row["iqm"])


@pytest.mark.parametrize(
    ("attributes", "shown"),
    [("", "undeclared"), ("aids = []", ""), ('aids = ["hindsight"]', "hindsight")],
)
def test_aids_are_shown_as_declared_and_never_guessed(tables, attributes, shown):
    assert tables(declaring(attributes)).ranking[0]["aids"] == shown


@pytest.mark.slow
def test_a_model_plays_the_transmitter_that_it_was_trained_with(tables):
    (run,) = tables(f'{LINK}algorithms = "own:model_of_another_rate"').runs
    assert (run["rate"], run["reference_kind"]) == (1, "perfect-CSI bound")


def test_a_policy_cannot_change_the_link_and_is_told_so(tables):
    with pytest.warns(UserWarning, match="with the task's snr_db, and not its own"):
        results = tables(declaring("env_kwargs = {snr_db = 50, csi_delay = 0}", rivals='"own:one"'))
    assert results.runs[0]["score"] == results.runs[1]["score"]
    assert len(results.notes) == 1


@pytest.mark.parametrize(
    ("task", "attributes", "cause"),
    [
        (LINK, "env_kwargs = {levels = 4}", "other levels than its rivals"),
        (LINK, 'env_kwargs = {combining = "alo"}', "other combining than its rivals"),
        (LINK, "env_kwargs = {rat = 1}", "Did you mean 'rate'"),
        (LINK, 'env_id = "HarqGym/Power-v0"', "has other feedback"),
        (LINK, 'deterministic = "no"', "must be True or False"),
        (f"{LINK}bler = [[0, 0.1]]\n", "env_kwargs = {rate = 1}", "that of the task's bler"),
        (
            "levels = 1\nrate = 2\npowers = [10]\nprice = 0\n",
            f"env_kwargs.protocol = {{{ACK_NACK}, rates = 1}}",
            "other levels than its rivals",
        ),
    ],
)
def test_a_design_that_breaks_the_tasks_rules_fails_its_job(tables, task, attributes, cause):
    assert cause in tables(declaring(attributes, task)).failures[0]["error"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("of_sweep", "of_policy", "mixes"),
    [
        ("", "", False),
        ("", "deterministic = false", True),
        ("deterministic = false", "", True),
        ("deterministic = true", "deterministic = false", False),
    ],
)
def test_a_mixed_policy_is_played_as_asked(tables, of_sweep, of_policy, mixes):
    text = f'{LINK}{of_sweep}\nalgorithms = "own:Coin"\n[settings."own:Coin"]\n{of_policy}'
    (run,) = tables(text).runs
    assert run["deterministic"] != mixes
    assert run["power"] == pytest.approx(5 * mixes, abs=0.2)


@pytest.mark.slow
def test_a_choice_of_rate_is_ranked_apart(tables):
    own = f"env_kwargs.protocol = {{{ACK_NACK}, rates = [[1, 2]]}}"
    results = tables(declaring(own, rivals='"threshold"'))
    assert [(row["group"], row["rank"], row["outage"]) for row in results.ranking] == [
        ("Feedback-v0", 1, results.runs[1]["outage"]),
        ("Feedback-v0, own transmitter, adaptive rate", 1, results.runs[0]["outage"]),
    ]
    assert results.runs[1]["reference_kind"] == "optimum"


@pytest.mark.slow
def test_protocols_are_fitted_to_the_tasks_link_and_keep_a_rate_that_it_gives(tables):
    names = ["ack-nack", "power-ladder", "discover", "rate-ladder", "cqi", "discover-adaptive"]
    settings = "".join(f"[settings.{name}]\neffort = 0.001\n" for name in names)
    results = tables(f'{LINK}snr_db = 5\nfading = "jakes:0.1"\nalgorithms = {names}\n{settings}')
    assert (results.failures, results.notes) == ([], [])
    assert [run["rate"] for run in results.runs[:3]] == [2, 2, 2]
    assert all(0.2 < run["score"] < 1 for run in results.runs)
    adaptive = {row["algorithm"] for row in results.ranking if "adaptive" in row["group"]}
    assert adaptive == set(names[3:])


@pytest.mark.slow
def test_one_run_that_misses_the_cap_ranks_an_algorithm_below_one_that_meets_it(tables):
    link = 'env_id = "Power-v0"\nrate = 1\npowers = [0, 10, 40]\nprice = 0\nmax_outage = 0.05\n'
    results = tables(f'{link}algorithms = ["own:careless_once", "own:wasteful"]', seeds=4)
    first, second = results.ranking
    assert (first["algorithm"], first["missed_cap"], second["missed_cap"]) == ("own:wasteful", 0, 1)
    assert second["iqm"] > 2 * first["iqm"]
    assert [(run["cap_verdict"], run["score"] > 0) for run in results.runs[:2]] == [
        ("missed", False),
        ("met", True),
    ]


@pytest.mark.slow
def test_every_slot_that_a_job_plays_is_counted_and_held_to_its_length(tables):
    results = tables(f'{LINK}algorithms = "own:cheating"', seeds=2, total_slots=1000)
    assert [(run["slots"], run["monitored_slots"]) for run in results.runs] == [(400, 7)]
    assert "it played 20,380 slots, and total_slots is 1,000" in results.failures[0]["error"]


def test_a_users_function_is_given_total_slots_and_held_to_it(tables):
    results = tables(f'{LINK}algorithms = "own:spending"', seeds=2, total_slots=[1000, 2000])
    assert [(run["seed"], run["slots"]) for run in results.runs] == [(0, 1000), (0, 2000)]
    assert "played 1,601 slots" in results.failures[0]["error"]
    assert [row["group"] for row in results.ranking] == [
        "Feedback-v0, 1,000 slots",
        "Feedback-v0, 2,000 slots",
    ]


@pytest.mark.slow
def test_stock_learners_stop_short_of_total_slots(tables):
    results = tables(f'{LINK}algorithms = ["sb3-ppo", "sb3-dqn"]\ntotal_slots = 150')
    assert [run["slots"] for run in results.runs] == [0, 148]


@pytest.mark.slow
def test_a_failed_picture_loses_only_the_picture(sweep, tmp_path, in_process, monkeypatch):
    monkeypatch.setattr(report_plots, "throughput_figure", lambda *_: 1 / 0)
    path = sweep(f'{LINK}seeds = 1\nsnr_db = [10, 11]\nalgorithms = "own:Remembering"')
    with pytest.warns(UserWarning, match="was not drawn") as caught:
        results = run_benchmark(path, tmp_path)
    undrawn = [warning for warning in caught if "was not drawn" in str(warning.message)]
    assert (len(results.runs), results.failures, len(undrawn)) == (2, [], 2)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Not drawn. ZeroDivisionError" in page
    assert page.count("<img") == 2  # the optimum's maps


def test_a_malformed_curve_does_not_lose_the_score(tables):
    with pytest.warns(UserWarning, match="learning curve was not drawn.*dicts of finite"):
        results = tables(declaring("curve = [1, 2]"))
    assert (len(results.runs), results.curves) == (1, [])


@pytest.mark.filterwarnings("ignore:the results that were")
def test_tables_come_first_and_old_figures_do_not_stay_beside_them(tables, tmp_path, monkeypatch):
    out, old = tmp_path / "out", ["report.html", "throughput-2.png"]
    tables(f'{LINK}algorithms = "own:one"')
    for name in (*old, "throughput-mine.png"):
        (out / name).touch()

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(runner, "report_files", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tables(f'{LINK}algorithms = "threshold"')
    assert read_results(out).runs[0]["algorithm"] == "threshold"
    assert [path.name for path in out.glob("*.[hp]*")] == ["throughput-mine.png"]
    assert all((out / "earlier-1" / name).exists() for name in old)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the results that were")
def test_a_folder_of_the_first_release_resumes_without_repeating_its_jobs(tmp_path, in_process):
    out = shutil.copytree(DATA / "v1" / "sweep", tmp_path / "out")
    earlier = read_results(out)
    with pytest.warns(UserWarning, match="in 1 of its runs: it was run by harq-gym 0.1.0"):
        results = run_benchmark(out / "sweep.toml", out, seeds=2)
    assert len(list(out.glob("jobs/*"))) == len(results.runs) == 4
    for old, new in zip(earlier.runs, results.runs[:2], strict=True):
        assert old.keys() < new.keys()
        assert (new["job"], new["throughput"]) == (old["job"], old["throughput"])
    assert read_results(out / "earlier-1") == earlier


def test_version_2_results_and_jobs_still_open():
    folder = DATA / "v2" / "sweep"
    (run,) = read_results(folder).runs
    assert (run["cap_verdict"], run["total_slots"]) == ("met", 1000)
    job = read_document(folder / "jobs" / f"{run['job']}.json", "job", JOB_VERSION)
    assert job["evaluation"]["throughput"] == run["throughput"]
    assert load_sweep(folder / "sweep.toml").cases[0].label() == run["task"]


def test_text_stays_text_in_a_spreadsheet():
    rows = (
        csv_bytes([{"a": "=1+1", "b": -2.5}, {"a": " @x", "b": None}], "ab").decode().splitlines()
    )
    assert rows == ["format_version,a,b", "1,'=1+1,-2.5", "1,' @x,"]


@pytest.mark.slow
def test_the_report_lists_the_best_first_and_can_be_cited(sweep, tmp_path, in_process):
    text = f'{LINK}name = "trial"\nversion = 7\nalgorithms = ["own:careless_once", "optimal"]'
    run_benchmark(sweep(text), tmp_path / "out", seeds=1, progress=False)
    page = (tmp_path / "out/report.html").read_text("utf-8")
    each_task = page.partition('<h2 id="tasks">')[2]
    assert each_task.index(">optimal<") < each_task.index(">own:careless_once<")
    assert "note    = {trial, version 7}" in page
    cited = (Path(__file__).parents[2] / "CITATION.cff").read_text("utf-8")
    assert cited.rpartition("doi: ")[2].strip() in page


@pytest.mark.parametrize(
    ("task", "entry", "has_map"),
    [
        (LINK, "own:one", True),
        (LINK, "own:Stateful", False),
        (f"{LINK}history = 2\n", "own:one", False),
        (f"{LINK}max_attempts = 1\n", "own:one", False),
    ],
)
def test_a_decision_map_needs_two_attempts_and_no_memory(tables, tmp_path, task, entry, has_map):
    tables(f'{task}algorithms = "{entry}"')
    (job,) = (tmp_path / "out/jobs").iterdir()
    assert bool(json.loads(job.read_text())["decisions"]) == has_map


def test_a_warning_names_its_task_and_no_option_that_a_sweep_lacks(tables):
    task = 'env_id = "Scheduler-v0"\nlabel = "jammed"\ndeadline = "none"\nload = 3\n'
    with pytest.warns(UserWarning, match='own:one on "jammed", in 1 of its runs') as caught:
        tables(f'{task}algorithms = "own:one"')
    assert any("backlog grows" in str(warning.message) for warning in caught)
    assert not any("warmup" in str(warning.message) for warning in caught)
