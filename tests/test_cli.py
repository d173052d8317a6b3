"""The command line."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from harq_gym.agents import load
from harq_gym.baselines import solve

POLICY = Path(__file__).parent / "data" / "v1" / "policy.json"
TINY = ("--algo", "tabular", "--slots", 200_000, "--learner", "calibration_slots=20000", "-q")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_compare_prints_and_saves_every_row(run):
    status, output, _ = run(
        "compare", "--algo", "tabular", "--slots", 3_000_000, "--evaluation-slots", 1_000_000, "-q"
    )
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
    paper, learned, searched = (
        rows[name]["simulated"]["feasible_throughput"]
        for name in ("Paper's protocol", "Learned policy", "Learned, best codebook")
    )
    assert learned > 0.99 * paper
    assert searched > 1.03 * paper


@pytest.mark.parametrize(
    "args",
    [
        ("threshold",),
        ("classical",),
        ("perfect-csi",),
        ("ergodic", "--levels", 2),
        ("outage", "--levels", "inf"),
    ],
)
def test_solve_prints_a_table_or_json(run, args):
    solution = solve(args[0], -5, levels=float(args[2]) if args[1:] else None)
    assert f"{solution.throughput:.4f}" in run("solve", *args, "--snr-db", -5)[1]
    assert json.loads(run("solve", *args, "--snr-db", -5, "--json")[1]) == solution.to_dict()


def test_train_resume_and_evaluate(run):
    assert (
        run("train", "Power-v0", "--out", "a", "--levels", 4, "--set", "peak-power=30", *TINY)[0]
        == 0
    )
    assert (load("a").task.levels, load("a").task.peak_power) == (4, 30)
    assert run("train", "--resume", "a", "--out", "b", "-q")[0] == 0
    assert load("b").slots == 2 * load("a").slots
    scores = [
        json.loads(run("evaluate", path, "--slots", 9999, "--json")[1])
        for path in ("b", "b/policy.json")
    ]
    assert scores[0] == scores[1]
    assert f"{scores[0]['throughput']:.3f} ±" in run("evaluate", "b", "--slots", 9999)[1]
    assert "a/run.json already exists" in run("train", "--out", "a", *TINY)[2]


def test_speed_measures_every_path(run, monkeypatch):
    from harq_gym.benchmark import speed

    monkeypatch.setattr(speed, "_race", lambda ours, theirs, seconds: (ours(), theirs(), 1.2))
    monkeypatch.setattr(speed, "timings", lambda: [speed.Timing("solve", 3, 2)])
    status, output, _ = run("speed")
    assert (status, output.count("CartPole"), output.count("missed")) == (0, 6, 7)


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (("solv",), "No such command"),
        (("solve", "threshold", "--snr-db", "loud"), "--snr-db"),
        (("solve", "threshold", "--fading", "jakes:0.1"), "must be iid"),
        (("compare", "--snr-db", 10, "--snr-db", "nan"), "snr_db must"),
        (("compare", "--algo", "sac"), "needs HarqGym/PowerContinuous-v0"),
        (("compare", "--out", POLICY), "cannot write to the folder"),
        (("train", "--out", "a", "--set", "snr=1"), "Did you mean 'snr_db'"),
        (("train", "--out", "a", "--set", "levels"), "KEY=VALUE"),
        (("train", "--out", "a", "--levels", 2, "--set", "levels=3"), "given twice"),
        (("train", "--out", "a", "--resume", POLICY), "cannot be resumed"),
        (("train", "--out", "a", "--resume", POLICY, "--seed", 1), "leave out seed"),
        (("evaluate", "nothing"), "there is no policy at nothing"),
        (("evaluate", POLICY, "--env-id", "Power-v0"), "does not fit"),
        (("evaluate", POLICY, "--snr-db", 20), "does not fit"),
        (("benchmark", "quik"), "Did you mean 'quick'"),
        (("benchmark", "--workers", 0), "workers must"),
    ],
)
def test_a_mistake_is_one_line(run, args, cause):
    status, output, errors = run(*args)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert errors.startswith("error: ")
    assert cause in errors


def test_an_ascii_terminal_gets_its_results():
    command = [sys.executable, "-m", "harq_gym.benchmark.cli", "evaluate", POLICY, "--slots", "999"]
    output = subprocess.check_output(command, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert b"feasible throughput" in output


def test_without_torch_ppo_says_what_to_install():
    code = (
        "import sys; sys.modules['torch'] = None\n"
        "from harq_gym.benchmark.cli import main\n"
        "print([main(args.split()) for args in ('solve outage', 'compare', 'train --out a')])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("[0, 2, 2]\n")
    assert done.stderr.count('pip install ".[train]"') == done.stderr.count("\n") == 2
