"""`compare`, and the figures that compare schemes."""

import csv
import json
import signal
from pathlib import Path

import numpy as np
import pytest
from helpers import BRIEF, DATA

from harq_gym.agents import settings
from harq_gym.baselines import solve
from harq_gym.benchmark import recipes as any_task
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark.comparing import Options
from harq_gym.benchmark.comparison import compare, read_comparison
from harq_gym.benchmark.feedback import recipes
from harq_gym.phy.fading import Trace

QUICK = ("--effort", 0.001, "--evaluation-slots", 20_000, "-j", 1, "-q")
pytestmark = pytest.mark.usefixtures("empty_folder")


@pytest.fixture
def brief_learners(monkeypatch):
    defaults = settings._defaults
    brief = {**BRIEF, "slots": 20_000, "links": 64}
    monkeypatch.setattr(settings, "_defaults", lambda *a: {**defaults(*a), **brief})


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.slow
def test_the_released_rows_are_printed_and_saved(run):
    sizes = ("--slots", 3_000_000, "--evaluation-slots", 1_000_000)
    status, output, _ = run("compare", "--algo", "tabular", "--scheme", "none", *sizes, "-q")
    rows = {
        row["name"]: row
        for row in json.loads(Path("results/compare/compare.json").read_text())["rows"]
    }
    assert status == 0
    assert Path("results/compare/compare.png").read_bytes().startswith(b"\x89PNG")
    assert [row["feedback_bits"] for row in rows.values()] == [1] * 6 + ["inf"]
    lines = {line.split("  ")[0]: line for line in output.splitlines()}
    assert rows.keys() <= lines.keys()
    assert "1.917" in lines["Classical HARQ"]
    assert "2.078" in lines["Paper's protocol"]
    assert "Result, fixed rate: Learned policy carries" in output
    assert max(map(len, output.splitlines())) <= 100
    paper, learned, searched = (
        rows[name]["simulated"]["feasible_throughput"]
        for name in ("Paper's protocol", "Learned policy", "Learned, best codebook")
    )
    assert learned > 0.99 * paper
    assert searched > 1.03 * paper


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_stored_comparison_opens_whole(run, version):
    file = DATA / version / "compare.json"
    rows = read_comparison(file)[1]
    for row, stored in zip(rows, json.loads(file.read_text())["rows"], strict=True):
        again = json.loads(json.dumps(row.to_dict()))
        assert (stored.pop("simulated") or {}).items() <= (again["simulated"] or {}).items()
        assert stored.items() <= again.items()
    fixed, adaptive = run("show", file)[1].split("Adaptive rate")
    assert "1.917" in fixed
    assert "2.979" in adaptive


@pytest.mark.slow
@pytest.mark.usefixtures("brief_learners")
def test_a_scenario_shows_fixed_and_adaptive_rates_apart(run):
    schemes = ("--scheme", "rate-ladder", "--scheme", "ack-nack")
    status, output, _ = run("compare", "pedestrian", "--algo", "tabular", *schemes, *QUICK)
    stored, rows = read_comparison("results/compare")
    assert (status, stored["fading"], stored["feedback_error"]) == (0, "jakes:0.01", 0.01)
    for adaptive, text in enumerate(output.split("Adaptive rate")):
        *played, bound = (row for row in rows if row.adaptive_rate == adaptive)
        assert ("Rate ladder" if adaptive else "ACK/NACK") in [row.name for row in played]
        for row in played:
            assert 0 < row.value < bound.value
            assert f"{row.simulated.outage:#.4g}" in text.partition(row.name)[2]
    assert run("show", "results/compare")[1] in output


@pytest.mark.slow
@pytest.mark.usefixtures("brief_learners")
@pytest.mark.filterwarnings("ignore:.*independent fades")
def test_a_trace_is_scored_on_samples_that_no_policy_has_met(monkeypatch):
    trace, met = Trace(np.r_[np.random.default_rng(0).exponential(size=700), np.ones(300)]), []
    for name in ("tune", "discover", "train"):
        owner = any_task if name == "train" else recipes
        real = getattr(owner, name)

        def watched(*args, real=real, **kwargs):
            link = args[3] if len(args) > 3 else kwargs
            met.extend(link[key].gains for key in ("fading", "validation") if key in link)
            return real(*args, **kwargs)

        monkeypatch.setattr(owner, name, watched)
    sizes = {"evaluation_slots": 3200, "effort": 0.001, "workers": 1, "progress": False}
    paper, *_, bound = compare(
        fading=trace, algo="tabular", schemes=["ack-nack", "discovered"], **sizes
    )
    assert sorted(map(len, met)) == [210, 490, 700, 700]
    assert all(len(np.unique(gains)) == len(gains) for gains in met)
    assert bound.value == pytest.approx(np.log2(11))
    assert paper.simulated.intervals["power"] == pytest.approx([paper.simulated.power] * 2)


