"""An action's space and its validation."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from harq_gym._types import Array, Bools, Ints

_INTEGERS = frozenset({int, np.int64, np.int32})


def indices(name: str, values: Any, count: int) -> Any:
    """Check one index from 0 to `count` - 1, or an array of them. Whole floats such as 2.0 pass."""
    if type(values) in _INTEGERS and 0 <= values < count:
        return values
    array = np.asarray(values)
    wanted = f"{name} must be an integer from 0 to {count - 1}"
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{wanted}; got {values!r:.80}")
    if array.dtype.kind != "f" and array.size:
        whole = array.astype(np.int64, copy=False)
        if _all_below(whole, count):
            return whole
    valid = (array >= 0) & (array < count) & (array == np.floor(array))
    if not valid.all():
        raise ValueError(f"{wanted}; got {array[~valid][0]}")
    return array.astype(np.int64)


def _all_below(integers: Ints, count: int) -> bool:
    """Whether all are from 0 to `count` - 1. A negative one becomes huge, so one pass does."""
    unsigned = integers.view(np.uint64)
    return unsigned.item(unsigned.argmax()) < count


class ActionSet(ABC):
    """The actions of one link.

    Attributes:
        discrete: Whether an action is one of a list, and not a number.
        shape, dtype: Of one action, as `predict` returns it.
    """

    discrete: ClassVar[bool]
    shape: ClassVar[tuple[int, ...]]
    dtype: ClassVar[type[np.number[Any]]]
    _description: str

    @abstractmethod
    def space(self) -> gym.Space[Any]:
        """A new action space."""

    def check(self, actions: object, links: int) -> Array:
        """Return one action for each of `links` links as a flat array, or say what is wrong."""
        try:
            array = np.asarray(actions)
        except ValueError:
            array = np.empty(0)
        if (
            array.size != links
            or array.dtype.kind not in "biuf"
            or (links > 1 and len(array) != links)
        ):
            raise ValueError(f"{self._wanted(links)}; got {actions!r:.80}")
        return self._converted(array.ravel())

    def check_one(self, action: Any) -> Any:
        """Return one link's action as a Python number."""
        return self.check(action, 1).item()

    @abstractmethod
    def _converted(self, actions: Array) -> Array:
        """Check the values of a flat array, and return it in the simulator's type."""

    def _require(self, valid: Bools, actions: Array) -> None:
        if not valid.all():
            link = int(np.argmin(valid))
            links = len(actions)
            where = f" for link {link}" if links > 1 else ""
            raise ValueError(f"{self._wanted(links)}; got {actions[link]}{where}")

    def _wanted(self, links: int) -> str:
        each = f" for each of {links} links" if links > 1 else ""
        return f"action must be one {self._description}{each}"


class Choices(ActionSet):
    """The integers from 0 to `count` - 1. Errors call one a `noun`."""

    discrete = True
    shape = ()
    dtype = np.int64

    def __init__(self, count: int, noun: str) -> None:
        self.count = count
        self._description = f"integer {noun} from 0 to {count - 1}"

    def space(self) -> gym.Space[Any]:
        return gym.spaces.Discrete(self.count)

    def check_one(self, action: Any) -> Any:
        if type(action) in _INTEGERS and 0 <= (choice := int(action)) < self.count:
            return choice
        return super().check_one(action)

    def _converted(self, actions: Array) -> Array:
        if actions.dtype.kind != "f":
            choices = actions.astype(np.int64, copy=False)
            if _all_below(choices, self.count):
                return choices
        whole = actions == np.floor(actions)
        self._require((actions >= 0) & (actions < self.count) & whole, actions)
        return actions.astype(np.int64)
