"""Read and check what a user's environment reports of each slot."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from harq_gym._types import Array, Bools
from harq_gym.core.task import USER_KEYS

#: Every key of `info` that the tools read.
SLOT_KEYS = ("bits", "cost", "packet_done", "outage", "lost_bits")
_NEEDED = ("bits", "cost")
_PACKET_KEYS = ("packet_done", "outage")
_LOSS_KEYS = (*_PACKET_KEYS, "lost_bits")


def check_info(info: Mapping[str, Any], max_outage: float | None) -> None:
    """Name the part of the task interface that one slot's `info` lacks or breaks."""
    for key in _NEEDED:
        if key not in info:
            raise ValueError(
                f"the environment's info has no {key!r}; a task reports bits and cost in every step"
            )
        _check_amount(key, info[key])
    reported = [key for key in _LOSS_KEYS if key in info]
    if max_outage is None and not reported:
        return
    for key in _PACKET_KEYS:
        if key in info:
            continue
        if max_outage is not None:
            raise ValueError(f"max_outage needs {key!r} in the environment's info, which has none")
        raise ValueError(
            f"the environment's info has {reported[0]!r} but no {key!r}; a slot reports both "
            "packet_done and outage, or neither"
        )
    for key in reported:
        _check_amount(key, info[key])
    if info["outage"] > info["packet_done"]:
        raise ValueError(
            f"the environment's outage is {float(info['outage']):g} in a slot whose packet_done is "
            f"{float(info['packet_done']):g}; packet_done counts the lost packets too"
        )


def _check_amount(key: str, value: Any) -> None:
    try:
        is_valid = bool(0 <= value < math.inf)
    except (TypeError, ValueError):  # It is no number, or is several.
        is_valid = False
    if not is_valid:
        raise ValueError(
            f"the environment's {key} must be a finite number of at least 0; got {value!s:.80}"
        )


class SlotReader:
    """Reads the interface's keys from the steps of a vector environment, in any autoreset mode.

    Args:
        is_trusted: Whether to skip the checks, as for the package's own environments.
    """

    def __init__(
        self, env: VectorEnv[Any, Any, Any], max_outage: float | None, is_trusted: bool = False
    ) -> None:
        self._links = env.num_envs
        self._max_outage = max_outage
        self._is_trusted = is_trusted
        self._resets_next_step = env.metadata.get("autoreset_mode") == AutoresetMode.NEXT_STEP
        self._playing = np.ones(self._links, dtype=bool)

    def reset(self, options: Mapping[str, Any] | None) -> None:
        """Take note of a call of the environment's `reset`."""
        self._playing |= (options or {}).get("reset_mask", True)

    def read(
        self, info: Mapping[str, Any], terminated: Bools, truncated: Bools
    ) -> dict[str, Array]:
        """An array for each key, for ``played`` and for ``episode_done``.

        A link that is being reset reports its slot under ``final_info``, or plays none. Then its
        ``played`` is false, whatever the info of its reset holds.
        """
        slot = {key: np.zeros(self._links) for key in SLOT_KEYS}
        reported = {key: np.zeros(self._links, dtype=bool) for key in SLOT_KEYS}
        for source in (info, info.get("final_info", {})):
            for key in slot.keys() & source.keys():
                has_key = source.get(f"_{key}", True) & self._playing
                slot[key] = np.where(has_key, _numbers(key, source[key], self._links), slot[key])
                reported[key] |= has_key
        if not self._is_trusted:
            for link in np.flatnonzero(_doubtful(slot, reported, self._max_outage)):
                own = {key: slot[key][link] for key in SLOT_KEYS if reported[key][link]}
                check_info(own, self._max_outage)
        episode_done = np.logical_or(terminated, truncated)
        if self._resets_next_step:
            self._playing = ~episode_done
        return {**slot, "played": reported["cost"], "episode_done": episode_done}


def user_counts(info: Mapping[str, Any], played: Bools, users: int) -> dict[str, Array]:
    """The `USER_KEYS` of a vector environment's step, which are 0 on a link that played no slot."""
    counts = {key: np.zeros((len(played), users)) for key in USER_KEYS}
    for source in (info, info.get("final_info", {})):
        for key in counts.keys() & source.keys():
            has_key = source.get(f"_{key}", True) & played
            counts[key][has_key] = source[key][has_key]
    return counts


def _numbers(key: str, values: Any, links: int) -> Array:
    try:
        numbers = np.asarray(values, dtype=float)
        if numbers.shape in ((), (links,)):
            return numbers
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"the environment's {key} must be a number for each of {links} links; got {values!r:.80}"
    )


def _doubtful(
    slot: Mapping[str, Array], reported: Mapping[str, Bools], max_outage: float | None
) -> Bools:
    """The links that `check_info` would refuse, found for all at once."""
    amounts = np.array(list(slot.values()))
    is_valid = (amounts >= 0) & (amounts < np.inf)
    wrong: Bools = ~np.asarray(is_valid.all(axis=0))
    wrong |= slot["outage"] > slot["packet_done"]
    wrong |= reported["bits"] != reported["cost"]
    wrong |= reported["packet_done"] != reported["outage"]
    needs_packets = reported["lost_bits"] if max_outage is None else reported["cost"]
    wrong |= needs_packets & ~reported["packet_done"]
    return wrong
