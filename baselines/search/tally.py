"""What candidates delivered, spent and lost, and what that scores."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from harq_gym._types import Bools, Floats
from harq_gym.core.score import duty_cycle

#: The standard errors by which a loss must lie under its cap to count as meeting it.
_CONFIDENCE = 1.5
_TINY = 1e-30


class Tally(NamedTuple):
    """Means per slot, of shape (candidates, links). Links are independent samples.

    Attributes:
        bits: Delivered, per channel use.
        energy: Linear power, pilots included.
        packets, lost_packets: Those that ended, and those among them that were lost.
        lost_bits: The bits of the lost packets.
    """

    bits: Floats
    energy: Floats
    packets: Floats
    lost_packets: Floats
    lost_bits: Floats

    @property
    def throughput(self) -> Floats:
        """Bits per channel use, by candidate."""
        return np.asarray(self.bits.mean(axis=1))

    @property
    def power(self) -> Floats:
        """Mean linear power, pilots included."""
        return np.asarray(self.energy.mean(axis=1))

    @property
    def outage(self) -> Floats:
        """The share of packets that are lost."""
        return _share(self.lost_packets, self.packets)

    @property
    def bit_outage(self) -> Floats:
        """The share of offered bits that are lost."""
        return _share(self.lost_bits, self.bits + self.lost_bits)

    def loss(self, errors: float = 0.0) -> Floats:
        """The larger of `outage` and `bit_outage`, each raised by `errors` standard errors."""
        return np.maximum(
            _share(self.lost_packets, self.packets, errors),
            _share(self.lost_bits, self.bits + self.lost_bits, errors),
        )


class Limits(NamedTuple):
    """What a candidate must keep to.

    Attributes:
        budget: The limit on mean power. None suits a rule that can never exceed it.
        pilots: What pilots add to the power of every slot.
        max_outage: The cap on both shares of loss.
    """

    budget: float | None
    pilots: float = 0.0
    max_outage: float | None = None

    def meets_cap(self, tally: Tally) -> Bools:
        """Whether each candidate's loss is under the cap by more than its sampling error."""
        return tally.loss(_CONFIDENCE) <= (self.max_outage or np.inf)

    def score(self, tally: Tally) -> Floats:
        """Each candidate's throughput after duty cycling, or 0 unless it `meets_cap`."""
        share = 1.0 if self.budget is None else duty_cycle(tally.power, self.budget, self.pilots)
        return tally.throughput * share * self.meets_cap(tally)

    def logarithms(self, tally: Tally, errors: float = 0.0) -> Floats:
        """Rows of three logarithms: throughput, power over its budget, and loss over its cap.

        A limit that is not set gives 0. The loss is raised by `errors` standard errors.
        """
        spent = lost = np.ones(len(tally.bits))
        if self.budget is not None:
            spent = (tally.power - self.pilots) / (self.budget - self.pilots)
        if self.max_outage:
            # The offset keeps a trial with no losses finite, and leaves the root at the cap.
            offset = 0.1
            lost = (tally.loss(errors) / self.max_outage + offset) / (1 + offset)
        logs: Floats = np.log(np.maximum(np.column_stack([tally.throughput, spent, lost]), _TINY))
        return logs


def _share(part: Floats, whole: Floats, errors: float = 0.0) -> Floats:
    total = np.maximum(whole.sum(axis=1), _TINY)
    share: Floats = part.sum(axis=1) / total
    if errors:
        share = share + errors * np.linalg.norm(part - share[:, None] * whole, axis=1) / total
    return share
