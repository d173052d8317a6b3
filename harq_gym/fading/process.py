"""The interface that every kind of fading implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Protocol

import numpy as np

from harq_gym._types import Floats

if TYPE_CHECKING:
    from harq_gym.fading.laws import Law


class Stream(Protocol):
    """The running state of a process. Keep it picklable, so that environments can be copied."""

    def draw(self, slots: int) -> Floats:
        """Return the next power gains in a new array of shape (slots, links)."""


class Process(ABC):
    """A stationary sequence of power gains γ ≥ 0 with mean 1, independent from link to link.

    To plug in your own fading, subclass this and implement `start`.
    """

    @abstractmethod
    def start(self, rng: np.random.Generator, links: int) -> Stream:
        """Begin `links` sequences that take all their randomness from `rng`."""

    @property
    def marginal(self) -> Law | None:
        """The law of one slot's gain. Where it is None, task defaults are fitted to Rayleigh."""
        return None

    @property
    def spelling(self) -> str | None:
        """The text that `fading=` turns back into this process, if there is one."""
        return None
