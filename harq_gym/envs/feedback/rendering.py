"""Pictures and text of a link's recent slots."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from harq_gym._types import Array
from harq_gym.core.strip_chart import BLUE, GREEN, GREY, VERMILION, Panel, strip_chart
from harq_gym.envs.feedback._simulator.link import RECENT_SLOTS, Recorded
from harq_gym.envs.feedback.task import Task

_LEGEND = {"packet continues": GREY, "packet delivered": GREEN, "packet lost": VERMILION}
_TEXT_SLOTS = 12
#: Under Rayleigh fading, 98% of gains are below this.
_HIGH_GAIN = 4.0


class _Slot(NamedTuple):
    state: int
    attempt: int
    gain: float
    power: float
    progress: float
    outcome: str


def render_link(
    task: Task, recent: Iterable[Recorded] | None, link: int, render_mode: str | None
) -> Any:
    """Render one link of a recording."""
    if recent is None:
        return None
    slots = _slots(task, list(recent), link)
    mean = sum(slot.power for slot in slots) / max(len(slots), 1)
    summary = f"mean power {mean:.3g} over {len(slots)} slots, budget {task.budget:.3g}"
    if render_mode == "ansi":
        return _text(slots, summary, with_state=task.protocol is not None)
    return _picture(task, slots, mean, summary)


def _slots(task: Task, recent: list[Recorded], link: int) -> list[_Slot]:
    outcomes = [
        "lost" if slot.outage[link] else "delivered" if slot.packet_done[link] else "continues"
        for slot in recent
    ]
    progress = [float(task.observer.show_deficit(slot.deficit)[link]) for slot in recent]
    if task.protocol and recent:  # A packet's end is reported by the slot that replaces it.
        outcomes = [*outcomes[1:], "delivered" if progress[-1] == 1 else "continues"]
    progress = [1 if end == "delivered" else x for x, end in zip(progress, outcomes, strict=True)]
    return [
        _Slot(slot.state[link], slot.attempt[link], slot.gain[link], slot.cost[link], share, end)
        for slot, share, end in zip(recent, progress, outcomes, strict=True)
    ]


def _text(slots: list[_Slot], summary: str, with_state: bool) -> str:
    lines = [f"state attempt {'gain':>8} {'power':>9}  {'information':<17}  packet"]
    for slot in slots[-_TEXT_SLOTS:]:
        bar = ("#" * int(10 * slot.progress)).ljust(10, ".")
        lines.append(
            f"{slot.state:5d} {slot.attempt:7d} {slot.gain:8.3g} {slot.power:9.3g}  "
            f"[{bar}] {slot.progress:4.0%}  {slot.outcome}"
        )
    if not with_state:
        lines = [line[len("state ") :] for line in lines]
    return "\n".join([*lines, summary]) + "\n"


def _picture(task: Task, slots: list[_Slot], mean: float, summary: str) -> Array:
    rate = "rate" if not task.protocol or task.protocol.fixed_rate else "rates up to"
    heading = f"{task.env_id}, {task.snr_db:g} dB, {rate} {task.rate:.3g} bits"
    if task.protocol and slots:
        heading += f", last sent from state {slots[-1].state}"
    panels = [
        Panel("gain", [slot.gain for slot in slots], top=_HIGH_GAIN),
        Panel(
            f"power (black: budget, blue: mean)   {summary}",
            [slot.power for slot in slots],
            top=max(task.max_power, task.budget),
            lines=[("black", task.budget), (BLUE, mean)],
        ),
        Panel("accumulated information (1 decodes)", [slot.progress for slot in slots], top=1),
    ]
    outcomes = [f"packet {slot.outcome}" for slot in slots]
    return strip_chart(heading, panels, outcomes, _LEGEND, RECENT_SLOTS)
