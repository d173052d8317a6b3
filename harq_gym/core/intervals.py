"""Confidence intervals from the totals of independent links."""

import math

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from harq_gym._types import Floats
from harq_gym.phy.fading import Law, Process

_PROBE_LINKS, _PROBE_SLOTS = 128, 16_384
#: A drift is reported if it is above this share of the mean, and this unlikely to be chance.
_DRIFT_SHARE, _DRIFT_CHANCE = 0.005, 1e-6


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


def drifts(early: Floats, late: Floats) -> bool:
    """Whether a mean moved between two stretches of a run, given each link's mean in each."""
    change = late - early
    error = change.std(ddof=1) / math.sqrt(len(change))
    by_chance = stdtrit(len(change) - 1, 1 - _DRIFT_CHANCE / 2) * error
    return bool(abs(change.mean()) > max(by_chance, _DRIFT_SHARE * late.mean()))


def coherence_slots(fading: Process, slots: int) -> float:
    """How many slots in a run of `slots` are worth one independent gain: from 1 to `slots`.

    This is the integrated autocorrelation time of "the gain is below its median". Deep fades,
    which cause rare losses, are shorter than that.
    """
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
