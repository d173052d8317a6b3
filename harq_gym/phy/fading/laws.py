"""Fading that is independent from slot to slot, which is what the solvers can analyse."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from harq_gym import _checks
from harq_gym._types import Floats, Reals
from harq_gym.phy.fading.process import Law as Law

if TYPE_CHECKING:
    from harq_gym.phy.fading._table import QuantileTable


@dataclass(frozen=True)
class Rayleigh(Law):
    """Rayleigh fading: γ is exponential. As text, ``"rayleigh"``."""

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_exponential(shape)

    def cdf(self, gain: Reals) -> Floats:
        return -np.expm1(-gain)

    def sf(self, gain: Reals) -> Floats:
        return np.exp(-gain)

    def ppf(self, probability: Reals) -> Floats:
        return -np.log1p(-np.minimum(probability, 1 - 1e-16))

    def isf(self, probability: Reals) -> Floats:
        return -np.log(np.maximum(probability, 1e-300))

    def inverse_tail(self, gain: Reals) -> Floats:
        from scipy.special import exp1

        return exp1(np.asarray(gain, dtype=np.float64))

    @property
    def spelling(self) -> str:
        return "rayleigh"


class _TabulatedLaw(Law):
    """A law given by a SciPy distribution, whose slow functions are tabulated once."""

    @abstractmethod
    def _distribution(self) -> Any:
        """A frozen distribution proportional to the gain."""

    @cached_property
    def _table(self) -> QuantileTable:
        from harq_gym.phy.fading._table import QuantileTable

        return QuantileTable(self._distribution())

    def cdf(self, gain: Reals) -> Floats:
        return self._table.cdf(gain)

    def sf(self, gain: Reals) -> Floats:
        return self._table.sf(gain)

    def ppf(self, probability: Reals) -> Floats:
        return self._table.ppf(probability)

    def isf(self, probability: Reals) -> Floats:
        return self._table.isf(probability)

    def inverse_tail(self, gain: Reals) -> Floats:
        return self._table.inverse_tail(gain)


@dataclass(frozen=True)
class Rician(_TabulatedLaw):
    """Rician fading with a linear line-of-sight to scatter ratio `k`. As text, ``"rician:3"``."""

    k: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", _checks.number("Rician k", self.k, 0, 1000))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.noncentral_chisquare(2, 2 * self.k, shape) / (2 * self.k + 2)

    def _distribution(self) -> Any:
        from scipy import stats

        return stats.ncx2(2, 2 * self.k) if self.k else stats.expon()

    @property
    def spelling(self) -> str:
        return f"rician:{self.k!r}"


@dataclass(frozen=True)
class Nakagami(_TabulatedLaw):
    """Nakagami fading: γ is gamma distributed with shape `m`. As text, ``"nakagami:2"``."""

    m: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "m", _checks.number("Nakagami m", self.m, 0.5, 500))

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_gamma(self.m, shape) / self.m

    def _distribution(self) -> Any:
        from scipy import stats

        return stats.gamma(self.m)

    @property
    def spelling(self) -> str:
        return f"nakagami:{self.m!r}"


class SciPyLaw(_TabulatedLaw):
    """A frozen continuous `scipy.stats` distribution of the power gain, scaled to mean 1."""

    def __init__(self, frozen: Any) -> None:
        if not hasattr(frozen, "pdf"):
            raise ValueError("fading must be a continuous distribution; use a Trace for samples")
        if np.ndim(frozen.mean()) or not frozen.support()[0] >= 0:
            raise ValueError(
                "fading must be one distribution of power gains, with valid parameters and no "
                f"negative values; this one has support {frozen.support()}"
            )
        self._frozen = frozen
        self._mean = _checks.number("the mean of fading", float(frozen.mean()), 0, above=True)
        if abs(self._mean - 1) > 1e-6:
            warnings.warn(
                f"fading has mean {self._mean:g} and is scaled to mean 1; snr_db sets the level",
                stacklevel=3,
            )

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return np.asarray(self._frozen.rvs(size=shape, random_state=rng) / self._mean)

    def _distribution(self) -> Any:
        return self._frozen

    @cached_property
    def spelling(self) -> str | None:
        from scipy import stats

        family = self._frozen.dist
        name = str(family.name)
        known: object = getattr(stats, name, None)
        if not known or known.__class__ != family.__class__:
            return None
        arguments = [repr(float(value)) for value in self._frozen.args]
        arguments += [f"{key}={float(value)!r}" for key, value in sorted(self._frozen.kwds.items())]
        return f"scipy:{','.join([name, *arguments])}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SciPyLaw) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return f"SciPyLaw({self.spelling or self._frozen!r})"

    def _identity(self) -> object:
        return self.spelling or self._frozen
