"""Train Tianshou's DQN, and read each slot's power back from its replay buffer."""

import json
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm.modelfree.dqn import DQN, DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory, LRSchedulerFactoryLinear
from tianshou.data import Batch, Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from harq_gym.benchmark import evaluate

ENV_ID = "harq_gym:HarqGym/Power-v0"
ENV_KWARGS = {"snr_db": 10, "levels": 8}
LINKS, SLOTS, SLOTS_PER_UPDATE = 16, 19_200, 32


class GreedyPolicy:
    """Gives a Tianshou policy the `predict` that `evaluate` calls."""

    def __init__(self, policy: DiscreteQLearningPolicy) -> None:
        self.policy = policy

    @torch.no_grad()
    def predict(self, observation: np.ndarray, **_: Any) -> tuple[np.ndarray, None]:
        return self.policy(Batch(obs=observation, info={})).act, None


def main(seed: int = 0) -> dict[str, Any]:
    torch.manual_seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (Tianshou explores with NumPy's global generator)
    envs = DummyVectorEnv([lambda: gym.make(ENV_ID, **ENV_KWARGS)] * LINKS)
    envs.seed(seed)
    policy = DiscreteQLearningPolicy(
        model=Net(state_shape=3, action_shape=ENV_KWARGS["levels"], hidden_sizes=[64, 64]),
        action_space=envs.action_space[0],
        eps_training=0.7,
    )
    # The learning rate falls to 0, since the values of neighbouring levels differ by little.
    optimizer = AdamOptimizerFactory(lr=0.02).with_lr_scheduler_factory(
        LRSchedulerFactoryLinear(1, SLOTS, collection_step_num_env_steps=SLOTS_PER_UPDATE)
    )
    algorithm = DQN(policy=policy, optim=optimizer, gamma=0.8, target_update_freq=25)
    buffer = VectorReplayBuffer(SLOTS, LINKS)
    algorithm.run_training(
        OffPolicyTrainerParams(
            training_collector=Collector(algorithm, envs, buffer, exploration_noise=True),
            max_epochs=1,
            epoch_num_steps=SLOTS,
            collection_step_num_env_steps=SLOTS_PER_UPDATE,
            update_step_num_gradient_steps_per_sample=1 / SLOTS_PER_UPDATE,
            batch_size=256,
            verbose=False,
            show_progress=False,
        )
    )
    envs.close()

    stored, _ = buffer.sample(0)  # 0 means all
    return {
        **evaluate(GreedyPolicy(policy), ENV_ID, ENV_KWARGS, slots=100_000).to_dict(),
        "stored_slots": len(stored),
        "stored_powers": np.unique(stored.info.cost).tolist(),
        "truncated": int(stored.truncated.sum()),
        "terminated": int(stored.terminated.sum()),
    }


if __name__ == "__main__":
    print(json.dumps(main()))
