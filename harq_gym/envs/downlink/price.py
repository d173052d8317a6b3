"""A quick estimate of the price at which the best policy just meets the budget."""

import math

import numpy as np

from harq_gym._ranges import any_range, quantiles
from harq_gym._types import Floats
from harq_gym.core.values import common
from harq_gym.envs.downlink.settings import Settings
from harq_gym.phy.fading import Law, Rayleigh

_QUANTILES, _HALVINGS, _MOST_CHANCES = 256, 20, 16
#: The search goes this far below the price at which nothing is worth sending.
_RANGE = 1e-6
#: The mean gains that stand for a range of them.
_MEAN_GAINS = 16


def estimate_price(task: Settings) -> float:
    """The Lagrange multiplier of a simpler problem, to three digits.

    There the transmitter knows the gain, and sends each block once, at the least power that
    decodes it. It may wait for a better gain for as long as the deadline and the load allow.
    With a range of mean gains, the budget holds on average over the links.
    """
    if max(task.powers) <= task.budget:
        return 0.0
    blocks = 1.0
    chances = 1.0
    bits = np.array(task.rates)
    traffic = task.traffic
    if traffic.queued.all():
        blocks = min(sum(task.mean_loads), 1.0)
        chances = min(1 / blocks, traffic.lifetimes.min(), _MOST_CHANCES)
        packets = np.minimum(traffic.block_packets, sum(task.mean_loads) / blocks)
        bits = np.average(packets * traffic.packet_sizes[:, None], axis=0, weights=task.mean_loads)

    law = common(tuple(fading.marginal for fading in task.fadings))
    if not isinstance(law, Law):
        law = Rayleigh()
    gains = law.ppf(_midpoints(_QUANTILES)) * _mean_gains(task)[:, None]
    levels = np.sort(task.powers)
    enough = np.searchsorted(levels, task.error_model.thresholds(0.5) / gains[:, :, None])
    powers = np.append(levels, np.inf)[enough]  # (link, gain, rate)

    def overspends(price: float) -> bool:
        energies = [_block_energy(price, bits, of_link, chances) for of_link in powers]
        return bool(blocks * np.mean(energies) > task.budget)

    high = bits.max() / levels[levels > 0][0]
    low = _RANGE * min(high, bits.max() / task.budget)
    if not overspends(low):
        return 0.0
    for _ in range(_HALVINGS):
        price = math.sqrt(low * high)
        low, high = (price, high) if overspends(price) else (low, price)
    return float(f"{high:.3g}")


def _midpoints(cells: int) -> Floats:
    return (np.arange(cells) + 0.5) / cells


def _mean_gains(task: Settings) -> Floats:
    """The users' average mean gain, on each of some links that are equally likely."""
    if not any_range(*task.gain_db):
        return np.array([task.mean_gains.mean()])
    gains_db = np.array([quantiles(gain_db, _midpoints(_MEAN_GAINS)) for gain_db in task.gain_db])
    gains: Floats = np.mean(10 ** (gains_db / 10), axis=0)
    return gains


def _block_energy(price: float, bits: Floats, powers: Floats, chances: float) -> float:
    """The mean energy of a block that is sent once the gain is worth more than waiting."""
    profits = bits - price * powers
    profit = profits.max(axis=1)
    power = powers[np.arange(len(powers)), profits.argmax(axis=1)]
    value = 0.0
    energies = [0.0]
    for _ in range(math.ceil(chances)):  # from the last chance to the first
        energies.append(np.where(profit > value, power, energies[-1]).mean())
        value = np.maximum(profit, value).mean()
    return float(np.interp(chances, np.arange(len(energies)), energies))
