"""The learner with memory, its files, and its memory for other learners."""

import json
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from helpers import CONTINUOUS, DATA, FEEDBACK, POWER, PROTOCOL
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from harq_gym.agents import calibrated, load, memory, network, resume, train, with_memory
from harq_gym.agents.aids import seen_aids
from harq_gym.agents.learner import PowerBias
from harq_gym.agents.settings import resolve
from harq_gym.benchmark import evaluate
from harq_gym.core import meter
from harq_gym.core.lookup import find_task
from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER
from harq_gym.sb3 import HarqVecEnv

pytestmark = pytest.mark.usefixtures("empty_folder")

ALGO = "ppo-memory"
QUIET = {"curve_slots": 100, "curve_points": 1}
RANGES = {"gain_db": "-15..10", "fading": "jakes:0.003..0.1"}
STALE = {"fading": "jakes:0.1", "csi_delay": 2, "fading_bins": None, "max_attempts": 1}


class Echo(gym.Env):
    """It pays a bit for repeating the coin that was shown two slots ago. No memory gets half."""

    budget = 1.0
    observation_space = gym.spaces.Discrete(2)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.coins = [int(self.np_random.integers(2))] * 3
        return self.coins[-1], {}

    def step(self, action):
        bits = float(action == self.coins[-3])
        self.coins.append(int(self.np_random.integers(2)))
        return self.coins[-1], bits, False, False, {"bits": bits, "cost": 1.0}


gym.register("Echo-v0", Echo, max_episode_steps=40)


def brief(env_id, kwargs, **options):
    settings = {"total_slots": 2000, **QUIET}
    return train(env_id, ALGO, 0, kwargs, settings=settings, progress=False, **options)


def opinionated(agent, bias):
    """Brief training may leave one action for everything, so this adds strong, arbitrary tastes."""
    rng = np.random.default_rng(0)
    weights = {
        name: value + rng.normal(0, 2 / np.sqrt(value.shape[1]), value.shape)
        for name, value in agent.weights.items()
        if name.endswith("weight")
    }
    return replace(agent, weights=agent.weights | weights, tilt=bias)


def actions_in_play(agent, slots=30):
    env = agent.task.family.vector(agent.task, 8)
    observations, _ = env.reset(seed=0)
    agent.seed(0)
    state = None
    played = []
    for _ in range(slots):
        actions, state = agent.predict(observations, state)
        observations = env.step(actions)[0]
        played.append(actions)
    return np.array(played)


@pytest.mark.slow
def test_it_learns_what_only_memory_can_on_a_users_own_task():
    agent = train("Echo-v0", ALGO, slots=20_000, settings=QUIET, progress=False)
    # Seeds reach 1.0, and `ppo` 0.51.
    assert evaluate(agent, slots=4000).throughput > 0.75


@pytest.mark.slow
def test_it_predicts_a_stale_gain_and_is_calibrated_to_the_budget():
    settings = {"total_slots": 600_000, "links": 256, "batch_size": 512, **QUIET}
    agent = train(POWER, ALGO, 0, STALE, settings=settings, progress=False)
    scores = evaluate(agent, slots=100_000)
    # Seeds reach 2.20 to 2.22, and `ppo` 1.30.
    assert scores.feasible_throughput > 1.7
    assert scores.power == pytest.approx(scores.budget, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "kwargs"),
    [
        (POWER, STALE),
        (FEEDBACK, {"observation": "discrete", "history": 2}),
        (CONTINUOUS, {"gain_db": "-3..3"}),
        (PROTOCOL, {"max_outage": 0.5}),
        (LINK_ADAPTATION, RANGES),
        (DEADLINE, {"load": 0.9, "rates": [1, 2, 4], "packet_size": 1}),
        (SCHEDULER, {"cqi_history": 1, "powers": [0, 10, 60], "load": "1..3"}),
        ("Echo-v0", {}),
    ],
)
def test_its_graph_repeats_predict_with_a_state_of_its_own(env_id, kwargs):
    agent = opinionated(brief(env_id, kwargs), PowerBias(0.1, -0.2, 0.3))
    session = onnxruntime.InferenceSession(agent.export("policy.onnx"))
    shapes = {each.name: each.shape for each in session.get_inputs()}
    assert list(shapes) == ["observation", "state", "uniform"]
    assert [each.name for each in session.get_outputs()] == ["action", "next_state"]

    env = agent.task.family.vector(agent.task, 50)
    observations, _ = env.reset(seed=0)
    env.action_space.seed(0)
    ours = None
    theirs = np.zeros((50, shapes["state"][1]), np.float32)
    repeated = []
    needs_memory = []
    for slot in range(60):
        agent.seed(slot)
        uniform = agent.policy._rng.random(50).astype(np.float32)
        inputs = {"observation": observations.astype(np.float32), "uniform": uniform}
        actions, theirs = session.run(None, inputs | {"state": theirs})
        agent.seed(slot)
        expected, ours = agent.predict(observations, ours)
        repeated.append(np.isclose(actions, expected, rtol=0, atol=1e-4))
        needs_memory.append(session.run(None, inputs | {"state": 0 * theirs})[0] != actions)
        observations = env.step(actions if slot % 3 else env.action_space.sample())[0]
    assert np.mean(repeated) >= 0.999
    assert np.sum(needs_memory) > 10


