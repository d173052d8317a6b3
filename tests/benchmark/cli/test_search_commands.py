"""The commands tune, discover and show."""

import json
from pathlib import Path

import numpy as np
import pytest

from harq_gym.agents import discover, load
from harq_gym.benchmark.feedback import recipes

QUICK = ("--effort", 0.001, "--evaluation-slots", 3200, "-q")
pytestmark = pytest.mark.usefixtures("empty_folder")


@pytest.mark.slow
def test_tune_prints_draws_and_saves_a_protocol(run, refusal):
    status, output, _ = run("tune", "ack-nack", "Vehicular-v0", "--snr-db", 5, *QUICK)
    saved = load("results/ack-nack")
    assert status == 0
    assert (saved.task.snr_db, saved.task.impairments.csi_delay) == (5, 1)
    assert str(saved) in output
    assert Path("results/ack-nack/protocol.png").read_bytes().startswith(b"\x89PNG")
    assert str(saved) in run("show", "results/ack-nack")[1]
    scores = json.loads(run("evaluate", "results/ack-nack", "--slots", 3200, "--json")[1])
    assert f"{scores['feasible_throughput']:#.4g}" in output
    assert "already exists" in refusal("tune", "ack-nack", "--out", "results/ack-nack")


@pytest.mark.slow
def test_a_trace_is_tuned_on_its_start_and_scored_on_its_end(run):
    np.savetxt("log.csv", np.random.default_rng(0).normal(10, 5, 500), header="SNR")
    output = run("tune", "ack-nack", "--fading", "trace:log.csv", *QUICK)[1]
    assert load("results/ack-nack").env_kwargs["fading"].endswith("part=0:0.7")
    command = ("evaluate", "results/ack-nack", "--slots", 3200)
    assert "samples that the policy was fitted to" in run(*command)[2]
    _, held_out, errors = run(*command, "--fading", "trace:log.csv,part=0.7:1")
    assert not errors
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
    monkeypatch.setattr(recipes, "discover", lambda *args, **kwargs: found)
    assert run("discover", "--adapt-rate", *QUICK)[0] == 0
    found.record["interrupted"] = True
    assert run("discover", "--adapt-rate", *QUICK)[0] == 130
    first, second = (load(f"results/discovered-adaptive{end}") for end in ("", "-2"))
    assert first.protocol == second.protocol == found.protocol
    assert (first.record["interrupted"], second.record["interrupted"]) == (False, True)


def test_show_prints_and_draws_a_tracker_as_its_rule(run):
    sample = Path(__file__).parents[2] / "data" / "v3" / "protocol.json"
    status, output, _ = run("show", sample, "--diagram", "rule.svg")
    assert (status, output.splitlines()[-1]) == (0, "Drew its rule in rule.svg")
    assert output.startswith("Both ends track the amplitude")


def test_show_draws_a_users_own_tables(run, refusal):
    tables = {"powers": [[9, 11]], "rates": 3, "restarts": [[1, 0]], "next_states": [[0, 0]]}
    Path("mine.json").write_text(json.dumps(tables))
    status, output, _ = run("show", "mine.json", "--diagram", "mine.svg")
    assert status == 0
    assert output.splitlines()[2].split() == ["1", "11", "3", "same", "0"]
    assert "<svg" in Path("mine.svg").read_text()
    Path("mine.json").write_text(json.dumps(tables | {"next_states": [[0, 1]]}))
    assert "next_states[0][1] must be" in refusal("show", "mine.json")
