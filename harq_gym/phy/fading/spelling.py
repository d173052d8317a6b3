"""Turn whatever `fading=` was given into a process."""

from harq_gym.phy.fading.models import as_model
from harq_gym.phy.fading.process import Process
from harq_gym.phy.fading.trace import Trace


def as_process(fading: object) -> Process:
    """Return the process for a `Process`, its text or a frozen `scipy.stats` distribution.

    >>> as_process("rician:3")
    Rician(k=3.0)
    """
    if isinstance(fading, str):
        name, _, rest = fading.partition(":")
        if name.strip().lower() == "trace":
            return Trace.from_spelling(rest)
    return as_model(fading)
