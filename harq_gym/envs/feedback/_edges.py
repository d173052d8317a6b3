"""Where the bins of the scaled gain lie.

Edges depend on the task's thresholds alone and not on its fading, so a policy keeps its meaning
when it is moved to another channel.
"""

import heapq

import numpy as np

from harq_gym._types import Floats


def distinct_thresholds(thresholds: Floats) -> Floats:
    """The thresholds that have to be edges, in order."""
    return np.unique(thresholds[np.isfinite(thresholds)])


def codebook_edges(thresholds: Floats, bins: int) -> Floats:
    """Return `bins` - 1 edges: every threshold, and the rest spread evenly between them."""
    fixed = distinct_thresholds(thresholds)
    if bins <= len(fixed):
        raise ValueError(
            f"fading_bins must be None or at least {len(fixed) + 1}, since each of the "
            f"{len(fixed)} thresholds is an edge; got {bins}. Fewer levels need fewer bins"
        )
    gains, measure = _measure(fixed.min(initial=1.0), fixed.max(initial=1.0))
    bounds = np.concatenate([[0], np.interp(fixed, gains, measure), [measure[-1]]])
    widths = np.diff(bounds)
    parts = np.ones(len(widths), dtype=int)
    widest = sorted((-float(width), i) for i, width in enumerate(widths))
    for _ in range(bins - len(widths)):
        i = widest[0][1]
        parts[i] += 1
        heapq.heapreplace(widest, (-float(widths[i] / parts[i]), i))
    fill = [bounds[i] + widths[i] * np.arange(1, n) / n for i, n in enumerate(parts)]
    return np.sort(np.concatenate([fixed, _round(np.interp(np.concatenate(fill), measure, gains))]))


def continuous_edges(lowest: float, bins: int) -> Floats:
    """Return `bins` - 1 edges, most of them just above `lowest`, the peak power's threshold.

    There a bin's width is wasted power, since the transmitter must cover its lower edge.
    """
    gains, measure = _measure(lowest, lowest)
    excess = np.maximum(gains - lowest, 0)
    measure = (
        0.3 * measure - 0.4 * np.expm1(-excess / 2) + 0.3 * (1 - (1 + excess / lowest) ** -0.5)
    )
    return _round(np.interp(measure[-1] * np.arange(1, bins) / bins, measure, gains))


def _measure(lowest: float, highest: float) -> tuple[Floats, Floats]:
    """A rising map from gain to [0, 1]: part Rayleigh probability, part logarithm."""
    gains = np.geomspace(min(0.01, lowest / 2), max(16.0, 4 * highest), 4096)
    return gains, 0.6 * (np.exp(-gains[0]) - np.exp(-gains)) + np.linspace(0, 0.4, len(gains))


def _round(edges: Floats) -> Floats:
    """Drop the last digits, which can differ from one machine to the next."""
    return edges.astype(np.float32).astype(float)
