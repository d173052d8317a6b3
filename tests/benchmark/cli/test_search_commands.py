"""The commands tune and discover."""

import json
from pathlib import Path

import numpy as np
import pytest

from harq_gym import agents
from harq_gym.agents import discover, load
from harq_gym.baselines import tune

QUICK = ("--effort", 0.001, "--evaluation-slots", 3200, "-q")
pytestmark = pytest.mark.usefixtures("empty_folder")


@pytest.mark.slow
def test_tune_prints_draws_and_saves_a_protocol(run, refusal):
    status, output, _ = run("tune", "ack-nack", "Vehicular-v0", "--snr-db", 5, *QUICK)
    saved = load("results/ack-nack")
    assert status == 0
    assert (saved.task.snr_db, saved.task.impairments.csi_delay) == (5, 1)
    assert str(saved) in output
    assert f"effort 0.001 and seed 0, and played {saved.record['slots']:,} slots" in output
    assert Path("results/ack-nack/protocol.png").read_bytes().startswith(b"\x89PNG")
    assert str(saved) in run("show", "results/ack-nack")[1]
    scores = json.loads(run("evaluate", "results/ack-nack", "--slots", 3200, "--json")[1])
    assert f"{scores['feasible_throughput']:#.4g}" in output
    assert "already exists" in refusal("tune", "ack-nack", "--out", "results/ack-nack")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["ack-nack", "inner-loop"])
def test_a_trace_is_tuned_on_its_start_and_scored_on_its_end(run, scheme):
    np.savetxt("log.csv", np.random.default_rng(0).normal(10, 5, 500), header="SNR")
    output = run("tune", scheme, "--fading", "trace:log.csv", *QUICK)[1]
    assert load(f"results/{scheme}").env_kwargs["fading"].endswith("part=0:0.7")
    command = ("evaluate", f"results/{scheme}", "--slots", 3200)
    assert "samples that the policy was fitted to" in run(*command)[2]
    _, held_out, errors = run(*command, "--fading", "trace:log.csv,part=0.7:1")
    assert "fitted to" not in errors
    assert held_out.partition("\n")[2] in output


@pytest.mark.slow
def test_tune_takes_a_table_for_each_rate(run):
    for rate, snr in ((1, 2), (3, 10)):
        Path(f"r={rate}.csv").write_text(f"snr_db,bler\n{snr - 1},1\n{snr},0.1\n{snr + 1},0.001\n")
    tables = ("--bler", "1=r=1.csv", "--bler", "3=r=3.csv")
    assert run("tune", "cqi", *tables, "--levels", 3, *QUICK)[0] == 0
    assert load("results/cqi").task.impairments.bler_rates == (1, 3)


@pytest.mark.slow
def test_an_interrupted_discovery_is_saved_beside_an_earlier_one(run, monkeypatch):
    found = discover(0, True, effort=0.001, max_attempts=1)
    monkeypatch.setattr(agents, "discover", lambda *args, **kwargs: found)
    assert run("discover", "--adapt-rate", *QUICK)[0] == 0
    found.record["interrupted"] = True
    assert run("discover", "--adapt-rate", *QUICK)[0] == 130
    first, second = (load(f"results/discovered-adaptive{end}") for end in ("", "-2"))
    assert first.protocol == second.protocol == found.protocol
    assert (first.record["interrupted"], second.record["interrupted"]) == (False, True)


@pytest.mark.slow
def test_discover_chooses_on_samples_that_it_neither_fits_nor_is_scored_on(run, monkeypatch):
    np.savetxt("log.csv", np.random.default_rng(0).normal(10, 5, 1000), header="SNR")
    found = tune("ack-nack", effort=0.001)
    parts = []

    def spy(*_, fading, validation, **__):
        parts.extend([len(fading.gains), len(validation.gains)])
        return found

    monkeypatch.setattr(agents, "discover", spy)
    assert "On the last 30% of the trace" in run("discover", "--fading=trace:log.csv", *QUICK)[1]
    assert parts == [490, 210]


@pytest.mark.slow
def test_tune_prints_and_saves_the_rule_that_the_function_gives(run):
    given = ("--set", "step_db=0.5", "--set", "users=2", "--snr-db", 9, "--seed", 3)
    status, output, _ = run("tune", "olla", "scheduler", *given, *QUICK)
    saved = load("results/olla")
    expected = tune("olla", 3, env_id="Scheduler-v0", effort=0.001, step_db=0.5, users=2, snr_db=9)
    assert status == 0
    assert (saved.task, saved.parameters) == (expected.task, expected.parameters)

    lines = [line.split() for line in output.splitlines()]
    assert ["step_db", "held", "0.5000"] in lines
    assert ["target_bler", "tuned", f"{saved.parameters['target_bler']:#.4g}"] in lines
    assert "The search had effort 0.001 and seed 3" in output
    assert output.startswith(run("show", "results/olla")[1])
    scores = run("evaluate", "results/olla", "--slots", 3200, "--seed", 4)[1]
    assert output.endswith(scores.partition("\n")[2])


@pytest.mark.slow
def test_a_rule_takes_its_own_id_and_replaces_nothing_unasked(run, refusal):
    for limit in (20, 30):
        assert run("tune", "inversion", "--set", f"power_limit={limit}", *QUICK)[0] == 0
    assert "already exists" in refusal("tune", "inversion", "--out", "results/inversion")
    first = load("results/inversion")
    assert (first.env_id, first.parameters["power_limit"]) == ("HarqGym/Deadline-v0", 20)
    assert load("results/inversion-2").parameters["power_limit"] == 30


def test_a_refused_search_leaves_no_folder(refusal):
    assert "step_db must" in refusal("tune", "olla", "--set", "step_db=-1", "--out", "a")
    assert not Path("a").exists()
