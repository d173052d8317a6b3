"""Protocols as files."""

import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA, PROTOCOL, ROOT, Script

from harq_gym import Protocol
from harq_gym.agents import load
from harq_gym.baselines import make_task
from harq_gym.envs.feedback.protocol_file import read_tables
from harq_gym.envs.feedback.receiver import OuterLoop, ProtocolPolicy, Receiver

PLAYER = ROOT / "examples" / "play_protocol.py"
TABLES = {"powers": [[9, 11]], "rates": 3, "restarts": [[True, False]], "next_states": [[0, 0]]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_own_tables_are_read(tmp_path, encoding):
    (tmp_path / "mine.txt").write_text(json.dumps(TABLES), encoding)
    assert read_tables(tmp_path / "mine.txt") == TABLES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"power": 1}', "Did you mean 'powers'"),
        ('{"powers": 1, "rates": 1}', "lacks restarts, next_states"),
        ('{"powers": 1, "powers": 2}', "'powers' is given twice"),
        ("[1]", "must hold a JSON object"),
        ("{powers: 1}", "cannot be read as JSON.*line 1"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "mine.json").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_tables(tmp_path / "mine.json")


def random_policy(combining, loop):
    """Four states and three symbols, with every kind of entry and test."""
    rng, shape = np.random.default_rng(0), (4, 3)
    protocol = Protocol(
        rng.uniform(0, 20, shape),
        rng.uniform(1, 5, shape),
        rng.random(shape) < 0.4,
        rng.integers(4, size=shape),
    )
    receiver = Receiver(
        rng.integers(3, size=(4, 3, 3)),
        rng.exponential(size=(4, 3, 2)),
        rng.uniform(0, 0.1, (4, 3, 2)) * np.array([1, 0, 0])[:, None],
        loop,
    )
    shown = {"fading_bins": None, "info_bins": None, "price": 0}
    task = make_task(PROTOCOL, protocol=protocol, combining=combining, max_attempts=3, **shown)
    return ProtocolPolicy(task, receiver, {"seed": 0})


@pytest.mark.parametrize(
    ("combining", "loop"), [("inr", None), ("rtd", OuterLoop(0.6, 0.05)), ("alo", None)]
)
def test_the_standard_library_alone_plays_a_saved_protocol(tmp_path, combining, loop):
    file = random_policy(combining, loop).save(tmp_path / "saved.json")
    gains = np.random.default_rng(1).exponential(size=500)
    np.savetxt(tmp_path / "gains.txt", gains)

    policy = load(file)
    env = gym.make(policy.env_id, **{**policy.env_kwargs, "fading": Script(gains)})
    (observation, _), state, played = env.reset(), None, []
    for _ in gains:
        symbol, state = policy.predict(observation, state)
        observation, *_, info = env.step(symbol)
        played.append((info["bits"], info["cost"]))
    bits, power = np.mean(played, axis=0)

    # -I and -S leave nothing importable but the standard library.
    command = [sys.executable, "-I", "-S", PLAYER, file, tmp_path / "gains.txt"]
    assert bits > 0.5
    assert (
        subprocess.check_output(command, text=True)
        == f"{bits:.6f} bits at a power of {power:.6f}\n"
    )


def test_a_saved_protocol_is_not_replaced_or_misread(tmp_path):
    policy = random_policy("inr", None)
    folder = policy.save(tmp_path / "found")
    assert read_tables(folder) == policy.protocol.to_dict()
    with pytest.raises(FileExistsError, match="already exists"):
        policy.save(folder)
    file = folder / "protocol.json"
    stored = json.loads(file.read_text())
    for change, cause in (({"format_version": 3}, "newer"), ({"record": {}}, "checksum")):
        file.write_text(json.dumps(stored | change))
        with pytest.raises(ValueError, match=cause):
            load(folder)


@pytest.mark.parametrize("folder", ["v2", "v3"])
def test_a_stored_protocol_opens_whole(tmp_path, folder):
    sample = DATA / folder / "protocol.json"
    again = load(sample).save(tmp_path / "again.json")
    stored, saved = (json.loads(file.read_text()) for file in (sample, again))
    for key in ("format_version", "env_id", "env_kwargs", "receiver", "record", "rule"):
        assert saved.get(key) == stored.get(key)
