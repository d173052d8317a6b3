"""Train PPO from TorchRL's parts, on the native vector environment."""

import json
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from harq_gym.benchmark import evaluate

ENV_ID = "harq_gym:HarqGym/Power-v0"
ENV_KWARGS = {"snr_db": 10, "levels": 8}


class GreedyPolicy:
    """Gives a network of logits the `predict` that `evaluate` calls."""

    def __init__(self, network: torch.nn.Module) -> None:
        self.network = network

    @torch.no_grad()
    def predict(self, observation: np.ndarray, **_: Any) -> tuple[np.ndarray, None]:
        return self.network(torch.as_tensor(observation)).argmax(-1).numpy(), None


def main(seed: int = 0) -> dict[str, Any]:
    torch.manual_seed(seed)
    # TorchRL takes only same-step resets. Short episodes let this short run meet some.
    links = gym.make_vec(
        ENV_ID, 256, autoreset_mode="SameStep", max_episode_steps=100, **ENV_KWARGS
    )
    env = GymWrapper(links, categorical_action_encoding=True)
    env.set_seed(seed)

    network = MLP(3, ENV_KWARGS["levels"], num_cells=[64], activation_class=torch.nn.ReLU)
    actor = ProbabilisticActor(
        TensorDictModule(network, in_keys=["observation"], out_keys=["logits"]),
        in_keys=["logits"],
        distribution_class=torch.distributions.Categorical,
        return_log_prob=True,
    )
    critic = ValueOperator(MLP(3, 1, num_cells=[64], activation_class=torch.nn.ReLU))
    advantage = GAE(gamma=0.8, lmbda=0.3, value_network=critic, average_gae=True)
    loss = ClipPPOLoss(actor, critic, entropy_coeff=0.1)
    optimizer = torch.optim.Adam(loss.parameters(), lr=0.02)

    ends = {"truncated": 0, "terminated": 0}
    collector = Collector(
        env,
        actor,
        frames_per_batch=2048,
        total_frames=65_536,
        auto_register_policy_transforms=False,
    )
    for batch in collector:
        for key in ends:
            ends[key] += int(batch["next", key].sum())
        with torch.no_grad():
            slots = advantage(batch).reshape(-1)
        for _ in range(6):
            terms = loss(slots)
            optimizer.zero_grad()
            (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
            optimizer.step()
    collector.shutdown()
    return {**evaluate(GreedyPolicy(network), ENV_ID, ENV_KWARGS, slots=100_000).to_dict(), **ends}


if __name__ == "__main__":
    print(json.dumps(main()))
