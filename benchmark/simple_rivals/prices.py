"""A table of actions for each of many prices, and the play that picks the price."""

import math
from itertools import islice

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.benchmark.simple_rivals.constant import listed_actions
from harq_gym.core.playing import playing
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.rollout import play, stream_seed
from harq_gym.core.task import BaseTask

#: The prices that have a table, 5% apart, as multiples of the bits that a unit of cost has bought.
_PRICES = np.geomspace(1e-3, 1e3, 278)
_RUNGS_PER_E_FOLD = 1 / math.log(_PRICES[1] / _PRICES[0])
_PRICE_UPDATES = 32
_GROW, _SHRINK, _LONGEST_STEP = 1.3, 0.5, 4.0


class SlotMeans:
    """What a slot gave, by cell and action. An action that was never tried has bits of -inf.

    Args:
        entries: For each slot, its cell times the number of actions, plus its action.
        outcomes: The slots' bits, and their costs.
        shape: The numbers of cells and of actions.
    """

    def __init__(self, entries: Ints, outcomes: Floats, shape: tuple[int, int]) -> None:
        self.tries, bits, costs = (
            np.bincount(entries, each, math.prod(shape)).reshape(shape)
            for each in (None, *outcomes)
        )
        self.bits = np.where(self.tries > 0, bits / np.maximum(self.tries, 1), -np.inf)
        self.costs = costs / np.maximum(self.tries, 1)
        self.prices = _PRICES * (bits.sum() or 1) / (costs.sum() or 1)

    def rewards(self, price: float) -> Floats:
        return self.bits - price * self.costs

    def first_rung(self, tables: Ints, budget: float) -> int:
        """The first table within the budget, if the cells came as often as they did."""
        visits = self.tries.sum(axis=1)
        powers = self.costs[np.arange(len(visits)), tables] @ visits / visits.sum()
        return min(int(np.sum(powers > budget)), len(tables) - 1)


class PricedPolicy(TaskPolicy):
    """Subclasses find an observation's cell.

    Attributes:
        tables: Indices into `actions`, by price and cell. Each price is a rung.
        rung: The price in use. Between two rungs it mixes their tables, to land on the budget.
    """

    aids: tuple[str, ...] = ("calibration",)

    def __init__(self, task: BaseTask, tables: Ints, rung: float, seed: int) -> None:
        self.task, self.tables, self.rung = task, tables, rung
        self.actions = listed_actions(task)
        self.seed(seed)

    def choices(self, cells: Ints) -> Ints:
        """The index of each cell's action."""
        rungs = (self.rung + self._rng.random(len(cells))).astype(int)
        return np.asarray(self.tables[rungs, cells])

    def meet_budget(self, seed: int, slots: int, links: int) -> None:
        """Dual ascent, with a step that grows until the power crosses the budget, then shrinks."""
        task = self.task
        env, steps = playing(task).vector(task, links), slots // links
        warmup = min(task.warmup("tuning"), steps // 4)
        infos = islice(play(self, env, stream_seed(seed, "calibration")), warmup, steps)
        step, last_excess = 1.0, 0.0
        while window := list(islice(infos, math.ceil(steps / _PRICE_UPDATES))):
            if played := sum(np.sum(info.get("played", links)) for info in window):
                power = sum(info["cost"].sum() for info in window) / played
                excess = min(power / task.budget - 1, 1)
                step = min(step * (_SHRINK if excess * last_excess < 0 else _GROW), _LONGEST_STEP)
                rung, last_excess = self.rung + _RUNGS_PER_E_FOLD * step * excess, excess
                self.rung = min(max(rung, 0), len(self.tables) - 1)
        env.close()
