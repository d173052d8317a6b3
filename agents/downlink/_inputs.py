"""What the networks read. Each array is indexed by (link, user, input)."""

from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Array, Floats
from harq_gym.envs.downlink.task import DownlinkTask

#: In bits per channel use. It stands in for what a rate that never decodes would need.
_MOST_CAPACITY = 60.0
#: An input of 1 is a change of this many CQIs.
_CQI_STEPS = 2
#: An input of 1 is a ratio of this many octaves of SNR.
_OCTAVES = 3
WIDEST_INPUT = 3


class Facts(NamedTuple):
    """A user's first inputs, unscaled. What each rate and power would do follows from them.

    Attributes:
        snr: Linear, at the budget's power: exact, or what the latest CQI stands for.
        ready, waiting: 1 if there is anything to send, and if that is an earlier block.
        need: The `capacity` that decodes that block, or 0.
        bits, age: Of that block, or else of the queue. The age is as the observation shows it.
    """

    snr: Any
    ready: Any
    waiting: Any
    need: Any
    bits: Any
    age: Any


FACTS = len(Facts._fields)


def capacity(snr: Array) -> Floats:
    """log2(1 + SNR), the scale on which channels are compared with what rates need."""
    bits: Floats = np.minimum(np.log2(1 + snr), _MOST_CAPACITY)
    return bits


def block_bits(task: DownlinkTask) -> Floats:
    """The most bits per channel use in a block of each rate."""
    bits: Floats = task.block_packets * np.array(task.packet_size or task.rates)
    return bits


def actor_inputs(task: DownlinkTask, observations: Any) -> Array:
    """The `Facts`, and then the features. They come from the observation and the task alone."""
    seen = task.observer.read(observations)
    top_rate = max(task.rates)
    if task.cqi == "exact":
        needed_snr = seen.needed_snr()
        tiny = np.finfo(float).tiny
        channel = [(np.log2(seen.snr + tiny) - np.log2(needed_snr + tiny)) / _OCTAVES]
    else:
        needed_snr = task.observer.even_snrs[seen.block_mcs]
        channel = list(np.moveaxis(-np.diff(seen.cqi_history) / _CQI_STEPS, 2, 0))
    if task.packet_size:
        bits = np.where(seen.waiting, seen.block_packets, seen.queue) * task.packet_size
        age = np.where(seen.waiting, seen.entry("block_age"), seen.entry("age"))
    else:
        bits = np.where(seen.waiting, block_bits(task)[seen.block_mcs], top_rate)
        age = np.zeros(1)
    need = capacity(needed_snr) * seen.waiting
    columns = [
        *Facts(seen.snr, seen.ready, seen.waiting, need, bits, age),
        # The other entries are often 0, so only the CQIs are centred.
        *(2 * seen.entry(name) - name.startswith("cqi") for name in task.observer.entries),
        *channel,
        2 * capacity(seen.snr) / top_rate - 1,
        np.log2(task.mean_gains) / _OCTAVES,
    ]
    inputs = np.array(np.broadcast_arrays(*columns), np.float32)
    inputs[FACTS:] = inputs[FACTS:].clip(-WIDEST_INPUT, WIDEST_INPUT)
    return np.moveaxis(inputs, 0, 2)
