"""The downlink's learners, on short runs. Their full-length scores are the benchmark's business."""

import json
import runpy

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import ROOT
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO

from harq_gym.agents import features, load, network, resume, train
from harq_gym.agents.agent import make_learner
from harq_gym.agents.downlink._inputs import FACTS, Facts
from harq_gym.agents.downlink._links import TrainingDownlinks
from harq_gym.agents.downlink._policies import ProcessBuffer
from harq_gym.agents.downlink.hindsight import Hindsight
from harq_gym.agents.settings import resolve
from harq_gym.baselines import tune
from harq_gym.benchmark import evaluate
from harq_gym.core.budget import BudgetController
from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER
from harq_gym.envs.downlink.keywords import make_task

BRIEF = {"calibration_slots": 20_000, "curve_slots": 200, "curve_points": 1}
#: Every choice at once, with a rate that holds no packet.
MIXED = {"users": 3, "rates": [0.2, 1, 3], "code": "ideal", "powers": [0, 10, 60], "load": 0.5}


def brief(env_id, algo, slots, settings=None, **kwargs):
    settings = BRIEF | {"links": 256} | (settings or {})
    return train(env_id, algo, 0, kwargs, slots=slots, settings=settings, progress=False)


def score(policy, **kwargs):
    return evaluate(policy, env_kwargs=kwargs or None, slots=50_000, links=500, warmup=60)


def untrained(algo, task):
    """A learner whose actor has random weights, so that it has strong and arbitrary tastes."""
    settings, rng = resolve(algo, {"links": 64}, task), np.random.default_rng(0)
    first = make_learner(algo, task, settings, 0).weights()
    weights = {name: rng.normal(0, 0.2, value.shape) for name, value in first.items()}
    return make_learner(algo, task, settings, 0, weights)


def random_play(task, links=64, slots=30):
    env = TrainingDownlinks(task, links, None)
    env.seed(0)
    env.reset()
    rng = np.random.default_rng(0)
    for _ in range(slots):
        inputs = env.step(rng.integers(task.action_space().n, size=links))[0]
    return torch.from_numpy(inputs), np.array(env.env_method("action_masks"))


@pytest.fixture(scope="module")
def scheduler():
    fast = {"n_steps": 16, "batch_size": 512, "n_epochs": 1, "learning_rate": 0.01}
    return brief(SCHEDULER, "ppo", 150_000, fast, code="ideal", load=3)


@pytest.mark.slow
def test_the_scheduler_beats_round_robin_and_serves_more_users_untrained(scheduler):
    """Round robin with a tuned margin loses 16% of the packets."""
    assert score(scheduler).outage < 0.14
    assert score(scheduler, users=8, load=1.5).outage < 0.2


@pytest.mark.slow
def test_link_adaptation_beats_the_inner_loop():
    """Both are scored on the same gains, which takes most of the noise out of their ratio."""
    fast = {"batch_size": 512, "n_epochs": 1, "learning_rate": 0.01}
    learned = score(brief(LINK_ADAPTATION, "ppo", 200_000, fast, code="ideal")).throughput
    inner_loop = score(tune("inner-loop", margin_db=0, code="ideal")).throughput
    # Seeds give 1.052 to 1.060. Untrained, they give 1.000.
    assert learned / inner_loop > 1.035


@pytest.mark.slow
def test_power_control_beats_inversion_within_the_budget():
    """Tuned inversion gives 1.365. The price starts too low, so the budget is not met by luck."""
    fast = {"n_steps": 8, "batch_size": 512, "n_epochs": 1, "calibration_slots": 300_000}
    price = 0.6 * make_task(DEADLINE).first_price
    scores = score(brief(DEADLINE, "ppo", 150_000, fast, price=price))
    assert scores.feasible_throughput > 1.39
    # Seeds spend 0.99 to 1.02 of the budget. With a fixed price and no calibration, 1.23.
    assert scores.power < 1.06 * scores.budget


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "env_id", "kwargs"),
    [
        ("dqn", LINK_ADAPTATION, {"cqi_history": 1, "rates": "nr-256qam"}),
        ("a2c", LINK_ADAPTATION, {"cqi": "exact", "combining": "chase"}),
        ("dqn", SCHEDULER, MIXED),
        ("a2c", DEADLINE, {"deadline": 60, "powers": [4]}),
        ("ppo", SCHEDULER, MIXED | {"max_outage": 0.99, "feedback_error": 0.1}),
    ],
)
def test_a_run_is_saved_loaded_and_resumed(algo, env_id, kwargs, tmp_path):
    settings = {"total_slots": 1500, "curve_slots": 200, "curve_points": 1, "links": 16}
    agent = train(env_id, algo, 0, kwargs, settings=settings, progress=False)
    loaded = load(agent.save(tmp_path / "run"))
    seen = np.random.default_rng(0).uniform(0, 0.8, (50, len(agent.task.observer.names)))
    assert (loaded.predict(seen)[0] == agent.predict(seen)[0]).all()
    assert loaded.predict(seen[0])[0].shape == ()

    later = resume(loaded, progress=False)
    assert later.slots == 2 * agent.slots
    assert all(np.isfinite(value).all() for value in later.weights.values())
    assert any((later.weights[name] != value).any() for name, value in agent.weights.items())


