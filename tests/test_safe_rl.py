"""The wrapper in the safe-RL convention, on both families and on a user's own task."""

import gymnasium as gym
import pytest
from gymnasium.utils.env_checker import data_equivalence
from helpers import FEEDBACK, POWER, random_actions
from toy_link import Toy

from harq_gym.wrappers import Budget, SafeRL

TASKS = [
    (FEEDBACK, {"outage_penalty": 3}),
    ("HarqGym/Deadline-v0", {"price": 0.1}),
    ("Toy-v0", {"packets": True}),
]


def steps(env, slots=300):
    env.reset(seed=0)
    return [env.step(action) for action in random_actions(env.action_space, slots)]


@pytest.mark.parametrize(("env_id", "kwargs"), TASKS)
def test_the_reward_is_the_bits_and_the_cost_is_the_power(env_id, kwargs):
    env, plain = SafeRL(Budget(gym.make(env_id, **kwargs))), gym.make(env_id, **kwargs)
    for six, (observation, _, *flags, info) in zip(steps(env), steps(plain), strict=True):
        assert data_equivalence(six[0], observation)
        assert six[1:5] == (info["bits"], info["cost"], *flags)
    assert env.slot_cost_limit == plain.unwrapped.budget
    assert env.episode_cost_limit == plain.spec.max_episode_steps * plain.unwrapped.budget


@pytest.mark.parametrize(
    ("env_id", "kwargs"),
    [*TASKS, ("HarqGym/Deadline-v0", {"price": 0.1, "arrivals": "poisson", "load": 3})],
)
def test_the_outage_cost_meets_its_limit_just_when_the_share_of_packets_does(env_id, kwargs):
    infos = [step[-1] for step in steps(gym.make(env_id, **kwargs))]
    share = sum(info["outage"] for info in infos) / sum(info["packet_done"] for info in infos)
    for cap, met in ((0.999 * share, False), (1.001 * share, True)):
        env = SafeRL(gym.make(env_id, max_episode_steps=len(infos), **kwargs), "outage", cap)
        _, _, costs, _, _, shown = zip(*steps(env), strict=True)
        assert (sum(costs) <= env.episode_cost_limit) == met
        assert [info["cost"] for info in shown] == list(costs)
        assert [info["power"] for info in shown] == [info["cost"] for info in infos]


def test_the_cap_is_the_tasks_and_the_wrapper_is_made_again_from_its_spec():
    env = SafeRL(gym.make(POWER, powers=[0, 20], rate=2, price=0.1, max_outage=0.25), "outage")
    again = gym.make(env.spec)
    assert (again.slot_cost_limit, again.episode_cost_limit) == (0.25, 250)
    assert {step[2] for step in steps(again)} == {0, 0.25, 1}


def test_an_episodes_limit_follows_the_shortest_time_limit():
    assert SafeRL(Toy()).episode_cost_limit is None
    nested = gym.wrappers.TimeLimit(gym.wrappers.TimeLimit(Toy(budget=2), 5), 50)
    assert SafeRL(nested).episode_cost_limit == 10


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: SafeRL(Toy(), "delay"), "cost must be one of"),
        (lambda: SafeRL(Toy(), "outage"), "needs max_outage"),
        (lambda: SafeRL(Toy(), "outage", 0), "max_outage must"),
        (lambda: SafeRL(Toy(), "power", 0.1), "no effect unless"),
        (lambda: SafeRL(gym.make(FEEDBACK, max_outage=0.9), "outage", 0.1), "the task's is 0.9"),
        (lambda: SafeRL(Toy(without=["budget"])), "'budget'"),
        (lambda: SafeRL(gym.make_vec(FEEDBACK, 2)), "a single Gymnasium environment"),
        (lambda: steps(SafeRL(Toy(), "outage", 0.1)), "needs 'packet_done'"),
        (lambda: steps(SafeRL(Toy(without=["bits"]))), "has no 'bits'"),
    ],
)
def test_bad_calls_are_named(use, cause):
    with pytest.raises(ValueError, match=cause):
        use()
