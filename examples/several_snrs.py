"""One policy for several SNRs. Each has its own rate, powers, bins and price."""

import sys

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TransformObservation, TransformReward
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from harq_gym.benchmark import evaluate
from harq_gym.wrappers import Budget

ENV_ID, SNRS_DB = "HarqGym/Feedback-v0", (0, 10, 20)


def with_snr(observation, snr_db):
    """One observation or a batch, with the SNR as a last entry from 0 to 1."""
    return np.insert(observation, observation.shape[-1], snr_db / max(SNRS_DB), axis=-1)


def link(snr_db):
    env = Budget(gym.make(ENV_ID, snr_db=snr_db))
    rate, space = env.unwrapped.task.rate, gym.spaces.Box(0, 1, (4,))
    env = TransformObservation(env, lambda seen: with_snr(seen, snr_db), space)
    return TransformReward(env, lambda reward: reward / rate)


class AtSnr:
    """The model as a policy for one SNR, which `evaluate` can play."""

    def __init__(self, model, snr_db):
        self.model, self.snr_db = model, snr_db

    def predict(self, observation, **options):
        return self.model.predict(with_snr(observation, self.snr_db), **options)


if __name__ == "__main__":
    slots = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    links = DummyVecEnv([lambda snr_db=snr_db: link(snr_db) for snr_db in SNRS_DB])
    model = PPO("MlpPolicy", links, n_steps=256, gamma=0.8, seed=0).learn(slots)
    for snr_db in SNRS_DB:
        scores = evaluate(AtSnr(model, snr_db), ENV_ID, {"snr_db": snr_db}, slots=slots)
        print(f"{snr_db} dB: {scores.feasible_throughput:.3f} bits")
