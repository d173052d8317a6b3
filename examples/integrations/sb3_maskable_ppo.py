"""Train sb3-contrib's MaskablePPO on the scheduler. It never picks a user with nothing to send."""

import argparse
import json
from typing import Any

import gymnasium as gym
from sb3_contrib import MaskablePPO

from harq_gym.benchmark import evaluate
from harq_gym.sb3 import HarqVecEnv

ENV_ID = "HarqGym/Scheduler-v0"
SLOTS_PER_UPDATE = 2048


def main(slots: int, links: int) -> dict[str, Any]:
    # MaskablePPO finds action_masks() by itself, on one link or on many.
    env = gym.make(ENV_ID) if links == 1 else HarqVecEnv(ENV_ID, links)
    model = MaskablePPO(
        "MlpPolicy",
        env,
        n_steps=max(min(slots, SLOTS_PER_UPDATE) // links, 2),
        batch_size=256,
        n_epochs=4,
        gamma=0.9,
        gae_lambda=0.7,
        learning_rate=1e-3,
        seed=0,
        device="cpu",
    )
    model.learn(slots)
    # evaluate passes the masks to any predict that names action_masks.
    return evaluate(model, slots=slots, warmup=200).to_dict()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=200_000)
    parser.add_argument("--links", type=int, default=64)
    args = parser.parse_args()
    print(json.dumps(main(args.slots, args.links)))
