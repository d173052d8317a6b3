"""The gains of Jakes fading, which would take longer in NumPy than the rest of a slot."""

from harq_gym._types import Floats
from harq_gym.envs.downlink._simulator.compiling import compiled
from harq_gym.phy.fading.correlated import cubic

compiled(cubic)  # Here, since the feedback family uses it too, and never imports Numba.


def interpolate_gains(samples: Floats, times: Floats, gains: Floats) -> None:
    """Add up in `gains`, from zeros, what `JakesStream.draw` makes of the result of `advance`."""
    slots, links = gains.shape
    for slot in range(slots):
        row = int(times[slot])
        along = times[slot] - row
        for first in (0, links):  # The real parts, and then the imaginary ones.
            before = samples[row - 1, first:]
            start = samples[row, first:]
            end = samples[row + 1, first:]
            after = samples[row + 2, first:]
            for link in range(links):
                part = cubic(before[link], start[link], end[link], after[link], along)
                gains[slot, link] += part * part / 2
