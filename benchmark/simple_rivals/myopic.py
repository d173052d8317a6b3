"""The action with the best mean reward of the slot itself, learned from play."""

import math
from itertools import islice

import numpy as np

from harq_gym._types import Array, Floats, Ints
from harq_gym.benchmark.simple_rivals.cells import Cells
from harq_gym.benchmark.simple_rivals.constant import links_for, listed_actions
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.rollout import play, stream_seed
from harq_gym.core.task import BaseTask

#: The share of the slots that is played at random. The rest sets the price.
_EXPLORED = 0.7
#: The prices that have a table, as multiples of the random policy's bits for each unit of cost.
_PRICES = np.geomspace(1e-3, 1e3, 278)
_RUNGS_PER_E_FOLD = 1 / math.log(_PRICES[1] / _PRICES[0])
_PRICE_UPDATES = 32
_GROW, _SHRINK, _LONGEST_STEP = 1.3, 0.5, 4.0


class MyopicPolicy(TaskPolicy):
    """A table of actions for each of a ladder of prices.

    Attributes:
        tables: Indices into `actions`, by rung and cell.
        rung: The price in use. Between two rungs it mixes their tables, to land on the budget.
    """

    aids = ("calibration",)

    def __init__(self, task: BaseTask, cells: Cells, tables: Ints, rung: float, seed: int) -> None:
        self.task, self.cells, self.tables, self.rung = task, cells, tables, rung
        self.actions = listed_actions(task)
        self.seed(seed)

    def act(self, rows: Array) -> Array:
        rungs = (self.rung + self._rng.random(len(rows))).astype(int)
        return np.asarray(self.actions[self.tables[rungs, self.cells(rows)]])


def learn_myopic(task: BaseTask, seed: int, slots: int) -> MyopicPolicy:
    """Tabulate each action's mean bits and cost under random play, and then set the price.

    The table's cells are a regression tree's, so any observation fits. On a quantized one they are
    its bins, merged where the play shows no difference. A cap on outage is ignored, as the reward
    ignores it. At most `slots` are played.
    """
    actions, explored = listed_actions(task), math.ceil(_EXPLORED * slots)
    rows, chosen, outcomes = _explore(task, actions, seed, explored)
    cells = Cells.fitted(rows, chosen, outcomes)
    index, shape = cells(rows) * len(actions) + chosen, (len(cells), len(actions))
    tries, total_bits, total_costs = (
        np.bincount(index, each, math.prod(shape)).reshape(shape) for each in (None, *outcomes)
    )
    bits = np.where(tries > 0, total_bits / np.maximum(tries, 1), -np.inf)
    costs = total_costs / np.maximum(tries, 1)
    mean_bits, mean_cost = outcomes.mean(axis=1)
    prices = _PRICES * (mean_bits or 1) / (mean_cost or 1)
    tables = np.array([(bits - price * costs).argmax(axis=1) for price in prices])

    # Start where the budget would be met if the cells came as often as under random play.
    powers = costs[np.arange(len(cells)), tables] @ tries.sum(axis=1) / len(rows)
    rung = min(int(np.sum(powers > task.budget)), len(tables) - 1)
    policy = MyopicPolicy(task, cells, tables, rung, seed)
    _meet_budget(policy, seed, slots - explored)
    return policy


def _explore(task: BaseTask, actions: Array, seed: int, slots: int) -> tuple[Array, Ints, Floats]:
    """Each slot's observation, the index of its random action, and its bits and cost."""
    links = links_for(task, slots)
    env, rng = task.family.vector(task, links), np.random.default_rng(seed)
    observation, _ = env.reset(seed=stream_seed(seed, "training"))
    record = []
    for chosen in rng.integers(len(actions), size=(slots // links, links)):
        rows = task.rows(observation)
        observation, _, _, _, info = env.step(actions[chosen])
        played = np.broadcast_to(info.get("played", True), links)
        record.append(
            [np.asarray(each)[played] for each in (rows, chosen, info["bits"], info["cost"])]
        )
    env.close()
    rows, chosen, bits, costs = map(np.concatenate, zip(*record, strict=True))
    return rows, chosen, np.array([bits, costs], float)


def _meet_budget(policy: MyopicPolicy, seed: int, slots: int) -> None:
    """Dual ascent, with a step that grows until the power crosses the budget, and then shrinks."""
    task = policy.task
    links = links_for(task, slots // 2)
    env, steps = task.family.vector(task, links), slots // links
    warmup = min(task.warmup("tuning"), steps // 4)
    infos = islice(play(policy, env, stream_seed(seed, "calibration")), warmup, steps)
    step, last_excess = 1.0, 0.0
    while window := list(islice(infos, math.ceil(steps / _PRICE_UPDATES))):
        played = sum(np.sum(info.get("played", links)) for info in window)
        if played:
            excess = min(sum(info["cost"].sum() for info in window) / played / task.budget - 1, 1)
            step = min(step * (_SHRINK if excess * last_excess < 0 else _GROW), _LONGEST_STEP)
            rung, last_excess = policy.rung + _RUNGS_PER_E_FOLD * step * excess, excess
            policy.rung = min(max(rung, 0), len(policy.tables) - 1)
    env.close()
