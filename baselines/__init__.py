"""The paper's protocols, exact solvers, and the defaults that they give the environments."""

from harq_gym.baselines._solvers.problem import ConvergenceWarning
from harq_gym.baselines.defaults import make_task
from harq_gym.baselines.optimum import optimal
from harq_gym.baselines.schemes import solve
from harq_gym.baselines.solution import Solution
from harq_gym.baselines.standard import tune

__all__ = ["ConvergenceWarning", "Solution", "make_task", "optimal", "solve", "tune"]
