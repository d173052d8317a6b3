"""Action masks: where a vector environment has them, and those that a user's wrappers add.

A model must be scored under the masks that it was trained under. So a copy of its masking wrappers
follows each link. The copy is shown the link's steps, and cannot change them.
"""

import io
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from harq_gym._types import Array, Bools
from harq_gym.core.vector import LinkVectorEnv

_Step = tuple[Any, Any, Any, Any, dict[str, Any]]


def masks_of(env: VectorEnv[Any, Any, Any]) -> Callable[[], Bools] | None:
    """The outermost ``action_masks`` of a vector environment, or else that of its single ones."""
    while isinstance(env, VectorWrapper) and not hasattr(env, "action_masks"):
        env = env.env
    if hasattr(env, "action_masks"):
        action_masks: Callable[[], Bools] | None = env.action_masks
        return action_masks
    if not isinstance(env, SyncVectorEnv | AsyncVectorEnv):
        return None
    has_masks = all(env.call("has_wrapper_attr", "action_masks"))
    return partial(_called_masks, env) if has_masks else None


def _called_masks(env: SyncVectorEnv | AsyncVectorEnv) -> Bools:
    return np.array(env.call("action_masks"))


def cannot_repeat(names: str, cause: str) -> ValueError:
    """The refusal of a model that was trained under the masks of the wrappers `names`."""
    return ValueError(
        f"the model was trained under the action masks of {names}, which evaluate cannot repeat: "
        f"{cause}. Evaluate an object of your own whose predict makes the masks and calls the model"
    )


@dataclass(frozen=True)
class MaskWrappers:
    """A stack of Gymnasium wrappers whose outermost has ``action_masks``.

    Attributes:
        pickled: The stack, with a persistent id in place of the environment under it.
        names: The wrappers' classes, from the outermost in.
        see_steps: Whether any has a `step` of its own.
    """

    pickled: bytes
    names: tuple[str, ...]
    see_steps: bool

    def around(self, env: gym.Env[Any, Any]) -> Any:
        """A new copy of the stack, over `env`."""

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, pid: object) -> gym.Env[Any, Any]:
                return env

        return Unpickler(io.BytesIO(self.pickled)).load()

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """Turn a failure of a copy into a refusal of the model."""
        try:
            yield
        except Exception as error:  # The wrappers are the user's code.
            cause = f"{type(error).__name__}: {error}"
            raise cannot_repeat(", ".join(self.names), cause) from error


class _Replay(gym.Env[Any, Any]):
    """Stands under a copy of the wrappers, with the attributes of `link`.

    Attributes:
        start: What `reset` returns.
        next_step: The action that `step` must get, and the function that plays it, for one call.
    """

    start: Any = None
    next_step: tuple[Any, Callable[[], _Step]] | None = None
    outcome: _Step

    def __init__(self, link: Any) -> None:
        self._replayed = link
        self.observation_space = link.observation_space
        self.action_space = link.action_space

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_replayed"), name)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        return self.start

    def step(self, action: Any) -> _Step:
        if self.next_step is None:
            raise ValueError("a wrapper plays steps of its own")
        chosen, play = self.next_step
        self.next_step = None
        _require_same("actions", action, chosen)
        self.outcome = play()
        return *self.outcome[:-1], dict(self.outcome[-1])


class _Follower:
    """One link's copy of the wrappers."""

    def __init__(self, wrappers: MaskWrappers, link: Any) -> None:
        self._replay = _Replay(link)
        self._copy = wrappers.around(self._replay)

    def reset(self, seed: int | None, observation: Any, info: dict[str, Any]) -> None:
        self._replay.start = (observation, dict(info))
        _require_same("observations", self._copy.reset(seed=seed)[0], observation)

    def step(self, action: Any, play: Callable[[], _Step]) -> _Step:
        """Return what `play` does. The wrappers see the link as it is before that, and after."""
        self._replay.next_step = (action, play)
        observation = self._copy.step(action)[0]
        if self._replay.next_step is not None:
            raise ValueError("a wrapper leaves out steps")
        _require_same("observations", observation, self._replay.outcome[0])
        return self._replay.outcome

    def action_masks(self) -> Any:
        return self._copy.action_masks()


