"""What the receiver sees of each piece of a decision process, and the tables that follow."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import distance_transform_edt

from harq_gym import limits
from harq_gym._types import Floats, Ints
from harq_gym.baselines.feedback._markov.decision_process import DecisionProcess
from harq_gym.baselines.feedback._markov.discretisation import Discretisation, Pieces
from harq_gym.baselines.feedback._markov.modes import Mode
from harq_gym.envs.feedback.task import Task, default_fading_bins

#: How unlike two neighbouring bins of information, of reach and of fading are.
_BIN_DISTANCES = (1, 1000, 2)


def with_bins(task: Task) -> Task:
    """`task` with no history, and with bins as fine as a table allows where it has none."""
    usual = default_fading_bins(task.protocol or task.codebook)
    for extra_fading_bins, info_bins in ((192, 33), (64, 33), (0, 16)):
        binned = replace(
            task,
            fading_bins=task.fading_bins or usual + extra_fading_bins,
            info_bins=task.info_bins or info_bins,
            history=0,
        )
        if table_size(binned) <= limits.MAX_TABLE_SIZE / 4:
            break
    return binned


def table_size(binned: Task) -> float:
    """The number of entries in a table of the task's observations."""
    return float(np.prod(np.array(binned.observer.sizes, dtype=float)))


class Observations:
    """Numbers the observations that occur. A rule is an array with a symbol for each."""

    def __init__(self, grid: Discretisation, process: DecisionProcess) -> None:
        assert grid.observer is not None
        self._grid, self._observer, self._levels = grid, grid.observer, process.levels
        sizes = dict(zip(self._observer.names, self._observer.sizes, strict=True))
        self._bins = tuple(sizes.get(name) or 1 for name in ("information", "reach", "fading"))
        #: For each mode, its first observation's number, and all their flat indices in `_bins`.
        self._seen: dict[Mode, tuple[int, Ints]] = {}
        numbers, self.count = [], 0
        for mode, pieces in process.pieces.items():
            seen, number = np.unique(self._observe(mode, pieces), return_inverse=True)
            self._seen[mode] = (self.count, seen)
            numbers.append(self.count + number)
            self.count += len(seen)
        self._of_piece = np.concatenate(numbers)

    def _observe(self, mode: Mode, pieces: Pieces) -> Ints:
        grid, observer = self._grid, self._observer
        deficit = grid.deficits[mode][pieces.node]
        shown_gain = pieces.gain / grid.gain_scale(mode)[pieces.node]
        fading = np.searchsorted(np.asarray(observer.fading_edges), shown_gain, "right")
        information = self._bins[0] - 1 - observer.deficit_edges().searchsorted(deficit, "right")
        reach = np.zeros_like(fading)
        if grid.task.protocol and mode.rate is not None:
            for power in {move.power for move in grid.modes[mode] if not move.begins}:
                reach += pieces.gain * power >= grid.task.theta * deficit
        return np.ravel_multi_index((information, reach, fading), self._bins)

    def best_rule(self, action_values: Floats, weights: Floats) -> Ints:
        """The best symbol for each observation, when the pieces that it hides have `weights`."""
        pooled = [self.frequencies(row * weights) for row in action_values]
        rule: Ints = np.argmax(pooled, axis=0)
        return rule

    def frequencies(self, weights: Floats) -> Floats:
        """Sum the pieces' `weights` by observation."""
        return np.bincount(self._of_piece, weights).astype(float, copy=False)

    def symbols(self, rule: Ints) -> Ints:
        """The symbol that a rule sends in each piece."""
        return rule[self._of_piece]

    def table(self, rule: Ints) -> Ints:
        """A rule as the table of a `TablePolicy`. An unseen observation copies its neighbour."""
        task = self._grid.task
        shape = [size or 1 for size in self._observer.sizes]
        table = np.zeros(shape if task.protocol else [*shape, 1, 1, 1], dtype=np.int64)
        by_mode = table.transpose(3, 0, 5, 2, 4, 1)  # state, attempt, rate, then `_bins`
        # A mode with no packet to continue covers its whole state, so it goes first.
        for mode in sorted(self._seen, key=lambda mode: mode.attempt):
            first, seen = self._seen[mode]
            symbols = np.full(self._bins, -1)
            symbols.flat[seen] = rule[first : first + len(seen)]
            nearest = distance_transform_edt(
                symbols < 0, _BIN_DISTANCES, return_distances=False, return_indices=True
            )
            symbols = symbols[tuple(nearest)]
            if not mode.attempt:
                by_mode[mode.state] = symbols
            elif mode.rate is None:
                by_mode[mode.state, mode.attempt, :, -1] = symbols[-1]
            else:
                rates = task.protocol.distinct_rates if task.protocol else (task.rate,)
                by_mode[mode.state, mode.attempt, rates.index(mode.rate), :-1] = symbols[:-1]
        return table.reshape(shape)
