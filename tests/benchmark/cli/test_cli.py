"""The command line."""

import json
import os
import subprocess
import sys

import pytest
from helpers import DATA

from harq_gym.baselines import solve

POLICY = DATA / "v1" / "policy.json"
pytestmark = pytest.mark.usefixtures("empty_folder")


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (("solv",), "No such command"),
        (("solve", "threshold", "--snr-db", "loud"), "--snr-db"),
        (("solve", "threshold", "--fading", "jakes:0.1"), "must be iid"),
        (("compare", "--snr-db", 10, "--snr-db", "nan"), "snr_db must"),
        (("compare", "--algo", "sac"), "needs HarqGym/PowerContinuous-v0"),
        (("compare", "--out", POLICY), "cannot write to the folder"),
        (("compare", "Pedestrain"), "Did you mean 'HarqGym/Pedestrian-v0'"),
        (("compare", "--scheme", "ladder"), "scheme must be one of"),
        (("compare", "--set", "histroy=1"), "unknown link setting 'histroy'"),
        (("tune", "acknack"), "Did you mean 'ack-nack'"),
        (("tune", "cqi", "--bler", "1=a.csv", "--bler", "b.csv"), "needs its own rate"),
        (("discover", "--out", POLICY.with_name("ppo")), "holds a learner's run"),
        (("doppler", "--set", "fading=rician:1"), "sets the fading itself"),
        (("outage-cap", "--max-outage", 0), "max_outage must"),
        (("show", "nothing"), "there is no policy, protocol or comparison at nothing"),
        (("show", POLICY, "--diagram", "a.png"), "--diagram needs a protocol"),
        (("show", POLICY.with_name("results.json")), "its format is harq-gym/results"),
        (("show", POLICY, "--import", "mine.py"), "such as mine for mine.py"),
        (("export", POLICY, "a.json", "--import", "absent"), "cannot import absent"),
        (("tune", "ola"), "Did you mean 'olla'"),
        (("tune", "mine:"), "must be written module:Class"),
        (("tune", "olla", "Pedestrian"), "scheme on HarqGym/Pedestrian-v0 must be one of"),
        (("tune", "cqi", "Deadline"), "scheme on HarqGym/Deadline-v0 must be one of"),
        (("tune", "olla", "--set", "stepdb=1"), "Did you mean 'step_db'"),
        (("tune", "olla", "--set", "seed=1"), "give it as --seed"),
        (("tune", "olla", "--evaluation-slots", 1), "evaluation_slots must"),
        (("tune", "olla", "--out", POLICY.with_name("ppo")), "holds a learner's run"),
        (("tune", "cqi", "--set", "history=1"), "unknown link setting 'history'"),
        (("discover", "Scheduler"), "scenario must be one of"),
        (("evaluate", "nothing"), "there is no policy at nothing"),
        (("evaluate", POLICY, "--env-id", "Power-v0"), "does not fit"),
        (("evaluate", POLICY, "--snr-db", 20), "does not fit"),
    ],
)
def test_a_mistake_is_one_line(refusal, args, cause):
    assert cause in refusal(*args)


@pytest.mark.slow
def test_an_ascii_terminal_gets_its_results():
    command = [sys.executable, "-m", "harq_gym.benchmark.cli", "evaluate", POLICY, "--slots", "999"]
    output = subprocess.check_output(command, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert b"feasible throughput" in output


@pytest.mark.slow
def test_without_torch_ppo_says_what_to_install():
    code = (
        "import sys; sys.modules['torch'] = None\n"
        "from harq_gym.benchmark.cli import main\n"
        "print([main(args.split()) for args in ('solve outage', 'compare', 'train --out a')])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("[0, 2, 2]\n")
    assert done.stderr.count('pip install ".[train]"') == done.stderr.count("\n") == 2


@pytest.mark.parametrize(("cap", "verdict"), [(0.9, "is met"), (0.001, "is missed")])
def test_evaluate_judges_a_cap(run, cap, verdict):
    status, output, _ = run("evaluate", POLICY, "--max-outage", cap, "--slots", 9999)
    assert status == 0
    assert f"the outage cap of {cap} {verdict}" in output


def test_evaluate_takes_the_links_options(run):
    def score(*args):
        output = run("evaluate", POLICY, "--slots", 9999, "--json", *args)[1]
        return json.loads(output)["throughput"]

    noisy, short = ("--set", "csi_error=0.1"), ("--set", "blocklength=16")
    assert score(*noisy, "--estimation-noise") < score(*noisy)
    assert score(*short, "--log-term") > score(*short)


def test_solve_takes_a_cap(run):
    best = json.loads(run("solve", "classical", "--max-outage", 0.01, "--json")[1])
    assert best["throughput"] == pytest.approx(1.3612, rel=1e-3)
