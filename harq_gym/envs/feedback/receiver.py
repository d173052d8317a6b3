"""A protocol's receiver as a table of thresholds, and the policy that plays it.

In each slot the receiver looks up the row of the transmitter's state and of its own case:

0. ``open``: the packet in hand is undecoded and may go on.
1. ``decoded``: it has decoded, and has had fewer than ``max_attempts`` slots.
2. ``spent``: there is no packet, or it has had them all, so every symbol begins a new one.

The row holds some tests. Test t passes if ``gain >= offsets[t] + slopes[t] * missing``, where
``gain`` is the estimate and ``missing`` is the linear SNR that one more slot must bring. The
receiver sends ``symbols[t + 1]`` for the last test that passes, or ``symbols[0]`` if none does.

An outer loop, if there is one, keeps a log margin m that starts at 0, and the tests use
``gain * exp(-m)``. Before each choice at which the packet in hand has had one slot, m grows by
``step * (error - target)`` and is clipped to [-3, 3]. ``error`` is 1 if that packet is undecoded.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from harq_gym import _checks
from harq_gym._storage import PathLike
from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.core.policy import TaskPolicy
from harq_gym.envs.feedback.protocol import Protocol
from harq_gym.envs.feedback.protocol_file import write_protocol
from harq_gym.envs.feedback.task import Task

__all__ = ["OuterLoop", "ProtocolPolicy", "Receiver"]

CASES = ("open", "decoded", "spent")
OPEN_CASE, DECODED_CASE, SPENT_CASE = range(3)
#: A threshold that no gain reaches. JSON has no infinity.
NEVER = 1e30
_WIDEST_MARGIN = 3.0


class OuterLoop(NamedTuple):
    """Outer-loop link adaptation (OLLA).

    Attributes:
        target: The share of first attempts that should fail.
        step: The change of the log margin per unit of error.
    """

    target: float
    step: float

    def moved(self, margin: Floats, attempt: Ints, decoded: Bools) -> Floats:
        """Each link's log margin, once the last slot's outcome is counted."""
        change = (attempt == 1) * (self.step * (~decoded - self.target))
        moved: Floats = np.clip(margin + change, -_WIDEST_MARGIN, _WIDEST_MARGIN)
        return moved


class Receiver:
    """Thresholds on the gain, by the transmitter's state and the case of the packet in hand.

    Args:
        symbols: What to send, of shape (states, 3 cases, 1 + tests).
        offsets, slopes: A test passes from ``offset + slope * missing SNR``. Their shape is
            (states, 3 cases, tests).
        loop: Moves a margin on the gain.
    """

    def __init__(
        self, symbols: Ints, offsets: Floats, slopes: Floats, loop: OuterLoop | None = None
    ) -> None:
        self.symbols = symbols
        self.offsets = offsets
        self.slopes = slopes
        self.loop = loop
        self._tests = [
            (offsets[..., t].ravel(), slopes[..., t].ravel() if slopes[..., t].any() else None)
            for t in range(offsets.shape[-1])
        ]

    @classmethod
    def from_dict(cls, tables: Mapping[str, Any], protocol: Protocol) -> Receiver:
        """Read what `to_dict` wrote, and check it against `protocol`."""
        symbols = np.array(tables["symbols"])
        offsets, slopes = (np.array(tables[name], dtype=float) for name in ("offsets", "slopes"))
        rows = (protocol.states, len(CASES))
        if symbols.shape[:-1] != rows or not np.isin(symbols, range(protocol.levels)).all():
            raise ValueError(
                f"the receiver's symbols must be from 0 to {protocol.levels - 1}, in {rows} rows"
            )
        shape = (*rows, symbols.shape[-1] - 1)
        for name, table in (("offsets", offsets), ("slopes", slopes)):
            if table.shape != shape or not np.isfinite(table).all():
                raise ValueError(f"the receiver's {name} must be finite, and of shape {shape}")
        if loop := tables["loop"]:
            loop = OuterLoop(*(_checks.number(key, loop[key], 0, 1) for key in OuterLoop._fields))
        return cls(symbols.astype(np.int64), offsets, slopes, loop)

    def to_dict(self) -> dict[str, Any]:
        """The tables as JSON values."""
        tables = {name: getattr(self, name).tolist() for name in ("symbols", "offsets", "slopes")}
        return {**tables, "loop": self.loop and self.loop._asdict()}

    @staticmethod
    def row(state: Ints, attempt: Ints, decoded: Bools, max_attempts: int) -> Ints:
        """Each link's row of the tables, with states and cases flattened."""
        spent = (attempt == 0) | (attempt == max_attempts)
        case = np.maximum(decoded.view(np.int8), spent * np.int8(SPENT_CASE))
        rows: Ints = state * len(CASES) + case
        return rows

    def choose(self, row: Ints, gain: Floats, missing: Floats) -> Ints:
        """Each link's index into the flattened `symbols`."""
        passed: Array = np.zeros(row.shape, np.int8)
        for test, (offsets, slopes) in enumerate(self._tests, 1):
            threshold = offsets.take(row)
            if slopes is not None:
                threshold += slopes.take(row) * missing
            passed = np.maximum(passed, (gain >= threshold) * np.int8(test))
        choices: Ints = row * (len(self._tests) + 1) + passed
        return choices

    def describe(self, reachable: Bools) -> str:
        """The rules as a table, for the (states, cases) that are `reachable`."""
        lines = ["state  packet   symbol"]
        for state, cases in enumerate(reachable):
            rules = {CASES[case]: self._rule(state, int(case)) for case in np.flatnonzero(cases)}
            if len(set(rules.values())) == 1:
                rules = {"any": rules.popitem()[1]}
            for line, (case, rule) in enumerate(rules.items()):
                lines.append(f"{'' if line else state:>5}  {case:<7}  {rule}")
        if self.loop:
            lines.append(f"An outer loop holds first-attempt errors at {self.loop.target:.3g}.")
        return "\n".join(lines)

    def _rule(self, state: int, case: int) -> str:
        default, *symbols = self.symbols[state, case]
        rule = str(default)
        tests = zip(symbols, self.offsets[state, case], self.slopes[state, case], strict=True)
        for symbol, offset, slope in tests:
            terms = [f"{offset:.4g}"] * bool(offset) + [f"{slope:.4g} × missing"] * bool(slope)
            if not terms:
                rule = str(symbol)
            elif max(offset, slope) < NEVER and rule != str(symbol):
                rule = f"{symbol} if gain ≥ {' + '.join(terms)}, else {rule}"
        return rule


