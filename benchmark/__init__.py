"""Evaluation, comparisons, sweeps and their reports."""

from harq_gym.benchmark.evaluation import Evaluation, evaluate

__all__ = ["Evaluation", "evaluate"]
