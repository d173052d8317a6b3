"""Whether a policy's observations and actions mean the same on another task."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from harq_gym.envs.feedback.task import Task

#: The settings that give observations and actions their meaning, beside the transmitter's tables.
_LAYOUT = (
    "env_id",
    "combining",
    "max_attempts",
    "levels",
    "fading_bins",
    "info_bins",
    "history",
    "observation",
)
_SHARED_KEYWORDS = ("snr_db", "fading", "combining", "max_attempts", "max_outage")
_LINK = ("fading", "impairments", "max_outage")


def check_meaning(own: Task, task: Task, deliberate: Mapping[str, Any] | None) -> None:
    """Refuse a task on which the policy's observations or actions would mean something else.

    A model from elsewhere may be tried on any task that its spaces fit, so the settings named in
    `deliberate` may differ, and so may the transmitter that is derived from them.
    """
    named = deliberate or {}
    different = [n for n in _LAYOUT if n not in named and getattr(own, n) != getattr(task, n)]
    other_snr = own.snr_db != task.snr_db and "snr_db" not in named
    if not different and not _same_transmitter(own, task):
        if named and not other_snr:
            warnings.warn(
                "the policy is scored with other rates or powers than it was trained with; "
                "leave out env_id to keep its own",
                stacklevel=5,
            )
            return
        different = ["rate and powers" + " (derived from snr_db)" * other_snr]
    if different:
        raise ValueError(
            f"the policy does not fit this task: they differ in {', '.join(different)}. It "
            f"plays {own.env_id} at {own.snr_db:g} dB; leave out env_id to use its own task"
        )


def link(task: Task) -> dict[str, Any]:
    """A task's keywords, without the transmitter and the observation, which a policy may bring."""
    shared = {*_SHARED_KEYWORDS, *task.impairments.kwargs()} - {"code_deficit"}
    return {key: value for key, value in task.kwargs(spelled=False).items() if key in shared}


def link_differences(own: Task, task: Task) -> list[str]:
    """The parts of the link in which two tasks differ."""
    return [name for name in _LINK if getattr(own, name) != getattr(task, name)]


def _same_transmitter(a: Task, b: Task) -> bool:
    """Compare to a tolerance, since derived values can differ a little between machines."""
    if a.protocol and b.protocol:
        ours, theirs = (np.array([*t.to_dict().values()]) for t in (a.protocol, b.protocol))
        return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-4, 0)
    if a.codebook and b.codebook:
        same = a.codebook.ends == b.codebook.ends and np.allclose(
            a.codebook.powers, b.codebook.powers, 1e-3, 0
        )
    else:
        same = math.isclose(a.max_power, b.max_power, rel_tol=1e-3)
    return same and math.isclose(a.rate, b.rate, rel_tol=1e-3)