def reachable_cases(restarts: ArrayLike, next_states: ArrayLike, max_attempts: int) -> Bools:
    """By (state, case), whether some symbols lead there from a reset, given a protocol's tables."""
    restarts = np.asarray(restarts)
    next_states = np.asarray(next_states)
    # By state, and by the slots of a packet that may go on. Column 0 is for no such packet.
    seen = np.zeros((len(restarts), max_attempts), dtype=np.bool_)
    new = np.zeros_like(seen)
    new[0, 0] = True
    while new.any():
        seen |= new
        state, attempt = np.nonzero(new)
        attempts = np.where(restarts[state], 1, attempt[:, None] + 1) % max_attempts
        new[next_states[state], attempts] = True
        new &= ~seen
    going_on = seen[:, 1:].any(axis=1)
    return np.column_stack([going_on, going_on, seen[:, 0]])


class ProtocolPolicy(TaskPolicy):
    """A protocol with its receiver, as `tune` and `discover` return it. Printing shows both.

    Attributes:
        task: ``Protocol-v0`` with this protocol, and unquantized observations.
        protocol: The transmitter's tables.
        receiver: The rule that picks each symbol.
        record: How it was found, and what it scored in a last trial, as JSON values.
    """

    task: Task

    def __init__(self, task: Task, receiver: Receiver, record: Mapping[str, Any]) -> None:
        if task.protocol is None or task.fading_bins or task.info_bins:
            raise ValueError("task must be Protocol-v0 with fading_bins=None and info_bins=None")
        self.task = task
        self.protocol = task.protocol
        self.receiver = receiver
        self.record = dict(record)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """Return the symbols for one observation or a batch, and the outer loop's state or None.

        That state is a tuple of one array, each link's log margin. Pass it back in the next call,
        or else the margin stays where tuning left it.
        """
        rows = self.task.observer.rows(observation)
        loop = self.receiver.loop
        margin = np.zeros(len(rows))
        if loop and state is not None:
            if np.size(state) != len(rows):
                raise ValueError(f"state must come from a call on a batch of {len(rows)}")
            attempt = self.task.observer.read(rows, "attempt")
            margin = loop.moved(np.ravel(state), attempt, self._progress(rows) == 1)
            if episode_start is not None:
                margin *= np.logical_not(np.ravel(episode_start))
        symbols = self._symbols(rows, margin).reshape(np.shape(observation)[:-1])
        return symbols, (margin,) if loop else None

    def act(self, rows: Array) -> Array:
        return self._symbols(rows, np.zeros(len(rows)))

    def save(self, path: PathLike, overwrite: bool = False) -> Path:
        """Store it in a folder or a ``.json`` file, which `harq_gym.agents.load` opens."""
        return write_protocol(path, self.task, self.receiver.to_dict(), self.record, overwrite)

    def __str__(self) -> str:
        protocol = self.protocol
        if protocol.rule:
            return str(protocol)
        reachable = reachable_cases(protocol.restarts, protocol.next_states, self.task.max_attempts)
        return f"Transmitter\n{protocol}\n\nReceiver\n{self.receiver.describe(reachable)}"

    def _progress(self, rows: Array) -> Floats:
        return self.task.observer.read(rows, "information").astype(float)

    def _symbols(self, rows: Array, margin: Floats) -> Ints:
        task = self.task
        observer = self.task.observer
        progress = self._progress(rows)
        state = observer.read(rows, "state")
        attempt = observer.read(rows, "attempt")
        row = self.receiver.row(state, attempt, progress == 1, task.max_attempts)
        gain = observer.read_gain(observer.read(rows, "fading")) * np.exp(-margin)
        # Like the gain, the progress is read on the safe side of its rounding to float32.
        missing = task.theta * task.combining.deficit(progress * (1 - 2.0**-24), task.theta)
        return self.receiver.symbols.take(self.receiver.choose(row, gain, missing))
