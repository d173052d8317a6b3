"""A user's own rule on the command line."""

import subprocess
import sys
from pathlib import Path

import pytest

RULE = """
from harq_gym.baselines import Parameter, Rule

class Mine(Rule):
    @classmethod
    def tunable(cls, task):
        return [Parameter("weight", "an exponent", 1.0, 0.0, 4.0)]

    def priority(self, seen, memory):
        return seen.snr * (1 + memory["unserved_slots"]) ** self.parameters["weight"]
"""


def command(line):
    """Run it in a new process, which has not imported the rule."""
    program = [sys.executable, "-m", "harq_gym.benchmark.cli"]
    return subprocess.run([*program, *line.split()], capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.usefixtures("empty_folder")
def test_a_users_rule_is_tuned_and_opens_only_once_it_is_imported():
    Path("mine.py").write_text(RULE)
    tuned = command("tune mine:Mine Scheduler --effort 0.001 --evaluation-slots 3200 -q")
    assert "--import MODULE" in command("show results/Mine").stderr
    shown = command("show results/Mine --import mine")
    assert "weight" in shown.stdout
    assert tuned.stdout.startswith(shown.stdout)
    assert command("export results/Mine copy.json --import mine").returncode == 0
    assert "Each user" in command("evaluate copy.json --import mine --slots 3200").stdout
