"""Dual ascent on the price of power."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from harq_gym import _checks
from harq_gym._types import Reals, RealsT
from harq_gym.task import Task

_FORMAT_VERSION = 1


@dataclass
class BudgetController:
    """Raises the price while mean power is over budget, and lowers it while it is under.

    After each `window` slots, summed over links, the price is multiplied by
    ``exp(step_size * (mean power / budget - 1))``, with the bracket clipped to [-1, 1]. The
    step is relative, so one setting serves every SNR.

    Attributes:
        budget: The limit on mean power.
        price: The current price.
        step_size: The largest relative change in one update. 0 holds the price.
        window: Slots between updates.
        lowest, highest: Limits on the price, which keep it from winding up while an untrained
            agent overspends or stays silent.
        spent, slots: The power and the slots counted so far in this window.
    """

    budget: float
    price: float
    step_size: float = 0.01
    window: int = 4096
    lowest: float = 0.0
    highest: float = 1e100
    spent: float = 0.0
    slots: int = 0

    def __post_init__(self) -> None:
        self.budget = _checks.number("budget", self.budget, 0, above=True)
        self.lowest = _checks.number("lowest", self.lowest, 0)
        self.highest = _checks.number("highest", self.highest, self.lowest)
        self.price = _checks.number("price", self.price, self.lowest, self.highest)
        self.step_size = _checks.number("step_size", self.step_size, 0, 1)
        self.window = _checks.integer("window", self.window, 1)
        self.spent = _checks.number("spent", self.spent, 0)
        self.slots = _checks.integer("slots", self.slots, 0)
        if not self.price:
            raise ValueError("price must be above 0, since the controller changes it by factors")

    @classmethod
    def for_task(cls, task: Task, span: float = 100.0, **settings: Any) -> BudgetController:
        """Start from the task's price, and stay within a factor `span` of it."""
        price = task.price or 0.01 * task.rate / task.budget
        span = _checks.number("span", span, 1)
        return cls(task.budget, price, lowest=price / span, highest=price * span, **settings)

    @classmethod
    def checked(cls, controller: BudgetController | None, task: Task) -> BudgetController:
        """Return `controller` if it is for this task's budget, or a new one in place of None."""
        if controller is None:
            return cls.for_task(task)
        if not math.isclose(controller.budget, task.budget):
            raise ValueError(
                f"controller has budget {controller.budget:g}, but the task's is {task.budget:g}"
            )
        return controller

    def reprice(self, costs: RealsT, task_price: float) -> RealsT:
        """Count slots played at `costs`. Return what to add to rewards made at `task_price`."""
        change = self.price_change(costs, task_price)
        self.count(costs)
        return change

    def price_change(self, costs: RealsT, task_price: float) -> RealsT:
        """What to add to rewards made at `task_price`, to have them at the current price."""
        return (task_price - self.price) * (costs - self.budget)

    def count(self, costs: Reals) -> None:
        """Take note of one slot's power, or an array of them, and update the price when due."""
        spent, slots = (costs.sum(), costs.size) if isinstance(costs, np.ndarray) else (costs, 1)
        self.spent += float(spent)
        self.slots += slots
        if self.slots >= self.window:
            excess = min(self.spent / self.slots / self.budget - 1, 1)
            price = self.price * math.exp(self.step_size * excess)
            self.price = min(max(price, self.lowest), self.highest)
            self.spent, self.slots = 0.0, 0

    def state(self) -> dict[str, Any]:
        """Everything that `from_state` needs, as JSON values."""
        return {"format_version": _FORMAT_VERSION, **asdict(self)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> BudgetController:
        """Resume from `state()`."""
        if state.get("format_version") != _FORMAT_VERSION:
            raise ValueError(
                f"the controller's state has format_version {state.get('format_version')!r}, "
                f"and this release reads {_FORMAT_VERSION}"
            )
        if missing := [field.name for field in fields(cls) if field.name not in state]:
            raise ValueError(f"the controller's state lacks {', '.join(missing)}")
        return cls(**{field.name: state[field.name] for field in fields(cls)})
