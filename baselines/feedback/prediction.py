"""Linear prediction of the present gain from the stale or noisy gains that a receiver was shown."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.envs.feedback.task import Task

#: A prediction is sorted into this many bins, each as likely as the others.
PREDICTION_BINS = 64
#: Each link's latest gains, and how many of them it has seen.
Memory = tuple[Floats, Ints]


def why_no_prediction(task: Task) -> str | None:
    """Why the task's observations do not show a series of gains, or None if they do."""
    if task.max_attempts > 1 and not task.protocol:
        return (
            f"on a retransmission {task.env_id} shows the gain scaled by what the packet lacks. "
            "Use max_attempts=1 or Protocol-v0"
        )
    return None


def shown_gains(task: Task, rows: Array) -> Floats:
    """The gain that each row's ``fading`` entry stands for: its own, or the middle of its bin."""
    observer = task.observer
    entry = observer.read(rows, "fading")
    if observer.fading_edges is None:
        return observer.read_gain(entry)
    lows = np.append(0, observer.fading_edges)
    # A Rayleigh gain above the last edge exceeds it by 1 on average.
    middles: Floats = np.append((lows[:-1] + lows[1:]) / 2, lows[-1] + 1)[entry]
    return middles


@dataclass(frozen=True)
class LinearPredictor:
    """A least-squares filter on the gains that were shown. It never meets a true gain.

    Attributes:
        mean: Of the gains that were shown. The filter works on departures from it.
        weights: Row n is the filter for a link that has seen n + 1 gains, the latest first.
        edges: Of the prediction's bins.
    """

    mean: float
    weights: Floats
    edges: Floats

    @classmethod
    def fitted(cls, shown: Floats, taps: int, delay: int) -> "LinearPredictor":
        """Fit to the `shown` gains of some play, of shape (links, slots).

        The present gain is shown `delay` slots later, so that is the target. With no delay the
        target is the next gain, whose noise is not that of the taps.
        """
        mean, ahead = float(shown.mean()), max(delay, 1)
        windows = sliding_window_view(shown - mean, ahead + taps, axis=1)[..., ::-1]
        targets, pasts = windows[..., 0].ravel(), windows[..., ahead:].reshape(-1, taps)
        covariance, correlation = pasts.T @ pasts, pasts.T @ targets
        weights = np.zeros((taps, taps))
        for seen in range(1, taps + 1):
            fit = np.linalg.lstsq(covariance[:seen, :seen], correlation[:seen], rcond=None)
            weights[seen - 1, :seen] = fit[0]
        shares = np.arange(1, PREDICTION_BINS) / PREDICTION_BINS
        return cls(mean, weights, np.quantile(pasts @ weights[-1], shares))

    def advance(
        self, shown: Floats, memory: Memory | None, starts: Bools | None
    ) -> tuple[Ints, Memory]:
        """Take in a gain for each link, and return the bins of the predictions and the new memory.

        A link that `starts` an episode forgets its past.
        """
        taps = len(self.weights)
        pasts, seen = memory or (np.zeros((len(shown), taps)), np.zeros(len(shown), np.int64))
        pasts = np.column_stack([shown - self.mean, pasts[:, :-1]])
        seen = np.minimum(seen if starts is None else np.where(starts, 0, seen), taps - 1)
        predictions = np.einsum("lt,lt->l", pasts, self.weights[seen])
        return np.searchsorted(self.edges, predictions), (pasts, seen + 1)