@pytest.mark.parametrize(("algo", "cause"), [("tabular", "no table"), ("sac", "continuous")])
def test_learners_that_cannot_play_are_refused(algo, cause):
    with pytest.raises(ValueError, match=cause):
        train(DEADLINE, algo)


def test_drawn_and_best_actions_respect_the_masks():
    task = make_task(SCHEDULER, **MIXED | {"load": 0.1})
    inputs, masks = random_play(task, 256)
    policy = untrained("ppo", task).model.policy
    drawn, _, log_probabilities = policy(inputs)
    busy = ~masks.all(axis=1)
    assert 0.2 < busy.mean() < 1
    for actions in (drawn, policy.actor.best(inputs)):
        assert masks[np.arange(len(masks)), actions].all()
    assert torch.allclose(policy.evaluate_actions(inputs, drawn)[1], log_probabilities)
    every = [policy.evaluate_actions(inputs, torch.full((256,), a))[1] for a in range(27)]
    chances = torch.stack(every, 1).exp().detach().numpy()
    assert (chances * masks).sum(axis=1) == pytest.approx(1, abs=1e-5)


def test_the_best_action_for_a_block_that_waits_names_the_first_rate():
    task = make_task(LINK_ADAPTATION, powers=[5, 20])
    inputs, _ = random_play(task, 256)
    waits = Facts(*inputs[:, 0, :FACTS].T).waiting > 0
    mcs = untrained("ppo", task).model.policy.actor.best(inputs) // len(task.powers)
    assert set(mcs[waits].tolist()) == {0}
    assert mcs[~waits].any()


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_hindsight_moves_the_critic_and_never_the_actor(algo):
    task = make_task(SCHEDULER)
    inputs, _ = random_play(task)
    blind = inputs.clone()
    blind[..., -Hindsight.SIZE :] = 0
    model = untrained(algo, task).model
    networks = model.q_net if algo == "dqn" else model.policy
    assert not torch.allclose(networks.critic(inputs), networks.critic(blind))
    assert all(map(torch.equal, networks.actor(inputs), networks.actor(blind)))
    assert torch.equal(networks.actor.best(inputs), networks.actor.best(blind))


def test_hindsight_holds_a_failure_until_the_observation_shows_it():
    task = make_task(LINK_ADAPTATION, snr_db=-20, round_trip=3)
    env, hindsight = task.family.vector(task, 1), Hindsight(task, 1)
    env.reset(seed=0)
    hindsight.see(bits=np.ones((1, 1)), age=np.zeros((1, 1)))
    in_flight = []
    for _ in range(4):
        hindsight.add(env.step(np.array([28]))[4])
        in_flight.append(hindsight.entries()[0, 0, 2])
    assert in_flight == [1, 2, 2, 2]


def test_an_advantage_follows_its_own_harq_process():
    task = make_task(LINK_ADAPTATION)
    spaces = task.observation_space(), task.action_space()
    buffer = ProcessBuffer(6, *spaces, gamma=0.5, gae_lambda=1, round_trip=2)
    buffer.rewards[:, 0] = [1, 10, 100, 1000, 10_000, 100_000]
    buffer.compute_returns_and_advantage(torch.tensor([[8.0]]), np.zeros(1))
    expected = [1 + 50 + 2500 + 1, 10 + 500, 100 + 5000 + 2, 1000, 10_000 + 4, 0]
    assert buffer.advantages[:, 0].tolist() == expected


def test_idle_slots_earn_nothing_when_no_power_is_over_the_budget():
    task = make_task(SCHEDULER)
    costs = np.array([0, task.budget])
    assert not untrained("ppo", task)._reprice(BudgetController.for_task(task), costs).any()


@pytest.mark.slow
def test_a_stock_model_takes_our_features_and_actor(tmp_path):
    env = gym.make(SCHEDULER, **MIXED)
    model = PPO(env=env, n_steps=64, n_epochs=2, seed=0, device="cpu", **network(env)).learn(64)
    model.save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model", device="cpu")
    links = env.unwrapped.task.family.vector(env.unwrapped.task, 200)
    seen = links.reset(seed=0)[0]
    before, after = (each.predict(seen, deterministic=True)[0] for each in (model, loaded))
    assert (before == after).all()
    assert links.action_masks()[np.arange(200), loaded.predict(seen)[0]].all()

    module = features(env)
    shown = module(torch.as_tensor(seen))
    assert shown.shape == (200, module.features_dim)
    assert 1 <= shown.abs().max() <= 3
    assert DQN(env=env, buffer_size=10, **network(env, "dqn")).predict(seen)[0].shape == (200,)


@pytest.mark.slow
@pytest.mark.parametrize("links", [1, 16])
def test_maskable_ppo_trains_and_is_scored_with_the_masks(links, monkeypatch):
    given, predict = [], MaskablePPO.predict

    def spy(self, *arguments, action_masks=None, **options):
        given.append(action_masks)
        return predict(self, *arguments, action_masks=action_masks, **options)

    monkeypatch.setattr(MaskablePPO, "predict", spy)
    example = runpy.run_path(ROOT / "examples/integrations/sb3_maskable_ppo.py")
    scores = example["main"](256, links)
    assert json.loads(json.dumps(scores))["throughput"] > 0
    assert all(masks.shape[1] == 116 for masks in given)
    assert not all(masks.all() for masks in given)
