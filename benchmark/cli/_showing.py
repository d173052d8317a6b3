"""How the commands show a rule, a run, a policy table and a protocol's diagram."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from harq_gym._storage import write_atomically
from harq_gym.agents import Agent
from harq_gym.baselines.downlink.rule import Rule
from harq_gym.benchmark._printing import WIDTH, print_table
from harq_gym.envs.feedback.protocol import Protocol
from harq_gym.envs.feedback.table_policy import TablePolicy

#: A longer value, such as a protocol's tables, is cut short. The file has all of it.
_LONGEST_VALUE = 72
_CURVE_COLUMNS = ("feasible_throughput", "power", "price", "outage", "outage_price")


def print_rule(rule: Rule) -> None:
    """Its task, its parameters, and the effort that tuned them."""
    print(f"{rule.name} on {rule.task}")
    _print_settings("Task", rule.env_kwargs)
    held = rule.record.get("held", ())
    if not rule.parameters:
        print("\nIt has no parameters on this task.")
        return
    rows = [
        (name, "held" if name in held or not rule.record else "tuned", value)
        for name, value in rule.parameters.items()
    ]
    print_table("", ("parameter", "origin", "value"), rows, text=2)
    if len(held) < len(rule.parameters):
        print_effort(rule.record)


def print_effort(record: Mapping[str, Any]) -> None:
    """What the search that left this `record` spent."""
    if "effort" in record and "seed" in record:
        played = f", and played {record['slots']:,} slots" if "slots" in record else ""
        print(f"The search had effort {record['effort']:g} and seed {record['seed']}{played}.")


def print_run(agent: Agent) -> None:
    """Its task, its settings, what it played, and its learning curve."""
    print(f"{agent.algo} on {agent.task}, with seed {agent.training_seed}")
    _print_settings("Task", agent.env_kwargs)
    _print_settings("Learner", agent.settings)
    print(f"Aids: {', '.join(agent.aids) or 'none'}\n")
    columns = [name for name in _CURVE_COLUMNS if name in agent.curve[-1]]
    print_table(
        "The greedy policy while it learned, before any calibration",
        ["slots", *(name.replace("_", " ") for name in columns)],
        [[f"{point['slots']:,.0f}", *map(point.get, columns)] for point in agent.curve],
        text=0,
    )
    if agent.interrupted_at is not None:
        print(
            f"It is unfinished, after {agent.interrupted_at:,} of {agent.settings['slots']:,} "
            "slots. train --resume goes on with it."
        )
    elif agent.calibration_slots:
        print(f"Calibration played {agent.calibration_slots:,} more slots.")


def print_policy_table(policy: TablePolicy) -> None:
    """Its task, its bins, and one cut through each of the tables that it mixes."""
    observer = policy.grid.observer
    print(f"A policy table on {policy.task}")
    _print_settings("Task", policy.env_kwargs)
    _print_settings("Bins", dict(zip(observer.names, observer.sizes, strict=True)))

    first_two = 1 - policy.third_share
    mix = [
        (policy.table, first_two * (1 - policy.share)),
        (policy.alternative, first_two * policy.share),
        (policy.third, policy.third_share),
    ]
    along_gain = tuple(slice(None) if name == "fading" else 0 for name in observer.names)
    header = ["from gain"]
    columns = []
    for table, share in mix:
        if table is not None:
            header.append("action" if share == 1 else f"in {share:.1%} of slots")
            columns.append(table[along_gain].tolist())

    floors = np.append(0.0, np.asarray(observer.fading_edges)).tolist()
    rows: list[list[Any]] = []
    for floor, *actions in zip(floors, *columns, strict=True):
        if not rows or actions != rows[-1][1:]:
            rows.append([floor, *actions])
    print_table("\nIts actions by gain, with every other entry in bin 0", header, rows, text=0)


def draw(protocol: Protocol, title: str | None, file: Path) -> None:
    """Write a protocol's diagram, in the format of the file's suffix."""
    from harq_gym.benchmark.plotstyle import figure_bytes

    write_atomically(file, figure_bytes(protocol.draw(title), file.suffix[1:].lower()))
    print(f"Drew its {'rule' if protocol.rule else 'states'} in {file}")


def _print_settings(title: str, settings: Mapping[str, Any]) -> None:
    pairs = [f"{key}={_short(value)}" for key, value in settings.items()]
    line = f"{title}: {', '.join(pairs) or 'its defaults'}"
    print(textwrap.fill(line, WIDTH, subsequent_indent="  ", break_on_hyphens=False))


def _short(value: Any) -> str:
    if isinstance(value, list | tuple):
        text = f"[{','.join(map(_short, value))}]"
    else:
        text = f"{value:g}" if isinstance(value, float) else str(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."
