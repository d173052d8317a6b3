"""A recipe for each id with Stable-Baselines3's own PPO: python sb3_recipes.py Power-v0

It keeps the best model in runs/ID-SEED, with a log for TensorBoard if that is installed.
"""

import argparse
import time
from importlib.util import find_spec
from typing import NamedTuple

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from harq_gym.benchmark import evaluate
from harq_gym.benchmark.callback import ScoreCallback
from harq_gym.sb3 import HarqVecEnv, VecBudget
from harq_gym.wrappers import BudgetController

LINKS = 256
LEARNING_RATE = 0.003
SCORES_IN_A_RUN = 4


class Recipe(NamedTuple):
    """The slots to learn from, and the settings that differ between the ids."""

    slots: int
    gamma: float = 0.9
    gae_lambda: float = 0.5
    ent_coef: float = 0.02
    price_step: float = 0.01


RECIPES = {
    "Feedback-v0": Recipe(300_000),
    "Protocol-v0": Recipe(300_000),
    # These two start with a price of power that is far too low, so it must move fast.
    "Pedestrian-v0": Recipe(600_000, price_step=0.3),
    "Vehicular-v0": Recipe(600_000, price_step=0.3),
    "ShortPacket-v0": Recipe(600_000),
    "Power-v0": Recipe(1_000_000, ent_coef=0.05),
    "PowerContinuous-v0": Recipe(1_000_000),
    "LinkAdaptation-v0": Recipe(1_000_000),
    # A packet that waits in a queue pays later, so these two look further ahead.
    "Deadline-v0": Recipe(1_000_000, gamma=0.95, gae_lambda=0.7),
    "Scheduler-v0": Recipe(1_000_000, gamma=0.95, gae_lambda=0.7, ent_coef=0.01),
}


def train(name: str, recipe: Recipe, seed: int) -> PPO:
    folder = f"runs/{name}-{seed}"
    links = HarqVecEnv(f"HarqGym/{name}", n_envs=LINKS)
    # VecBudget moves the price of power until the budget holds, so it must see the raw rewards.
    controller = BudgetController.for_task(links.task, step_size=recipe.price_step)
    env = VecNormalize(VecBudget(links, controller), gamma=recipe.gamma)
    model = PPO(
        "MlpPolicy",
        env,
        learning_rate=lambda share_left: max(share_left, 0) * LEARNING_RATE,
        n_steps=32,
        batch_size=1024,
        n_epochs=4,
        gamma=recipe.gamma,
        gae_lambda=recipe.gae_lambda,
        ent_coef=recipe.ent_coef,
        tensorboard_log=folder if find_spec("tensorboard") else None,
        seed=seed,
        device="cpu",
    )
    callback = ScoreCallback(every=recipe.slots // SCORES_IN_A_RUN, folder=folder)
    model.learn(recipe.slots, callback=callback)
    callback.restore_best()
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("id", choices=RECIPES)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    torch.set_num_threads(1)  # More threads only slow a network this small.
    start = time.process_time()
    best = train(args.id, RECIPES[args.id], args.seed)
    seconds = time.process_time() - start
    score = evaluate(best, slots=1_000_000)
    print(f"feasible throughput {score.feasible_throughput:.3f}, after {seconds:.0f} CPU-seconds")
    print(f"power {score.power / score.budget:.1%} of the budget, and {score.outage:.1%} lost")
