"""Model-free learners, and their runs and policies as files."""

from harq_gym.agents.agent import Agent
from harq_gym.agents.discovery import discover
from harq_gym.agents.settings import ALGORITHMS, default_settings
from harq_gym.agents.storage import export, load
from harq_gym.agents.training import resume, train

__all__ = [
    "ALGORITHMS",
    "Agent",
    "default_settings",
    "discover",
    "export",
    "load",
    "resume",
    "train",
]
