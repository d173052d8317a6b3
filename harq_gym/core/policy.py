"""What a policy is, and the table that most policies here come down to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from harq_gym import _checks
from harq_gym._types import Array
from harq_gym.envs.feedback.task import Task


class Policy(Protocol):
    """Anything with the `predict` of Stable-Baselines3."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """Return the actions for one observation or a batch, and a recurrent state or None.

        An observation of shape (entries,) gives one action, and (links, entries) gives one for each
        link. A level has shape (), and a continuous action has shape (1,).
        """


class TaskPolicy:
    """A policy that knows the task it plays. Subclasses supply `act`."""

    task: Task

    @property
    def env_id(self) -> str:
        """The id to pass to ``gym.make``."""
        return self.task.env_id

    @property
    def env_kwargs(self) -> dict[str, Any]:
        """The keywords to pass to ``gym.make``."""
        return self.task.kwargs()

    def seed(self, seed: int) -> None:
        """Restart the generator of a policy that mixes two rules."""
        self._rng = np.random.default_rng([seed, 0x7AB1E])

    def _mix(self, actions: Array, alternatives: Array, share: float) -> Array:
        return np.where(self._rng.random(len(actions)) < share, alternatives, actions)

    def act(self, rows: Array) -> Array:
        """Return one action, a level or a number, for each row of observations."""
        raise NotImplementedError

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """Return the actions, with the shapes of `Policy.predict`. Only the observation is read."""
        actions = self.act(self.task.observer.rows(observation))
        shape = np.shape(observation)[:-1]
        return actions.reshape((*shape, *self.task.actions.shape)), None


class TablePolicy(TaskPolicy):
    """An action for each quantized observation.

    Meeting a power budget can take a mix of two tables, and a cap on outage as well a mix of three.
    The mix is then the policy, so `predict` draws from it even with ``deterministic=True``, from
    its own seeded generator.

    Args:
        task: The task that is played.
        table: Actions indexed by the bins of the observation's entries, in order.
        alternative: A second table, played with probability `share` in each slot.
        grid: If `task` leaves entries unquantized, the same task with the table's bins.
        third: A third table, played with probability `third_share` whatever the first draw gave.
    """

    def __init__(
        self,
        task: Task,
        table: Array,
        alternative: Array | None = None,
        share: float = 0.0,
        grid: Task | None = None,
        third: Array | None = None,
        third_share: float = 0.0,
    ) -> None:
        self.task, self.grid = task, grid or task
        self.share = _checks.number("share", share, 0, 1)
        self.table = self._checked(table)
        self.alternative = self._checked(alternative) if self.share else None
        self.third_share = _checks.number("third_share", third_share, 0, 1)
        self.third = self._checked(third) if self.third_share else None
        self.seed(0)

    @classmethod
    def mixed(
        cls, task: Task, tables: Sequence[Array], shares: Sequence[float], grid: Task | None = None
    ) -> TablePolicy:
        """The policy that plays each of up to three `tables` with its probability in `shares`."""
        if not 1 <= len(tables) == len(shares) <= 3:
            raise ValueError(
                f"give one to three tables, each with a share; got {len(tables)} and {len(shares)}"
            )
        (table, alternative, third), (first, second, last) = (
            [*tables, *tables, *tables][:3],
            [*shares, 0.0, 0.0][:3],
        )
        return cls(
            task, table, alternative, second and second / (first + second), grid, third, last
        )

    def act(self, rows: Array) -> Array:
        cells = self.task.observer.cells(rows, self.grid.observer)
        actions: Array = self.table[cells]
        for other, share in ((self.alternative, self.share), (self.third, self.third_share)):
            if other is not None:
                actions = self._mix(actions, other[cells], share)
        return actions

    def _checked(self, table: Array | None) -> Array:
        table, sizes, actions = np.asarray(table), self.grid.observer.sizes, self.task.actions
        if table.shape != sizes:
            raise ValueError(
                f"table must have the shape of the task's bins, {sizes}; got {table.shape}"
            )
        return actions.check(table.ravel(), table.size).reshape(table.shape).astype(actions.dtype)
