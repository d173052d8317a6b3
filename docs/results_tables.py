"""Write the manual's tables of results from the shipped ones: ``python docs/results_tables.py``.

A table stands between ``<!-- KIND SUITE -->`` and ``<!-- end -->``. A test checks each.
"""

import math
import re
import statistics
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any

from harq_gym.benchmark import shipped_results

TABLE = re.compile(r"(<!-- (ranking|bits) ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
FIGURES = ("feasible_throughput", "outage")
results_of = cache(shipped_results)


def markdown(corner: str, cells: dict[tuple[str, str], str]) -> str:
    """A table from a dict of cells by (row, column)."""
    rows, columns = (list(dict.fromkeys(key[axis] for key in cells)) for axis in (0, 1))
    lines = [[corner, *columns], ["---"] * (len(columns) + 1)]
    lines += [[row, *(cells.get((row, column), "") for column in columns)] for row in rows]
    return "".join(f"|{'|'.join(line)}|\n" for line in lines)


def ranking(suite: str) -> str:
    """The interquartile means by algorithm and group of tasks, or in a table for each by length."""
    rows = sorted(results_of(suite).ranking, key=lambda row: length_of(row)[1] or math.inf)
    by_length = any(length_of(row)[1] for row in rows)
    tables = defaultdict(dict)
    for row in rows:
        group, slots = length_of(row)
        cell = f"{row['iqm']:.3f}±{max(row['iqm'] - row['low'], row['high'] - row['iqm']):.3f}"
        if row["missed_cap"]:
            cell = f"{row['iqm']:.2f} ({row['missed_cap']}✗)"
        length = f"{slots:,} slots" if slots else "own length"
        title, column = (group, length) if by_length else ("algorithm", group)
        tables[title][f"`{row['algorithm']}`", column] = cell
    return "\n".join(markdown(title, cells) for title, cells in tables.items())


def length_of(row: dict[str, Any]) -> tuple[str, int | None]:
    """A ranking's group without its limit on slots, and that limit or None."""
    group, slots = re.fullmatch(r"(.*?)(?:, ([\d,]+) slots)?", row["group"]).groups()
    return group, slots and int(slots.replace(",", ""))


def bits(suite: str) -> str:
    """The median feasible throughput over seeds, with the share of packets lost.

    Each table holds the tasks that have the same algorithms, on equal terms.
    """
    runs, rivals = defaultdict(list), defaultdict(set)
    for run in results_of(suite).shipped:
        runs[run["task"], run["algorithm"]].append(run)
        rivals[run["task"]].add(run["algorithm"])
    ranked = results_of(suite).ranking
    order = [row["algorithm"] for row in ranked]
    adaptive = {row["algorithm"] for row in ranked if row["group"].endswith("adaptive rate")}
    tables = defaultdict(dict)
    for (task, name), seeds in sorted(runs.items(), key=lambda cell: order.index(cell[0][1])):
        bits, lost = (statistics.median(run[key] for run in seeds) for key in FIGURES)
        title = "a choice of rate" if name in adaptive else "algorithm"
        cell = f"{bits:.3f} ({lost:.1%})"
        tables[title, frozenset(rivals[task])][f"`{name}`", task] = cell
    return "\n".join(markdown(title, cells) for (title, _), cells in tables.items())


def filled(text: str) -> str:
    """A page with its tables written afresh."""
    kinds = {"ranking": ranking, "bits": bits}
    return TABLE.sub(lambda m: f"{m[1]}\n{kinds[m[2]](m[3])}\n{m[4]}", text)


if __name__ == "__main__":
    for page in Path(__file__).parent.glob("*.md"):
        page.write_text(filled(page.read_text("utf-8")), "utf-8")
