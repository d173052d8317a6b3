"""Fast, smooth stand-ins for the functions of a SciPy distribution."""

import warnings
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, logit

from harq_gym._types import Floats, Reals


class QuantileTable:
    """Monotone splines between log gain and the log-odds of the cdf, for a mean-1 gain.

    Both tails are close to straight on these axes. Tails beyond 1e-11 are cut off.
    """

    def __init__(self, frozen: Any) -> None:
        odds = np.linspace(-25, 25, 2001)
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Far quantiles that SciPy misses are dropped below.
            lower, upper = frozen.ppf(expit(odds[odds < 0])), frozen.isf(expit(-odds[odds >= 0]))
            log_gain = np.log(np.concatenate([lower, upper]) / frozen.mean())
        finite = np.isfinite(log_gain)
        odds, log_gain = odds[finite], log_gain[finite]
        rising = np.diff(np.maximum.accumulate(log_gain), prepend=-np.inf) > 1e-13
        odds, log_gain = odds[rising], log_gain[rising]
        if len(odds) < 100:
            raise ValueError("fading must be a distribution whose quantiles SciPy can compute")
        self._gains = np.exp(log_gain[[0, -1]])
        self._odds = odds[[0, -1]]
        self._odds_at = PchipInterpolator(log_gain, odds)
        self._log_gain_at = PchipInterpolator(odds, log_gain)

        fine = np.linspace(odds[0], odds[-1], 40_001)
        density = expit(fine) * expit(-fine) * np.exp(-self._log_gain_at(fine))
        tail = cumulative_trapezoid(density[::-1], -fine[::-1], initial=0)[::-1]
        self._inverse_tail_at = PchipInterpolator(fine[::10], tail[::10])

    def _to_odds(self, gain: Reals) -> Floats:
        return self._odds_at(np.log(np.clip(gain, *self._gains)))

    def _to_gain(self, odds: Reals) -> Floats:
        return np.exp(self._log_gain_at(np.clip(odds, *self._odds)))

    def _open_odds(self, gain: Reals) -> Floats:
        inside = np.where(gain > self._gains[1], np.inf, self._to_odds(gain))
        return np.where(gain < self._gains[0], -np.inf, inside)

    def cdf(self, gain: Reals) -> Floats:
        return expit(self._open_odds(gain))

    def sf(self, gain: Reals) -> Floats:
        return expit(-self._open_odds(gain))

    def ppf(self, probability: Reals) -> Floats:
        return self._to_gain(logit(probability))

    def isf(self, probability: Reals) -> Floats:
        return self._to_gain(-logit(probability))

    def inverse_tail(self, gain: Reals) -> Floats:
        return np.maximum(self._inverse_tail_at(self._to_odds(gain)), 0)
