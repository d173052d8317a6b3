"""Fading models. Pass one, or its spelling, as ``fading=``."""

from harq_gym.fading.correlated import GaussMarkov, Jakes
from harq_gym.fading.laws import Law, Nakagami, Rayleigh, Rician
from harq_gym.fading.process import Process, Stream
from harq_gym.fading.spelling import as_process

__all__ = [
    "GaussMarkov",
    "Jakes",
    "Law",
    "Nakagami",
    "Process",
    "Rayleigh",
    "Rician",
    "Stream",
    "as_process",
]
