"""Which users a block can reach, as far as the transmitter knows.

A scheduler that favours whoever is behind would give every slot to a user who can decode nothing,
since that user stays behind.
"""

import numpy as np

from harq_gym._types import Floats
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask


def least_snrs(task: DownlinkTask) -> Floats:
    """By user, the SNR at which the easiest block has an even chance once all attempts combine."""
    deadlines = task.traffic.deadlines[:, None]
    in_time = np.where(deadlines, 1 + (deadlines - 1) // task.round_trip, task.max_attempts)
    attempts = np.minimum(in_time, task.max_attempts)

    needed = task.observer.even_snrs
    if task.combining.accumulates == "snr":
        needed = needed / attempts
    elif task.combining.accumulates == "information":
        needed = task.error_model.snr_for(task.observer.enough / attempts, np.arange(len(needed)))
    return np.asarray(np.where(task.traffic.block_packets, needed, np.inf).min(axis=1))


def best_gain(task: DownlinkTask, seen: Reading, reports: int) -> Floats:
    """The highest gain in the latest `reports`. CQI 0 means out of range, and so counts as none."""
    if task.cqi == "exact":
        return seen.gain
    cqi = seen.cqi if reports == 1 else seen.cqi_history[:, :, :reports].max(axis=2)
    return np.where(cqi > 0, task.cqi_snrs[cqi] / task.budget, 0)
