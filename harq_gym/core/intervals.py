"""Confidence intervals from the totals of independent links."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from harq_gym._ranges import Range, ends
from harq_gym._types import Floats
from harq_gym.phy.fading import Jakes, Law, Process
from harq_gym.phy.fading.correlated import doppler_range

_PROBE_LINKS, _PROBE_SLOTS = 128, 16_384
#: A drift is reported if it is above this share of the mean, and this unlikely to be chance.
_DRIFT_SHARE, _DRIFT_CHANCE = 0.005, 1e-6
#: The worst of n links leaves more than this many nths of a range beyond it in 5% of runs.
_UNMET_GAPS = 3


class Estimate(NamedTuple):
    """A figure, from the play of independent links.

    Attributes:
        interval: Its value and the ends of its interval. The shape is (3,), or (3, users) for a
            figure of each user.
        link_errors: What each link adds to its error, by the delta method: (links,), or
            (users, links). None for a figure that moves in steps.
    """

    interval: Floats
    link_errors: Floats | None = None


def ratio_estimate(
    top: Floats, bottom: Floats, confidence: float, most: float = np.inf
) -> Estimate:
    """The ratio of two sums over links, which cannot exceed `most`."""
    interval = np.minimum(ratio_interval(top, bottom, confidence), most)
    return Estimate(interval, ratio_errors(top, bottom))


def outage_estimate(losses: Floats, packets: Floats, burst: float, confidence: float) -> Estimate:
    """A share that may be tiny. The arguments are those of `outage_interval`."""
    interval = outage_interval(losses, packets, burst, confidence)
    return Estimate(interval, ratio_errors(losses, packets))


def by_user(estimates: Sequence[Estimate]) -> Estimate:
    """One figure from an estimate for each user."""
    intervals = np.transpose([each.interval for each in estimates])
    return Estimate(intervals, np.array([each.link_errors for each in estimates]))


def ratio_errors(top: Floats, bottom: Floats) -> Floats:
    """What each link adds to the error of the ratio of two sums, by the delta method."""
    errors: Floats = (top - top.sum() / bottom.sum() * bottom) / bottom.mean()
    return errors


def mean_interval(value: float, link_errors: Floats, confidence: float) -> Floats:
    """`value`, and the ends of Student's interval for the mean of its `link_errors`."""
    half = half_width_of_mean(link_errors, confidence)
    return np.array([value, value - half, value + half])


def half_width_of_mean(samples: Floats, confidence: float) -> float:
    """Half of Student's interval for the mean of independent `samples`."""
    error = np.std(samples, ddof=1) / math.sqrt(len(samples))
    return float(stdtrit(len(samples) - 1, (1 + confidence) / 2) * error)


def paired_interval(first: Estimate, second: Estimate) -> Floats:
    """`first` less `second`, from the same links, and the ends of its interval.

    It combines the two intervals, by the method of variance estimates recovery (MOVER). The
    difference is low where the first is low and the second is high. If their intervals reach a
    and b that way, and their links' errors have the correlation r, its own reaches

        sqrt(a² + b² - 2 r a b) = sqrt((a - b)² + 2 (1 - r) a b).

    For two of Student's intervals that is the paired one. For rare losses it keeps the allowance
    that each interval makes for what the run has not met. With no link errors, r is taken at its
    worst, -1, and the reaches add.
    """
    apart: float | Floats = 2.0  # This is 1 - r.
    if first.link_errors is not None and second.link_errors is not None:
        apart = 1 - _correlation(first.link_errors, second.link_errors)

    def reach(a: Floats, b: Floats) -> Floats:
        return np.sqrt((a - b) ** 2 + 2 * apart * a * b)

    first_below, first_above = np.abs(first.interval[1:] - first.interval[0])
    second_below, second_above = np.abs(second.interval[1:] - second.interval[0])
    value = first.interval[0] - second.interval[0]
    low = value - reach(first_below, second_above)
    high = value + reach(first_above, second_below)
    return np.array([value, low, high])


