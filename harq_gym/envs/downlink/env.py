"""The downlink's Gymnasium environments, and the entry points of its ids."""

from typing import Any

import gymnasium as gym

from harq_gym._types import Bools, Ints
from harq_gym.core.actions import ActionSet
from harq_gym.core.backends import Backend
from harq_gym.core.entry_point import EntryPoint
from harq_gym.core.env import LinkEnv, Simulated, refuse_settings
from harq_gym.core.vector import LinkVectorEnv
from harq_gym.envs.downlink._simulator.downlink import Downlink, Undecoded, info_keys
from harq_gym.envs.downlink.ids import ENV_IDS
from harq_gym.envs.downlink.keywords import make_task
from harq_gym.envs.downlink.rendering import render_link
from harq_gym.envs.downlink.settings import KEYWORDS
from harq_gym.envs.downlink.task import DownlinkTask

__all__ = ["Downlink", "DownlinkEnv", "DownlinkVectorEnv", "Undecoded"]


class _Downlinks(Simulated[DownlinkTask, Downlink]):
    def _simulator(self, backend: Backend, record: bool) -> Downlink:
        return Downlink(self._task, backend, record)

    def _action_set(self) -> ActionSet:
        return self._link.actions

    def _frame(self, link: int, render_mode: str) -> Any:
        return render_link(self._task, self._link.recent or (), link, render_mode)

    def _masks_by_link(self) -> Bools:
        if not self._link.started:
            raise gym.error.ResetNeeded("call reset before action_masks")
        return self._task.observer.read(self._link.observe()).action_masks


refuse_settings(_Downlinks, KEYWORDS)


class DownlinkEnv(_Downlinks, LinkEnv[DownlinkTask, Downlink]):
    """A transmitter that serves its users over block fading, with HARQ. One step is one slot.

    ## Action
    ``(user * len(rates) + rate) * len(powers) + power``, which ``task.action`` computes. A block
    that waits to be sent again goes first, at its own rate.

    ## Observation
    The same entries for each user, from 0 to 1. ``task.observer.names`` lists them, and
    ``task.observer.read`` gives their physical values.

    ## Reward
    ``bits - price * (cost - budget)``.

    ## Info
    It holds the truth about the slot just played, which the agent may not know yet.

    - ``bits``, ``cost``: the bits delivered on time, and the linear power sent.
    - ``gains``, ``arrivals``: for each user. Gains include ``gain_db``.
    - ``user``, ``mcs``, ``attempt``: what was sent. The first attempt is 1, and an idle slot is 0.
    - ``decoded``, ``first_error``: whether a block decoded now, or failed its first attempt.
    - ``delivered``, ``undecoded``: that user's packets that arrived, or were given up on.
    - ``late``, with arrivals: for each user, the packets that missed their deadline.
    - ``latency``, with arrivals: the slots that the oldest delivered packet took, or 0. The others
      in its block took fewer, so for a distribution use a score's ``latency_histogram``.
    - ``packet_done``, ``outage``: how many packets ended, and how many of those were lost.
    - ``lost_bits``, ``lost_blocks``: their bits, and the blocks that ended undecoded.
    - ``user_packet_done``, ``user_outage``, with a list for ``max_outage``: those two by user.

    With a full buffer, each block counts as one packet.

    ## Episode
    The task is continuing and never terminates. ``gym.make`` truncates it after 1,000 slots.
    """

    def action_masks(self) -> Bools:
        """For each action, whether it has something to send. All are true if none has."""
        masks: Bools = self._masks_by_link()[0]
        return masks


class DownlinkVectorEnv(_Downlinks, LinkVectorEnv[DownlinkTask, Downlink]):
    """Many independent downlinks stepped together, with the dynamics of `DownlinkEnv`.

    It takes the arguments of `harq_gym.HarqVectorEnv`. Resetting a link drops its packets and
    blocks, and its fading and CQI reports run on. With ranges it draws again, and has no reports.
    """

    @property
    def info_keys(self) -> tuple[str, ...]:  # type: ignore[override]
        return info_keys(self._task)

    def action_masks(self) -> Bools:
        """`DownlinkEnv.action_masks`, with a row for each link."""
        return self._masks_by_link()

    def latencies(self) -> tuple[Ints, Ints]:
        """The link and the latency in slots of each packet that the latest step delivered."""
        return self._link.latencies()

    def undecoded_blocks(self) -> Undecoded:
        """The truth about the blocks that are under way. It is for a critic, and never a policy."""
        return self._link.undecoded_blocks()


# Data sets store these paths with their environment's spec, so they cannot move.
link_adaptation, deadline, scheduler = (
    EntryPoint(env_id, make_task, DownlinkEnv, DownlinkVectorEnv) for env_id in ENV_IDS
)
link_adaptation_vector = link_adaptation.vector
deadline_vector, scheduler_vector = deadline.vector, scheduler.vector
