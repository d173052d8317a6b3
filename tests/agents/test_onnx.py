"""Policies as ONNX graphs, played in ONNX Runtime beside `predict`."""

import json
import runpy
import subprocess
import sys
from dataclasses import replace

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
import toy_link
from helpers import CONTINUOUS, DATA, FEEDBACK, POWER, PROTOCOL, ROOT

from harq_gym.agents import export, load, train
from harq_gym.agents._export import _without_folders
from harq_gym.agents._onnx import write_onnx
from harq_gym.agents._plain import scaled
from harq_gym.agents.learner import PowerBias
from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER

pytestmark = pytest.mark.usefixtures("empty_folder")

EXAMPLE = ROOT / "examples" / "play_onnx.py"
LAGRANGIAN = "ppo-lagrangian"
LINKS = 100
MIX = PowerBias(0.5, -2.0, 0.3)
UNQUANTIZED = {"fading_bins": None, "info_bins": None}
#: Every choice at once, with a rate that holds no packet.
MIXED = {"users": 3, "rates": [0.2, 1, 3], "code": "ideal", "powers": [0, 10, 60], "load": 0.5}
CURVES = {1: [[0, 0.9], [5, 0.01]], 3: [[10, 1.0], [15, 0.01]]}


class Spaces(toy_link.Toy):
    """Random observations of one space, and actions of another."""

    def __init__(self, observations, actions):
        super().__init__()
        self.observation_space = {
            "matrix": gym.spaces.Box(90, 100, (2, 3)),
            "number": gym.spaces.Discrete(9, start=-2),
            "numbers": gym.spaces.MultiDiscrete([3, 4], start=[1, 0]),
        }[observations]
        self.action_space = {
            "number": gym.spaces.Discrete(4, start=5),
            "numbers": gym.spaces.MultiDiscrete([3, 2], start=[1, 0]),
            "bits": gym.spaces.MultiBinary(3),
            "reals": gym.spaces.Box(np.float32([0, -1]), np.float32([2, 5])),
        }[actions]

    def sent(self, action):
        return float(np.abs(action).sum()) / 8

    def observe(self):
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        return self.observation_space.sample()


gym.register("Spaces-v0", Spaces, max_episode_steps=20)


def brief(env_id, algo, kwargs):
    settings = {"total_slots": 1000, "curve_slots": 100, "curve_points": 1}
    return train(env_id, algo, 0, kwargs, settings=settings, progress=False)


def opinionated(agent, bias):
    """Brief training may leave one action for everything, so this adds strong, arbitrary tastes."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        weights = dict(agent.weights)
        for name, value in agent.weights.items():
            if name.endswith("weight"):
                weights[name] = value + rng.normal(0, 2 / np.sqrt(value.shape[1]), value.shape)
        unmixed = replace(agent, weights=weights, tilt=PowerBias(bias.amount), table=None)
        if commonest_share(unmixed.predict(observations_in_play(unmixed))[0]) < 0.9:
            return replace(unmixed, tilt=bias)
    raise AssertionError("every policy was nearly constant")


def commonest_share(actions):
    return np.unique(actions, axis=0, return_counts=True)[1].max() / len(actions)


def observations_in_play(agent, slots=40):
    """Every third slot has random actions, so that play leaves the policy's own rut."""
    env = agent.task.family.vector(agent.task, LINKS)
    seen = [env.reset(seed=0)[0]]
    env.action_space.seed(0)
    for slot in range(slots):
        actions = agent.predict(seen[-1])[0] if slot % 3 else env.action_space.sample()
        seen.append(env.step(actions)[0])
    return np.concatenate(seen)


