"""Models of practical codes, for the ``modulation=`` and ``bler=`` options."""

from harq_gym.phy.codes.bler import BlerTable
from harq_gym.phy.codes.modulation import mutual_information

__all__ = ["BlerTable", "mutual_information"]
