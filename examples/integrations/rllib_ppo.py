"""Train RLlib's PPO on samples from two remote workers of a local Ray."""

import json
from typing import Any

import numpy as np
import torch
from local_ray import local_ray

from harq_gym.benchmark import evaluate

# The prefix makes Gymnasium import the package in each worker, so register_env is not needed.
ENV_ID = "harq_gym:HarqGym/Power-v0"
ENV_KWARGS = {"snr_db": 10, "levels": 8}


class GreedyPolicy:
    """Gives an RLModule the `predict` that `evaluate` calls."""

    def __init__(self, module: Any) -> None:
        self.module = module

    def predict(self, observation: np.ndarray, **_: Any) -> tuple[np.ndarray, None]:
        output = self.module.forward_inference({"obs": torch.as_tensor(observation)})
        return output["action_dist_inputs"].argmax(-1).numpy(), None


def main() -> dict[str, Any]:
    # RLlib picks its results folder on import, so this waits for local_ray's temporary home.
    from ray.rllib.algorithms.ppo import PPOConfig

    algorithm = (
        PPOConfig()
        .environment(ENV_ID, env_config=ENV_KWARGS)
        .env_runners(
            num_env_runners=2,
            num_envs_per_env_runner=8,
            gym_env_vectorize_mode="vector_entry_point",
        )
        .training(
            gamma=0.8,
            lambda_=0.5,
            lr=5e-3,
            train_batch_size_per_learner=1024,
            minibatch_size=256,
            num_epochs=6,
            use_kl_loss=False,
        )
        .rl_module(model_config={"fcnet_hiddens": [64, 64]})
        .debugging(seed=0)
        .build_algo()
    )
    try:
        reports = [algorithm.train()["env_runners"] for _ in range(18)]
        lengths = [report.get("episode_len_mean", np.nan) for report in reports]
        score = evaluate(GreedyPolicy(algorithm.get_module()), ENV_ID, ENV_KWARGS, slots=100_000)
        return {
            **score.to_dict(),
            "sampled_slots": int(reports[-1]["num_env_steps_sampled_lifetime"]),
            "episode_slots": float(np.nanmean(lengths)),  # NaN where no episode ended
            "worker_envs": algorithm.env_runner_group.foreach_env_runner(
                lambda runner: type(runner.env.unwrapped).__name__, local_env_runner=False
            ),
        }
    finally:
        algorithm.stop()


if __name__ == "__main__":
    with local_ray():
        result = main()
    print(json.dumps(result))