def _require_same(what: str, wrapped: Any, plain: Any) -> None:
    if wrapped is plain:
        return
    same = data_equivalence if isinstance(plain, dict | tuple) else np.array_equal
    if not same(wrapped, plain):
        raise ValueError(f"a wrapper changes the {what} too")


class _Attributes:
    """Those of an environment and its wrappers. The environment's own come first."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._env = env

    def __getattr__(self, name: str) -> Any:
        if hasattr(self._env.unwrapped, name):
            return getattr(self._env.unwrapped, name)
        return self._env.get_wrapper_attr(name)


class MaskedLink(gym.Wrapper[Any, Any, Any, Any]):
    """A single environment with the masks of `wrappers`."""

    def __init__(self, env: gym.Env[Any, Any], wrappers: MaskWrappers) -> None:
        super().__init__(env)
        self._wrappers = wrappers
        with wrappers.refusing():
            self._follower = _Follower(wrappers, _Attributes(env))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        with self._wrappers.refusing():
            self._follower.reset(seed, observation, info)
        return observation, info

    def step(self, action: Any) -> _Step:
        if not self._wrappers.see_steps:
            return self.env.step(action)
        with self._wrappers.refusing():
            return self._follower.step(action, partial(self.env.step, action))

    def action_masks(self) -> Any:
        with self._wrappers.refusing():
            return self._follower.action_masks()


class _Row:
    """What one of the package's single environments shows in public, for one link of many."""

    masks: Bools | None = None

    def __init__(self, env: LinkVectorEnv[Any, Any]) -> None:
        self.task = env.task
        self.budget = env.budget
        self.observation_space = env.single_observation_space
        self.action_space = env.single_action_space

    def advance(self, masks: Bools | None, outcome: _Step) -> _Step:
        """Move on by a step that the links have played."""
        self.masks = masks
        return outcome

    def __getattr__(self, name: str) -> Any:
        if name == "action_masks" and self.masks is not None:
            return self.masks.copy
        raise AttributeError(f"one link among many has no attribute {name!r}")


class MaskedLinks(VectorWrapper):
    """Links of the package's own that never stop, with the masks of `wrappers`."""

    def __init__(self, env: LinkVectorEnv[Any, Any], wrappers: MaskWrappers) -> None:
        super().__init__(env)
        self._links = env
        self._wrappers = wrappers
        self._own_masks = masks_of(env)
        self._rows = [_Row(env) for _ in range(env.num_envs)]
        with wrappers.refusing():
            self._followers = [_Follower(wrappers, row) for row in self._rows]

    def reset(self, **arguments: Any) -> tuple[Array, dict[str, Any]]:
        observations, info = self.env.reset(**arguments)
        own_masks = self._masks_by_link()
        seeds = np.random.SeedSequence(arguments.get("seed")).generate_state(self.num_envs)
        with self._wrappers.refusing():
            for link, follower in enumerate(self._followers):
                self._rows[link].masks = own_masks[link]
                follower.reset(int(seeds[link]), observations[link], {})
        return observations, info

    def step(self, actions: Array) -> _Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        own_masks = self._masks_by_link()
        if self._wrappers.see_steps:
            infos = self._links.infos_by_link(info, truncated=False)
            with self._wrappers.refusing():
                for link, follower in enumerate(self._followers):
                    outcome = (observations[link], rewards[link], False, False, infos[link])
                    play = partial(self._rows[link].advance, own_masks[link], outcome)
                    follower.step(actions[link], play)
        else:
            for row, masks in zip(self._rows, own_masks, strict=True):
                row.masks = masks
        return observations, rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        with self._wrappers.refusing():
            return np.array([follower.action_masks() for follower in self._followers])

    def _masks_by_link(self) -> list[Any]:
        return list(self._own_masks()) if self._own_masks else [None] * self.num_envs
