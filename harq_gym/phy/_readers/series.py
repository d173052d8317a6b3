"""Refuse a long table that holds several links or codes, and name the columns that part them."""

import re
import warnings
from itertools import islice, pairwise

import numpy as np

from harq_gym._types import Floats
from harq_gym.phy._readers.cells import Key, key
from harq_gym.phy._readers.options import ANY
from harq_gym.phy._readers.table import Table, distinct, listed

_ID = r"(id|idx|index|no|num|number|name)?"
_USER = re.compile(rf"(c?rnti|imsi|imei|ue|user|device|terminal|link|client|subscriber){_ID}")
# These also change along one link, at a handover, but not from row to row.
_SOURCE = re.compile(rf"(node|station|cell|pci|enb|gnb|antenna|rx|tx|src|source|mac|bssid){_ID}")
_CODE = re.compile(
    r"(i?mcs|cqi|tbs|cbs|mod(ulation)?|code|cod(e|ing)rate|block(length|size)|scheme|decoder|curve)"
    r"(id|idx|index|name|order|table|size)?"
)
_TIME = re.compile(r"t|(sim|date)?time(stamp)?(s|ms|us|ns|sec)?|slot|tti|step|sample")
# Parts of a clock repeat by themselves, and the counts of a simulation change along one curve.
_CLOCK = re.compile(r".*(time|date|frame|slot|sfn|tti|symbol|sec|min|hour|day|harq).*|t|sf|ms")
_COUNT = re.compile(r".*(err|trial|frames|blocks|packets|bits|time).*|fra|[bf]e|ber")
_SAMPLE_CELLS = 50_000  # Columns with other names are judged from this much of a trace.
_JUMP = 0.2  # a rise in BLER that noise does not explain


def require_one_link(table: Table, used: list[int], values: Floats) -> None:
    """Refuse a table in which `values`, read from the columns `used`, come from several links."""
    free = _free_columns(table, used)
    if not free:
        return
    clock = next((i for i in table.named(_TIME) if i in free), None)
    rows = islice(table.rows(used[0]), _SAMPLE_CELLS // len(table.headings))
    top = [[key(cell[:50]) for cell in row] for _, row in rows]
    times = None if clock is None else [row[clock] for row in top]
    named, clocks = table.named(_USER) + table.branches(used[0]), table.named(_CLOCK)
    found = {}
    for i in free:
        labels = [row[i] for row in top]
        if i in named or (
            i not in clocks and _recurs(labels, i in table.named(_SOURCE), times, values)
        ):
            links, in_turn = _links(table, used[0], i, clock)
            if len(links) > 1 and in_turn:
                warnings.warn(
                    f"{table.path}: column {table.labels([i])} changes over time "
                    f"({listed(links)}), and the rows are read as one link; where= picks one",
                    stacklevel=4,
                )
            elif len(links) > 1:
                found[i] = links
    _refuse(table, "link", found)


def require_one_code(table: Table, used: list[int], snrs: Floats, rates: Floats) -> None:
    """Refuse a table in which the points, read from the columns `used`, lie on several curves."""
    rows = [row for _, row in table.rows(used[0])]
    order = [
        i for i in np.argsort(snrs, kind="stable").tolist() if not np.isnan(snrs[i] + rates[i])
    ]
    clashes = [
        (a, b) for a, b in pairwise(order) if snrs[a] == snrs[b] or rates[b] > rates[a] + _JUMP
    ]
    named, counts = table.named(_CODE) + table.branches(used[1]), table.named(_COUNT)
    found = {}
    for i in _free_columns(table, used):
        codes = distinct(rows[row][i] for row in order)
        parts = any(key(rows[a][i]) != key(rows[b][i]) for a, b in clashes)
        if len(codes) > 1 and (
            i in named or (parts and i not in counts and 2 * len(codes) <= len(order) + 1)
        ):
            found[i] = distinct(row[i] for row in rows)
    _refuse(table, "code", found)


def _free_columns(table: Table, used: list[int]) -> list[int]:
    """The other columns, of which the user has not chosen values. Several values waive a check."""
    return [i for i in range(len(table.headings)) if i not in used and i not in table.where]


def _recurs(labels: list[Key], is_source: bool, times: list[Key] | None, values: Floats) -> bool:
    """Whether a column's values each start the clock again, or take turns row by row."""
    rows, count = len(labels), len(set(labels))
    if not 2 <= count <= rows / 4:
        return False
    changes = [row for row in range(1, rows) if labels[row] != labels[row - 1]]
    if times and len(changes) == count - 1:
        return changes == [
            row for row in range(1, rows) if times[0] == times[row] != times[row - 1]
        ]
    if len(changes) < rows / 3:
        return False
    if is_source and "" not in labels:
        return True
    if np.mean([a == b for a, b in zip(labels, labels[count:], strict=False)]) < 0.9:
        return False
    if times and all((times[row] == times[row - 1]) == bool(row % count) for row in range(1, rows)):
        return True
    return _step(values[:rows], count) < _step(values[:rows], 1) / 2


def _step(values: Floats, rows: int) -> float:
    """The mean size of a change over so many rows."""
    finite = np.where(np.isfinite(values), values, np.nan)
    return float(np.nansum(np.abs(finite[rows:] - finite[:-rows]))) / (len(values) - rows)


def _links(table: Table, index: int, column: int, clock: int | None) -> tuple[list[str], bool]:
    """A column's values, and whether each follows the last in time, as after a reconnection."""
    seen: dict[str, None] = {}
    last: list[str] = []
    in_turn = clock is not None
    for _, row in table.rows(index):
        if key(row[column]) == "":
            continue
        if last and row[column] != last[column] and clock is not None:
            in_turn = in_turn and row[column] not in seen and _in_order(last[clock], row[clock])
        seen[row[column]], last = None, row
    return distinct(seen), in_turn


def _in_order(before: str, after: str) -> bool:
    a, b = key(before), key(after)
    return str(a) <= str(b) if isinstance(a, str) or isinstance(b, str) else a <= b


def _refuse(table: Table, what: str, found: dict[int, list[str]]) -> None:
    if found:
        values = "; ".join(f"column {table.labels([i])} has {listed(found[i])}" for i in found)
        first = {
            table.headings[i].text or i: int(cell) if cell.isdecimal() else cell
            for i, (cell, *_) in found.items()
        }
        raise ValueError(
            f"{table.path} holds more than one {what}: {values}. Choose with where={first}, "
            f"or give the value {ANY!r} if the rows are one {what}"
        )
