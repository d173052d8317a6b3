"""Runs, policies and results as files. The samples in `data` must stay as they are."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import CONTINUOUS, DATA, FEEDBACK, POWER, PROTOCOL
from stable_baselines3 import A2C

from harq_gym import TablePolicy, _storage
from harq_gym.agents import export, load, resume, train
from harq_gym.baselines import make_task, optimal
from harq_gym.benchmark import evaluate, read_results

V1 = DATA / "v1"
V2, V3 = V1.with_name("v2"), V1.with_name("v3")
#: The throughput and power that `score` gave each sample, in the release that wrote it.
SCORES = json.loads((DATA / "sample_scores.json").read_text())
#: Nothing is left to derive but the powers.
GIVEN = {"rate": 3, "price": 0.1, "fading_bins": 8, "info_bins": 2}
TINY = {
    "slots": 2048,
    "settings": {"calibration_slots": 400, "curve_slots": 40, "curve_points": 2, "links": 64},
    "progress": False,
}


def score(policy, **options):
    return evaluate(policy, slots=20_000, links=200, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "algo", "kwargs"),
    [
        (POWER, "tabular", {"powers": [0, 5, 20], "fading": "jakes:0.1", "bler": [[9, 0.1]]}),
        (FEEDBACK, "dqn", {"observation": "discrete"}),
        (FEEDBACK, "ppo", {"fading_bins": None, "history": 2}),
        (CONTINUOUS, "sac", {"peak_power": 40}),
        (CONTINUOUS, "a2c", {"peak_power": 40}),
    ],
)
def test_a_saved_run_is_the_same_agent(tmp_path, env_id, algo, kwargs):
    agent = train(env_id, algo, 3, GIVEN | kwargs, **TINY)
    loaded = load(agent.save(tmp_path / "run"))
    for name in ("task", "algo", "training_seed", "settings", "controller", "curve", "versions"):
        assert getattr(loaded, name) == getattr(agent, name)
    assert score(loaded) == score(agent)
    assert resume(loaded, progress=False).curve == resume(agent, progress=False).curve


def test_a_mixed_table_is_exported_whole(tmp_path):
    best = optimal(POWER, powers=[0, 40], rate=3, max_attempts=1, fading_bins=3)
    assert score(load(export(best, tmp_path / "best.json"))) == score(best)


def test_a_mix_of_three_tables_is_exported_whole(tmp_path):
    task = make_task(POWER, powers=[0, 5, 40], rate=3, price=0.1)
    none, low, high = (np.full(task.observer.sizes, level) for level in range(3))
    mix = TablePolicy(task, none, low, 0.5, third=high, third_share=0.25)
    assert score(load(export(mix, tmp_path / "mix.json"))) == score(mix)


def test_a_policy_opens_after_its_trace_is_gone(tmp_path):
    np.save(tmp_path / "log.npy", np.random.default_rng(0).normal(0, 5, 500))
    agent = train(FEEDBACK, "tabular", 0, {"fading": f"trace:{tmp_path}/log.npy"}, **TINY)
    agent.save(tmp_path / "run")
    (tmp_path / "log.npy").unlink()
    loaded = load(tmp_path / "run")
    with pytest.raises(ValueError, match=r"log\.npy.* is not at hand"):
        score(loaded)
    assert score(loaded, env_kwargs={"fading": agent.task.fading}) == score(agent)


@pytest.mark.parametrize("name", ["policy.json", "tabular", "ppo"])
def test_version_1_policies_still_play(name):
    policy = load(V1 / name)
    assert (
        score(policy).feasible_throughput
        > 0.95 * optimal(policy.env_id, **policy.env_kwargs).throughput
    )


@pytest.mark.parametrize("name", ["tabular", "ppo"])
def test_version_1_runs_still_hold_their_model_and_resume(name):
    agent = load(V1 / name)
    more = resume(agent, 1, progress=False)
    assert more.slots > agent.slots
    assert more.curve[-1]["feasible_throughput"] > 0.9 * agent.curve[-1]["feasible_throughput"]


@pytest.mark.slow
def test_version_2_samples_still_play_and_resume():
    stopped = load(V2 / "run")
    assert (stopped.interrupted_at, stopped.controller.max_outage) == (20_480, 0.2)
    finished = resume(stopped, progress=False)
    assert finished.slots == 40_960
    for policy in (finished, load(V2 / "policy.json")):
        best = optimal(policy.env_id, **policy.env_kwargs)
        assert score(policy).throughput > 0.8 * best.throughput


@pytest.mark.slow
@pytest.mark.parametrize("name", SCORES)
def test_a_sample_scores_what_it_did_when_it_was_written(name):
    if name.endswith(".zip"):  # Its pickles name the modules of release 0.2.0.
        pytest.importorskip("numpy", "2", reason="NumPy 1 cannot read the pickles of NumPy 2")
        run = load(DATA / name.removesuffix(".zip"))
        scores = score(A2C.load(DATA / name), env_id=run.env_id, env_kwargs=run.env_kwargs)
    else:
        scores = score(load(DATA / name))
    assert [scores.throughput, scores.power] == pytest.approx(SCORES[name], rel=1e-5)


def test_the_later_samples_hold_their_model_and_resume():
    assert json.loads((V3 / "run" / "run.json").read_text())["format_version"] == 3
    for folder, gain_db in ((V2 / "a2c-continuous", 0), (V3 / "run", -3)):
        agent = load(folder)
        more = resume(agent, 1, progress=False)
        assert (more.slots > agent.slots, more.task.impairments.gain_db) == (True, gain_db)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "kwargs", "version"),
    [
        (FEEDBACK, {"powers": [0, 20]}, 1),
        (FEEDBACK, {"powers": [0, 20], "max_outage": 0.9}, 2),
        (PROTOCOL, {"powers": [0, 20]}, 2),
        (CONTINUOUS, {"peak_power": 20}, 2),
        (FEEDBACK, {"powers": [0, 20], "gain_db": -3}, 3),
    ],
)
def test_a_run_has_the_oldest_version_that_describes_it(tmp_path, env_id, kwargs, version):
    train(env_id, "tabular", 0, GIVEN | kwargs, **TINY, out=tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == version


def test_version_1_results_still_open():
    results = read_results(V1)
    assert [run["seed"] for run in results.runs] == [0, 1]
    assert results.ranking[0]["iqm"] == pytest.approx(
        np.mean([run["score"] for run in results.runs])
    )


@pytest.mark.slow
def test_tables_play_without_torch():
    code = (
        "import sys; sys.modules['torch'] = None; from harq_gym.agents import load\n"
        "for path in sys.argv[1:]: print(load(path).predict([0.0, 1.0, 0.0])[0])"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", code, V1 / "policy.json", V1 / "ppo"], text=True
    )
    assert output.split() == ["1", "1"]


def edited(**changes):
    return lambda text: json.dumps({**json.loads(text), **changes})


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:200], "is damaged"),
        (lambda text: "", "is damaged"),
        (lambda text: "[1]", "is not a harq-gym policy"),
        (edited(share=0.5), "checksum does not match"),
        (edited(format_version=99), "newer than this release reads"),
        (edited(format_version="1"), "format_version is '1'"),
    ],
)
def test_a_damaged_or_newer_policy_is_refused(tmp_path, damage, cause):
    (tmp_path / "p.json").write_text(damage((V1 / "policy.json").read_text()))
    with pytest.raises(ValueError, match=cause):
        load(tmp_path / "p.json")


def test_damaged_weights_are_refused(tmp_path):
    folder = shutil.copytree(V1 / "ppo", tmp_path / "run")
    next(folder.glob("*.npz")).write_bytes(b"PK")
    with pytest.raises(ValueError, match="does not match its checksum"):
        load(folder)


def test_nothing_is_overwritten_unasked_or_lost_in_a_failed_save(tmp_path, monkeypatch):
    folder, agent = shutil.copytree(V1 / "ppo", tmp_path / "run"), load(V1 / "tabular")
    with pytest.raises(FileExistsError):
        agent.save(folder)
    with pytest.raises(FileExistsError):
        agent.export(folder / "run.json")
    with monkeypatch.context() as patch:
        patch.setattr(_storage, "document_bytes", None)
        with pytest.raises(TypeError):
            agent.save(folder, overwrite=True)
    assert load(folder).algo == "ppo"
    assert load(agent.save(folder, overwrite=True)).algo == "tabular"
    assert len(list(folder.iterdir())) == 2


SAMPLES = {
    "run.json": (V1 / "tabular" / "run.json", "Agent"),
    "policy.json": (V1 / "policy.json", "TablePolicy"),
    "protocol.json": (V2 / "protocol.json", "ProtocolPolicy"),
    "rule.json": (V3 / "rule.json", "Rule"),
}


def kinds(policy):
    return [kind.__name__ for kind in type(policy).__mro__]


@pytest.mark.parametrize("name", ["other.json", *SAMPLES])
@pytest.mark.parametrize(("sample", "kind"), SAMPLES.values())
def test_a_file_is_opened_by_its_format_whatever_its_name(tmp_path, sample, kind, name):
    folder = shutil.copytree(V1 / "tabular", tmp_path / "run")
    assert kind in kinds(load(shutil.copy(sample, folder / name)))


def test_a_folder_gives_its_run_then_its_protocol_then_its_rule_then_its_checkpoint(tmp_path):
    folder = shutil.copytree(V1 / "tabular", tmp_path / "run")
    shutil.copytree(V2 / "run", folder / "checkpoint")
    for name in ("protocol.json", "rule.json"):
        shutil.copy(SAMPLES[name][0], folder)
    assert load(folder).folder == folder
    for name in ("run.json", "protocol.json", "rule.json"):
        assert SAMPLES[name][1] in kinds(load(folder))
        (folder / name).unlink()
    assert load(folder).folder == folder / "checkpoint"


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_is_refused_as_what_it_was(tmp_path, name):
    cause = f"is damaged, or is not a harq-gym {name.removesuffix('.json')}"
    (tmp_path / "cut.json").write_bytes(SAMPLES[name][0].read_bytes()[:200])
    (tmp_path / name).write_bytes(b"")
    for file in ("cut.json", name):
        with pytest.raises(ValueError, match=cause):
            load(tmp_path / file)


def test_a_file_that_holds_no_policy_is_refused_with_its_format():
    with pytest.raises(ValueError, match="not a harq-gym policy: its format is harq-gym/results"):
        load(V1 / "results.json")


@pytest.mark.slow
def test_the_feedback_familys_files_open_without_numba():
    code = (
        "import sys; from harq_gym.agents import load\n"
        "for path in sys.argv[1:]: load(path)\n"
        "print('numba' in sys.modules)"
    )
    files = [SAMPLES[name][0] for name in ("run.json", "policy.json", "protocol.json")]
    assert subprocess.check_output([sys.executable, "-c", code, *files], text=True) == "False\n"
