"""The meter counts a user's environment once, wherever and however a job plays it."""

import multiprocessing
import subprocess
import sys

import cloudpickle
import gymnasium as gym
import pytest
from helpers import POWER, ROOT
from toy_link import Toy

from harq_gym.benchmark import run_benchmark
from harq_gym.benchmark._sweeps.own_envs import OwnEnv
from harq_gym.core.meter import metered

METHODS = multiprocessing.get_all_start_methods()
#: It imports nothing of the package, so a child has no other reason to know of the meter.
LEARNER = """
import multiprocessing
import gymnasium as gym
from far_link import Always, Toy

def play(make, slots):
    env = make()
    env.reset()
    for _ in range(slots):
        env.step(1)

def play_all(env_id, method, depth):
    play(lambda: gym.make(env_id), 900)
    play(Toy, 100)
    if depth:
        start(env_id, method, depth - 1)

def start(env_id, method, depth):
    context = multiprocessing.get_context(method)
    child = context.Process(target=play_all, args=(env_id, method, depth))
    child.start()
    child.join()
    assert child.exitcode == 0

def learn(env_id, env_kwargs, seed, total_slots, method):
    start(env_id, method, depth=seed)
    return Always()
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_play_in_children_and_grandchildren_is_counted(method, tmp_path):
    source = (ROOT / "tests" / "toy_link.py").read_text().replace("Toy-v0", "Far-v0")
    (tmp_path / "far_link.py").write_text(source)
    (tmp_path / "far_learner.py").write_text(LEARNER)
    (sweep := tmp_path / "sweep.toml").write_text(
        'env_id = "far_link:Far-v0"\nseeds = 2\nevaluation_slots = 200\ntotal_slots = 1000\n'
        f'algorithms = ["far_learner:learn"]\n[settings."far_learner:learn"]\nmethod = "{method}"'
    )
    results = run_benchmark(sweep, tmp_path / "out", workers=1, progress=False)
    assert [run["slots"] for run in results.runs] == [1000]
    assert "it played 2,000 slots, and total_slots is 1,000" in results.failures[0]["error"]


SCRIPT = """
import multiprocessing, sys
import gymnasium as gym
import numpy as np

def play(env_id, slots):
    env = gym.vector.AsyncVectorEnv([lambda: gym.make(env_id)], context=sys.argv[1])
    env.reset(seed=0)
    for _ in range(slots):
        env.step(np.ones(1, dtype=int))
    assert env.get_attr("spec")[0].id in env_id
    env.close()

if __name__ == "__main__":
    from harq_gym.benchmark._sweeps.own_envs import OwnEnv
    from harq_gym.core.meter import metered, monitoring

    play("Toy-v0", 1)  # A fork server then starts before the meter does.
    with OwnEnv.of("Toy-v0", []).registered(), metered() as played:
        play("Toy-v0", 7)
        play("harq_gym:HarqGym/Power-v0", 20)
        with monitoring():
            play("Toy-v0", 3)
        print(*played())
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_scripts_own_class_is_counted_in_a_vector_of_workers(method, tmp_path):
    script = tmp_path / "script.py"
    script.write_text((ROOT / "tests" / "toy_link.py").read_text() + SCRIPT)
    assert subprocess.check_output([sys.executable, script, method], text=True) == "27 3\n"


class OnOurLink(gym.Env):
    def __init__(self):
        self.link = gym.make(POWER)
        self.observation_space = self.link.observation_space
        self.action_space = self.link.action_space

    def reset(self, *, seed=None, options=None):
        return self.link.reset(seed=seed)

    def step(self, action):
        return self.link.step(action)


@pytest.mark.parametrize("entry", [Toy, OnOurLink, lambda: Toy(), lambda: OnOurLink()])
def test_a_slot_is_counted_once_and_the_class_is_left_as_it_was(entry, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Counted-v0", entry, disable_env_checker=True)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    steps = (Toy.step, OnOurLink.step)
    own = OwnEnv(cloudpickle.dumps(spec), modules=(), fingerprint="")
    with own.registered(), metered() as played:
        gym.registry[spec.id] = spec  # as when the job's module registers it again
        env = gym.make(spec.id)
        env.reset(seed=0)
        for _ in range(5):
            env.step(1)
        assert played() == (5, 0)
    assert (Toy.step, OnOurLink.step) == steps
