"""Record the paper's protocol as a Minari data set, read it back, and replay it."""

import argparse
import json
import os
import tempfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import minari
import numpy as np

from harq_gym.baselines import Solution, solve

DATASET_ID = "harq/threshold-v0"
BLANK_INFO = {
    "cost": 0.0,
    "bits": 0.0,
    "gain": 0.0,
    "attempt": 0,
    "packet_done": False,
    "outage": False,
}


class FillResetInfo(minari.StepDataCallback):
    """Minari wants the same info keys from reset as from step, and a reset plays no slot."""

    def __call__(self, env: gym.Env, obs: Any, info: dict[str, Any], **step: Any) -> Any:
        return super().__call__(env, obs, info or dict(BLANK_INFO), **step)


def record(baseline: Solution, episodes: int) -> None:
    env = minari.DataCollector(
        gym.make(baseline.env_id, **baseline.env_kwargs),
        step_data_callback=FillResetInfo,
        record_infos=True,
    )
    for seed in range(episodes):
        observation, _ = env.reset(seed=seed)
        truncated = False
        while not truncated:
            action, _ = baseline.predict(observation)
            observation, _, _, truncated, _ = env.step(action)
    env.create_dataset(
        DATASET_ID,
        algorithm_name=baseline.scheme,
        description=f"The threshold protocol at {baseline.snr_db:g} dB.",
        requirements=["harq-gym"],
    )
    env.close()


def main(folder: Path) -> dict[str, Any]:
    os.environ["MINARI_DATASETS_PATH"] = str(folder.resolve())
    record(solve("threshold", snr_db=10), episodes=10)

    dataset = minari.load_dataset(DATASET_ID)
    episodes = list(dataset.iterate_episodes())
    env = dataset.recover_environment()
    env.reset(seed=0)
    replayed = [env.step(action)[1] for action in episodes[0].actions]
    return {
        "slots": int(dataset.total_steps),
        # Row 0 of an episode's infos is the blank one from its reset.
        "throughput": float(np.mean([episode.infos["bits"][1:] for episode in episodes])),
        "power": float(np.mean([episode.infos["cost"][1:] for episode in episodes])),
        "replay_matches": np.array_equal(replayed, episodes[0].rewards),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="where to keep the data set")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(main(args.folder or Path(scratch))))
