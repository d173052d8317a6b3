"""Train with RL Zoo's command line and rl_zoo.yml, replay the run, and score the saved model."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from stable_baselines3 import PPO

from harq_gym import ENV_IDS
from harq_gym.benchmark import evaluate

SETTINGS = Path(__file__).with_name("rl_zoo.yml")
SNR_DB = 5


def zoo(command: str, env_id: str, *options: str | Path) -> None:
    common = ["--algo", "ppo", "--env", env_id, "--gym-packages", "harq_gym", "--device", "cpu"]
    subprocess.run([sys.executable, "-m", f"rl_zoo3.{command}", *common, *options], check=True)


def main(folder: Path, env_id: str) -> dict[str, Any]:
    zoo(
        "train",
        env_id,
        *("--conf-file", SETTINGS, "--log-folder", folder, "--env-kwargs", f"snr_db:{SNR_DB}"),
        *("--seed", "0", "--eval-episodes", "1", "--verbose", "0"),
    )
    zoo("enjoy", env_id, "--folder", folder, "--no-render", "--n-timesteps", "1000")

    name = env_id.replace("/", "-")
    newest = max(folder.glob(f"ppo/{name}_*/{name}.zip"), key=lambda path: path.stat().st_mtime)
    model = PPO.load(newest, device="cpu")
    return evaluate(model, env_id, {"snr_db": SNR_DB}, slots=100_000).to_dict()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="where to keep the run")
    parser.add_argument("--env", choices=ENV_IDS, default="HarqGym/Power-v0")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(main(args.folder or Path(scratch), args.env)))