@pytest.mark.slow
@pytest.mark.usefixtures("brief_learners")
def test_a_scheme_that_does_not_apply_loses_only_its_row(run):
    link = ("--fading", "jakes:0.1", "--set", "rate=2", "--algo", "tabular")
    status, output, _ = run("compare", *link, "--scheme", "cqi", *QUICK)
    assert status == 0
    assert "CQI with outer loop is left out" in output
    assert read_comparison("results/compare")[1][0].value > 1


@pytest.mark.slow
def test_the_doppler_figure_is_drawn_and_resumes(run, monkeypatch, tmp_path):
    command = ("doppler", "--doppler", 0.01, "--doppler", "inf", "--scheme", "power-ladder", *QUICK)
    status, output, _ = run(*command)
    values = {
        (row["scheme"], row["doppler"]): float(row["feasible_throughput"])
        for row in table("results/doppler/doppler.csv")
    }
    assert status == 0
    assert Path("results/doppler/doppler.png").read_bytes().startswith(b"\x89PNG")
    assert values["Paper's protocol", "inf"] == pytest.approx(2.078, abs=0.04)
    assert values["Power ladder", "0.01"] > values["Power ladder", "inf"]

    monkeypatch.setattr(recipes, "tune", None)
    assert run(*command) == (0, output, "")
    assert "Rough: fitted with an effort of 0.001" in output
    assert run(*command, "--seed", 1, "--out", "other")[0] == 1

    monkeypatch.undo()
    monkeypatch.chdir(tmp_path)
    next(Path("results/doppler/jobs").glob("*.json")).write_text("{")
    status, again, errors = run(*command)
    assert (status, again) == (0, output)
    assert errors.count("its job runs again") == 1


def test_an_effort_too_low_to_fit_anything_is_refused(refusal):
    assert "effort must be" in refusal("doppler", "--effort", 0.0005)


@pytest.mark.slow
@pytest.mark.usefixtures("brief_learners")
def test_a_stopped_comparison_keeps_its_rows_and_resumes(run, monkeypatch):
    command = ("compare", "vehicular", "--algo", "tabular", "--scheme", "ack-nack", *QUICK)
    with monkeypatch.context() as patch:
        patch.setattr(recipes, "tune", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
        assert run(*command)[0] == 128 + signal.SIGTERM
    kept = {path: path.stat().st_mtime_ns for path in Path("results/compare/jobs").iterdir()}
    assert len(kept) == 2
    assert run(*command)[0] == 0
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert [row.name for row in read_comparison("results/compare")[1] if row.simulated] == [
        "Paper's protocol",
        "Learned policy",
        "ACK/NACK",
    ]


def test_a_released_name_keeps_its_meaning_where_it_was_released():
    names = ["threshold", "discovered", "discovered-adaptive", "tuned-threshold"]
    sizes = {"effort": 1, "seed": 0, "slots": None, "evaluation_slots": 100}
    compared = Options.checked(algo=None, schemes=names, **sizes).schemes
    assert [each.name for each in compared] == ["tuned-threshold", "discover", "discover-adaptive"]
    assert Algorithm.named("threshold", {}, []).recipe.name == "paper"


@pytest.mark.slow
def test_the_cap_figure_shows_the_solvers_values(run):
    assert run("outage-cap", "--max-outage", 0.01, "-q")[0] == 0
    rows = table("results/outage-cap/outage-cap.csv")
    perfect, paper, classical = (float(row["throughput"]) for row in rows)
    assert perfect > paper >= classical == solve("classical", max_outage=0.01).throughput
    assert Path("results/outage-cap/outage-cap.png").read_bytes().startswith(b"\x89PNG")
