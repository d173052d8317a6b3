"""Rayleigh fading that is correlated in time."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from harq_gym import _checks
from harq_gym._ranges import Range, number_or_range, quantiles
from harq_gym._types import Floats, Ints, RealsT
from harq_gym.phy.fading.laws import Law, Rayleigh
from harq_gym.phy.fading.process import Process, Stream

_MEMORY = 128  # past samples that a Jakes sample is conditioned on
_BLOCK = 32  # Jakes samples made at a time
_SLOWEST = 0.05  # slower Jakes fading is made at this Doppler and interpolated
_NEIGHBOURS = np.arange(-1, 3)  # the samples around a slot, from the one at or before it
_WIDE = 2048  # real and imaginary parts from which a slot is worth its own NumPy calls
_MAX_JAKES_LINKS = 131_072  # each link keeps 2.5 kB of past samples
_MOST_SPAN = _MEMORY - _BLOCK - len(_NEIGHBOURS) - 1  # samples that a link can pass and still hold


def _power(quadratures: Floats) -> Floats:
    """Turn rows of unit-variance real and imaginary parts, side by side, into mean-1 gains."""
    squares = np.square(quadratures)
    links = quadratures.shape[1] // 2
    gains: Floats = squares[:, :links] + squares[:, links:]
    gains *= 0.5
    return gains


@dataclass(frozen=True)
class GaussMarkov(Process):
    """h[t+1] = ρ h[t] + √(1 - ρ²) w[t], and γ = |h|². As text, ``"gauss-markov:0.9"``.

    `rho` is the lag-1 correlation of the complex gain h, so that of γ is ρ².
    """

    rho: float

    def __post_init__(self) -> None:
        rho = _checks.number("GaussMarkov rho", self.rho, -1, 1, above=True, below=True)
        object.__setattr__(self, "rho", rho)

    def start(self, rng: np.random.Generator, links: int) -> Stream:
        return _GaussMarkovStream(self.rho, rng, rng.standard_normal(2 * links))

    @property
    def marginal(self) -> Law:
        return Rayleigh()

    @property
    def spelling(self) -> str:
        return f"gauss-markov:{self.rho!r}"


@dataclass
class _GaussMarkovStream:
    rho: float
    rng: np.random.Generator
    last: Floats

    def draw(self, slots: int) -> Floats:
        rows = self.rng.standard_normal((slots, len(self.last))) * np.sqrt(1 - self.rho**2)
        for row in rows:
            row += self.rho * self.last
            self.last = row
        return _power(rows)


@dataclass(frozen=True)
class Jakes(Process):
    """Isotropic scattering: h has autocorrelation J0(2π doppler lag). As text, ``"jakes:0.01"``.

    `doppler` is the largest Doppler shift times the slot length. The process is Gaussian and
    autoregressive, so each link has the Rayleigh law over time, which a sum of sinusoids has
    only approximately. The autocorrelation holds for 128 slots or 6 Doppler cycles, whichever
    is longer, and then dies away.

    With a range, as in ``"jakes:0.003..0.1"``, each link draws its Doppler uniformly in the
    logarithm, and the autocorrelation holds for 6 cycles.
    """

    doppler: float | Range

    def __post_init__(self) -> None:
        check = partial(_checks.number, low=0, high=10, above=True)
        object.__setattr__(self, "doppler", number_or_range("Jakes doppler", self.doppler, check))

    def start(self, rng: np.random.Generator, links: int) -> Stream:
        _checks.integer("the number of links with Jakes fading", links, 1, _MAX_JAKES_LINKS)
        if isinstance(self.doppler, Range):
            return JakesRangeStream(self.doppler, rng, links)
        return JakesStream(self.doppler, rng, links)

    @property
    def marginal(self) -> Law:
        return Rayleigh()

    @property
    def spelling(self) -> str:
        return f"jakes:{self.doppler}"


def doppler_range(fading: Process) -> Range | None:
    """The range that each link draws its Doppler from, if there is one."""
    if isinstance(fading, Jakes) and isinstance(fading.doppler, Range):
        return fading.doppler
    return None


@lru_cache(maxsize=16)
def _jakes_factors(doppler: float) -> tuple[Floats, Floats, Floats]:
    """Return the matrices that make a stationary past, a block's mean given it, and its noise."""
    from scipy import linalg, special

    correlation = special.j0(2 * np.pi * doppler * np.arange(_MEMORY + _BLOCK))
    correlation[0] += 1e-7  # A band-limited process has a singular covariance.
    root = np.linalg.cholesky(linalg.toeplitz(correlation))
    past, cross, noise = (
        root[:_MEMORY, :_MEMORY],
        root[_MEMORY:, :_MEMORY],
        root[_MEMORY:, _MEMORY:],
    )
    return past, np.linalg.solve(past.T, cross.T).T, noise


