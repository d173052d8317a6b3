"""A user's algorithms, and a sweep beside them, for the tests that run sweeps."""

OWN_RULE = """
import numpy as np
from harq_gym.baselines import Parameter, Rule

class Mine(Rule):
    @classmethod
    def tunable(cls, task):
        return [Parameter("backoff", "MCSs", 2.0, -5.0, 10.0)]

    def mcs(self, seen, memory):
        return np.clip(2 * seen.cqi - self.parameters["backoff"], 0, 28).astype(int)
"""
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
        with open(os.environ.get("CRASH_LOG", os.devnull), "a") as log:
            log.write("x")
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

def declaring(env_id, env_kwargs, seed, /, **attributes):
    policy = Level(1)
    vars(policy).update(attributes)
    return policy

def spending(env_id, env_kwargs, seed, total_slots):
    spent = {"num_timesteps": total_slots, "calibration_slots": 601 * seed}
    return declaring(env_id, env_kwargs, seed, **spent)

def cheating(env_id, env_kwargs, seed, total_slots):
    import gymnasium, harq_gym.benchmark
    single = gymnasium.make(env_id, **env_kwargs)
    single.reset(seed=0)
    for _ in range(100):
        single.step(0)
    for mode, steps in (("vector_entry_point", 100 + 10_000 * seed), ("async", 50)):
        env = gymnasium.make_vec(env_id, 2, vectorization_mode=mode, **env_kwargs)
        env.reset(seed=0)
        for _ in range(steps):
            env.step([0, 0])
        env.close()
    with harq_gym.benchmark.monitoring():
        for _ in range(7):
            single.step(0)
    return one

def careless_once(env_id, env_kwargs, seed):
    return Level(1 if seed else 0)

def wasteful(env_id, env_kwargs, seed):
    return Level(2)

def model_of_another_rate(env_id, env_kwargs, seed):
    import gymnasium, stable_baselines3
    return stable_baselines3.A2C("MlpPolicy", gymnasium.make(env_id, **env_kwargs | {"rate": 1}))

class Coin:
    def __init__(self, *task, **attributes):
        vars(self).update(attributes)
    def predict(self, observation, deterministic, **options):
        return np.random.randint(1 if deterministic else 2, size=len(observation)), None

class Stateful:
    def __init__(self, *task):
        pass
    def predict(self, observation, **options):
        return np.ones(len(observation), int), observation

class Remembering:
    def __init__(self, *task):
        self.last = 0
    def predict(self, observation, **options):
        self.last = np.maximum(self.last, np.ones(len(observation), int))
        return self.last, None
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
