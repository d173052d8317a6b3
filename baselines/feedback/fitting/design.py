"""One candidate: a transmitter's tables and its receiver's tests, as arrays to fill in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.baselines.feedback.fitting.link import LinkModel
from harq_gym.envs.feedback.protocol import ProtocolStack
from harq_gym.envs.feedback.receiver import CASES, NEVER, OPEN_CASE, SPENT_CASE, OuterLoop, Receiver


class Design(NamedTuple):
    """A protocol with its receiver.

    The receiver sends the symbol of the last test that passes. A test passes from a gain of
    ``floor + margin * g``, where g is the gain at which its symbol would decode. Its threshold
    therefore follows any change of power or rate.

    Attributes:
        powers, rates, restarts, next_states: A `Protocol`'s tables, by (state, symbol).
        symbols: By (state, case), the symbol for when no test passes, and then one for each test.
        floors, margins: By (state, case, test).
    """

    powers: Floats
    rates: Floats
    restarts: Bools
    next_states: Ints
    symbols: Ints
    floors: Floats
    margins: Floats

    @classmethod
    def blank(cls, states: int, levels: int, tests: int) -> Design:
        """Tables to fill in. Every entry restarts in silence, and every test gives symbol 0."""
        entries, rows = (states, levels), (states, len(CASES))
        return cls(
            np.zeros(entries),
            np.ones(entries),
            np.ones(entries, dtype=np.bool_),
            np.zeros(entries, dtype=np.int64),
            np.zeros((*rows, 1 + tests), dtype=np.int64),
            np.zeros((*rows, tests)),
            np.ones((*rows, tests)),
        )

    def restricted(self, kept: Bools) -> Design:
        """The same with only the `kept` states, which must lead to no others."""
        renumbered = self._replace(next_states=(np.cumsum(kept) - 1)[self.next_states])
        return Design._make(table[kept] for table in renumbered)


def assemble(
    designs: Sequence[Design], link: LinkModel, loop: OuterLoop | None = None
) -> tuple[ProtocolStack, Receiver]:
    """The designs' transmitters, within the link's peak power and rates, and their receivers.

    The receivers are joined into one, in which the designs' states follow one another.
    """
    powers, rates, restarts, next_states, symbols, floors, margins = (
        _stacked(tables) for tables in zip(*designs, strict=True)
    )
    powers, rates = np.minimum(powers, link.peak_power), link.nearest_rate(rates)
    offsets, slopes = floors, np.zeros(floors.shape)
    if margins.any():
        count, states, levels = powers.shape
        entry = levels * np.arange(count * states).reshape(count, states, 1, 1) + symbols[..., 1:]
        case = np.arange(len(CASES))[:, None]
        new_packet = restarts.take(entry) | (case == SPENT_CASE)
        gain_per_snr = margins / np.maximum(link.useful_power(powers).take(entry), NEVER**-2)
        offsets = floors + new_packet * gain_per_snr * link.snr_for(rates).take(entry)
        slopes = (
            (~new_packet & (case == OPEN_CASE)) * gain_per_snr * link.code_gap(rates).take(entry)
        )
        offsets, slopes = np.minimum(offsets, NEVER), np.minimum(slopes, NEVER)
    receiver = Receiver(_joined(symbols), _joined(offsets), _joined(slopes), loop)
    return ProtocolStack(powers, rates, restarts, next_states), receiver


def _joined(tables: Array) -> Array:
    return tables.reshape(len(tables) * tables.shape[1], *tables.shape[2:])


def _stacked(tables: Sequence[Array]) -> Array:
    """One array for all. A table with fewer states gets copies of its last, which none leads to."""
    states = np.arange(max(map(len, tables)))
    return np.array(
        [each if len(each) == len(states) else each.take(states, 0, mode="clip") for each in tables]
    )