def assert_repeats_predict(agent):
    session = onnxruntime.InferenceSession(agent.export("policy.onnx"))
    seen = observations_in_play(agent)
    inputs = {"observation": seen.astype(np.float32)}
    if agent.tilt.share:
        agent.seed(1)
        inputs["uniform"] = agent.policy._rng.random(len(seen)).astype(np.float32)
    agent.seed(1)
    expected = agent.predict(seen)[0]
    (actions,) = session.run(["action"], inputs)
    assert (actions.shape, actions.dtype) == (expected.shape, expected.dtype)
    assert np.isclose(actions, expected, rtol=0, atol=1e-4).mean() >= 0.999

    first = session.run(None, {name: value[:1] for name, value in inputs.items()})[0]
    assert first == pytest.approx(actions[:1], abs=1e-4)
    if agent.tilt.share:  # The actions must vary with the observation, and not only by the draw.
        inputs["uniform"][:] = 1
    assert commonest_share(session.run(None, inputs)[0]) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "algo", "kwargs"),
    [
        (FEEDBACK, "ppo", {}),
        (FEEDBACK, "a2c", {"history": 3}),
        (FEEDBACK, "dqn", {"observation": "discrete"}),
        (FEEDBACK, LAGRANGIAN, {"observation": "discrete"}),
        (POWER, "ppo", UNQUANTIZED),
        (POWER, "a2c", {"observation": "discrete", "history": 2}),
        (POWER, "dqn", {}),
        (POWER, LAGRANGIAN, {}),
        (CONTINUOUS, "ppo", {"observation": "discrete"}),
        (CONTINUOUS, "a2c", UNQUANTIZED),
        (CONTINUOUS, "sac", {}),
        (CONTINUOUS, LAGRANGIAN, {}),
        (PROTOCOL, "ppo", {}),
        (PROTOCOL, "a2c", {"history": 1}),
        (PROTOCOL, "dqn", {}),
        (PROTOCOL, LAGRANGIAN, {}),
        (LINK_ADAPTATION, "ppo", {}),
        (LINK_ADAPTATION, "a2c", {"cqi": "exact", "rates": "nr-256qam"}),
        (LINK_ADAPTATION, "dqn", {"cqi_history": 1, "powers": [5, 20]}),
        (LINK_ADAPTATION, LAGRANGIAN, {}),
        (DEADLINE, "ppo", {}),
        (DEADLINE, "a2c", {"combining": "chase", "feedback_error": 0.1}),
        (DEADLINE, "dqn", {"rates": [1, 3], "bler": CURVES, "packet_size": 1}),
        (DEADLINE, LAGRANGIAN, {}),
        (SCHEDULER, "ppo", MIXED),
        (SCHEDULER, "a2c", {"cqi": "exact"}),
        (SCHEDULER, "dqn", {}),
        (SCHEDULER, LAGRANGIAN, {}),
    ],
)
def test_the_graph_repeats_predict(env_id, algo, kwargs):
    bias = PowerBias() if algo == LAGRANGIAN else MIX
    assert_repeats_predict(opinionated(brief(env_id, algo, kwargs), bias))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "observations", "actions"),
    [
        ("dqn", "number", "number"),
        ("ppo", "numbers", "numbers"),
        ("a2c", "matrix", "bits"),
        ("sac", "matrix", "reals"),
        (LAGRANGIAN, "numbers", "reals"),
    ],
)
def test_a_users_own_arrays_are_exported(algo, observations, actions):
    agent = brief("Spaces-v0", algo, {"observations": observations, "actions": actions})
    agent = opinionated(agent, MIX if actions == "number" else PowerBias())
    assert_repeats_predict(agent)
    if actions != "number":  # With no bias, `predict` is the model's own.
        seen = observations_in_play(agent, slots=1)
        inputs = scaled(agent.task.rows(seen), agent.weights["input_scaling"])
        first = getattr(agent.task.action_space(), "start", 0)
        stock = agent.model.predict(inputs, deterministic=True)[0] + first
        assert agent.predict(seen)[0] == pytest.approx(stock, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run", ["v1/ppo", "v2/a2c-continuous", "v2/dqn-protocol", "v4/ppo-lagrangian"]
)
def test_a_run_of_an_earlier_release_is_exported(run):
    assert_repeats_predict(load(DATA / run))


@pytest.mark.slow
def test_the_file_describes_itself_and_holds_no_path(tmp_path):
    np.savetxt(tmp_path / "drive.csv", np.random.default_rng(0).normal(10, 5, 500), header="SNR")
    agent = brief(LINK_ADAPTATION, "ppo", {"fading": f"trace:{tmp_path / 'drive.csv'}"})
    file = export(agent, tmp_path / "out" / "policy.ONNX")
    assert list(file.parent.iterdir()) == [file]
    content = file.read_bytes()
    assert len(content) < 125_000
    assert [
        text for text in (tmp_path, ROOT, sys.prefix, ".py") if f"{text}".encode() in content
    ] == []

    metadata = onnxruntime.InferenceSession(content).get_modelmeta().custom_metadata_map
    assert (metadata["format"], metadata["format_version"]) == ("harq-gym/onnx-policy", "1")
    assert json.loads(metadata["entries"]) == list(agent.task.observer.names)
    assert json.loads(metadata["actions"])["rate"] == list(agent.task.rates)
    task = gym.make(metadata["env_id"], **json.loads(metadata["env_kwargs"])).unwrapped.task
    assert task.observer.names == agent.task.observer.names

    with pytest.raises(FileExistsError, match="already exists"):
        agent.export(file)
    assert file.read_bytes() == content


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        ("trace:/home/me/snr=10/a.csv,column=Level/dB", "trace:a.csv,column=Level/dB"),
        (["trace:C:\\logs\\a.csv", None], ["trace:a.csv", None]),
        ({"log": "/data/a.csv", "unit": "bit/s"}, {"log": "a.csv", "unit": "bit/s"}),
    ],
)
def test_a_file_is_named_without_its_folder(value, shown):
    assert _without_folders(value) == shown


