"""The paper's protocols, exact solvers, and the defaults that they give the environments."""

from functools import partial
from typing import TYPE_CHECKING

from harq_gym import _moved
from harq_gym.baselines.feedback._solvers.problem import ConvergenceWarning
from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.baselines.feedback.optimum import optimal
from harq_gym.baselines.feedback.schemes import solve
from harq_gym.baselines.feedback.solution import Solution
from harq_gym.baselines.feedback.standard import tune

__all__ = ["ConvergenceWarning", "Solution", "make_task", "optimal", "solve", "tune"]

if not TYPE_CHECKING:  # A type checker would take any misspelt name for a moved module.
    __getattr__ = partial(_moved.submodule, __name__)