def _correlation(first: Floats, second: Floats) -> Floats:
    """Along the last axis, for errors with a mean of 0. It is 0 if either never varies."""
    scale = np.sqrt(np.sum(first * first, axis=-1) * np.sum(second * second, axis=-1))
    correlation: Floats = np.sum(first * second, axis=-1) / np.where(scale > 0, scale, np.inf)
    return np.clip(correlation, -1, 1)


def ratio_interval(top: Floats, bottom: Floats, confidence: float) -> Floats:
    """The ratio of two sums over links, and the ends of its interval by the delta method."""
    ratio = top.sum() / bottom.sum()
    error = np.std(top - ratio * bottom, ddof=1) / (bottom.mean() * math.sqrt(len(top)))
    half = stdtrit(len(top) - 1, (1 + confidence) / 2) * error
    return np.array([ratio, max(ratio - half, 0), ratio + half])


def outage_interval(losses: Floats, packets: Floats, burst: float, confidence: float) -> Floats:
    """The share of packets lost, and the ends of an interval that holds for rare losses.

    It is the Clopper-Pearson interval on an effective number of packets: their count, divided by
    the factor by which bursts raise the variance between links. A run with few losses may have
    met no long burst, so that factor is computed as if one more had been seen.

    Args:
        losses, packets: Counts for each link, of shape (links,).
        burst: The length in packets of the burst that is allowed for. 1 for independent packets.
        confidence: The interval's level.
    """
    links, total, tail = len(packets), packets.sum(), (1 - confidence) / 2
    outage = losses.sum() / total
    variance = links * np.var(losses - outage * packets, ddof=1)
    variance *= (stdtrit(links - 1, tail) / ndtri(tail)) ** 2  # since it is itself an estimate
    burst = min(burst, packets.mean())
    inflation = (variance + burst**2) / (total * outage * (1 - outage) + burst)
    effective = total / max(inflation, 1)
    lost, delivered = effective * outage, effective * (1 - outage)
    low = betaincinv(lost, delivered + 1, tail) if lost else 0.0
    high = betaincinv(lost + 1, delivered, 1 - tail) if delivered else 1.0
    return np.array([outage, min(low, outage), max(high, outage)])


def unmet_loss(links: int, gain_db: float | Range, load: float | Range = 1.0) -> float:
    """The share of its packets that a link may lose, at an end of the ranges that no link drew.

    The links may all keep up, where one with a little less gain or more load would not. That one
    is taken to lose the share by which its linear gain is lower, and its load higher, than theirs.
    """
    low_db, high_db = ends(gain_db)
    widths = math.log(10) * (high_db - low_db) / 10
    if isinstance(load, Range):
        widths += 1 - load.low / load.high
    return min(widths * _UNMET_GAPS / links, 1.0)


def drifts(early: Floats, late: Floats) -> bool:
    """Whether a mean moved between two stretches of a run, given each link's mean in each."""
    change = late - early
    error = change.std(ddof=1) / math.sqrt(len(change))
    by_chance = stdtrit(len(change) - 1, 1 - _DRIFT_CHANCE / 2) * error
    return bool(abs(change.mean()) > max(by_chance, _DRIFT_SHARE * late.mean()))


def coherence_slots(fading: Process, slots: int) -> float:
    """How many slots in a run of `slots` are worth one independent gain: from 1 to `slots`.

    This is the integrated autocorrelation time of "the gain is below its median". Deep fades,
    which cause rare losses, are shorter than that. A range of Dopplers counts as its slowest.
    """
    if dopplers := doppler_range(fading):
        fading = Jakes(dopplers.low)
    if isinstance(fading, Law):
        return 1.0
    probed = min(slots, _PROBE_SLOTS)
    gains = fading.start(np.random.default_rng(0), _PROBE_LINKS).draw(probed)
    faded = gains < np.median(gains)
    if not faded.any():  # Half of the gains or more equal the least one.
        faded = gains == gains.min()
    if faded.all():
        return 1.0
    coherence = float(probed * faded.mean(axis=0).var(ddof=1) / faded.var())
    # A memory that fills much of the probe may be far longer than it.
    return float(slots) if coherence > probed / 2 else max(coherence, 1.0)
