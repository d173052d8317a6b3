"""The native Gymnasium vector environment."""

from typing import Any

from harq_gym._types import Floats
from harq_gym.core.vector import LinkVectorEnv
from harq_gym.envs.feedback._simulator.link import LinkSimulator
from harq_gym.envs.feedback._simulator.records import INFO_KEYS
from harq_gym.envs.feedback.env import FeedbackLinks
from harq_gym.envs.feedback.task import Task


class HarqVectorEnv(FeedbackLinks, LinkVectorEnv[Task, LinkSimulator]):
    """Many independent links stepped together, with the dynamics of `HarqEnv`.

    One seed drives the whole batch. Resetting a link drops its packet, and its fading runs on.
    With ranges it draws again.

    Args:
        task: The settings of every link.
        num_envs: The number of links.
        max_episode_steps: Slots until truncation. None or -1 means never.
        autoreset_mode: An `AutoresetMode`, or ``"NextStep"``, ``"SameStep"`` or ``"Disabled"``.
        render_mode: As for `HarqEnv`. `render` returns one frame for each link.
    """

    info_keys = INFO_KEYS

    @property
    def payload(self) -> Floats:
        """The bits of each link's packet in hand, or of every packet if there is one rate."""
        params = self._link._params
        state = self._link._state
        return params.fixed_payload if params.payload is None else params.payload[state.opening]

    def infos_by_link(self, info: dict[str, Any], truncated: bool) -> list[dict[str, Any]]:
        # A literal builds these dicts twice as fast as the general form.
        return [
            {
                "cost": cost,
                "bits": bits,
                "gain": gain,
                "attempt": attempt,
                "packet_done": done,
                "outage": outage,
                "TimeLimit.truncated": truncated,
            }
            for cost, bits, gain, attempt, done, outage in zip(
                *[info[key].tolist() for key in INFO_KEYS], strict=True
            )
        ]
