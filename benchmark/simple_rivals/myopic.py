"""The action with the best mean reward of the slot itself, learned from play."""

import math

import numpy as np

from harq_gym._types import Array, Floats, Ints
from harq_gym.benchmark.simple_rivals.cells import Cells
from harq_gym.benchmark.simple_rivals.constant import links_for, listed_actions
from harq_gym.benchmark.simple_rivals.prices import PricedPolicy, SlotMeans
from harq_gym.core.playing import playing
from harq_gym.core.rollout import stream_seed
from harq_gym.core.task import BaseTask

#: The share of the slots that is played at random. The rest sets the price.
_EXPLORED = 0.7


class MyopicPolicy(PricedPolicy):
    """Its table's `cells` are the leaves of a regression tree."""

    cells: Cells

    def act(self, rows: Array) -> Array:
        return np.asarray(self.actions[self.choices(self.cells(rows))])


def learn_myopic(task: BaseTask, seed: int, slots: int) -> MyopicPolicy:
    """Tabulate each action's mean bits and cost under random play, and then set the price.

    The table's cells are a regression tree's, so any observation fits. On a quantized one they are
    its bins, merged where the play shows no difference. A cap on outage is ignored, as the reward
    ignores it. At most `slots` are played.
    """
    actions, explored = listed_actions(task), math.ceil(_EXPLORED * slots)
    rows, chosen, outcomes = _explore(task, actions, seed, explored)
    cells = Cells.fitted(rows, chosen, outcomes)
    means = SlotMeans(cells(rows) * len(actions) + chosen, outcomes, (len(cells), len(actions)))
    tables = np.array([means.rewards(price).argmax(axis=1) for price in means.prices])
    policy = MyopicPolicy(task, tables, means.first_rung(tables, task.budget), seed)
    policy.cells, left = cells, slots - explored
    policy.meet_budget(seed, left, links_for(task, left // 2))
    return policy


def _explore(task: BaseTask, actions: Array, seed: int, slots: int) -> tuple[Array, Ints, Floats]:
    """Each slot's observation, the index of its random action, and its bits and cost."""
    links = links_for(task, slots)
    env, rng = playing(task).vector(task, links), np.random.default_rng(seed)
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
