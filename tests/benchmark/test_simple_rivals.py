import gymnasium as gym
import numpy as np
import pytest
from toy_link import OPTIMUM

from harq_gym.benchmark import evaluate
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark._sweeps.sweep import load_sweep
from harq_gym.benchmark.simple_rivals.cells import Cells
from harq_gym.benchmark.simple_rivals.constant import ConstantPolicy, listed_actions
from harq_gym.core.lookup import find_task
from harq_gym.core.own_task import OwnTask

NAMES = ("constant", "myopic", pytest.param("ppo-lagrangian", marks=pytest.mark.slow))
GIVEN = {"rate": 3, "powers": [0, 3, 5, 8, 12, 20, 35, 80], "price": 0.078}
KINDS = {
    "capped": ("Power-v0", {**GIVEN, "max_outage": 0.01}),
    "continuous": ("PowerContinuous-v0", {"rate": 3.9, "peak_power": 40, "price": 0.1}),
    "downlink": ("LinkAdaptation-v0", {}),
    "own, from 5": ("toy_link:ShapedToy-v0", {}),
    "own, vector": ("toy_link:VectorToy-v0", {}),
}


def learned(name, task, slots, **given):
    algorithm = Algorithm.named(name, given, []).fitted(task, {}, slots)
    return algorithm.recipe.make(task, 0, **algorithm.settings)


def score(policy, slots=100_000):
    return evaluate(policy, slots=slots, links=500)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", NAMES)
def test_a_rival_plays_any_task_and_keeps_to_its_slots(name, kind, monkeypatch):
    task = find_task(KINDS[kind][0], **KINDS[kind][1])
    played, vector = [], task.family.vector

    def counted(task, links):
        env = vector(task, links)
        step = env.step
        env.step = lambda actions: played.append(links) or step(actions)
        return env

    monkeypatch.setattr(task.family, "vector", counted)
    policy = learned(name, task, 300)
    assert 200 < sum(played) <= 300
    observation, _ = gym.make(task.env_id, **task.kwargs()).reset(seed=0)
    assert policy.predict(observation)[0][()] in task.action_space()


@pytest.mark.slow
@pytest.mark.parametrize("cap", [{}, {"max_outage": 0.01}])
def test_constant_finds_the_action_with_the_best_score(cap):
    task = find_task("Power-v0", **GIVEN, **cap)
    scores = [score(ConstantPolicy(task, action)).feasible_throughput for action in range(8)]
    # After 30,000 slots, some seeds cannot yet tell that action 6 meets the cap.
    assert learned("constant", task, 600_000).action == np.argmax(scores) == (6 if cap else 3)


@pytest.mark.slow
def test_constant_leaves_a_seventh_of_stale_csi_to_learn():
    cases = load_sweep("hard", {"algorithms": ["constant"]}).cases
    task = next(case.task for case in cases if "stale CSI" in case.label())
    found = score(learned("constant", task, 10_000), 1_000_000).feasible_throughput
    assert found / task.family.optimal(task).throughput == pytest.approx(0.86, abs=0.01)


@pytest.mark.slow
def test_myopic_mixes_two_prices_to_reach_an_optimum_that_needs_no_planning():
    found = evaluate(learned("myopic", find_task("toy_link:Toy-v0"), 20_000), slots=20_000)
    # Seeds spend 0.69 to 0.71. With no search for the price they spend 0.50.
    assert found.power == pytest.approx(0.7, rel=0.1)
    assert found.feasible_throughput == pytest.approx(OPTIMUM, rel=0.04)


@pytest.mark.slow
def test_myopic_meets_the_budget_far_from_its_first_price():
    task = find_task(KINDS["continuous"][0], **KINDS["continuous"][1])
    found = score(learned("myopic", task, 100_000))
    # Seeds spend 9.9 to 10.3. At the first price they spend 11.8.
    assert found.power == pytest.approx(task.budget, rel=0.08)
    assert (
        found.feasible_throughput
        > 1.2 * score(learned("constant", task, 10_000)).feasible_throughput
    )


def test_cells_are_cut_where_outcomes_change_and_not_through_noise():
    rng = np.random.default_rng(0)
    rows, actions = rng.integers(10, size=(20_000, 3)), rng.integers(8, size=20_000)
    bits = (rows[:, 1] >= 7) * actions + rng.normal(size=20_000)
    found = Cells.fitted(rows, actions, np.array([bits, np.full(20_000, 31.6)]))(rows)
    assert len(set(found)) == 2
    assert np.array_equal(found == found.max(), rows[:, 1] >= 7)


@pytest.mark.slow
def test_ppo_lagrangian_learns_its_multipliers_and_never_reads_the_price():
    tasks = [find_task("Power-v0", **GIVEN | {"price": p}, max_outage=0.01) for p in (0.01, 5)]
    first, second = (learned("ppo-lagrangian", task, 1024).controller for task in tasks)
    assert first == second
    # A random policy overspends, and loses too many packets.
    start = np.sqrt(first.lowest * first.highest)
    assert first.price > 1.05 * start
    assert first.outage_price > 1.05 * start * first.budget / np.sqrt(first.max_outage)


@pytest.mark.slow
def test_ppo_lagrangian_beats_the_best_constant_power_after_a_short_run():
    task = find_task("Power-v0", **GIVEN, max_attempts=1)  # Here a constant power does poorly.
    constant, lagrangian = (
        score(learned(name, task, 10_000)).feasible_throughput
        for name in ("constant", "ppo-lagrangian")
    )
    # Seeds give 1.51 to 1.56. With no update they give 0.35 to 0.53.
    assert lagrangian / constant > 1.25


@pytest.mark.parametrize("name", ["constant", "myopic", "ppo-lagrangian"])
def test_bad_input_is_refused_with_its_cause(name):
    task = OwnTask("Wide-v0", {}, 1.0, (gym.spaces.Discrete(2), gym.spaces.Box(0, np.inf)))
    with pytest.raises(ValueError, match=rf"{name}.*Box\(0.0, inf"):
        learned(name, task, 1000)
    task = find_task("Power-v0", **GIVEN)
    with pytest.raises(ValueError, match="total_slots"):
        learned(name, task, 10)
    with pytest.raises(ValueError, match="effort"):
        learned(name, task, 1000, effort=1)


def test_actions_of_several_entries_are_listed_whole():
    def listed(space):
        return listed_actions(OwnTask("Own-v0", {}, 1.0, (space, space)))

    assert listed(gym.spaces.MultiDiscrete([2, 2], start=[0, 5])).tolist() == [
        [0, 5],
        [0, 6],
        [1, 5],
        [1, 6],
    ]
    assert listed(gym.spaces.Box(-1, 1, (2,))).shape == (36, 2)
    with pytest.raises(ValueError, match="6,561 actions"):
        listed(gym.spaces.Box(-1, 1, (8,)))
