"""Long seeded runs of both families, through every kind of reset, each reduced to a few sums.

To record the cases that the file lacks, at the commit of a release: python tests/recorded_runs.py
"""

import json
from collections import defaultdict

import gymnasium as gym
import numpy as np
from helpers import DATA

from harq_gym.baselines import make_task
from harq_gym.phy.fading import Trace

FILE = DATA / "recorded_runs.json"
#: A case names this trace by the word "measured", since JSON cannot hold it.
MEASURED = Trace([0, 0.3, 2, 0.1, 1.7, 0.9, 4, 0.02, 1.1, 0.6, 2.5])
CURVES = {
    "0.5": [[-4, 1], [-2, 0.2], [1, 0.001], [3, 0]],
    "2.0": [[4, 0.9], [7, 0.1], [13, 0.01]],
    "4.0": [[11, 1], [14, 0.3], [15, 0.3], [20, 0.002]],
}
BY_CURVES = {"rates": [0.5, 2, 4], "bler": CURVES}
NOISY = {"csi_error": 0.1, "feedback_error": 0.1}
LADDER = {
    "powers": [[4, 12], [10, 10], [0, 30]],
    "rates": [[1, 2], [2, 3], [3, 4]],
    "restarts": [[True, True], [False, True], [False, True]],
    "next_states": [[0, 1], [0, 2], [1, 2]],
}
CASES = {
    "link adaptation": ("LinkAdaptation-v0", {}),
    "chase": ("LinkAdaptation-v0", {"combining": "rtd", "rates": "nr-256qam", "snr_db": 22}),
    "no combining": ("LinkAdaptation-v0", {"combining": "alo", "blocklength": 50, **NOISY}),
    "late reports": ("LinkAdaptation-v0", {"cqi_period": 3, "cqi_delay": 11, "cqi_history": 7}),
    "instant reports": ("LinkAdaptation-v0", {"cqi_period": 1, "cqi_delay": 0, "round_trip": 1}),
    "exact gain": ("LinkAdaptation-v0", {"cqi": "exact", "code_gap_db": 3, **NOISY}),
    "curves": ("LinkAdaptation-v0", {**BY_CURVES, "snr_db": 9, "fading": "gauss-markov:0.9"}),
    "curves, chase": ("LinkAdaptation-v0", {**BY_CURVES, "combining": "rtd", "cqi": "exact"}),
    "curves, no combining": ("LinkAdaptation-v0", {**BY_CURVES, "combining": "alo", "users": 2}),
    "full buffers": ("LinkAdaptation-v0", {"gain_db": [-9, 0, 4], "powers": [0, 20, 90]}),
    "deadline": ("Deadline-v0", {}),
    "deadline, chase": ("Deadline-v0", {"combining": "rtd", "round_trip": 3, "deadline": 16}),
    "deadline of one": ("Deadline-v0", {"deadline": 1, "load": 1, "fading": "nakagami:2"}),
    "no deadline": ("Deadline-v0", {"deadline": None, "load": 1, "snr_db": -3, **NOISY}),
    "scheduler": ("Scheduler-v0", {}),
    "noisy scheduler": ("Scheduler-v0", {"fading": "rician:3", "max_attempts": 2, **NOISY}),
    "uneven loads": ("Scheduler-v0", {"load": [0, 0.05, 3, 40], "fading": "measured"}),
    "large packets": ("Scheduler-v0", {"packet_size": 2.5, "load": 0.1, "fading": "rayleigh"}),
    "long round trip": ("Scheduler-v0", {"users": 2, "round_trip": 16, "fading": "jakes:0.2"}),
    "ideal, many users": ("Scheduler-v0", {"users": 9, "code": "ideal", "fading": "rayleigh"}),
    "backlog": ("Scheduler-v0", {"users": 2, "deadline": None, "load": 12, "fading": "rayleigh"}),
    "feedback": ("Feedback-v0", {}),
    "three levels": ("Feedback-v0", {"levels": 3, "max_attempts": 3, "combining": "rtd"}),
    "own state": ("Feedback-v0", {"shared_state": False, "outage_penalty": 2, **NOISY}),
    "discrete": ("Feedback-v0", {"observation": "discrete", "fading": "measured", "history": 1}),
    "pedestrian": ("Pedestrian-v0", {}),
    "vehicular": ("Vehicular-v0", {"estimation_noise": True, "gain_db": -3}),
    "short packet": ("ShortPacket-v0", {"log_term": True, "code_deficit": True}),
    "power": ("Power-v0", {}),
    "power, curve": ("Power-v0", {"rate": 2, "bler": CURVES["2.0"], "combining": "alo"}),
    "continuous": ("PowerContinuous-v0", {"fading": "gauss-markov:0.9", "fading_bins": None}),
    "protocol": ("Protocol-v0", {}),
    "ladder": ("Protocol-v0", {"protocol": LADDER, "price": 0.1, "shared_state": False, **NOISY}),
}
#: For each form: the links, or None for ``gym.make``; the slots; and the keywords of episodes.
FORMS = {
    "single": (None, 2300, {"max_episode_steps": 2200}),
    "next step": (3, 500, {"max_episode_steps": 170}),
    "same step": (2, 300, {"max_episode_steps": 70, "autoreset_mode": "SameStep"}),
    "wide": (300, 40, {"max_episode_steps": 30}),
}
#: A batch resets its first link alone after this many slots, and then again.
PARTIAL_RESET_SLOTS = 110


