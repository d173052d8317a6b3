"""The feedback family's terms for a fair score.

A policy may bring its own transmitter and observation, and the link is always the sweep's. On
another task, its observations and actions must mean what they did on its own.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from harq_gym import _checks
from harq_gym.baselines.feedback.defaults import SETTINGS, make_task
from harq_gym.benchmark.judging import Change
from harq_gym.envs.feedback.protocol import as_protocol
from harq_gym.envs.feedback.scenarios import SCENARIOS
from harq_gym.envs.feedback.task import CONTINUOUS, FEEDBACK, PROTOCOL, Task, as_env_id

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
TRANSMITTER = ("rate", "powers", "ends", "codebook", "protocol")
OBSERVATION = ("fading_bins", "info_bins", "history", "code_deficit", "observation")
#: These shape the reward, and play no part in a score.
REWARD = ("price", "outage_penalty")
#: These say how much feedback and how many attempts every rival has.
_RULES = ("levels", "max_attempts", "combining")
#: Derived rates and powers can differ by this much between machines.
_TOLERANCE = 1e-3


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


def played_task(
    task: Task, own_id: str | None, own: Mapping[str, Any], peak_is_given: bool
) -> tuple[Task, list[str]]:
    """Return `task` as the policy's ``env_id`` and ``env_kwargs`` redesign it.

    Also return the link's settings for which the policy names other values than the task's.
    """
    _checks.known_keys("key of the policy's env_kwargs", own, SETTINGS)
    env_id = as_env_id(own_id or (PROTOCOL if "protocol" in own else task.env_id))
    env_id = FEEDBACK if env_id in SCENARIOS else env_id
    kwargs = task.kwargs(spelled=False)
    free = [*TRANSMITTER, *OBSERVATION]
    if env_id != task.env_id:
        if {env_id, task.env_id} != {FEEDBACK, PROTOCOL}:
            raise ValueError(f"the policy is for {env_id}, and {task.env_id} has other feedback")
        kwargs = _without(kwargs, *free)
    elif own.get("codebook"):
        kwargs = _without(kwargs, "powers", "ends", "" if task.impairments.bler else "rate")
    if env_id == PROTOCOL and "protocol" in own:
        kwargs = _without(kwargs, "levels")
    if env_id == CONTINUOUS:  # The peak is the scale of its actions.
        free.append("peak_power")
    played = make_task(env_id, **kwargs | {key: own[key] for key in free if key in own})

    def differs(key: str) -> bool:
        kwargs = {**played.kwargs(spelled=False), key: own[key]}
        try:
            return make_task(env_id, **kwargs) != played
        except (ValueError, OSError):
            return True

    different = [key for key in _without(own, *free, *REWARD) if differs(key)]
    if played.levels > task.levels:
        different.append("levels")
    if peak_is_given and played.max_power > (task.peak_power or np.inf):
        raise ValueError(f"the policy's peak_power is above the task's, {task.peak_power:g}")
    if broken := [key for key in _RULES if key in different]:
        raise ValueError(f"the policy needs other {' and '.join(broken)} than its rivals have")
    link = task.impairments
    if link.bler and not link.bler_rates and not np.isclose(played.rate, task.rate):
        raise ValueError(f"the policy's rate must be {task.rate:g}, that of the task's bler table")
    return played, different


def changes(task: Task, played: Mapping[str, Any]) -> dict[str, Change]:
    """The keywords of `task` that differ in the ``env_kwargs`` that a job `played`."""
    kwargs = task.kwargs()
    found = {}
    for key in (*TRANSMITTER, "peak_power"):
        ours = _numbers(kwargs.get(key))
        theirs = _numbers(played.get(key))
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, _TOLERANCE, 0):
            found[key] = Change.TRANSMITTER
    for key in OBSERVATION:
        # The observation's container, "box" or "discrete", adds nothing to what it shows.
        if key != "observation" and kwargs.get(key) != played.get(key):
            found[key] = Change.OBSERVATION
    return found


def adapts_rate(played: Mapping[str, Any]) -> bool:
    """Whether these ``env_kwargs`` hold a transmitter with several rates."""
    return "protocol" in played and as_protocol(played["protocol"]).fixed_rate is None


def columns(task: Task, played: Mapping[str, Any]) -> dict[str, Any]:
    """What describes a job in ``results.csv``."""
    return {
        "snr_db": task.snr_db,
        "combining": task.combining.name,
        "max_attempts": task.max_attempts,
        "levels": task.levels if task.actions.discrete else "inf",
        "feedback_bits": math.log2(task.levels) if task.actions.discrete else "inf",
        "free_ack": task.free_ack,
        "rate": played.get("rate") or as_protocol(played["protocol"]).fixed_rate,
    }


def _without(kwargs: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in kwargs.items() if key not in keys}


def _numbers(tables: Any) -> np.ndarray[Any, Any]:
    if isinstance(tables, Mapping):
        tables = [tables[name] for name in sorted(tables)]
    return np.array(() if tables is None else tables, dtype=float)
