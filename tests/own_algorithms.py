"""A user's algorithms, and a sweep beside them, for the tests that run sweeps."""

OWN = """
import os, pathlib, time
import numpy as np
from own_part import Level

one = Level(1)

def drawn(env_id, env_kwargs, seed):
    return Level(np.random.randint(2))

def fragile(env_id, env_kwargs, seed):
    if seed == 0:
        raise RuntimeError("<script>no</script>")
    if seed == 1:
        os._exit(1)
    return one

def gated(env_id, env_kwargs, seed, gate):
    with open(f"{gate}.log", "a") as log:
        print(seed, os.getpid(), file=log)
    while seed >= 2 and not pathlib.Path(gate).exists():
        time.sleep(0.05)
    return one

def late_torch(env_id, env_kwargs, seed):
    import torch
    policy = Level(1)
    drawn = torch.rand(1).item()
    policy.curve = [{"slots": 1, "bits": drawn, "energy": 0, "feasible_throughput": 0}]
    return policy

def make_link():
    import gymnasium, harq_gym
    return gymnasium.make("HarqGym/Feedback-v0", rate=1, powers=[0, 1], price=0)

def forking(env_id, env_kwargs, seed):
    import gymnasium
    env = gymnasium.vector.AsyncVectorEnv([make_link], context="forkserver")
    env.reset(seed=seed)
    env.close()
    return one

def greedy(env_id, env_kwargs, seed):
    policy = Level(1)
    policy.env_kwargs = {"rate": 0.5, "snr_db": 50, "csi_delay": 0}
    return policy
"""
PART = """
import numpy as np

class Level:
    def __init__(self, level):
        self.level = level
    def predict(self, observation, **options):
        return np.full(len(observation), self.level), None
"""
TABULAR = """
[settings.tabular]
slots = 200000
calibration_slots = 20000
curve_slots = 2000
curve_points = 3
"""


def write_sweep(folder, text):
    (folder / "own.py").write_text(OWN)
    (folder / "own_part.py").write_text(PART)
    (folder / "sweep.toml").write_text(f"evaluation_slots = 40000\n{text}")
    return folder / "sweep.toml"
