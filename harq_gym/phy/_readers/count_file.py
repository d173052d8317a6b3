"""Read how many packets arrive in each slot."""

import re
import warnings

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.limits import MAX_BURST, MAX_LOAD
from harq_gym.phy._readers.series import require_one_link
from harq_gym.phy._readers.table import Table

MAX_BYTES = 256 * 2**20
MAX_ROWS = 10_000_000
_PACKETS = re.compile(r"(n|num|number)?(of)?(packets?|pkts?|arrivals?|counts?)(count|perslot)?")
_SIZES = re.compile(r".*(bytes?|bits?|size|length|len)")
_CLOCK = re.compile(r"t|time(stamp)?(s|ms|us)?|ms|seconds|index|slot|tti")
#: Fewer rows may rise throughout by chance.
_LEAST_RISING_ROWS = 20
#: A clock's steps count as even within this share, which allows for printing them rounded.
_EVEN = 0.25


def read_counts(table: Table, column: str | int | None) -> Ints:
    """Return the packets of each slot. A row is a slot, so none may be missing."""
    used = _choose(table) if column is None else table.find("column", column)
    counts = table.read(used)
    values = counts.values
    if counts.unit not in (None, "linear") or used in table.named(_SIZES):
        raise ValueError(f"{counts} does not hold numbers of packets; convert it to those first")
    if counts.grouped:
        raise ValueError(f"{counts} holds {counts.grouped!r}; write counts like 1234")
    counts.refuse(np.isnan(values), "is a gap; write 0 for a slot with no packet")
    counts.refuse((values < 0) | (values > np.floor(values)), "is no whole number of packets")
    counts.refuse(values > MAX_BURST, f"is over {MAX_BURST:,} packets in a slot")
    if not 0 < values.mean() <= MAX_LOAD:
        raise ValueError(
            f"{counts} must have a mean above 0 and up to {MAX_LOAD:,} packets a slot; "
            f"got {values.mean():g}"
        )
    require_one_link(table, [used], values, "db")
    for doubt in filter(None, [table.doubt, _rising(values), _uneven_clock(table, used)]):
        warnings.warn(f"{table.path}: {doubt}", stacklevel=3)
    return values.astype(np.int64)


def _choose(table: Table) -> int:
    if len(table.headings) == 1 and not table.named(_CLOCK):
        return 0
    others = [i for i in table.candidates if i not in [*table.where, *table.named(_CLOCK)]]
    candidates = table.named(_PACKETS) or others
    if len(candidates) != 1:
        raise ValueError(
            f"{table.path}: cannot tell which column holds the packets of each slot; set column "
            "to a name or zero-based index. "
            f"Candidates: {table.labels(candidates or range(len(table.headings)))}"
        )
    return candidates[0]


def _rising(values: Floats) -> str | None:
    steps = np.diff(values)
    if len(values) < _LEAST_RISING_ROWS or steps.min() < 0 or np.count_nonzero(steps) < 2:
        return None
    return "the counts never fall, like times or a running total; give the packets of each slot"


def _uneven_clock(table: Table, used: int) -> str | None:
    for clock in set(table.named(_CLOCK)) & set(table.numeric) - {used}:
        steps = np.diff(table.read(clock).values)
        forward = steps[steps >= 0]  # A clock may wrap round.
        if len(forward) and np.ptp(forward) > _EVEN * forward.max():
            return (
                f"column {table.labels([clock])} has uneven steps, but each row is played as one "
                "slot; give a row for every slot, with 0 where no packet arrives"
            )
    return None
