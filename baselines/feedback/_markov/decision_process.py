"""A task as a finite Markov decision process.

A state is a node (a mode and a deficit) and the cell of the gain that the receiver observes.
With ``csi_delay=1`` that is the gain of the slot before, the same one that moved the deficit, so
the pair is still a Markov state. Decisions are made on pieces of states.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from harq_gym._types import Floats, Ints
from harq_gym.baselines.feedback._markov.discretisation import Discretisation, Pieces, gain_chain
from harq_gym.baselines.feedback._markov.modes import Mode, Move


class PerSlot(NamedTuple):
    """Long-term means in one slot, or what a unit of each is worth."""

    bits: float
    energy: float
    packets: float
    lost: float
    lost_bits: float

    @property
    def bit_outage(self) -> float:
        """The share of offered bits that are lost."""
        return self.lost_bits and self.lost_bits / (self.bits + self.lost_bits)

    @property
    def worst_outage(self) -> float:
        """The larger of the two shares, which is what a cap limits."""
        return max(self.outage, self.bit_outage)

    @property
    def outage(self) -> float:
        """The share of packets that are lost."""
        return min(self.lost / self.packets, 1.0)


def beyond_cap(cap: float, loss_price: float, bit_price: float) -> PerSlot:
    """The worth that charges these prices for the packets and the bits lost beyond `cap`."""
    return PerSlot(bit_price * cap, 0.0, loss_price * cap, -loss_price, -bit_price * (1 - cap))


class _Outcomes(NamedTuple):
    """By piece: the next node, the weight of the node above it, and the (5, pieces) `PerSlot`."""

    node: Ints
    weight: Floats
    effects: Floats


class DecisionProcess:
    """Values and distributions are (nodes, cells) arrays, and node 0 is the one after a reset.

    Attributes:
        pieces: Each mode's pieces, in the order in which they are numbered.
        mass: (cells,) the distribution of the observed gain, which no policy changes.
        size: The number of (symbol, piece) pairs.
        several_rates: Whether the share of lost bits can pass that of lost packets.
    """

    def __init__(self, grid: Discretisation) -> None:
        self._grid = grid
        self._chain = chain = gain_chain(grid.fading, grid.step)
        link, protocol = grid.task.impairments, grid.task.protocol
        self.several_rates = protocol is not None and protocol.fixed_rate is None
        self._delayed, self._error = link.csi_delay > 0, link.feedback_error
        # An independent gain that is seen in time says nothing about later slots, so one cell does.
        self._forgets = chain.transition is None and not self._delayed
        self.mass = np.ones(1) if self._forgets else chain.mass
        counts = [len(deficits) for deficits in grid.deficits.values()]
        self._first_node = dict(zip(grid.modes, np.cumsum([0, *counts]).tolist(), strict=False))
        self.shape = (sum(counts), len(self.mass))
        self.pieces = {mode: grid.pieces(mode, chain) for mode in grid.modes}

        node = np.concatenate([self._first_node[m] + p.node for m, p in self.pieces.items()])
        cell = np.concatenate([p.cell * (not self._forgets) for p in self.pieces.values()])
        mass = np.concatenate([p.mass for p in self.pieces.values()])
        self._state: Ints = node * self.shape[1] + cell
        self._share: Floats = mass / np.bincount(self._state, mass)[self._state]
        self.levels = len(grid.modes[Mode(0)])
        self.size = self.levels * len(mass)
        self._to_states = sparse.csr_array((self._share, (self._state, np.arange(len(mass)))))

        by_symbol = [self._slot(symbol, cell) for symbol in range(self.levels)]
        self._successors = sparse.vstack([matrix for matrix, _ in by_symbol], format="csr")
        self._predecessors = self._successors.T
        self._effects = np.stack([effects for _, effects in by_symbol], axis=1)

    def _slot(self, symbol: int, cell: Ints) -> tuple[sparse.csr_array, Floats]:
        """Where one received symbol leads, and its effects.

        Both are by piece of the true gain, or by state if the receiver cannot see that gain yet.
        """
        each = [self._outcomes(mode, moves[symbol]) for mode, moves in self._grid.modes.items()]
        state = np.concatenate([outcome.node for outcome in each]) * self.shape[1] + cell
        weight = np.concatenate([outcome.weight for outcome in each])
        effects = np.hstack([outcome.effects for outcome in each])
        between = np.flatnonzero(weight)
        rows = np.concatenate([np.arange(len(state)), between]).astype(np.int32)
        columns = np.concatenate([state, state[between] + self.shape[1]]).astype(np.int32)
        successors = sparse.csr_array(
            (np.concatenate([1 - weight, weight[between]]), (rows, columns)),
            shape=(len(state), self.shape[0] * self.shape[1]),
        )
        if self._delayed:
            return self._to_states @ successors, (self._to_states @ effects.T).T
        return successors, effects

    def _outcomes(self, mode: Mode, move: Move) -> _Outcomes:
        grid, task = self._grid, self._grid.task
        pieces: Pieces = self.pieces[mode]
        deficit, snr = grid.deficit_before(mode, move)[pieces.node], pieces.gain * move.power
        decodes = (snr >= task.theta * deficit) & (move.rate is not None)
        effects = np.empty((len(PerSlot._fields), len(snr)))
        effects[0], effects[1] = decodes * (move.rate or 0.0), move.power
        replaces_undecoded = move.begins and mode.rate is not None
        last_chance = move.rate is not None and move.failure.rate is None
        fails = last_chance * ~decodes
        effects[2], effects[3] = move.begins, int(replaces_undecoded) + fails
        effects[4] = replaces_undecoded * (mode.rate or 0.0) + fails * (move.rate or 0.0)

        nodes = grid.deficits[move.failure]
        left = task.combining.absorb(deficit, snr, task.theta)
        position = np.interp(left, nodes, np.arange(len(nodes)))
        below = position.astype(np.int64)
        node = self._first_node[move.failure] + below
        if decodes.any():
            node[decodes] = self._first_node[move.success]
        return _Outcomes(node, (position - below) * ~decodes, effects)

    def start(self) -> Floats:
        """The distribution of the state after a reset."""
        distribution = np.zeros(self.shape)
        distribution[0] = self.mass
        return distribution

    def rewards(self, worth: PerSlot) -> Floats:
        """The reward of one slot, in the form that `action_values` takes."""
        return np.tensordot(worth, self._effects, 1)

    def action_values(self, rewards: Floats, values: Floats) -> Floats:
        """By (symbol sent, piece): the slot's mean reward plus the next state's mean value."""
        if not (self._delayed or self._forgets):
            values = self._chain.expect(values)
        result: Floats = (self._successors @ values.ravel()).reshape(self.levels, -1)
        result += rewards
        if not self._delayed:
            return self._corrupt(result)
        result = self._chain.expect(self._corrupt(result).reshape(-1, self.shape[1]))
        return result.reshape(self.levels, -1)[:, self._state]

    def _corrupt(self, by_symbol: Floats) -> Floats:
        """Pass values or probabilities through the feedback channel, which is symmetric."""
        if not self._error:
            return by_symbol
        each_other = self._error / (self.levels - 1)
        spread: Floats = each_other * by_symbol.sum(axis=0)
        return (1 - self._error - each_other) * by_symbol + spread

    def state_values(self, by_piece: Floats) -> Floats:
        """Average over the pieces of each state."""
        values: Floats = self._to_states @ by_piece
        return values.reshape(self.shape)

    def piece_probabilities(self, distribution: Floats) -> Floats:
        """Split a distribution of states over their pieces."""
        return distribution.ravel()[self._state] * self._share

    def flows(self, distribution: Floats, policy: Floats) -> Floats:
        """The probability of each (symbol received, true gain), for `advance` and `means`.

        `policy` holds probabilities by (symbol sent, piece).
        """
        sent = policy * self.piece_probabilities(distribution)
        if self._delayed:
            by_state = np.array([np.bincount(self._state, row) for row in sent], dtype=float)
            sent = self._chain.advance(by_state.reshape(-1, self.shape[1]))
        return self._corrupt(sent.reshape(self.levels, -1))

    def advance(self, flows: Floats) -> Floats:
        """The distribution of the next state."""
        distribution: Floats = (self._predecessors @ flows.ravel()).reshape(self.shape)
        return distribution if self._delayed or self._forgets else self._chain.advance(distribution)

    def means(self, flows: Floats) -> PerSlot:
        """The means of one slot."""
        return PerSlot(*np.tensordot(self._effects, flows, 2).tolist())
