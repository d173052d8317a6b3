"""Gymnasium environments for HARQ power control over block-fading channels.

Importing this package registers every ``HarqGym/`` id. The names here are the feedback family's.
"""

import pkgutil
from functools import partial
from typing import TYPE_CHECKING

from harq_gym import _moved, registration
from harq_gym._version import __version__ as __version__
from harq_gym.core.policy import Policy
from harq_gym.envs.feedback.codebook import Codebook
from harq_gym.envs.feedback.env import HarqEnv
from harq_gym.envs.feedback.protocol import Protocol
from harq_gym.envs.feedback.scenarios import SCENARIOS
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.envs.feedback.task import ENV_IDS, Task
from harq_gym.envs.feedback.vector import HarqVectorEnv

# In the root of a clone this folder hides the installed one, which has the other three layers.
__path__ = pkgutil.extend_path(__path__, __name__)
__all__ = [
    "ENV_IDS",
    "SCENARIOS",
    "Codebook",
    "HarqEnv",
    "HarqVectorEnv",
    "Policy",
    "Protocol",
    "TablePolicy",
    "Task",
]

_moved.forward()
registration.register()

if not TYPE_CHECKING:  # A type checker would take any misspelt name for a moved module.
    __getattr__ = partial(_moved.submodule, __name__)
