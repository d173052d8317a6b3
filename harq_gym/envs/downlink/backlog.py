"""Whether a queue grows. A packet counts only when it ends, so a growing queue hides its loss."""

from harq_gym._types import Floats
from harq_gym.core.intervals import half_width_of_mean, ratio_errors

#: Growth counts once it is above a share of the arrivals, with a confidence. A run with few
#: links can be sure of nothing, so large growth needs less proof.
_PROOFS = ((0.0, 0.99999), (0.02, 0.99))


def backlog_growth(arrived: Floats, ended: Floats) -> float:
    """The share of arrivals that stayed in the queue, or 0 if chance can explain it.

    A settled queue is as long at the end of a run as at its start, on average over links.

    Args:
        arrived, ended: Each link's packets over the same slots, after a warm-up. They are totals
            or means for a slot, of shape (links,). A packet ends when it is delivered or lost.
    """
    if not arrived.any():
        return 0.0
    stayed = arrived - ended
    share = float(stayed.sum() / arrived.sum())
    errors = ratio_errors(stayed, arrived)
    for least, confidence in _PROOFS:
        if share - half_width_of_mean(errors, confidence) > least:
            return share
    return 0.0
