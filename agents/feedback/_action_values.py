"""The tabular learner's memory: action values, kept only for observations that it has met."""

import numpy as np

from harq_gym._types import Array, Floats, Ints

#: Continuous actions that every observation keeps, from silence to the peak.
_COARSE = np.linspace(-1, 1, 13)
#: Continuous actions around an observation's best. Most lie below it, since the least power that
#: still decodes is the one to find.
_FINE = np.array([0, -1 / 2, -1 / 4, -1 / 8, -1 / 16, -1 / 32, 1 / 8, 1 / 2]) / 6
GRID_SIZE = len(_COARSE) + len(_FINE)


class ActionValues:
    """A row of values for each cell, which is a quantized observation's flat index.

    A protocol has millions of cells and visits few, so a cell gets its row when it is first
    played. Until then it shares row 0, which stays empty.

    Attributes:
        rows: The row of each cell.
        values, samples: The mean target and its weight, by (row, choice).
        centres: By row, the middle of the fine part of its grid of continuous actions.
    """

    def __init__(self, cells: int, choices: int) -> None:
        self.rows: Ints = np.zeros(cells, dtype=np.int64)
        self.values: Floats = np.zeros((1, choices))
        self.samples: Floats = np.zeros((1, choices))
        self.centres: Floats = np.zeros(1)

    def known(self, rows: Ints | slice = slice(None)) -> Floats:
        """The values, with untried choices put just below the worst tried one."""
        values = self.values[rows]
        return np.where(self.samples[rows] > 0, values, values.min(axis=1, keepdims=True) - 1e-9)

    def update(self, cells: Ints, choices: Ints, targets: Floats, memory: float) -> None:
        """Average in `targets`, after multiplying the weight of earlier ones by `memory`."""
        self._add_rows(np.unique(cells[self.rows[cells] == 0]))
        entries = self.rows[cells] * self.values.shape[1] + choices
        values, samples = self.values.ravel(), self.samples.ravel()
        samples *= memory
        samples += np.bincount(entries, minlength=len(values))
        errors = np.bincount(entries, targets - values[entries], len(values))
        values += errors / np.maximum(samples, 1e-9)

    def grid(self, rows: Ints | slice = slice(None)) -> Floats:
        """The continuous action of each (row, choice)."""
        fine = np.clip(self.centres[rows, None] + _FINE, -1, 1)
        return np.hstack([np.broadcast_to(_COARSE, (len(fine), len(_COARSE))), fine])

    def refine_grid(self) -> None:
        """Centre each row's fine actions on its best one that is not silence."""
        grid, centre = self.grid(), len(_COARSE)
        best = np.where(grid > -1, self.known(), -np.inf).argmax(axis=1)
        moved = np.flatnonzero((best != centre) & self.samples.any(axis=1))
        self.centres[moved] = grid[moved, best[moved]]
        for array in (self.values, self.samples):
            array[moved, centre] = array[moved, best[moved]]
        self.samples[moved, centre + 1 :] = 0

    def arrays(self) -> dict[str, Array]:
        """Everything, by cell and not by row."""
        return {name: getattr(self, name)[self.rows] for name in ("values", "samples", "centres")}

    def restore(self, arrays: dict[str, Array]) -> None:
        """Fill an empty table from `arrays`, which need no `centres` if actions are levels."""
        cells = np.flatnonzero(arrays["samples"].any(axis=1) | arrays["values"].any(axis=1))
        self._add_rows(cells)
        for name, array in arrays.items():
            getattr(self, name)[1:] = array[cells]

    def _add_rows(self, cells: Ints) -> None:
        if len(cells):
            self.rows[cells] = len(self.values) + np.arange(len(cells))
            self.values = np.pad(self.values, ((0, len(cells)), (0, 0)))
            self.samples = np.pad(self.samples, ((0, len(cells)), (0, 0)))
            self.centres = np.pad(self.centres, (0, len(cells)))
