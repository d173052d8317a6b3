"""Judge from the values whether a column is what it is read as."""

import numpy as np

from harq_gym._types import Floats

MAX_DB = 300
#: The largest integers of 32 and 64 bits, which phones log for "unavailable".
INTEGER_LIMITS = (2.0**31 - 1, 2.0**31, 2.0**32 - 1, 2.0**63, 2.0**64)
_SAMPLE = 1_000_000  # A longer trace is judged from this many values, and its two extremes.
_CQIS = np.arange(16)
# Whole decibels can stay in a CQI's range for a while, and a channel of a few states for good.
_LEAST_CQI_SAMPLES = 50
_LEAST_CQI_LEVELS = 4


def _thinned(values: Floats) -> Floats:
    if len(values) <= _SAMPLE:
        return values
    drawn = np.random.default_rng(0).choice(values, _SAMPLE)
    return np.append(drawn, [values.min(), values.max()])


def placeholders(values: Floats, unit: str) -> list[float]:
    """The values that seem to stand for "no measurement".

    They are a 0 or -1 that is far more common than the values beside it, and a lowest or highest
    value that lies far from all others and is whole or repeated.
    """
    sample = _thinned(values)
    levels, counts = np.unique(sample[np.isfinite(sample)], return_counts=True)
    if len(levels) < 4:  # A channel of a few states has gaps and heaps by design.
        return []

    def is_heap(i: int) -> bool:
        beside = np.delete(counts[max(i - 3, 0) : i + 4], min(i, 3))
        return bool(counts[i] >= max(4 * beside.max(), len(sample) / 50))

    found = [float(levels[i]) for i in np.flatnonzero(np.isin(levels, (0, -1))) if is_heap(int(i))]
    first = int(unit == "linear" and levels[0] == 0)
    decibels = levels if unit == "db" else 10 * np.log10(levels[first:])
    spread = float(np.subtract(*np.percentile(decibels[1:-1], [75, 25])))
    # Fades go much further down than peaks go up.
    low, high = decibels[1] - decibels[0], decibels[-1] - decibels[-2]
    for i, gap, far in (first, low, 30), (len(levels) - 1, high, 20):
        marked = counts[i] > 1 or levels[i] == np.round(levels[i])
        if (marked and gap >= max(far, 2 * spread)) or (gap >= 10 and is_heap(i)):
            found.append(float(levels[i]))
    return sorted(set(found))


def gains_look_linear(values: Floats) -> bool:
    """Whether fading is far likelier to give these values as ratios than in dB.

    Ratios are never negative, and either lie near 1 or below, or have a long upper tail.
    """
    sample = _thinned(values)
    if len(sample) < 8 or sample.min() < 0 or not np.isfinite(sample.max()) or not sample.std():
        return False
    mean, deviation = sample.mean(), sample.std()
    skewed = deviation > 0.6 * mean and np.mean(((sample - mean) / deviation) ** 3) > 1
    if np.all(sample == np.round(sample)):  # Phones report whole decibels.
        return bool(skewed and sample.max() > 100)
    return bool(mean < 3 or (skewed and (sample.min() < mean / 5 or sample.max() > 100)))


def gains_look_like_cqis(values: Floats) -> bool:
    """Whether many values move among the whole numbers from 0 to 15, and never leave them."""
    levels = np.unique(_thinned(values))
    enough = len(values) >= _LEAST_CQI_SAMPLES and len(levels) >= _LEAST_CQI_LEVELS
    return enough and bool(np.isin(levels, _CQIS).all())


def snrs_look_linear(values: Floats) -> bool:
    """Whether the SNRs of a curve are positive, and in even steps only once they are in dB."""
    snrs = np.unique(values)
    if len(snrs) < 4 or snrs[0] <= 0:
        return False
    steps = np.diff(np.log(snrs))
    return bool(snrs[-1] > 100 or (np.ptp(steps) < steps.mean() / 10 and snrs[-1] > 2 * snrs[0]))