def with_objects(keywords):
    return keywords | {"fading": MEASURED} if keywords.get("fading") == "measured" else keywords


def stored_kwargs(env_id, keywords):
    """What `task.kwargs()` gives, as JSON values."""
    kwargs = make_task(env_id, **with_objects(keywords)).kwargs()
    return kwargs | {"fading": "measured"} if kwargs["fading"] is MEASURED else kwargs


def play(env_id, kwargs, form):
    """Play random actions. Return a sum with random signs for each thing that a user sees."""
    links, slots, episodes = FORMS[form]
    keywords = with_objects(kwargs) | episodes
    env = gym.make_vec(env_id, links, **keywords) if links else gym.make(env_id, **keywords)
    seen = defaultdict(list)
    seen["observation"].append(env.reset(seed=7)[0])
    for slot, action in enumerate(_actions(env.unwrapped.task, slots, links or 1), 1):
        observation, reward, _, truncated, info = env.step(action)
        step = {"observation": observation, "reward": reward, "truncated": truncated, **info}
        if "final_obs" in info:
            step["final_obs"] = np.stack(info["final_obs"][truncated])
            step["final_info"] = info["final_info"]["bits"]
        if links and "latency" in info:
            step["latencies"] = env.latencies()
        for name, value in step.items():
            seen["masks" if name.startswith("_") else name].append(value)
        if links and slot % PARTIAL_RESET_SLOTS == 0:
            seen["observation"].append(env.reset(options={"reset_mask": np.arange(links) == 0})[0])
        elif not links and truncated:
            seen["observation"].append(env.reset()[0])
    return {name: _signed_sum(values) for name, values in seen.items()}


def _actions(task, slots, links):
    shares = np.random.default_rng(1).random((slots, links))
    space = task.action_space()
    if isinstance(space, gym.spaces.Discrete):
        return (shares * space.n).astype(int)
    return (2 * shares[:, :, None] - 1).astype(np.float32)


def _signed_sum(values):
    flat = np.concatenate(values, axis=None).astype(float)
    signs = np.random.default_rng(2).choice([-1, 1], len(flat))
    return round(float(flat @ signs), 5)


def record():
    recorded = json.loads(FILE.read_text()) if FILE.exists() else {}
    for case, (name, keywords) in CASES.items():
        if case not in recorded:
            env_id = f"HarqGym/{name}"
            kwargs = stored_kwargs(env_id, keywords)
            runs = {form: play(env_id, kwargs, form) for form in FORMS}
            recorded[case] = {"env_id": env_id, "kwargs": kwargs, **runs}
    lines = [f"{json.dumps(case)}: {json.dumps(body)}" for case, body in recorded.items()]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record()
