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
_SOURCE = re.compile(
    r"(node|station|cell|pci|enb|gnb|antenna|rx|tx|src|source|mac|bssid|band|carrier|cc|bwp|beam)"
    + _ID
)
_DIRECTIONS = ({"dl", "ul"}, {"downlink", "uplink"})
_CODE = re.compile(
    r"(i?mcs|cqi|tbs|cbs|mod(ulation)?|code|cod(e|ing)rate|block(length|size)|scheme|decoder|curve)"
    r"(id|idx|index|name|order|table|size)?"
)
_TIME = re.compile(r"t|(sim|date)?time(stamp)?(s|ms|us|ns|sec)?|slot|tti|step|sample")
# Parts of a clock repeat by themselves, and the counts of a simulation change along one curve.
_CLOCK = re.compile(
    r".*(time|date|frame|slot|sfn|tti|symbol|sec(?!tor)|min|hour|day|harq).*|t|sf|ms"
)
_COUNT = re.compile(r".*(err|trial|frames|blocks|packets|bits|time).*|fra|[bf]e|ber")
# These follow from the channel, so they sort the rows of one link by gain.
_OUTCOME = re.compile(
    r".*(cqi|mcs|tb|mod(ulation)?$|rate|snr|sinr|rs[rs][pqi]|rank|crc|corrupt|err|bler|retx).*"
    r"|n?ack|n?ok|r[iv]|ndi|qm|success|decoded|result|status|outage"
)
_MOST_LABELS, _LEAST_ROWS = 16, 4
#: How many times its usual step the gain jumps between labels, for a warning and for an error.
_SUSPECT, _CERTAIN = 1.3, 4.0
_ADJOINING = 2.5  # The near quartiles of the halves of an even spread are 1.7 deviations apart.
_SAMPLE_CELLS = 50_000  # Columns with other names are judged from this much of a trace.
_JUMP = 0.2  # a rise in BLER that noise does not explain


def require_one_link(table: Table, used: list[int], values: Floats, unit: str) -> list[float]:
    """Refuse a table in which `values`, read from the columns `used`, come from several links.

    Rows whose value is NaN belong to no link. Nor do those of a label under which the value never
    moves, as while a user is idle. Such values are returned.
    """
    free = _free_columns(table, used)
    if not free:
        return []
    clock = next((i for i in table.named(_TIME) if i in free), None)
    rows = islice(table.rows(used[0]), _SAMPLE_CELLS // len(table.headings))
    top = [[key(cell[:50]) for cell in row] for _, row in rows]
    times = None if clock is None else [row[clock] for row in top]
    named, clocks = table.named(_USER) + table.branches(used[0]), table.named(_CLOCK)
    with np.errstate(divide="ignore"):
        levels = values[: len(top)] if unit == "db" else np.log(values[: len(top)])
    found = {}
    doubts = []
    idle = set()
    for i in free:
        labels = [row[i] for row in top]
        jump = 0.0 if i in clocks + table.named(_OUTCOME) else _jump(labels, levels)
        if jump > _SUSPECT and (row := _idle_row(labels, levels)) is not None:
            idle.add(float(values[row]))
            jump = _jump(labels, np.where(levels == levels[row], np.nan, levels))
        if (
            i in named
            or jump > _CERTAIN
            or any(both <= set(labels) for both in _DIRECTIONS)
            or (i not in clocks and _recurs(labels, i in table.named(_SOURCE), times, values))
        ):
            links, in_turn = _links(table, used[0], values, i, clock)
            if len(links) > 1 and not in_turn:
                found[i] = links
            elif len(links) > 1 and i not in table.where:
                doubts.append(f"column {table.labels([i])} changes over time ({listed(links)})")
        elif jump > _SUSPECT:
            doubts.append(f"the gain jumps whenever column {table.labels([i])} changes")
    _refuse(table, "link", found)
    if table.headers_skipped and clock is not None:
        steps = pairwise(table.rows(used[0]))
        # Only a row after a header counts, since a clock can also wrap round.
        if any(b > a + 1 and not _in_order(x[clock], y[clock]) for (a, x), (b, y) in steps):
            raise ValueError(
                f"{table.path}: the header appears again and the time starts again; keep one "
                f"log in the file, or set where={{{table.labels([clock])}: {ANY!r}}} to join them"
            )
    for doubt in doubts:
        warnings.warn(
            f"{table.path}: {doubt}, and the rows are read as one link; where= picks one",
            stacklevel=4,
        )
    return sorted(idle)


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
    """The other columns, less those of which the user has chosen one value, or all of them."""
    settled = [i for i, values in table.where.items() if len(values) == 1]
    return [i for i in range(len(table.headings)) if i not in used + settled]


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


def _jump(labels: list[Key], levels: Floats) -> float:
    """How far the gain moves from one label to another, over how far it moves within either.

    It is near 1 or below on one channel, and is marked down where there are few rows to go by.
    """
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels)) if label != ""}
    if len(codes) > _MOST_LABELS:
        return 0.0
    coded = np.where(np.isfinite(levels), [codes.get(label, -1) for label in labels], -1)
    groups = [np.flatnonzero(coded == code) for code in codes.values()]
    groups = sorted((g for g in groups if len(g) >= _LEAST_ROWS), key=lambda g: levels[g].mean())
    most = 0.0
    for low, high in pairwise(groups):
        if _adjoin(levels[low], levels[high]):
            return 0.0
        both = np.union1d(low, high)
        across = np.abs(np.diff(levels[both]))[np.diff(coded[both]) != 0]
        steps = [np.abs(np.diff(levels[group])) for group in (low, high)]
        within = max(1e-9, *(step.sum() / max(np.count_nonzero(step), 1) for step in steps))
        if len(across) >= _LEAST_ROWS:
            most = max(most, across.mean() / within / (1 + 2 / np.sqrt(len(across))))
    return most


