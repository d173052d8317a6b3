"""Fading models. Pass one, or its text such as ``"rician:3"``, as ``fading=``."""

from harq_gym.phy.fading.correlated import GaussMarkov, Jakes
from harq_gym.phy.fading.laws import Nakagami, Rayleigh, Rician
from harq_gym.phy.fading.process import Law, Process, Stream
from harq_gym.phy.fading.spelling import as_process
from harq_gym.phy.fading.trace import Trace

__all__ = [
    "GaussMarkov",
    "Jakes",
    "Law",
    "Nakagami",
    "Process",
    "Rayleigh",
    "Rician",
    "Stream",
    "Trace",
    "as_process",
]
