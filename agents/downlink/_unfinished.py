"""More hindsight where packets queue, for a critic that must judge blocks of several attempts.

On fast fading a user often has several failed blocks, and the observation shows only one. It never
shows how near to decoding they are.
"""

import numpy as np

from harq_gym._types import Array
from harq_gym.agents.downlink._scales import WIDEST_INPUT
from harq_gym.envs.downlink.env import Undecoded
from harq_gym.envs.downlink.task import DownlinkTask

#: How many values `unfinished_work` gives for each user.
UNFINISHED_INPUTS = 7
#: An input of 1 is a queue that fills this many of the largest blocks.
_QUEUED_BLOCKS = 4


def unfinished_work(task: DownlinkTask, blocks: Undecoded, observations: Array) -> Array:
    """By (link, user, input): the queue's bits, and sums over the user's undecoded blocks."""
    is_open = blocks.attempts > 0
    rates = np.array(task.rates)[blocks.mcs] / max(task.rates)
    lacking = (1 - blocks.gathered / task.observer.enough[blocks.mcs]).clip(min=0) * is_open
    bits = blocks.packets / np.reshape(task.observer.packet_scale, (-1, 1))
    shown_waits = np.broadcast_to(task.observer.shown_waits, (task.users, task.lifetime + 1))
    age = shown_waits[np.arange(task.users)[:, None], blocks.age]
    queue = task.observer.read(observations).queue / task.observer.packet_scale

    attempts = blocks.attempts / task.max_attempts
    by_block = (is_open / 2, attempts, bits, rates * lacking, bits * lacking, bits * age)
    over_processes = np.ones(task.round_trip)  # A product is faster than a sum over so few.
    inputs = [queue / _QUEUED_BLOCKS, *(values @ over_processes for values in by_block)]
    return np.stack(inputs, axis=2, dtype=np.float32).clip(max=WIDEST_INPUT)
