"""Evaluation, sweeps, reports and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from harq_gym import _moved
from harq_gym.benchmark.evaluation import Evaluation, evaluate
from harq_gym.benchmark.pairing import Difference, difference
from harq_gym.core.meter import monitoring

if TYPE_CHECKING:
    from harq_gym.benchmark.runner import Results, read_results, run_benchmark
    from harq_gym.benchmark.shipped import shipped_results
    from harq_gym.benchmark.tuning import retune, train_tuned

__all__ = [
    "Difference",
    "Evaluation",
    "Results",
    "difference",
    "evaluate",
    "monitoring",
    "read_results",
    "retune",
    "run_benchmark",
    "shipped_results",
    "train_tuned",
]
_HOMES = {"retune": "tuning", "train_tuned": "tuning", "shipped_results": "shipped"}


def __getattr__(name: str) -> Any:
    """Load the rest on first use, so that `evaluate` does not wait for matplotlib."""
    if name not in __all__:
        return _moved.submodule(__name__, name)
    module = _HOMES.get(name, "runner")
    return getattr(import_module(f"{__name__}.{module}"), name)
