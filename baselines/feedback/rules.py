"""The fixed receiver rules, as tables."""

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.baselines.feedback._solvers.best_receiver import quantized
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.envs.feedback.task import Task


def cheapest_decoding(
    task: Task, first_level: Ints | int, margins: Floats | float = 1.0
) -> TablePolicy:
    """Ask for the cheapest level from `first_level` up that decodes, and otherwise for level 0.

    `first_level` is 1 in the paper's protocol and 0 in the outage scheme, and may differ by
    attempt. A level is trusted once the bin reaches its threshold times its entry of `margins`.
    """
    grid = quantized(task)
    edges, codebook = grid.observer.fading_edges, task.codebook
    assert edges is not None
    assert codebook is not None
    allowed = np.arange(codebook.levels) >= np.reshape(first_level, (-1, 1))
    powers = np.where(allowed, codebook.powers, np.inf)
    lower_edges = np.append(0, edges)[:, None]
    table = np.empty((len(powers), len(lower_edges), grid.info_bins or 0), dtype=np.int64)
    # One attempt at a time, since bins × levels × attempts can pass 2 GB.
    for attempt, trusted in enumerate(codebook.thresholds(task.rate) * margins):
        costs = np.where(lower_edges >= trusted, powers[attempt], np.inf)
        table[attempt, :, :-1] = costs.argmin(axis=1)[:, None]  # 0 where every cost is infinite
    table[:, :, -1] = powers.argmin(axis=1)[:, None]
    return TablePolicy(task, table, grid=grid)
