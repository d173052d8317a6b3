"""The table of actions that most receivers come down to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from harq_gym import _checks
from harq_gym._types import Array
from harq_gym.core.policy import NO_TABLE, TaskPolicy
from harq_gym.envs.feedback.task import Task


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

    task: Task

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
        self.task = task
        self.grid = grid or task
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

    def table_body(self) -> dict[str, Any]:
        if not self.task.fits_table():
            raise ValueError(NO_TABLE)
        observer = self.task.observer
        body = {
            "fading_edges": np.asarray(observer.fading_edges).tolist(),
            "info_edges": np.asarray(observer.info_edges).tolist(),
            "table": self.table.tolist(),
            "alternative": None if self.alternative is None else self.alternative.tolist(),
            "share": self.share,
        }
        if self.third is not None:
            body |= {"third": self.third.tolist(), "third_share": self.third_share}
        return body

    @classmethod
    def from_body(cls, body: Mapping[str, Any], task: Task) -> TablePolicy:
        """The inverse of `table_body`."""
        if not np.allclose(body["fading_edges"], np.asarray(task.observer.fading_edges), 1e-5, 0):
            raise ValueError("its fading_edges are not those of its task")
        third = {name: body[name] for name in ("third", "third_share") if name in body}
        return cls(task, body["table"], body["alternative"], body["share"], **third)

    def _checked(self, table: Array | None) -> Array:
        table = np.asarray(table)
        sizes = self.grid.observer.sizes
        actions = self.task.actions
        if table.shape != sizes:
            raise ValueError(
                f"table must have the shape of the task's bins, {sizes}; got {table.shape}"
            )
        return actions.check(table.ravel(), table.size).reshape(table.shape).astype(actions.dtype)
