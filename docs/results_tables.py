"""Write the manual's tables of results from the shipped ones: ``python docs/results_tables.py``.

A table stands between ``<!-- KIND NAME -->`` and ``<!-- end -->``. The name is a suite's, or for
the tables of ``harq-gym ranges`` an id's. A test checks each.
"""

import csv
import math
import re
import statistics
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any

from harq_gym.benchmark import shipped_results
from harq_gym.benchmark._sweeps.sweep import SUITE_FOLDER
from harq_gym.benchmark.downlink.range_plan import Role

TABLE = re.compile(r"(<!-- (?!keywords)(\w+) ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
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


def runs_of(suite: str, total_slots: int | None) -> dict[tuple[str, str], list[dict[str, Any]]]:
    """The shipped runs of one length, by task and algorithm. References are left out."""
    runs = defaultdict(list)
    for run in results_of(suite).shipped:
        if run["total_slots"] == total_slots and run["held_to_limit"] is not False:
            task = run["task"].removesuffix(f", total_slots={total_slots}")
            runs[task, run["algorithm"]].append(run)
    return runs


def median_bits(runs: list[dict[str, Any]]) -> float:
    return statistics.median(run["feasible_throughput"] for run in runs)


def bits(suite: str) -> str:
    """The median feasible throughput over seeds, with the share of packets lost.

    Each table holds the tasks that have the same algorithms, on equal terms.
    """
    runs = runs_of(suite, total_slots=None)
    rivals = defaultdict(set)
    for task, name in runs:
        rivals[task].add(name)
    ranked = results_of(suite).ranking
    order = [
        (task, row["algorithm"])
        for row in ranked
        if not row["total_slots"]
        for task in row["task_scores"]
    ]
    adaptive = {row["algorithm"] for row in ranked if row["group"].endswith("adaptive rate")}
    tables = defaultdict(dict)
    for (task, name), seeds in sorted(runs.items(), key=lambda cell: order.index(cell[0])):
        bits, lost = (statistics.median(run[key] for run in seeds) for key in FIGURES)
        title = "a choice of rate" if name in adaptive else "algorithm"
        cell = f"{bits:.3f} ({lost:.1%})"
        tables[title, frozenset(rivals[task])][f"`{name}`", task] = cell
    return "\n".join(markdown(title, cells) for (title, _), cells in tables.items())


def lengths(suite: str) -> str:
    """Each learner's median feasible throughput by its length of training, beside the best rule."""
    shipped = results_of(suite).shipped
    rules = {run["algorithm"] for run in shipped if run["held_to_limit"] is False}
    limits = sorted({run["total_slots"] for run in shipped} - {None})
    own_length = runs_of(suite, total_slots=None)
    cells = {}
    for task, name in own_length:
        if "ppo" not in name:
            continue
        row = f"{task}: `{name}`"
        for limit in [*limits, None]:
            runs = runs_of(suite, limit)[task, name]
            missed = sum(run["cap_verdict"] == "missed" for run in runs)
            cell = f"{median_bits(runs):.3f}" + (f" ({missed}✗)" if missed else "")
            cells[row, f"{limit:,} slots" if limit else "own length"] = cell
        cells[row, "its slots, in millions"] = f"{max(run['slots'] for run in runs) / 1e6:.1f}"
        tuned = [runs for (at, rule), runs in own_length.items() if at == task and rule in rules]
        cells[row, "the best rule"] = f"{max(map(median_bits, tuned)):.3f}"
    return markdown("task and learner", cells)


def users(suite: str) -> str:
    """For the tasks with caps on users: the range of each one's loss, and the others' bits."""
    cells = {}
    for (_, name), runs in runs_of(suite, total_slots=None).items():
        caps = runs[0]["max_outage"]
        if not isinstance(caps, list):
            continue
        row = f"`{name}`"
        for user in (user for user, cap in enumerate(caps) if cap):
            lost = [run["details"]["user_outage"][user] for run in runs]
            cells[row, f"user {user} loses"] = f"{min(lost):.2%} to {max(lost):.2%}"
        cells[row, "runs that miss a cap"] = str(sum(r["cap_verdict"] == "missed" for r in runs))
        by_user = [run["details"]["user_throughput"] for run in runs]
        for user in (user for user, cap in enumerate(caps) if not cap):
            carried = statistics.median(each[user] for each in by_user)
            cells[row, f"user {user} gets"] = f"{carried:.2f}"
    return markdown("policy", cells)


def range_rows(short_id: str, part: str) -> list[dict[str, str]]:
    """A part of the shipped ``ranges.csv``, with the learner's median in place of its seeds."""
    with (SUITE_FOLDER / f"ranges-{short_id}.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["part"] == part]
    return [
        row
        for row in rows
        if row["role"] != Role.POINT_RULE
        if row["role"] != Role.LEARNER or row["seed"] == "median"
    ]


def player(row: dict[str, str]) -> str:
    if row["role"] == Role.USUAL:
        return row["policy"].replace("olla", "OLLA")
    return f"`{row['policy'].removesuffix('-one-point')}`, {row['role']}"


def speed(row: dict[str, str]) -> str:
    return f"{float(row['doppler']):.2g}, {float(row['speed_kmh']):.0f} km/h"


def grid(short_id: str) -> str:
    """The learner's ratio to the rival, by SNR and Doppler."""
    cells = {
        (f"{float(row['snr_db']):.3g} dB", speed(row)): f"{float(row['ratio']):.3f}"
        for row in range_rows(short_id, "point")
        if row["role"] == Role.LEARNER
    }
    return markdown("SNR, by Doppler", cells)


def summary(short_id: str) -> str:
    """Each policy's ratio to the rival, as the mean over the points and at the worst one."""
    cells = {
        (player(row), column): f"{float(row['ratio']):.3f}"
        for part, column in (("mean", "mean ratio"), ("worst", "at its worst point"))
        for row in range_rows(short_id, part)
    }
    return markdown("policy", cells)


def losses(short_id: str) -> str:
    """What the rival loses at each Doppler, and each policy's ratio to that."""
    cells = {}
    for row in range_rows(short_id, "point"):
        cells["the rival loses", speed(row)] = f"{float(row['rival_score']):.1%}"
        cells[player(row), speed(row)] = f"{float(row['ratio']):.2f}"
    for row in range_rows(short_id, "mean"):
        cells[player(row), "mean"] = f"{float(row['ratio']):.2f}"
    return markdown("Doppler", cells)


def outside(short_id: str) -> str:
    """The ratios to the rival on links outside the range, for what was fitted to the range."""
    cells = {
        (player(row), f"`{row['link']}`"): f"{float(row['ratio']):.3f}"
        for row in range_rows(short_id, "outside")
        if row["role"] in (Role.LEARNER, Role.RANGE_RULE)
    }
    return markdown(f"`{short_id}`", cells)


def filled(text: str) -> str:
    """A page with its tables written afresh."""
    makers = (ranking, bits, lengths, users, grid, summary, losses, outside)
    kinds = {maker.__name__: maker for maker in makers}
    return TABLE.sub(lambda m: f"{m[1]}\n{kinds[m[2]](m[3])}\n{m[4]}", text)


if __name__ == "__main__":
    for page in Path(__file__).parent.glob("*.md"):
        page.write_text(filled(page.read_text("utf-8")), "utf-8")
