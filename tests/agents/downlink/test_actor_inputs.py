"""The networks' inputs, held to what `Reading` finds in the same observations."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch

from harq_gym.agents import features
from harq_gym.agents.downlink._inputs import FACTS, ActorInputs, Facts
from harq_gym.agents.downlink._scales import capacity
from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER
from harq_gym.envs.downlink.keywords import make_task

#: The second rate's curve never falls to an even chance.
CURVES = {1: [[0, 0.9], [5, 0.01]], 3: [[5, 1.0], [20, 0.7]]}


@pytest.mark.parametrize(
    ("env_id", "kwargs"),
    [
        (LINK_ADAPTATION, {}),
        (LINK_ADAPTATION, {"cqi_history": 1}),
        (LINK_ADAPTATION, {"cqi": "exact", "rates": "nr-256qam", "feedback_error": 0.1}),
        (LINK_ADAPTATION, {"cqi": "exact", "rates": [1, 3], "bler": CURVES}),
        (DEADLINE, {}),
        (SCHEDULER, {"deadline": None}),
        (SCHEDULER, {"cqi": "exact", "combining": "chase", "feedback_error": 0.1}),
    ],
)
def test_the_inputs_say_what_the_observation_does(env_id, kwargs):
    task = make_task(env_id, **kwargs)
    env = task.family.vector(task, 256)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(30):
        observations = env.step(env.action_space.sample())[0]
    seen = task.observer.read(observations)
    inputs = ActorInputs(task)(torch.tensor(observations)).numpy()
    facts = Facts(*np.moveaxis(inputs[..., :FACTS], 2, 0))
    assert 0 < facts.waiting.mean() < 1

    if task.cqi == "exact":
        needed_snr = seen.needed_snr()
        channel = np.log2(seen.snr / needed_snr.clip(1e-30, 1e30))[..., None] / 3
    else:
        needed_snr = task.observer.even_snrs[seen.block_mcs]
        channel = -np.diff(seen.cqi_history) / 2
    if task.queued:
        bits = np.where(seen.waiting, seen.block_packets, seen.queue) * task.packet_size
    else:
        bits = np.where(seen.waiting, np.take(task.rates, seen.block_mcs), max(task.rates))
    assert facts.snr == pytest.approx(seen.snr, rel=1e-5)
    assert (facts.ready == seen.ready).all()
    assert facts.need == pytest.approx(capacity(needed_snr) * seen.waiting, abs=2e-4)
    assert facts.bits == pytest.approx(bits)
    after_entries = inputs[..., FACTS + len(task.observer.entries) :]
    level = 2 * capacity(seen.snr) / max(task.rates) - 1
    assert after_entries[..., :-2] == pytest.approx(channel.clip(-3, 3), abs=2e-4)
    assert after_entries[..., -2] == pytest.approx(level.clip(-3, 3), abs=1e-5)
    assert after_entries[0, :, -1] == pytest.approx(np.log2(task.mean_gains) / 3)


def test_the_features_refuse_normalized_observations():
    env = gym.make(LINK_ADAPTATION)
    with pytest.raises(ValueError, match="do not normalise"):
        features(env)(torch.tensor(env.reset(seed=0)[0])[None] - 0.5)


@pytest.mark.slow
def test_hindsight_needs_no_torch():
    code = (
        "import sys; sys.modules['torch'] = None; from harq_gym.agents import HindsightEnv\n"
        f"env = HindsightEnv('{SCHEDULER}'); env.reset(); env.step(env.action_space.sample())"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
