"""Our downlink learners' hindsight, in the hands of a learner from elsewhere."""

import gymnasium as gym
import numpy as np
import pytest

from harq_gym.agents import HindsightEnv, train
from harq_gym.agents.downlink._links import TrainingDownlinks
from harq_gym.agents.downlink.hindsight import Hindsight
from harq_gym.baselines import make_task
from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER
from harq_gym.wrappers import VectorBudget

LINKS = 4


@pytest.mark.parametrize("env_id", [LINK_ADAPTATION, DEADLINE, SCHEDULER])
def test_it_tells_what_our_learners_are_told(env_id):
    paid = []

    def pay(actions, rewards, info):
        paid.append(rewards)
        return rewards

    theirs, ours = HindsightEnv(env_id, LINKS), TrainingDownlinks(make_task(env_id), LINKS, pay)
    plain = gym.make_vec(env_id, LINKS)
    ours.seed(3)
    ours.reset()
    theirs.reset(seed=3)
    plain.reset(seed=3)
    theirs.action_space.seed(0)
    for _ in range(40):
        actions = theirs.action_space.sample()
        observations, rewards, *_, info = theirs.step(actions)
        inputs = ours.step(actions)[0]
        np.testing.assert_array_equal(observations, plain.step(actions)[0])
        np.testing.assert_array_equal(info["hindsight"], inputs[..., -Hindsight.SIZE :])
        np.testing.assert_array_equal(rewards, paid[-1])


@pytest.mark.parametrize("env_id", [LINK_ADAPTATION, SCHEDULER])
def test_what_it_takes_from_the_rewards_is_the_same_for_any_policy(env_id):
    def taken(action):
        env, total = HindsightEnv(env_id, 32), 0.0
        env.reset(seed=0)
        for _ in range(500):
            _, rewards, *_, info = env.step(np.full(32, action))
            total += np.sum(info["bits"] - rewards)
        return total

    assert taken(5) == pytest.approx(taken(20), rel=0.02)
    assert taken(5) > 0


def test_it_goes_inside_the_budget():
    env = VectorBudget(HindsightEnv(DEADLINE, LINKS, snr_db=2))
    env.reset(seed=0)
    assert env.step(np.zeros(LINKS, int))[4]["hindsight"].shape == (LINKS, 1, Hindsight.SIZE)
    assert env.controller.slots == LINKS


def test_it_refuses_another_family_and_a_partial_reset():
    with pytest.raises(ValueError, match="needs an id of the downlink"):
        HindsightEnv("HarqGym/Power-v0")
    env = HindsightEnv(DEADLINE, 2)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(2, int))
    with pytest.raises(ValueError, match="reset_mask"):
        env.reset(options={"reset_mask": np.array([True, False])})


@pytest.mark.slow
def test_our_learners_own_up_to_it():
    settings = {"slots": 256, "links": 8, "batch_size": 256, "curve_slots": 200, "curve_points": 1}
    assert "hindsight" in train(LINK_ADAPTATION, settings=settings, progress=False).aids


def test_it_has_the_links_action_masks():
    env = HindsightEnv("HarqGym/Scheduler-v0", LINKS, load=0.2)
    env.reset(seed=0)
    np.testing.assert_array_equal(env.action_masks(), env.unwrapped.action_masks())
    assert not env.action_masks().all()
