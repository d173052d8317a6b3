"""Take a copy of the wrappers that gave a Stable-Baselines3 model its action masks."""

import io
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv

from harq_gym.benchmark._sb3_wrappers import is_stock
from harq_gym.core.masks import MaskWrappers, cannot_repeat
from harq_gym.core.own_task import OwnTask
from harq_gym.core.task import BaseTask

_PACK = "pack_masks_for_harq_gym"
#: The persistent id of the environment under the wrappers.
_LINK = "link"


def mask_wrappers(base: VecEnv, task: BaseTask) -> MaskWrappers | None:
    """Those of the first environment of `base`, or None if its masks are the task's own."""
    if not base.env_is_wrapped(Masking, indices=0)[0]:
        return None
    packed: MaskWrappers | ValueError = base.env_method(_PACK, indices=0)[0]
    if isinstance(packed, ValueError):
        raise packed
    if isinstance(task, OwnTask):
        with task.single() as env:  # Its registration may put on the same wrappers.
            if _names(_kept_wrappers(env)) == packed.names:
                return None
    return packed


class _FindsMasks(type):
    """``VecEnv.env_is_wrapped`` calls ``isinstance``, in the worker that holds the wrappers.

    A worker answers by plain pickle, and would die of a lambda. So the wrapper that is found gets
    a method for one call, which packs it there.
    """

    def __instancecheck__(cls, wrapper: object) -> bool:
        if not hasattr(wrapper, "action_masks"):
            return False
        setattr(wrapper, _PACK, partial(_pack, wrapper))
        return True


class Masking(gym.Wrapper[Any, Any, Any, Any], metaclass=_FindsMasks):
    """Stands for any wrapper with its own ``action_masks``."""


def _pack(outermost: Any) -> MaskWrappers | ValueError:
    """An error is returned, since to raise it would end a worker."""
    delattr(outermost, _PACK)
    kept = _kept_wrappers(outermost)
    names = _names(kept)
    file = io.BytesIO()
    try:
        _StackPickler(file, outermost).dump(outermost)
    except Exception as error:
        return cannot_repeat(", ".join(names), f"a copy fails with {type(error).__name__}: {error}")
    see_steps = any(type(wrapper).step is not gym.Wrapper.step for wrapper in kept)
    return MaskWrappers(file.getvalue(), names, see_steps)


def _names(wrappers: list[Any]) -> tuple[str, ...]:
    return tuple(type(wrapper).__name__ for wrapper in wrappers)


def _wrappers(env: Any) -> list[Any]:
    return [env, *_wrappers(env.env)] if isinstance(env, gym.Wrapper) else []


def _kept_wrappers(env: Any) -> list[Any]:
    """From the outermost mask inward, all but the stock ones, which may hold open files."""
    stack = _wrappers(env)
    while stack and not hasattr(stack[0], "action_masks"):
        del stack[0]
    return [each for each in stack if hasattr(each, "action_masks") or not is_stock(each)]


class _StackPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Leaves out the environment and the stock wrappers, even where a closure holds them."""

    def __init__(self, file: io.BytesIO, outermost: Any) -> None:
        super().__init__(file)
        self._link = outermost.unwrapped
        self._left_out = set(map(id, _wrappers(outermost))) - set(
            map(id, _kept_wrappers(outermost))
        )

    def persistent_id(self, obj: object) -> str | None:
        return _LINK if obj is self._link else None

    def reducer_override(self, obj: Any) -> Any:
        if id(obj) in self._left_out:
            return _itself, (obj.env,)
        return super().reducer_override(obj)


def _itself(env: Any) -> Any:
    return env