@pytest.mark.slow
def test_the_graph_for_link_adaptation_fits_a_base_station():
    assert brief(LINK_ADAPTATION, RANGES).export("policy.onnx").stat().st_size < 125_000


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "kwargs"), [(POWER, STALE), (SCHEDULER, RANGES)])
def test_it_is_saved_copied_and_resumed_with_its_whitening(env_id, kwargs):
    agent = opinionated(brief(env_id, kwargs), PowerBias())
    played = actions_in_play(agent)
    assert len(np.unique(played)) > 1
    for copy in (load(agent.save("run")), pickle.loads(pickle.dumps(agent))):
        np.testing.assert_array_equal(actions_in_play(copy), played)

    longer = resume(load("run"), progress=False)
    assert longer.slots > agent.slots
    assert "memory" in longer.aids
    whitening = longer.weights["memory.whitening"]
    np.testing.assert_array_equal(whitening, agent.weights["memory.whitening"])
    assert not np.array_equal(whitening, np.eye(len(whitening)))
    with pytest.raises(ValueError, match=r"no table to export; export its network to a \.onnx"):
        agent.export("policy.json")


def test_a_run_of_format_5_opens_and_plays_as_it_did():
    folder = DATA / "v5" / ALGO
    assert json.loads((folder / "run.json").read_text())["format_version"] == 5
    then = json.loads((DATA / "v5" / "actions.json").read_text())
    assert np.mean(actions_in_play(load(folder)) == then) > 0.95


def test_one_link_plays_as_it_does_in_a_batch_and_a_wrong_state_is_refused():
    agent = load(DATA / "v5" / ALGO)
    env = agent.task.family.vector(agent.task, 3)
    observations, _ = env.reset(seed=0)
    together = None
    alone = None
    for slot in range(40):
        actions, together = agent.predict(observations, together, [False, slot == 30, False])
        action, alone = agent.predict(observations[1], None if slot == 30 else alone)
        assert (action.shape, action) == ((), actions[1])
        observations = env.step(actions)[0]
    with pytest.raises(ValueError, match="state must be None, or what this policy's predict"):
        agent.predict(observations, alone)


@pytest.mark.slow
def test_a_scheduler_with_memory_serves_another_number_of_users():
    scores = evaluate(brief(SCHEDULER, {}), env_kwargs={"users": 6}, slots=2000, warmup=0)
    assert len(scores.user_throughput) == 6
    assert scores.throughput > 0


@pytest.mark.slow
def test_the_play_that_fits_the_whitening_counts_toward_the_limit():
    with meter.metered() as played:
        agent = train(POWER, ALGO, settings={"total_slots": 20_000, **QUIET}, progress=False)
        assert played()[0] == agent.slots + agent.calibration_slots <= 20_000


def test_a_short_run_on_ranges_still_meets_many_draws():
    def links(**keywords):
        task = find_task(LINK_ADAPTATION, **keywords)
        return resolve(ALGO, {"total_slots": 200_000}, task)["links"]

    assert links() < 20
    assert links(**RANGES) == 128


@pytest.mark.slow
def test_a_stock_model_learns_with_our_memory_and_is_scored_behind_it():
    env = with_memory(make_vec_env("Echo-v0", 8, seed=0), slots=2000)
    model = PPO("MlpPolicy", env, 0.01, n_steps=128, batch_size=256, n_epochs=4, gamma=0.1, seed=0)
    model.learn(8000)
    # Seeds reach 0.96 to 1.0, and 0.51 without the memory.
    assert evaluate(model, slots=4000).throughput > 0.75
    assert "memory" in seen_aids(model)
    with pytest.raises(ValueError, match="cannot carry a memory"):
        calibrated(model, "Echo-v0")


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [POWER, SCHEDULER])
def test_our_memory_goes_with_our_features(env_id):
    env = with_memory(HarqVecEnv(env_id, n_envs=4), slots=500)
    model = PPO(env=env, n_steps=16, batch_size=64, n_epochs=1, **network(env)).learn(64)
    assert evaluate(model, slots=1000, warmup=0).slots >= 1000


def test_an_episodes_last_observation_has_its_memory_and_the_next_begins_afresh():
    env = with_memory(make_vec_env("Echo-v0", 2, seed=0), slots=500)
    first = env.reset()
    for _ in range(40):
        observations, _, dones, infos = env.step(np.zeros(2, int))
    assert dones.all()
    youth = [rows[-1] for rows in (first[0], infos[0]["terminal_observation"], observations[0])]
    assert youth == pytest.approx([1, 41**-0.5, 1])


def test_the_module_serves_any_library_and_repeats_with_its_seed():
    env = gym.make(POWER, **STALE)
    module, again = (memory(env, seed=3, slots=1000) for _ in range(2))
    observations = torch.tensor(env.reset(seed=0)[0])[None]
    longer, state = module(observations, torch.zeros(1, module.state_size))
    assert longer.shape == (1, 3 + module.added)
    assert torch.equal(longer[:, :3], observations)
    assert torch.equal(again(observations, state)[0], module(observations, state)[0])


def test_with_memory_refuses_what_it_cannot_wrap():
    with pytest.raises(ValueError, match="needs a Stable-Baselines3 VecEnv"):
        with_memory(gym.make(POWER))
    with pytest.raises(ValueError, match="inside any wrapper that changes observations"):
        with_memory(VecNormalize(HarqVecEnv(POWER, n_envs=2)))
