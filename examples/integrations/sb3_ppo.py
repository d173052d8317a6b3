"""Train PPO with plain Stable-Baselines3: worker processes, VecNormalize and EvalCallback."""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize
from tasks import TASKS

from harq_gym.benchmark import evaluate


def main(folder: Path, name: str, start_method: str) -> dict[str, Any]:
    # The prefix makes Gymnasium import the package, which a fresh worker has not done.
    env_id, env_kwargs = f"harq_gym:{name}", TASKS[name]
    workers = make_vec_env(
        env_id,
        n_envs=2,
        seed=0,
        env_kwargs=env_kwargs,
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": start_method},
    )
    env = VecNormalize(workers, gamma=0.8)
    held_out = make_vec_env(env_id, seed=100, env_kwargs=env_kwargs)
    callback = EvalCallback(
        VecNormalize(held_out, training=False, norm_reward=False),
        n_eval_episodes=1,
        eval_freq=2048,
        log_path=str(folder),
        best_model_save_path=str(folder),
        verbose=0,
    )
    # A slot affects only the rest of its packet, so a short horizon loses little and cuts noise.
    model = PPO(
        "MlpPolicy",
        env,
        gamma=0.8,
        gae_lambda=0.5,
        learning_rate=3e-3,
        n_steps=512,
        batch_size=256,
        seed=0,
        device="cpu",
    )
    try:
        model.learn(12_288, callback=callback)
    finally:
        env.close()
    model.save(folder / "model.zip")
    env.save(str(folder / "statistics.pkl"))

    statistics = VecNormalize.load(str(folder / "statistics.pkl"), held_out)
    # evaluate takes the task and the statistics from the model's environment.
    model = PPO.load(folder / "model.zip", statistics, device="cpu")
    return evaluate(model, slots=100_000).to_dict()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="where to keep the model and logs")
    parser.add_argument("--env", choices=TASKS, default="HarqGym/Power-v0")
    parser.add_argument("--start-method", choices=["spawn", "forkserver"], default="spawn")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(main(args.folder or Path(scratch), args.env, args.start_method)))
