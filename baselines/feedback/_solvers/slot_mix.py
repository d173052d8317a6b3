"""Turn a mix of policies over time into one that draws afresh in each slot."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from harq_gym._types import Floats
from harq_gym.baselines._budget_mix import Totals

#: The outage aims this far below the cap, so that rounding cannot put it above.
_MARGIN = 1e-6


def slot_shares(
    evaluate: Callable[[list[float]], Totals], time: list[float], budget: float, cap: float | None
) -> tuple[list[float], Totals]:
    """The probability of each of up to three policies, and the means that result.

    The policies are all best at the same prices, and so is any draw among them. It remains to meet
    the constraints that bind: the `cap` if one is given, and the budget if there is a share left
    to choose. The search starts from their shares of the `time`.
    """
    if len(time) == 1:
        return [1.0], evaluate([1.0])

    def shares(overrides: Floats) -> list[float]:
        """Each policy after the first overrides the earlier ones with its own probability."""
        result = [1.0]
        for override in overrides.tolist():
            result = [*(share * (1 - override) for share in result), override]
        return result

    def misses(overrides: Floats) -> list[float]:
        totals, missed = evaluate(shares(overrides)), []
        if cap is not None:
            missed.append(totals.outage / cap - 1 + _MARGIN)
        if len(missed) < len(overrides):
            missed.append(totals.power / budget - 1)
        return missed

    start = np.clip(time / np.maximum(np.cumsum(time), 1e-300), 1e-9, 1 - 1e-9)[1:]
    found = least_squares(misses, start, bounds=(0, 1), diff_step=[1e-5], gtol=None, max_nfev=20)
    return shares(found.x), evaluate(shares(found.x))
