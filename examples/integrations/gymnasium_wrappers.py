"""Play the optimal policy through Gymnasium's wrappers, single and vector, and record videos."""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from tasks import TASKS

from harq_gym.baselines import Solution, optimal
from harq_gym.wrappers import Budget, VectorBudget

FRAMES, EPISODE_SLOTS = 24, 1000


def single(best: Solution, folder: Path) -> dict[str, Any]:
    env = gym.make(best.env_id, render_mode="rgb_array", **best.env_kwargs)
    env = wrappers.RecordVideo(
        env, str(folder / "single"), step_trigger=lambda step: step == 0, video_length=FRAMES
    )
    env = wrappers.RecordEpisodeStatistics(Budget(env))
    env = wrappers.NormalizeReward(env)  # Reward scaling goes outside Budget.
    env = wrappers.FrameStackObservation(env, 4)

    stack, _ = env.reset(seed=0)
    for _ in range(EPISODE_SLOTS):
        action, _ = best.predict(stack[-1])
        stack, _, _, _, info = env.step(action)
    env.close()
    return {"shape": stack.shape, "reward": info["episode"]["r"] / info["episode"]["l"]}


def vector(best: Solution, folder: Path, mode: str) -> dict[str, Any]:
    envs = gym.make_vec(best.env_id, 4, mode, render_mode="rgb_array", **best.env_kwargs)
    envs = wrappers.vector.RecordVideo(
        envs, str(folder / mode), step_trigger=lambda step: step == 0, video_length=FRAMES
    )
    envs = wrappers.vector.RecordEpisodeStatistics(VectorBudget(envs))
    envs = wrappers.vector.NormalizeReward(envs)
    envs = wrappers.vector.DictInfoToList(envs)

    observations, _ = envs.reset(seed=0)
    rewards = []
    for _ in range(2 * EPISODE_SLOTS + 1):  # The step between two episodes only resets.
        actions, _ = best.predict(observations)
        observations, _, _, _, infos = envs.step(actions)
        episodes = [info["episode"] for info in infos if "episode" in info]
        rewards += [episode["r"] / episode["l"] for episode in episodes]
    envs.close()
    return {"episodes": len(rewards), "reward": float(np.mean(rewards))}


def main(folder: Path, env_id: str) -> dict[str, Any]:
    best = optimal(env_id, **TASKS[env_id])
    return {
        "analytic": best.throughput,
        "single": single(best, folder),
        **{mode: vector(best, folder, mode) for mode in ("vector_entry_point", "sync", "async")},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="where to keep the videos")
    parser.add_argument("--env", choices=TASKS, default="HarqGym/Power-v0")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(main(args.folder or Path(scratch), args.env)))
