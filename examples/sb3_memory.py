"""Stable-Baselines3's PPO with a memory of past observations: python sb3_memory.py

The receiver sees a gain that is two slots old. That says little alone, but the gains before it
predict the present one. To enter the whole suite, run this in the folder of this file:

    harq-gym benchmark memory --algo sb3_memory:train --total-slots 1000000
"""

import torch
from stable_baselines3 import PPO

from harq_gym.agents import with_memory
from harq_gym.benchmark import evaluate
from harq_gym.sb3 import HarqVecEnv, VecBudget

LINKS = 64
STEPS_PER_UPDATE = 64
LEARNING_RATE = 0.002
#: The random play from which the memory learns to scale its values.
MEMORY_SLOTS = 20_000


def train(env_id, env_kwargs, seed, total_slots=1_000_000):
    links = VecBudget(HarqVecEnv(env_id, n_envs=LINKS, **env_kwargs))
    model = PPO(
        "MlpPolicy",
        with_memory(links, seed=seed, slots=MEMORY_SLOTS),
        learning_rate=lambda share_left: max(share_left, 0) * LEARNING_RATE,
        n_steps=STEPS_PER_UPDATE,
        batch_size=512,
        n_epochs=3,
        gamma=0.5,  # An action here matters for one or two slots.
        ent_coef=0.02,
        seed=seed,
        device="cpu",
    )
    model.aids = ("memory", "price")  # A ranking shows these.
    return model.learn(total_slots - MEMORY_SLOTS)


if __name__ == "__main__":
    torch.set_num_threads(1)  # More threads only slow a network this small.
    model = train("HarqGym/Memory-StaleGain-v0", {}, seed=0)
    # evaluate finds the task and the memory in the model's environment.
    print(f"feasible throughput {evaluate(model, slots=1_000_000).feasible_throughput:.3f}")
