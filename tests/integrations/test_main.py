"""Every tool that installs beside the current Gymnasium."""

import runpy
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
from moviepy import VideoFileClip
from torchrl.envs import GymEnv, GymWrapper, check_env_specs

from harq_gym import ENV_IDS
from harq_gym.baselines import make_task, solve

POWER, PROTOCOL = "HarqGym/Power-v0", "HarqGym/Protocol-v0"
TASKS = runpy.run_path(Path(__file__).parents[2] / "examples/integrations/tasks.py")["TASKS"]
TASK = TASKS[POWER]


@pytest.mark.parametrize("start_method", ["spawn", "forkserver"])
@pytest.mark.parametrize("env_id", [POWER, PROTOCOL])
def test_sb3_learns_in_worker_processes(
    run_example, assert_learned, tmp_path, env_id, start_method
):
    result = run_example("sb3_ppo.py", tmp_path, "--env", env_id, "--start-method", start_method)
    assert_learned(result, env_id, **TASKS[env_id])
    with np.load(tmp_path / "evaluations.npz") as log:
        assert log["timesteps"].tolist() == [4096, 8192, 12288]
        assert (log["ep_lengths"] == 1000).all()
        # The callback reports rewards as the environment pays them, not normalised.
        assert log["results"][-1].mean() / 1000 == pytest.approx(result["throughput"], rel=0.15)
    assert (tmp_path / "best_model.zip").is_file()


def test_evaluate_policy_agrees_with_the_analysis(run_example):
    result = run_example("sb3_baselines.py")
    optima = ["optimal", "optimal, continuous", "optimal, protocol"]
    assert list(result) == ["classical", "threshold", *optima]
    for scores in result.values():
        assert scores["make_vec_env"] == pytest.approx(scores["analytic"], rel=0.02)
        assert scores["HarqVecEnv"] == pytest.approx(scores["analytic"], rel=0.02)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_rl_zoo_learns_with_the_shipped_settings(run_example, assert_learned, tmp_path, env_id):
    result = run_example("rl_zoo_ppo.py", tmp_path, "--env", env_id)
    assert_learned(result, env_id, snr_db=5)
    (arguments,) = tmp_path.glob("ppo/*/*/args.yml")
    assert "snr_db: 5" in arguments.read_text()


def test_torchrl_learns_and_sees_time_limits_as_truncation(run_example, assert_learned):
    result = run_example("torchrl_ppo.py")
    assert_learned(result, POWER, **TASK)
    assert (result["truncated"], result["terminated"]) == (2 * 256, 0)


@pytest.mark.parametrize("categorical", [True, False])
@pytest.mark.parametrize("env_id", [*ENV_IDS, PROTOCOL])
def test_torchrl_wraps_one_link(env_id, categorical):
    required = TASKS[PROTOCOL] if env_id == PROTOCOL else {}
    link = gym.make(env_id, max_episode_steps=7, **required)
    env = GymWrapper(link, categorical_action_encoding=categorical)
    check_env_specs(env)
    assert env.rollout(20)["next", "truncated"].flatten().tolist() == [False] * 6 + [True]


def test_torchrl_makes_a_link_from_its_id():
    env = GymEnv(f"harq_gym:{POWER}", levels=8)
    assert env.rollout(5)["action"].shape == (5, 8)


def test_tianshou_learns_and_stores_each_slots_power(run_example, assert_learned):
    result = run_example("tianshou_dqn.py")
    assert_learned(result, POWER, **TASK)
    assert result["stored_slots"] == 19_200
    assert result["stored_powers"] == np.unique(make_task(POWER, **TASK).codebook.powers).tolist()
    assert (result["truncated"], result["terminated"]) == (16, 0)


def test_minari_data_set_holds_the_baseline(run_example, tmp_path, monkeypatch):
    result = run_example("minari_dataset.py", tmp_path)
    paper = solve("threshold", snr_db=10)
    assert result["slots"] == 10_000
    assert result["throughput"] == pytest.approx(paper.throughput, rel=0.03)
    assert result["power"] == pytest.approx(paper.power, rel=0.03)
    assert result["replay_matches"]

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    episode = minari.load_dataset("harq/threshold-v0")[3]
    bits, cost = episode.infos["bits"][1:], episode.infos["cost"][1:]
    np.testing.assert_array_equal(episode.actions, paper.predict(episode.observations[:-1])[0])
    np.testing.assert_allclose(episode.rewards, bits - paper.price * (cost - paper.task.budget))
    assert np.flatnonzero(episode.truncations).tolist() == [999]
    assert not episode.terminations.any()


@pytest.mark.parametrize(("env_id", "entries"), [(POWER, 3), (PROTOCOL, 6)])
def test_gymnasium_wrappers_count_and_film(run_example, tmp_path, env_id, entries):
    result = run_example("gymnasium_wrappers.py", tmp_path, "--env", env_id)
    modes = ["vector_entry_point", "sync", "async"]
    assert result["single"]["shape"] == [4, entries]
    assert result["single"]["reward"] == pytest.approx(result["analytic"], rel=0.06)
    for mode in modes:
        assert result[mode]["episodes"] == 8
        assert result[mode]["reward"] == pytest.approx(result["analytic"], rel=0.03)
    assert result["sync"] == result["async"]

    for name in ["single", *modes]:
        (path,) = (tmp_path / name).glob("*.mp4")
        with VideoFileClip(path) as clip:
            frames = list(clip.iter_frames())
        assert len(frames) >= 24
        assert frames[0].size == (1 if name == "single" else 4) * 400 * 640 * 3
        # The panels fill with bars as slots are played.
        assert frames[-1].mean() < frames[0].mean() - 3


def test_the_rl_zoo_commands_in_the_docs_run(tmp_path):
    root = Path(__file__).parents[2]
    page = (root / "docs" / "integrations.md").read_text("utf-8").replace("\\\n", " ")
    (tmp_path / "examples").symlink_to(root / "examples")
    commands = [line.split() for line in page.splitlines() if line.startswith("python -m rl_zoo3")]
    assert len(commands) == 2
    for _, *arguments in commands:
        subprocess.run([sys.executable, *arguments], cwd=tmp_path, check=True)
    assert list(tmp_path.glob("runs/zoo/ppo/*/*.zip"))