def _idle_row(labels: list[Key], levels: Floats) -> int | None:
    """A row of a label under which the gain stands still, if it does so at one level only."""
    groups: dict[Key, list[int]] = {}
    for row in np.flatnonzero(np.isfinite(levels)).tolist():
        groups.setdefault(labels[row], []).append(row)
    still = [
        rows[0] for rows in groups.values() if len(rows) >= _LEAST_ROWS and not np.ptp(levels[rows])
    ]
    return still[0] if len(set(levels[still])) == 1 else None


def _adjoin(low: Floats, high: Floats) -> bool:
    """Whether two groups are one range cut in two, as by a label that only grades the gain."""
    apart = np.percentile(high, 25) - np.percentile(low, 75)
    return bool(low.max() <= high.min() and apart <= _ADJOINING * max(low.std(), high.std()))


def _step(values: Floats, rows: int) -> float:
    """The mean size of a change over so many rows."""
    finite = np.where(np.isfinite(values), values, np.nan)
    return float(np.nansum(np.abs(finite[rows:] - finite[:-rows]))) / (len(values) - rows)


def _links(
    table: Table, index: int, values: Floats, column: int, clock: int | None
) -> tuple[list[str], bool]:
    """A column's values, and whether each follows the last in time, as after a reconnection."""
    seen: dict[str, None] = {}
    last: list[str] = []
    in_turn = clock is not None
    for (_, row), is_blank in zip(table.rows(index), np.isnan(values), strict=True):
        if is_blank or key(row[column]) == "":
            continue
        if last and row[column] != last[column] and clock is not None:
            in_turn = in_turn and row[column] not in seen and _in_order(last[clock], row[clock])
        seen[row[column]], last = None, row
    return distinct(seen), in_turn


def _in_order(before: str, after: str) -> bool:
    a, b = key(before), key(after)
    return str(a) <= str(b) if isinstance(a, str) or isinstance(b, str) else a <= b


def _refuse(table: Table, what: str, found: dict[int, list[str]]) -> None:
    """Refuse the columns that part the rows, or only warn if `where` lists the values of each."""
    if not found:
        return
    values = "; ".join(f"column {table.labels([i])} has {listed(found[i])}" for i in found)
    first = {
        table.headings[i].text or i: int(cell) if cell.isdecimal() else cell
        for i, (cell, *_) in found.items()
    }
    advice = f"Choose with where={first}, or give the value {ANY!r} if the rows are one {what}"
    if any(i not in table.where for i in found):
        raise ValueError(f"{table.path} holds more than one {what}: {values}. {advice}")
    warnings.warn(
        f"{table.path}: where keeps more than one {what}, and their rows are mixed into one: "
        f"{values}. {advice}",
        stacklevel=5,
    )
