"""A transmitter with memory: a state machine that the feedback symbols drive."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from harq_gym import _checks, limits
from harq_gym._types import Bools, Floats, Ints
from harq_gym.envs.feedback.codebook import Codebook

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = ("powers", "rates", "restarts", "next_states")


class Description(NamedTuple):
    """What a protocol of many states does, which it prints and draws in place of its tables.

    Attributes:
        text: The rule in words.
        quantity: What the states keep track of.
        values: Its value in each state.
    """

    text: str
    quantity: str
    values: tuple[float, ...]

    def restricted(self, kept: Bools) -> Description:
        """The same for only the `kept` states."""
        return self._replace(values=tuple(itertools.compress(self.values, kept)))


#: Its released name, which pickled protocols hold.
Rule = Description


@dataclass(frozen=True, init=False)
class Protocol:
    """Four tables indexed by (state, symbol). The transmitter starts in state 0.

    In each slot it receives a symbol, begins a new packet if that entry restarts, sends, and
    moves on. It also begins one if it has none yet, or if the last has had ``max_attempts`` slots.

    Args:
        powers: The linear power to send with.
        rates: The bits per channel use of a packet that begins here, or one number for all.
            Only a silent entry may have a rate of 0.
        restarts: Whether a new packet replaces the one in hand.
        next_states: The state for the next slot.
        rule: A description for readers. It has no effect on play or on equality.

    >>> ack_nack = Protocol([[10, 10]], 3.4, [[False, True]], [[0, 0]])
    >>> print(ack_nack)
    state  symbol  power  rate  packet  next
        0       0     10   3.4    same     0
                1     10   3.4     new     0
    """

    powers: tuple[tuple[float, ...], ...]
    rates: tuple[tuple[float, ...], ...]
    restarts: tuple[tuple[bool, ...], ...]
    next_states: tuple[tuple[int, ...], ...]
    rule: Description | None = field(default=None, compare=False, repr=False)

    def __init__(
        self,
        powers: ArrayLike,
        rates: ArrayLike,
        restarts: ArrayLike,
        next_states: ArrayLike,
        *,
        rule: Description | None = None,
    ) -> None:
        power = _table("powers", powers)
        shape = power.shape
        last = len(power) - 1
        rate = _table("rates", rates, shape, or_number=True)
        restart, following = (
            _table("restarts", restarts, shape),
            _table("next_states", next_states, shape),
        )
        in_range = (power >= 0) & (power <= limits.MAX_POWER)
        _require("powers", power, in_range, "finite and non-negative (linear, not dB)")
        in_range = (rate >= limits.MIN_RATE) & (rate <= limits.MAX_RATE)
        wanted = f"from {limits.MIN_RATE:g} to {limits.MAX_RATE:g} bits, or 0 where the power is 0"
        _require("rates", rate, in_range | ((rate == 0) & (power == 0) & in_range.any()), wanted)
        _require("restarts", restart, (restart == 0) | (restart == 1), "true or false")
        is_state = (following >= 0) & (following <= last) & (following == np.floor(following))
        _require("next_states", following, is_state, f"a state from 0 to {last}")
        checked = (power, rate, restart.astype(bool), following.astype(int))
        for name, table in zip(_TABLES, checked, strict=True):
            object.__setattr__(self, name, tuple(map(tuple, table.tolist())))
        if rule and len(rule.values) != len(power):
            raise ValueError(f"rule must have a value for each of the {len(power)} states")
        object.__setattr__(self, "rule", rule)

    @classmethod
    def from_codebook(cls, codebook: Codebook, rate: float) -> Protocol:
        """The protocol that gives the bits and costs of `codebook` on ``Feedback-v0``.

        Its state is the attempt. An ending entry leads to state 0, where every symbol restarts.
        """
        attempts = np.indices(np.shape(codebook.powers))[0]
        return cls(codebook.powers, rate, attempts == 0, np.where(codebook.ends, 0, attempts + 1))

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.powers)

    @property
    def levels(self) -> int:
        """The number of feedback symbols."""
        return len(self.powers[0])

    @cached_property
    def distinct_rates(self) -> tuple[float, ...]:
        """The rates in the table, in bits per channel use and in rising order."""
        return tuple(np.unique(self.rates).tolist())

    @property
    def top_rate(self) -> float:
        """The highest rate, in bits per channel use."""
        return self.distinct_rates[-1]

    @property
    def fixed_rate(self) -> float | None:
        """The rate of every packet that can pay, or None if the protocol adapts its rate."""
        return self.top_rate if np.count_nonzero(self.distinct_rates) == 1 else None

    def retransmission_powers(self) -> Floats:
        """A row for each state: the distinct powers that continue a packet, falling, then zeros."""
        continuing = np.sort(np.where(self.restarts, 0.0, self.powers))
        continuing[:, :-1][np.diff(continuing) == 0] = 0
        falling = np.sort(continuing)[:, ::-1]
        return falling[:, : np.count_nonzero(falling, axis=1).max()]

    def to_dict(self) -> dict[str, Any]:
        """The four tables as JSON values, which ``protocol=`` also takes."""
        return {name: [list(row) for row in getattr(self, name)] for name in _TABLES}

    def draw(self, title: str | None = None) -> Figure:
        """The state diagram, or what its `rule` sends, as a Matplotlib figure."""
        from harq_gym.envs.feedback.diagram import draw_protocol, draw_rule

        if self.rule:
            return draw_rule(self.powers, self.rates, self.next_states, *self.rule, title)
        return draw_protocol(self.powers, self.rates, self.restarts, self.next_states, title)

    def __str__(self) -> str:
        if self.rule:
            return f"{self.rule.text}\nIts tables have {self.states:,} states."
        rows = [("state", "symbol", "power", "rate", "packet", "next")]
        rows += [
            (
                "" if symbol else str(state),
                str(symbol),
                f"{self.powers[state][symbol]:.4g}",
                f"{self.rates[state][symbol]:.4g}",
                "new" if self.restarts[state][symbol] else "same",
                str(self.next_states[state][symbol]),
            )
            for state, symbol in np.ndindex(self.states, self.levels)
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


class ProtocolStack(NamedTuple):
    """The tables of several protocols, as unchecked (protocols, states, levels) arrays."""

    powers: Floats
    rates: Floats
    restarts: Bools
    next_states: Ints

    @classmethod
    def of(cls, protocols: Sequence[Protocol]) -> ProtocolStack:
        """Stack protocols of one shape."""
        shapes = {(protocol.states, protocol.levels) for protocol in protocols}
        if len(shapes) != 1:
            raise ValueError(f"protocols must have one shape; got {sorted(shapes)}")
        return cls._make(np.array([getattr(each, name) for each in protocols]) for name in _TABLES)


def as_protocol(value: object) -> Protocol:
    """Check ``protocol=``: a `Protocol`, or a dict of its four tables."""
    if isinstance(value, Protocol):
        return value
    if not isinstance(value, Mapping):
        raise ValueError(
            f"protocol must be a Protocol or a dict of {', '.join(_TABLES)}; got {value!r:.60}"
        )
    _checks.known_keys("protocol table", value, _TABLES)
    if missing := [name for name in _TABLES if name not in value]:
        raise ValueError(f"protocol lacks {', '.join(missing)}")
    return Protocol(**value)


def _table(
    name: str, value: ArrayLike, shape: tuple[int, ...] | None = None, or_number: bool = False
) -> Floats:
    wanted = f"{name} must be a table with a row for each state and a column for each symbol"
    try:
        table = np.asarray(value)
    except ValueError:
        raise ValueError(f"{wanted}; {_ragged_row(name, value)}") from None
    if or_number and shape and table.ndim == 0:
        table = np.broadcast_to(table, shape)
    if table.ndim != 2 or not table.size:
        raise ValueError(f"{wanted}; got {value!r:.80}")
    if shape and table.shape != shape:
        raise ValueError(f"{name} must have the shape of powers, {shape}; got {table.shape}")
    if table.size > limits.MAX_PROTOCOL_ENTRIES or table.shape[1] > limits.MAX_LEVELS:
        raise ValueError(
            f"a protocol's states × levels may be at most {limits.MAX_PROTOCOL_ENTRIES:,}, with "
            f"at most {limits.MAX_LEVELS:,} levels; {name} has shape {table.shape}"
        )
    if table.dtype.kind not in "biuf":
        cells = np.broadcast_to(np.array(value, dtype=object), table.shape)
        is_number = np.vectorize(lambda cell: np.asarray(cell).dtype.kind in "biuf")(cells)
        _require(name, cells, is_number, "a number")
    numbers: Floats = table.astype(float)
    return numbers + 0.0  # This turns -0.0, whose inverse is negative, into 0.0.


def _ragged_row(name: str, rows: Any) -> str:
    shapes = [np.array(row, dtype=object).shape for row in rows]
    odd = next((state for state, shape in enumerate(shapes) if shape != shapes[0]), None)
    if odd is None:
        return f"got {rows!r:.80}"
    return f"{name}[{odd}] has shape {shapes[odd]}, and {name}[0] has {shapes[0]}"


def _require(name: str, table: np.ndarray[Any, Any], valid: Bools, wanted: str) -> None:
    if not valid.all():
        state, symbol = np.argwhere(~valid)[0]
        raise ValueError(
            f"{name}[{state}][{symbol}] must be {wanted}; got {table.item(state, symbol)!r:.40}"
        )
