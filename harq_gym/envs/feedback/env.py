"""The Gymnasium environment for one link."""

from collections.abc import Collection, Iterable
from typing import Any

import gymnasium as gym

from harq_gym import _checks
from harq_gym._types import Array
from harq_gym.core.backends import Single
from harq_gym.envs.feedback._simulator.link import Link
from harq_gym.envs.feedback.rendering import RENDER_MODES, check_render_mode, render_link
from harq_gym.envs.feedback.task import Task

_REMAKE = (
    "the rate, powers, price and bins all follow from the settings, so make another environment "
    "for other settings"
)


class FixedTask:
    """An environment's task, which is set once."""

    _task: Task

    @property
    def task(self) -> Task:
        """Every setting, the derived ones too. It cannot be changed."""
        return self._task

    @task.setter
    def task(self, task: Task) -> None:
        raise AttributeError(f"task cannot be changed: {_REMAKE}")


def refuse_options(options: Iterable[str] | None, accepted: Collection[str] = ()) -> None:
    """Refuse any option of ``reset`` that would be ignored."""
    for key in options or ():
        if key not in accepted:
            raise ValueError(f"reset takes no option {key!r}: {_REMAKE}")


class HarqEnv(FixedTask, gym.Env[Array, Any]):
    """A HARQ link over block fading, controlled from the receiver. One step is one slot.

    ## Action
    The feedback symbol: a level, which the transmitter looks up in the task's codebook or
    protocol. On ``PowerContinuous-v0`` it is a number a in [-1, 1], which sends
    ``peak_power * ((a + 1) / 2) ** 2``.

    ## Observation
    (attempt, bin of the scaled gain γ/ξ, bin of the accumulated information), as float32 scaled
    to [0, 1] or as a ``MultiDiscrete``. The last information bin means already decoded.
    ``Protocol-v0`` shows γ itself, and three more entries. ``task.observer.names`` lists them.

    ## Reward
    ``bits - price * (power - budget)``. `bits` is the rate in the slot where the packet first
    becomes decodable, and otherwise 0. When the budget is met, mean reward is throughput.

    ## Arguments
    ``gym.make`` takes the keywords of `harq_gym.baselines.make_task`, and derives the rest.

    ## Episode
    The task is continuing and never terminates. ``gym.make`` truncates it after 1,000 slots.

    >>> env = gym.make("HarqGym/Feedback-v0", snr_db=10)
    >>> observation, _ = env.reset(seed=0)
    >>> list(env.step(1)[4])
    ['cost', 'bits', 'gain', 'attempt', 'packet_done', 'outage']
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 8}  # noqa: RUF012

    def __init__(self, task: Task, render_mode: str | None = None) -> None:
        self._task = task
        self.render_mode = check_render_mode(render_mode)
        self.metadata = dict(self.metadata)  # Vector environments write into it.
        self.action_space = task.action_space()
        self.observation_space = task.observer.space()
        self._actions = task.actions
        self._link = Link(task, Single(), record=render_mode is not None)
        self._started = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin on a new stretch of channel. Return the observation and an empty `info`.

        The observation has shape (entries,). There are no options.
        """
        refuse_options(options)
        super().reset(seed=seed if seed is None else _checks.integer("seed", seed, 0))
        self._link.start(self.np_random)
        self._started = True
        return self._link.observe(), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Play one slot. A refused action changes nothing.

        Returns:
            The next observation, the reward in bits per channel use, False, False, and `info`.
            That has the slot's linear power as ``cost``, its ``bits``, true ``gain`` and
            ``attempt``, and whether a packet ended (``packet_done``) or was lost (``outage``).
        """
        if not self._started:
            raise gym.error.ResetNeeded("call reset before step")
        link = self._link
        reward, info = link.step(self._actions.check_one(action))
        return link.observe(), reward, False, False, info  # type: ignore[return-value]

    def render(self) -> Any:
        """Show the recent slots as an image or as text."""
        return render_link(self.task, self._link.recent, 0, self.render_mode)
