"""Dual ascent, and its three wrappers."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from helpers import DATA, FEEDBACK, POWER
from hypothesis import given
from hypothesis import strategies as st

from harq_gym.sb3 import HarqVecEnv, VecBudget
from harq_gym.wrappers import Budget, BudgetController, VectorBudget

LINK = {"powers": [0, 15], "rate": 2, "price": 0.1, "max_episode_steps": 7}


@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=50))
def test_the_price_follows_the_excess_within_its_limits(costs):
    controller = BudgetController(10, 1, step_size=0.5, window=1, lowest=0.1, highest=10)
    for cost in costs:
        before = controller.price
        controller.count(cost)
        assert 0.1 <= controller.price <= 10
        assert (controller.price - before) * (cost - 10) >= 0


def test_the_price_settles_where_demand_meets_the_budget():
    controller = BudgetController(10, 1, step_size=0.1, window=1)
    for _ in range(300):
        controller.count(2.5 / controller.price)
    assert controller.price == pytest.approx(0.25)


def test_a_saved_controller_continues_identically():
    controller = BudgetController(10, 1, window=4)
    for cost in range(6):
        controller.count(float(cost))
    twin = BudgetController.from_state(json.loads(json.dumps(controller.state())))
    for one in (controller, twin):
        one.count(np.array([30.0, 1.0]))
    assert twin == controller
    for version in (2, 3):  # Version 2 has more keys.
        with pytest.raises(ValueError, match=f"format_version {version}"):
            BudgetController.from_state({**controller.state(), "format_version": version})


def test_the_single_wrapper_pays_at_the_current_price():
    env = Budget(gym.make(FEEDBACK, **LINK), BudgetController(10, 0.5, window=2))
    env.reset(seed=0)
    for _ in range(6):
        price = env.controller.price
        _, reward, _, _, info = env.step(1)
        assert reward == pytest.approx(info["bits"] - price * 5)
    assert env.controller.price == pytest.approx(0.5 * np.exp(3 * 0.01 * 0.5))


@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
@pytest.mark.parametrize(
    ("mode", "played"), [(AutoresetMode.NEXT_STEP, 9), (AutoresetMode.SAME_STEP, 10)]
)
def test_the_vector_wrapper_counts_only_slots_that_were_played(kind, mode, played):
    where = (
        {"vector_kwargs": {"autoreset_mode": mode}} if kind == "sync" else {"autoreset_mode": mode}
    )
    env = VectorBudget(gym.make_vec(FEEDBACK, 3, kind, **where, **LINK), BudgetController(10, 0.5))
    env.reset(seed=0)
    rewards = np.array([env.step(np.ones(3, dtype=int))[1] for _ in range(10)])
    assert (env.controller.slots, env.controller.spent) == (3 * played, 45 * played)
    assert np.isin(rewards.round(9), (-2.5, -0.5)).sum() == 3 * played


def test_the_sb3_wrapper_pays_at_the_current_price():
    env = VecBudget(HarqVecEnv(FEEDBACK, 3, seed=0, **LINK), BudgetController(10, 0.5))
    env.reset()
    for _ in range(10):
        _, rewards, _, infos = env.step(np.ones(3, dtype=int))
        assert rewards == pytest.approx([info["bits"] - 2.5 for info in infos])
    assert env.controller.slots == 30


def test_the_outage_price_settles_where_losses_meet_the_cap():
    controller, rng = (
        BudgetController(10, 1, 0.02, window=1, max_outage=0.01),
        np.random.default_rng(0),
    )
    for _ in range(1000):
        lost = rng.random(5000) < 3 / controller.outage_price
        controller.count_outages(np.ones(5000, dtype=bool), lost)
    assert controller.outage_price == pytest.approx(300, rel=0.05)


@pytest.mark.parametrize("kind", ["single", "vector", "sync", "sb3"])
def test_every_wrapper_charges_for_lost_packets_under_a_cap(kind):
    link = {**LINK, "max_attempts": 1, "max_outage": 0.01}
    controller = BudgetController(10, 0.1)  # It takes the task's cap.
    if kind == "single":
        env = Budget(gym.make(FEEDBACK, **link), controller)
    elif kind == "sb3":
        env = VecBudget(HarqVecEnv(FEEDBACK, 1, **link), controller)
    else:
        mode = {"vector": "vector_entry_point"}.get(kind, kind)
        env = VectorBudget(gym.make_vec(FEEDBACK, 1, mode, **link), controller)
    env.reset()
    silence = 0 if kind == "single" else np.zeros(1, dtype=int)
    rewards = np.ravel([env.step(silence)[1] for _ in range(6)])
    assert rewards == pytest.approx(0.1 * 10 - 0.99 * controller.outage_price)
    assert (controller.packets, controller.outages, controller.outage_price) == (6, 6, 10)


def test_state_holds_the_cap_and_released_state_still_loads():
    capped = BudgetController(10, 1, max_outage=0.01)
    capped.count_outages(True, True)
    assert BudgetController.from_state(json.loads(json.dumps(capped.state()))) == capped
    released = json.loads((DATA / "v1/ppo/run.json").read_text())
    assert BudgetController.from_state(released["controller"]).state() == released["controller"]
    with pytest.raises(ValueError, match=r"max_outage 0\.01, but the task's is 0\.1"):
        Budget(gym.make(FEEDBACK, **LINK, max_outage=0.1), capped)


def test_a_controller_for_another_budget_is_refused():
    with pytest.raises(ValueError, match="controller has budget 1, but the task's is 10"):
        Budget(gym.make(POWER), BudgetController(1, 1))
