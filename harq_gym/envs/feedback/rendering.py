"""Pictures and text of a link's recent slots."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.envs.feedback._simulator.link import RECENT_SLOTS, Recorded
from harq_gym.envs.feedback.task import Task

_COLOURS = {"continues": "#8a94a0", "delivered": "#009e73", "lost": "#d55e00"}
_WIDTH, _HEIGHT, _LEFT, _PITCH, _PANEL = 640, 400, 56, 14, 84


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
    for slot in slots[-12:]:
        bar = ("#" * int(10 * slot.progress)).ljust(10, ".")
        lines.append(
            f"{slot.state:5d} {slot.attempt:7d} {slot.gain:8.3g} {slot.power:9.3g}  "
            f"[{bar}] {slot.progress:4.0%}  {slot.outcome}"
        )
    if not with_state:
        lines = [line[len("state ") :] for line in lines]
    return "\n".join([*lines, summary]) + "\n"


def _picture(task: Task, slots: list[_Slot], mean: float, summary: str) -> Array:
    from PIL import Image, ImageDraw, ImageFont

    image = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(13)
    right = _LEFT + RECENT_SLOTS * _PITCH
    rate = "rate" if not task.protocol or task.protocol.fixed_rate else "rates up to"
    heading = f"{task.env_id}, {task.snr_db:g} dB, {rate} {task.rate:.3g} bits"
    if task.protocol and slots:
        heading += f", last sent from state {slots[-1].state}"
    draw.text((_LEFT, 8), heading, "black", font)
    panels = [
        ("gain", [slot.gain for slot in slots], 4.0, {}),
        (
            f"power (black: budget, blue: mean)   {summary}",
            [slot.power for slot in slots],
            max(task.max_power, task.budget),
            {"black": task.budget, "#0072b2": mean},
        ),
        ("accumulated information (1 decodes)", [slot.progress for slot in slots], 1.0, {}),
    ]
    for row, (title, values, least_top, lines) in enumerate(panels):
        base, top = 136 + row * (_PANEL + 32), max([least_top, *values])
        draw.text((_LEFT, base - _PANEL - 20), title, "black", font)
        for label, y in ((f"{top:.3g}", base - _PANEL), ("0", base)):
            draw.text((_LEFT - 6, y), label, "#555555", font, anchor="rm")
            draw.line((_LEFT, y, right, y), "#dddddd")
        for column, (slot, value) in enumerate(zip(slots, values, strict=True)):
            x = _LEFT + column * _PITCH
            bar = (x + 1, base - max(_PANEL * value / top, 1), x + _PITCH - 3, base)
            draw.rectangle(bar, _COLOURS[slot.outcome])
        for colour, level in lines.items():
            y = base - round(_PANEL * level / top)
            draw.line((_LEFT, y, right, y), colour, 2)
    for column, (outcome, colour) in enumerate(_COLOURS.items()):
        x = _LEFT + 140 * column
        draw.rectangle((x, 381, x + 10, 391), colour)
        draw.text((x + 16, 378), f"packet {outcome}", "black", font)
    return np.array(image)
