"""Pictures and text of a downlink's recent slots."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.core.strip_chart import BLUE, GREEN, GREY, VERMILION, Panel, strip_chart
from harq_gym.envs.downlink._simulator.downlink import RECENT_SLOTS
from harq_gym.envs.downlink.task import DownlinkTask

_LEGEND = {"decoded": GREEN, "failed": VERMILION, "failed again": BLUE, "idle": GREY}
_TEXT_SLOTS = 12
#: The scale of the SNR, around its mean.
_DB_BELOW, _DB_ABOVE = 20, 10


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
    user = int(info["user"][link])
    attempt = int(info["attempt"][link])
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
    panels = [
        Panel(
            "SNR in dB, and the user",
            [slot.snr_db for slot in slots],
            top=task.snr_db + _DB_ABOVE,
            bottom=task.snr_db - _DB_BELOW,
            labels=[str(slot.user) for slot in slots],
        ),
        Panel("rate", [slot.rate for slot in slots], top=max(task.rates)),
        Panel(
            f"power (the budget is {task.budget:.3g})",
            [slot.power for slot in slots],
            top=task.budget,
        ),
        Panel("packets lost", [slot.lost for slot in slots], top=1),
    ]
    outcomes = [slot.outcome for slot in slots]
    return strip_chart(str(task), panels, outcomes, _LEGEND, RECENT_SLOTS)
