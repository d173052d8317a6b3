"""Pictures and text of a downlink's recent slots."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.envs.downlink._simulator.downlink import RECENT_SLOTS
from harq_gym.envs.downlink.task import DownlinkTask

_COLOURS = {"decoded": "#009e73", "failed": "#d55e00", "failed again": "#0072b2", "idle": "#8a94a0"}
_WIDTH, _HEIGHT, _LEFT, _PITCH, _PANEL, _TITLE = 640, 496, 56, 14, 76, 32
_TEXT_SLOTS = 12


class _Slot(NamedTuple):
    user: int
    snr_db: float
    rate: float
    power: float
    attempt: int
    lost: int
    outcome: str


def render_link(
    task: DownlinkTask, recent: Iterable[Mapping[str, Array]], link: int, render_mode: str
) -> Any:
    """Render one link of a recording. The SNR is the chosen user's, at the budget's power."""
    slots = [_slot(task, info, link) for info in recent]
    return _text(slots) if render_mode == "ansi" else _picture(task, slots)


def _slot(task: DownlinkTask, info: Mapping[str, Array], link: int) -> _Slot:
    user, attempt = int(info["user"][link]), int(info["attempt"][link])
    gain = info["gains"].reshape(-1, task.users)[link, user]
    outcome = "decoded" if info["decoded"][link] else "failed" if attempt == 1 else "failed again"
    return _Slot(
        user=user,
        snr_db=task.snr_db + 10 * np.log10(max(gain, 1e-10)),
        rate=task.rates[info["mcs"][link]] if attempt else 0.0,
        power=info["cost"][link],
        attempt=attempt,
        lost=int(info["outage"][link]),
        outcome=outcome if attempt else "idle",
    )


def _text(slots: list[_Slot]) -> str:
    lines = ["user  SNR, dB   rate     power  attempt  lost  block"]
    lines += [
        f"{slot.user:4d} {slot.snr_db:8.1f} {slot.rate:6.2f} {slot.power:9.3g} {slot.attempt:8d} "
        f"{slot.lost:5d}  {slot.outcome}"
        for slot in slots[-_TEXT_SLOTS:]
    ]
    return "\n".join(lines) + "\n"


def _picture(task: DownlinkTask, slots: list[_Slot]) -> Array:
    from PIL import Image, ImageDraw, ImageFont

    image = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(13)
    small = ImageFont.load_default(9)
    draw.text((_LEFT, 8), str(task), "black", font)
    panels = [
        ("SNR in dB, and the user", "snr_db", task.snr_db - 20, task.snr_db + 10),
        ("rate", "rate", 0, max(task.rates)),
        (f"power (the budget is {task.budget:.3g})", "power", 0, task.budget),
        ("packets lost", "lost", 0, 1),
    ]
    for row, (title, field, low, least_top) in enumerate(panels):
        values = [getattr(slot, field) for slot in slots]
        base, top = 20 + (row + 1) * (_PANEL + _TITLE), max([least_top, *values])
        draw.text((_LEFT, base - _PANEL - 18), title, "black", font)
        for level, y in ((top, base - _PANEL), (low, base)):
            draw.text((_LEFT - 6, y), f"{level:.3g}", "#555555", font, anchor="rm")
            draw.line((_LEFT, y, _LEFT + RECENT_SLOTS * _PITCH, y), "#dddddd")
        for column, (slot, value) in enumerate(zip(slots, values, strict=True)):
            x, height = _LEFT + column * _PITCH, max(_PANEL * (value - low) / (top - low), 1)
            draw.rectangle((x + 1, base - height, x + _PITCH - 3, base), _COLOURS[slot.outcome])
            if field == "snr_db":
                draw.text((x + _PITCH / 2, base + 2), str(slot.user), "#555555", small, anchor="ma")
    for column, (outcome, colour) in enumerate(_COLOURS.items()):
        x, y = _LEFT + 140 * column, _HEIGHT - 24
        draw.rectangle((x, y + 3, x + 10, y + 13), colour)
        draw.text((x + 16, y), outcome, "black", font)
    return np.array(image)
