"""Run an example as a user would, and judge what it learned."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from harq_gym.baselines import optimal
from harq_gym.benchmark import evaluate

EXAMPLES = Path(__file__).parents[2] / "examples" / "integrations"


class FixedAction:
    def __init__(self, action):
        self.action = action

    def predict(self, observation, **_):
        return np.full(len(observation), self.action), None


@pytest.fixture
def run_example(tmp_path_factory):
    """Run a script in a new process, and return the JSON on its last line."""

    def run(name, *arguments):
        cwd = tmp_path_factory.mktemp("cwd")
        done = subprocess.run(
            [sys.executable, EXAMPLES / name, *arguments],
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert not list(cwd.iterdir()), "the example wrote into its working folder"
        return json.loads(done.stdout.splitlines()[-1])

    return run


@pytest.fixture
def assert_learned():
    """Demand a quarter of the way from the best fixed action to the optimum, and no more than it.

    A policy that ignores its observation cannot pass, nor can one that overspends.
    """

    def check(result, env_id, **env_kwargs):
        best = optimal(env_id, **env_kwargs)
        actions = range(int(best.levels)) if np.isfinite(best.levels) else np.linspace(-1, 1, 41)
        fixed = max(
            evaluate(FixedAction(action), env_id, env_kwargs, slots=100_000).feasible_throughput
            for action in actions
        )
        score = result["feasible_throughput"]
        print(f"fixed {fixed:.3f}, learned {score:.3f}, optimal {best.throughput:.3f}")
        assert result["budget"] == pytest.approx(best.task.budget)
        assert fixed + (best.throughput - fixed) / 4 < score < 1.02 * best.upper_bound

    return check
