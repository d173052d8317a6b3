"""The interfaces that fading implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from harq_gym._types import Floats, Reals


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


class Law(Process):
    """An iid power gain γ with a continuous distribution and mean 1.

    The functions take numbers or arrays, and accept gains of 0 and infinity.
    """

    @abstractmethod
    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """Draw gains."""

    @abstractmethod
    def cdf(self, gain: Reals) -> Floats:
        """Pr[γ < gain]."""

    @abstractmethod
    def sf(self, gain: Reals) -> Floats:
        """Pr[γ ≥ gain], accurate in the upper tail."""

    @abstractmethod
    def ppf(self, probability: Reals) -> Floats:
        """The inverse of `cdf`. It is finite at 1."""

    @abstractmethod
    def isf(self, probability: Reals) -> Floats:
        """The inverse of `sf`. It is finite at 0."""

    @abstractmethod
    def inverse_tail(self, gain: Reals) -> Floats:
        """E[1/γ; γ ≥ gain], the mean power of truncated channel inversion."""

    def start(self, rng: np.random.Generator, links: int) -> Stream:
        return _IndependentStream(self, rng, links)

    @property
    def marginal(self) -> Law:
        return self


@dataclass
class _IndependentStream:
    law: Law
    rng: np.random.Generator
    links: int

    def draw(self, slots: int) -> Floats:
        return self.law.sample(self.rng, (slots, self.links))
