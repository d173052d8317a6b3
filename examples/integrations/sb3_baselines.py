"""Score the exact baselines with Stable-Baselines3's evaluate_policy, as if they were models."""

import json

from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor
from tasks import TWO_RATES

from harq_gym.baselines import Solution, optimal, solve
from harq_gym.sb3 import HarqVecEnv

EPISODE_SLOTS = 1000


def score(baseline: Solution) -> dict[str, float]:
    """A baseline meets the budget, so its mean reward per slot estimates its throughput."""
    envs = {
        "make_vec_env": make_vec_env(baseline.env_id, 16, seed=0, env_kwargs=baseline.env_kwargs),
        "HarqVecEnv": VecMonitor(HarqVecEnv(baseline.env_id, 16, seed=0, **baseline.env_kwargs)),
    }
    scores = {"analytic": baseline.throughput}
    for name, env in envs.items():
        mean_return, _ = evaluate_policy(baseline, env, n_eval_episodes=16)
        scores[name] = float(mean_return) / EPISODE_SLOTS
        env.close()
    return scores


def main() -> dict[str, dict[str, float]]:
    return {
        "classical": score(solve("classical", snr_db=10)),
        "threshold": score(solve("threshold", snr_db=10)),
        "optimal": score(optimal("HarqGym/Power-v0", snr_db=10)),
        "optimal, continuous": score(optimal("HarqGym/PowerContinuous-v0", snr_db=10)),
        "optimal, protocol": score(optimal("HarqGym/Protocol-v0", snr_db=10, protocol=TWO_RATES)),
    }


if __name__ == "__main__":
    print(json.dumps(main()))
