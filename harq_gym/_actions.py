"""Checks on actions, made before anything changes."""

import numpy as np

from harq_gym._types import Array

_SLACK = 1e-6  # Rescaling wrappers can overshoot [-1, 1] by a rounding error.


def check_actions(actions: object, levels: int | None, links: int) -> Array:
    """Return `links` actions as a flat array: int64 levels, or float64 if `levels` is None."""
    try:
        array = np.asarray(actions)
    except ValueError:
        array = np.empty(0)
    kind = array.dtype.kind
    if array.size != links or kind not in "iuf" or (links > 1 and len(array) != links):
        raise ValueError(f"{_wanted(levels, links)}; got {actions!r:.80}")
    flat = array.ravel()
    if levels is None:
        valid = np.abs(flat) <= 1 + _SLACK
        if valid.all():
            return flat.astype(float).clip(-1.0, 1.0)
    elif kind == "f":
        valid = (flat >= 0) & (flat < levels) & (flat == np.floor(flat))
        if valid.all():
            return flat.astype(np.int64)
    else:
        level = flat.astype(np.int64, copy=False)
        unsigned = level.view(np.uint64)  # Negative levels become huge, so one test does for both.
        if unsigned.item(unsigned.argmax()) < levels:
            return level
        valid = unsigned < levels
    link = int(np.argmin(valid))
    raise ValueError(
        f"{_wanted(levels, links)}; got {flat[link]}" + f" for link {link}" * (links > 1)
    )


def _wanted(levels: int | None, links: int) -> str:
    one = "number from -1 to 1" if levels is None else f"integer level from 0 to {levels - 1}"
    return f"action must be one {one}" + f" for each of {links} links" * (links > 1)