@pytest.mark.slow
def test_the_command_is_quiet_and_the_example_needs_neither_torch_nor_this_package(tmp_path):
    agent = load(DATA / "v1" / "ppo")
    (tmp_path / "policy.onnx").write_text("old")
    command = [sys.executable, "-m", "harq_gym.benchmark.cli", "export", agent.folder]
    done = subprocess.run([*command, "--out", "policy.onnx", "--overwrite"], capture_output=True)
    assert (done.stdout.decode().splitlines(), done.stderr) == (
        [f"Exported {agent.folder} to policy.onnx"],
        b"",
    )

    seen = observations_in_play(agent, slots=1)
    np.save("seen.npy", seen)
    code = (
        "import runpy, sys; sys.modules.update(torch=None, harq_gym=None, onnx=None)\n"
        "runpy.run_path(sys.argv[1])['main']('policy.onnx', 'seen.npy')"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, EXAMPLE], text=True)
    assert f"First actions: {' '.join(map(str, agent.predict(seen[:10])[0]))}\n" in printed
    assert "Entries: attempt fading information" in printed


class Counter(torch.nn.Module):
    def forward(self, observation, state, uniform):
        return state[:, 0] + (uniform < 1), state + observation


@pytest.mark.slow
def test_any_named_inputs_and_outputs_are_written_and_the_example_carries_the_state(tmp_path):
    inputs = {"observation": (2,), "uniform": (), "state": (2,)}
    write_onnx(Counter(), tmp_path / "count.onnx", inputs, ["action", "next_state"], {}, False)
    player = runpy.run_path(EXAMPLE)["Player"](tmp_path / "count.onnx", links=3)
    observations = np.arange(6).reshape(3, 2)
    actions = [player.act(observations).tolist() for _ in range(3)]
    assert actions == [[1, 1, 1], [1, 3, 5], [1, 5, 9]]


@pytest.mark.parametrize(
    "saved", ["v1/tabular", "v1/policy.json", "v2/protocol.json", "v3/rule.json"]
)
def test_a_policy_with_no_network_is_refused(saved, refusal, tmp_path):
    assert "only a deep learner" in refusal("export", DATA / saved, "--out", "policy.onnx")
    assert list(tmp_path.iterdir()) == []


def test_a_table_does_not_write_json_under_that_name():
    with pytest.raises(ValueError, match="only a deep learner"):
        load(DATA / "v1" / "policy.json").export("policy.onnx")


@pytest.mark.slow
def test_a_missing_table_points_to_onnx_only_where_that_works():
    for agent in (load(DATA / "v4" / LAGRANGIAN), brief(DEADLINE, "dqn", {})):
        with pytest.raises(ValueError, match=r"table.*to a \.onnx file"):
            agent.export("policy.json")
    agent = brief("ShapedToy-v0", "dqn", {})
    with pytest.raises(ValueError, match="keep the run's folder"):
        agent.export("policy.json")
    with pytest.raises(ValueError, match="observation that is one array"):
        agent.export("policy.onnx")


@pytest.mark.parametrize("files", [(), ("a.onnx", "--out", "b.onnx")])
def test_the_command_takes_one_file(files, refusal):
    assert "name one file" in refusal("export", DATA / "v1" / "ppo", *files)


@pytest.mark.parametrize("command", ["show", "evaluate"])
def test_a_graph_is_not_taken_for_a_damaged_run(command, refusal, tmp_path):
    (tmp_path / "policy.onnx").write_bytes(b"\x08\x0a")
    assert "for an ONNX runtime" in refusal(command, "policy.onnx")


@pytest.mark.parametrize("missing", ["onnx", "onnxscript"])
def test_without_the_extra_it_says_what_to_install(missing, refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, missing, None)
    for module in ("_export", "_onnx"):
        monkeypatch.delitem(sys.modules, f"harq_gym.agents.{module}")
    assert 'pip install ".[onnx]"' in refusal("export", DATA / "v1" / "ppo", "--out", "a.onnx")
