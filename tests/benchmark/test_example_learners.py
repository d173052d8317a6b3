"""Each example learner on each kind of task that a suite or an id has, at a tiny size."""

import runpy
from functools import partial
from pathlib import Path

import gymnasium as gym
import pytest

from harq_gym.benchmark import evaluate
from harq_gym.benchmark._policy_fit import declared
from harq_gym.benchmark._sweeps.sweep import load_sweep
from harq_gym.core.lookup import find_task
from harq_gym.core.meter import metered

EXAMPLES = Path(__file__).parents[2] / "examples"
DOWNLINK = ("LinkAdaptation-v0", "Deadline-v0", "Scheduler-v0")
#: For each kind, its suite and a part of its label.
KINDS = {
    "protocol": ("hard", "rate ladder"),
    "feedback": ("hard", "feedback errors"),
    "capped": ("hard", "capped outage"),
    "continuous": ("hard", "continuous power"),
    "unquantized": ("memory", "stale gain"),
    "unquantized protocol": ("memory", "retransmissions"),
}
OTHERS = ("Vehicular-v0", *DOWNLINK)
REFUSED = {"continuous": "needs discrete actions"} | dict.fromkeys(
    DOWNLINK, "too many observations"
)
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def tasks():
    cases = {
        name: load_sweep(name, {"algorithms": ["constant"]}).cases for name in ("hard", "memory")
    }
    return {
        kind: next(case.task for case in cases[suite] if label in case.label())
        for kind, (suite, label) in KINDS.items()
    } | {name: find_task(name) for name in OTHERS}


def example(name):
    file, function = name.split(":")
    return runpy.run_path(f"{EXAMPLES / file}.py")[function]


@pytest.mark.parametrize("kind", [*KINDS, *OTHERS])
@pytest.mark.parametrize("name", ["q_learning:learn", "own_learner:myopic"])
def test_an_example_enters_or_gives_the_cause(name, kind, tasks):
    task, learn = tasks[kind], example(name)
    arguments = (task.env_id, task.kwargs(spelled=False), 0)
    if name == "own_learner:myopic" and kind in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[kind]):
            learn(*arguments, total_slots=200)
        return
    with metered() as played:
        policy = learn(*arguments, total_slots=200)
        assert 190 < played().slots <= 200
    task, overruled = task.family.played_task(task, *declared(policy), {})
    assert overruled == []
    assert evaluate(policy, task.env_id, task.kwargs(), slots=320, warmup=0).slots >= 300


def test_q_learning_meets_a_cap(tasks):
    task = tasks["capped"]
    learn = partial(example("q_learning:learn"), task.env_id, task.kwargs(), 0)
    trained, untrained = (
        evaluate(policy, task.env_id, task.kwargs(), slots=200_000)
        for policy in (learn(total_slots=500_000), learn(total_slots=200, learning_rate=0))
    )
    # Seeds lose 0.0060 to 0.0074 of the packets. With no update they lose 0.028 or more.
    assert trained.outage < task.max_outage
    # Seeds give 1.77 to 1.85. The bound is twice the best single action's.
    assert trained.feasible_throughput > 1.4 > untrained.feasible_throughput


def test_q_learning_refuses_actions_that_it_cannot_list():
    with pytest.raises(ValueError, match=r"discrete actions.*MultiBinary"):
        example("q_learning:listed_actions")(gym.spaces.MultiBinary(3))
