"""Split observations into the cells of a table, as finely as the play can tell them apart."""

from dataclasses import dataclass

import numpy as np

from harq_gym._types import Array, Floats, Ints

#: An entry with more values than this is cut at that many quantiles only.
_MOST_CUTS = 256
#: A cut must remove this many times the error that a cut through pure noise would.
_EVIDENCE = 2.0
#: Each side of a cut keeps this many slots for each action, on average.
_LEAST_TRIES = 3
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Cells:
    """A regression tree. Each array has an element for each node, and the leaves are the cells.

    Attributes:
        entries, cuts: A row goes to the second child if its entry is at least the cut.
        children: The first child, which the second follows. A leaf is its own, with no finite cut.
    """

    entries: Ints
    cuts: Floats
    children: Ints

    def __len__(self) -> int:
        return len(self.children)

    def __call__(self, rows: Array) -> Ints:
        """The cell of each row."""
        nodes, each = np.zeros(len(rows), np.int64), np.arange(len(rows))
        while np.any((children := self.children[nodes]) != nodes):
            nodes = children + (rows[each, self.entries[nodes]] >= self.cuts[nodes])
        return nodes

    @classmethod
    def fitted(cls, rows: Array, actions: Ints, outcomes: Floats) -> "Cells":
        """Cut wherever that helps to predict `outcomes`, of shape (kinds, slots), by action."""
        edges = [_edges(entry) for entry in rows.T]
        bins = [
            np.searchsorted(*pair, "right").astype(np.int16)
            for pair in zip(edges, rows.T, strict=True)
        ]
        outcomes = outcomes - outcomes.mean(axis=1, keepdims=True)
        outcomes /= outcomes.std(axis=1, keepdims=True) + _ROUNDING
        members, nodes = {0: np.arange(len(rows))}, list[tuple[int, float, int]]()
        while members:
            inside = members.pop(node := len(nodes))
            cut = _best_cut([entry[inside] for entry in bins], actions[inside], outcomes[:, inside])
            if cut is None:
                nodes.append((0, np.inf, node))
                continue
            entry, last_bin = cut
            child, above = node + len(members) + 1, bins[entry][inside] > last_bin
            nodes.append((entry, edges[entry][last_bin], child))
            members |= {child: inside[~above], child + 1: inside[above]}
        return cls(*map(np.array, zip(*nodes, strict=True)))


def _edges(entry: Array) -> Array:
    values: Array = np.unique(entry)
    if len(values) > _MOST_CUTS:
        values = np.unique(np.sort(entry)[:: len(entry) // _MOST_CUTS])
    return values[1:]


def _best_cut(bins: list[Array], actions: Ints, outcomes: Floats) -> tuple[int, int] | None:
    """The entry, and its last bin below the cut, that most reduce the squared error."""
    width = actions.max() + 1
    weights = (None, *outcomes)
    whole = np.array([np.bincount(actions, each, width) for each in weights], float)
    noise = np.square(outcomes).sum() - _explained(whole)
    best, most = None, _EVIDENCE * width * noise / len(actions) + _ROUNDING * len(actions)
    for entry, column in enumerate(bins):
        index, size = column * width + actions, (int(column.max()) + 1) * width
        sums = np.array([np.bincount(index, each, size) for each in weights], float)
        below = sums.reshape(len(weights), -1, width).cumsum(axis=1)
        above = whole[:, None] - below
        gains = _explained(below) + _explained(above) - _explained(whole)
        gains[np.minimum(below[0].sum(axis=1), above[0].sum(axis=1)) < _LEAST_TRIES * width] = 0
        if gains.max() > most:
            best, most = (entry, int(gains.argmax())), gains.max()
    return best


def _explained(sums: Floats) -> Floats:
    """The sum of squares that each action's mean accounts for. `sums` are counts, then totals."""
    explained: Floats = (np.square(sums[1:]) / np.maximum(sums[0], 1)).sum(axis=(0, -1))
    return explained
