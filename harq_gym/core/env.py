"""The Gymnasium environment of one link, over any family's simulator."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Generic, Protocol, TypeVar

import gymnasium as gym
import numpy as np

from harq_gym import _checks
from harq_gym._types import Array, Bools, Floats
from harq_gym.core import meter
from harq_gym.core.actions import ActionSet
from harq_gym.core.backends import Backend, Single
from harq_gym.core.task import TaskT

RENDER_MODES = ("rgb_array", "ansi")
_REMAKE = (
    "the rate, powers, price and bins all follow from the settings, so make another environment "
    "for other settings"
)


class Simulator(Protocol):
    """One link or a batch, as its backend has it. It trusts its actions, and has no episodes."""

    def start(self, rng: np.random.Generator) -> None:
        """Begin on a new channel."""

    def restart(self, links: Bools) -> None:
        """Put some links of a batch back in their initial state. With ranges they draw again."""

    def step(self, action: Array) -> tuple[Floats, Mapping[str, Any]]:
        """Play one slot. Return its reward, and a new dict of new values as its info."""

    def observe(self) -> Array:
        """Return a new observation of the coming slot."""


SimulatorT = TypeVar("SimulatorT", bound=Simulator)


class FixedTask(Generic[TaskT]):
    """An environment's task, which is set once."""

    _task: TaskT

    @property
    def task(self) -> TaskT:
        """Every setting, the derived ones too. It cannot be changed."""
        return self._task

    @task.setter
    def task(self, task: TaskT) -> None:
        raise AttributeError(f"task cannot be changed: {_REMAKE}")

    @property
    def budget(self) -> float:
        """The limit on the long-term mean power."""
        return self._task.budget


def refuse_settings(environment: type, keywords: Iterable[str]) -> None:
    """Make each keyword an attribute that refuses to be read or set, with the cause."""

    def refused(keyword: str) -> property:
        def read(env: object) -> None:
            raise AttributeError(f"{keyword} is a setting; read it from task.kwargs()")

        def write(env: object, value: object) -> None:
            raise AttributeError(f"{keyword} cannot be changed: {_REMAKE}")

        return property(read, write)

    for keyword in keywords:
        setattr(environment, keyword, refused(keyword))


def refuse_options(options: Iterable[str] | None, accepted: Collection[str] = ()) -> None:
    """Refuse any option of ``reset`` that would be ignored."""
    for key in options or ():
        if key not in accepted:
            raise ValueError(f"reset takes no option {key!r}: {_REMAKE}")


def check_render_mode(render_mode: str | None) -> str | None:
    """Return a valid `render_mode`."""
    return None if render_mode is None else _checks.choice("render_mode", render_mode, RENDER_MODES)


class Simulated(FixedTask[TaskT], Generic[TaskT, SimulatorT], ABC):
    """What a family supplies, once, for both its single and its vector environment."""

    _link: SimulatorT

    @abstractmethod
    def _simulator(self, backend: Backend, record: bool) -> SimulatorT:
        """The task's simulator. If asked to `record`, it keeps what `_frame` needs."""

    @abstractmethod
    def _action_set(self) -> ActionSet:
        """The task's actions."""

    @abstractmethod
    def _frame(self, link: int, render_mode: str) -> Any:
        """One link's recent slots, as an image or as text."""


class LinkEnv(Simulated[TaskT, SimulatorT], gym.Env[Array, Any]):
    """One link. One step is one slot."""

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 8}  # noqa: RUF012

    def __init__(self, task: TaskT, render_mode: str | None = None) -> None:
        self._task = task
        self.render_mode = check_render_mode(render_mode)
        self.metadata = dict(self.metadata)  # Vector environments write into it.
        self.action_space = task.action_space()
        self.observation_space = task.observation_space()
        self._link = self._simulator(Single(), record=render_mode is not None)
        self._actions = self._action_set()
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

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Refuse a setting, which ``set_attr`` would otherwise leave unread on a wrapper."""
        return super().set_wrapper_attr(name, value, force=force or hasattr(type(self), name))

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Play one slot. A refused action changes nothing.

        Returns:
            The next observation, the reward in bits per channel use, False, False, and `info`.
            That has the slot's ``bits``, its linear power as ``cost``, and the family's keys.
        """
        if not self._started:
            raise gym.error.ResetNeeded("call reset before step")
        link = self._link
        if meter.running:
            meter.count(1)
        reward, info = link.step(self._actions.check_one(action))
        return link.observe(), reward, False, False, info  # type: ignore[return-value]

    def render(self) -> Any:
        """Show the recent slots as an image or as text."""
        return self._frame(0, self.render_mode) if self.render_mode else None
