"""Model-free learners, and their runs and policies as files."""

from functools import partial
from typing import TYPE_CHECKING

from harq_gym import _moved
from harq_gym.agents.agent import Agent
from harq_gym.agents.aids import calibrated, features, memory, network, with_memory
from harq_gym.agents.downlink import _meanings as _downlink_meanings  # noqa: F401 (it registers)
from harq_gym.agents.downlink.hindsight import HindsightEnv
from harq_gym.agents.feedback import _meanings as _feedback_meanings  # noqa: F401 (it registers)
from harq_gym.agents.feedback.discovery import discover
from harq_gym.agents.settings import ALGORITHMS, default_settings
from harq_gym.agents.storage import export, load
from harq_gym.agents.training import resume, train

__all__ = [
    "ALGORITHMS",
    "Agent",
    "HindsightEnv",
    "calibrated",
    "default_settings",
    "discover",
    "export",
    "features",
    "load",
    "memory",
    "network",
    "resume",
    "train",
    "with_memory",
]

if not TYPE_CHECKING:  # A type checker would take any misspelt name for a moved module.
    __getattr__ = partial(_moved.submodule, __name__)