class JakesStream:
    """Samples of h, with real and imaginary parts side by side, and the slots between them."""

    def __init__(self, doppler: float, rng: np.random.Generator, links: int) -> None:
        self._doppler = max(doppler, _SLOWEST)
        self._stride = doppler / self._doppler  # samples per slot
        self._rng = rng
        self._samples = _jakes_factors(self._doppler)[0] @ rng.standard_normal((_MEMORY, 2 * links))
        self._first = 0  # The rows from here up to `_end` are in use.
        self._end = _MEMORY
        self._time = 1.0  # of the next slot, in samples from the first one in use

    def advance(self, slots: int) -> tuple[Floats, Floats]:
        """Go on by some slots. Return samples, and each slot's time in rows of those."""
        times = self._time + self._stride * np.arange(slots)
        while self._end - self._first < times[-1] + 3:
            self._add_block()
        samples = self._samples[self._first : self._end]

        spent = min(int(times[-1]) - 1, len(samples) - _MEMORY)
        self._first += spent
        self._time = float(times[-1]) + self._stride - spent
        return samples, times

    def _add_block(self) -> None:
        if self._end + _BLOCK > len(self._samples):
            self._make_room()
        _, predict, noise = _jakes_factors(self._doppler)
        block = self._samples[self._end : self._end + _BLOCK]
        np.matmul(predict, self._samples[self._end - _MEMORY : self._end], out=block)
        block += noise @ self._rng.standard_normal(block.shape)
        self._end += _BLOCK

    def _make_room(self) -> None:
        """Move the rows in use to the top. In a large batch, a new array would cost far more."""
        in_use = self._samples[self._first : self._end]
        if len(in_use) + _BLOCK > len(self._samples):
            self._samples = np.zeros((len(in_use) + _BLOCK, in_use.shape[1]))
        self._samples.ravel()[: in_use.size] = in_use.ravel()  # Flat, it needs no second copy.
        self._first = 0
        self._end = len(in_use)

    def draw(self, slots: int) -> Floats:
        samples, times = self.advance(slots)
        rows = times.astype(int) + _NEIGHBOURS[:, None]
        along = times % 1
        if samples.shape[1] < _WIDE:
            before, start, end, after = samples[rows]
            return _power(cubic(before, start, end, after, along[:, None]))

        # One slot at a time stays in the cache, and copies no samples.
        gains = np.empty((slots, samples.shape[1] // 2))
        for slot in range(slots):
            before, start, end, after = (samples[row] for row in rows[:, slot])
            gains[slot] = _power(cubic(before, start, end, after, along[slot])[None])
        return gains


class JakesRangeStream:
    """Links that each have a Doppler of their own, and so pass samples of h at their own pace.

    Each link has its own generator too, so that restarting one leaves the others' gains alone.

    Attributes:
        dopplers: What each link drew.
    """

    def __init__(self, dopplers: Range, rng: np.random.Generator, links: int) -> None:
        self._log_range = Range(np.log(dopplers.low), np.log(dopplers.high))
        self._most_slots = 1 + int(_MOST_SPAN * _SLOWEST / dopplers.high)  # that are made at a time
        self._rng = rng
        self._links = np.arange(links)
        self._link_rngs: dict[int, np.random.Generator] = {}
        self._samples = np.empty((links, 2, _MEMORY))  # each link's latest, real and imaginary
        self._times = np.empty(links)  # of each link's next slot, in its samples
        self.dopplers = np.empty(links)
        self.restart(self._links)

    def restart(self, links: Ints) -> None:
        """Give these links new Dopplers, and fading that owes nothing to their past."""
        self.dopplers[links] = np.exp(quantiles(self._log_range, self._rng.random(len(links))))
        seeds = self._rng.integers(2**63, size=len(links)).tolist()
        self._link_rngs.update(zip(links.tolist(), map(np.random.default_rng, seeds), strict=True))
        past, _, _ = _jakes_factors(_SLOWEST)
        self._samples[links] = self._noise(links, _MEMORY) @ past.T
        self._times[links] = 1.0

    def draw(self, slots: int, links: Ints | None = None) -> Floats:
        """The next gains of all links, or of some while the others stand still."""
        links = self._links if links is None else links
        gains = np.empty((slots, len(links)))
        for first in range(0, slots, self._most_slots):
            stretch = gains[first : first + self._most_slots]
            times = self._advance(len(stretch), links)
            stretch[:] = self._gains_at(times, links)
        return gains

    def _advance(self, slots: int, links: Ints) -> Floats:
        """Go on by a few slots. Return their times in the links' samples: (slots, links)."""
        strides = self.dopplers[links] / _SLOWEST
        ahead = strides * np.arange(slots)[:, None]
        while (lacking := self._times[links] + ahead[-1] >= _MEMORY - _NEIGHBOURS[-1]).any():
            self._add_block(links[lacking])
        times: Floats = self._times[links] + ahead
        self._times[links] = times[-1] + strides
        return times

    def _gains_at(self, times: Floats, links: Ints) -> Floats:
        whole = times.astype(np.intp)
        along = times - whole
        gains = np.zeros(times.shape)
        for part in range(2):
            at = (2 * links + part) * _MEMORY + whole
            before, start, end, after = (self._samples.take(at + step) for step in _NEIGHBOURS)
            gains += cubic(before, start, end, after, along) ** 2 / 2
        return gains

    def _add_block(self, links: Ints) -> None:
        _, predict, noise = _jakes_factors(_SLOWEST)
        past = self._samples[links]
        self._samples[links, :, :-_BLOCK] = past[:, :, _BLOCK:]
        self._samples[links, :, -_BLOCK:] = past @ predict.T + self._noise(links, _BLOCK) @ noise.T
        self._times[links] -= _BLOCK

    def _noise(self, links: Ints, samples: int) -> Floats:
        noise = np.empty((len(links), 2, samples))
        for link, own in zip(links.tolist(), noise, strict=True):
            self._link_rngs[link].standard_normal(out=own)
        return noise


def cubic(before: RealsT, start: RealsT, end: RealsT, after: RealsT, x: RealsT) -> RealsT:
    """Lagrange interpolation through four samples, `x` of the way from `start` to `end`."""
    outer = (x + 1) * after
    outer -= (x - 2) * before
    outer *= x * (x - 1) / 6
    inner = (x - 1) * start
    inner -= x * end
    inner *= (x + 1) * (x - 2) / 2
    outer += inner
    return outer
