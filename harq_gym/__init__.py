"""Gymnasium environments for HARQ power control over block-fading channels.

Importing this package registers ``HarqGym/Protocol-v0`` and the ids in `ENV_IDS` and `SCENARIOS`.
"""

import pkgutil

from harq_gym import registration
from harq_gym.codebook import Codebook
from harq_gym.env import HarqEnv
from harq_gym.policy import Policy, TablePolicy
from harq_gym.protocol import Protocol
from harq_gym.scenarios import SCENARIOS
from harq_gym.task import ENV_IDS, Task
from harq_gym.vector import HarqVectorEnv

# In the root of a clone this folder hides the installed one, which has the other three layers.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.2.0"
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

registration.register()
