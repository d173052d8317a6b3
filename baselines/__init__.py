"""Exact solvers and standard schemes, in a folder for each family."""

from functools import partial
from typing import TYPE_CHECKING

from harq_gym import _moved
from harq_gym.baselines.dispatch import make_task, optimal, tune
from harq_gym.baselines.downlink.rule import Rule
from harq_gym.baselines.feedback._solvers.problem import ConvergenceWarning
from harq_gym.baselines.feedback.schemes import solve
from harq_gym.baselines.feedback.solution import Solution
from harq_gym.baselines.search import Parameter

__all__ = [
    "ConvergenceWarning",
    "Parameter",
    "Rule",
    "Solution",
    "make_task",
    "optimal",
    "solve",
    "tune",
]

if not TYPE_CHECKING:  # A type checker would take any misspelt name for a moved module.
    __getattr__ = partial(_moved.submodule, __name__)
