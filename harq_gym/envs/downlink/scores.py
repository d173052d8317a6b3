"""The downlink's own scores, with confidence intervals."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from harq_gym._ranges import ends
from harq_gym._types import Floats, Ints
from harq_gym.core.intervals import (
    Estimate,
    by_user,
    coherence_slots,
    mean_interval,
    outage_estimate,
    outage_interval,
    ratio_estimate,
    unmet_loss,
)
from harq_gym.core.tally import Backlog, Capped, Sums, Tally
from harq_gym.envs.downlink.backlog import backlog_growth
from harq_gym.envs.downlink.env import DownlinkVectorEnv
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.arrivals import ArrivalTrace
from harq_gym.phy.fading.by_user import map_users

_LATENCY_QUANTILES = {"latency_median": 0.5, "latency_p99": 0.99, "latency_p999": 0.999}
#: Growth below this share of the packets that are lost already changes no figure by much.
_SLIGHT_GROWTH = 0.1
#: A queue has had the time to fill once the warm-up is this many deadlines long.
_DEADLINES_TO_FILL = 10
#: A queue that reaches its deadline loses packets for about this share of a deadline.
_OVERFLOW = 0.5


class DownlinkTally(Tally):
    """Counts blocks, each user's packets, and latencies. Each link is one sample.

    A packet counts in the slot where it ends, and a warm-up makes that unbiased. The figures are:

    - ``first_bler``: the share of first attempts that fail.
    - ``residual_loss``: the share of blocks that end undecoded, for any cause.
    - ``attempts``: transmissions for each block.
    - ``late``, ``undecoded``: the two parts of the outage.
    - ``bit_outage``: the share of bits that are lost.
    - ``silence``: the share of slots that are idle.
    - ``latency``, ``latency_median``, ``latency_p99``, ``latency_p999``: with arrivals, the slots
      that a delivered packet took. One that is delivered as it arrives takes 1.
    - ``latency_histogram``, ``user_latency_histogram``: entry n is the number of packets that
      took n slots, up to the longest latency.
    - ``user_throughput``, ``user_outage``: for each user. With caps on users, also
      ``user_bit_outage``.
    - ``fairness``: Jain's index of the users' throughputs, from 1 / users to 1.
    """

    task: DownlinkTask

    def __init__(self, task: DownlinkTask, env: DownlinkVectorEnv, marks: Sequence[int]) -> None:
        super().__init__(task, env.num_envs, marks)
        self._env, links = env, env.num_envs
        self._link = np.arange(links)
        self._counts = {
            name: np.zeros(links)
            for name in ("sent", "first", "first_error", "decoded", "lost_blocks", "undecoded")
        }
        self._user_bits, self._user_delivered, self._user_lost = np.zeros((3, task.users, links))
        self._user_arrived, self._user_lost_bits = np.zeros((2, task.users, links))
        self._latencies = np.zeros((task.lifetime + 1 if task.queued else 0, links))
        self._user_latencies = np.zeros((task.users, len(self._latencies)), np.int64)

    def add(self, slot: int, info: Mapping[str, Any]) -> None:
        if not self.marks[0] <= slot < self.marks[-1]:
            return
        super().add(slot, info)
        played = {"sent": info["attempt"] > 0, "first": info["attempt"] == 1, **info}
        for name, count in self._counts.items():
            count += played[name]
        served = info["user"] * len(self._link) + self._link
        self._user_bits.ravel()[served] += info["bits"]
        self._user_delivered.ravel()[served] += info["delivered"]
        self._user_lost.ravel()[served] += info["undecoded"]
        if self.task.user_caps:
            self._add_lost_bits(info, served)
        if self.task.queued:
            self._user_arrived += info["arrivals"].T
            self._user_lost += info["late"].T
            links, latencies = self._env.latencies()
            np.add.at(self._latencies.ravel(), latencies * len(self._link) + links, 1.0)
            places = info["user"][links] * len(self._latencies) + latencies
            np.add.at(self._user_latencies.ravel(), places, 1)

    def _add_lost_bits(self, info: Mapping[str, Any], served: Ints) -> None:
        traffic = self.task.traffic
        user = info["user"]
        whole_blocks = traffic.block_bits[user, info["mcs"]]
        size = np.where(traffic.queued[user], traffic.packet_sizes[user], whole_blocks)
        self._user_lost_bits.ravel()[served] += info["undecoded"] * size
        if self.task.queued:
            self._user_lost_bits += (info["late"] * traffic.packet_sizes).T

    def capped(self) -> list[Capped]:
        return super().capped() + [
            Capped(cap, self._sums_of(user), user, self._backlog_of([user]))
            for user, cap in enumerate(self.task.user_caps)
            if cap is not None
        ]

    def _sums_of(self, user: int) -> Sums:
        return self.total()._replace(
            bits=self._user_bits[user],
            packets=self._user_delivered[user] + self._user_lost[user],
            outages=self._user_lost[user],
            lost_bits=self._user_lost_bits[user],
        )

    def backlog(self) -> Backlog:
        return self._backlog_of(list(range(self.task.users)))

    def _backlog_of(self, users: list[int]) -> Backlog:
        traffic = self.task.traffic
        everyone = [user for user in users if traffic.queued[user]]
        arrived = self._user_arrived
        all_arrived = arrived[everyone].sum()
        if not all_arrived:
            return Backlog()
        stayed = arrived - self._user_delivered - self._user_lost
        has_filled = self.marks[0] >= _DEADLINES_TO_FILL * traffic.lifetimes[everyone].max()
        in_doubt = 0.0 if has_filled else max(stayed[everyone].sum() / all_arrived, 0.0)

        growing = [user for user in everyone if self._grows([user])]
        if not growing and self._grows(everyone):
            growing = everyone
        if not growing:
            return Backlog(in_doubt=in_doubt)
        share = stayed[growing].sum() / arrived[growing].sum()
        growth = stayed[growing].sum() / all_arrived
        evidence = f"{100 * share:.3g}% of the packets that arrived"
        if growing != users:
            whom = f"user{'s' * (len(growing) > 1)} {', '.join(map(str, growing))}"
            evidence += f" for {whom} ({100 * growth:.3g}% of all)"
        return Backlog(growth, in_doubt, f"{evidence} stayed in the queue")

    def _grows(self, users: list[int]) -> bool:
        """Whether the queues of these users grow, taken together."""
        arrived = self._user_arrived[users].sum(axis=0)
        lost = self._user_lost[users].sum(axis=0)
        share = backlog_growth(arrived, lost + self._user_delivered[users].sum(axis=0))
        return bool(share * arrived.sum() > _SLIGHT_GROWTH * lost.sum())

    @cached_property
    def _fade_slots(self) -> float:
        """The slots that one deep fade may spoil, or a draw from the ranges that no link met."""
        task = self.task
        slots = self.marks[-1] - self.marks[0]
        users = zip(task.gain_db, task.traffic.loads, strict=True)
        unmet = max(unmet_loss(len(self._link), gain_db, load) for gain_db, load in users)
        coherence = np.max(map_users(partial(coherence_slots, slots=slots), task.fading))
        return max(float(coherence), unmet * slots)

    def _burst(self, user: int, least_load: float = 0.0) -> float:
        """The packets of a user that one deep fade or one full queue may lose."""
        traffic = self.task.traffic
        slots = self._fade_slots
        overflow = _OVERFLOW * traffic.lifetimes[user]
        alike = traffic.lifetimes == traffic.lifetimes[user]
        has_neared_its_deadline = self._user_latencies[alike, math.ceil(overflow) :].any()
        if has_neared_its_deadline and traffic.queued[user]:
            slots = max(slots, overflow)
        arrivals = traffic.arrivals[user]
        at_once = arrivals.burst if isinstance(arrivals, ArrivalTrace) else 1
        return float(max(slots * max(self._loads[user], least_load), at_once))

    @cached_property
    def _loads(self) -> Sequence[float]:
        """Each user's packets in a slot, at its heaviest load. A full buffer may send in each."""
        traffic = self.task.traffic
        users = zip(traffic.loads, traffic.queued, strict=True)
        return [max(ends(load)) if queued else 1.0 for load, queued in users]

    def loss_burst(self) -> float:
        # A fade is one user's, but that user may hold the slots that the others need.
        return max(self._burst(user, self._blocks_in_a_slot) for user in range(self.task.users))

    @property
    def _blocks_in_a_slot(self) -> float:
        """The most that can begin in a mean slot, since each takes a packet."""
        return min(sum(self._loads), 1.0)

    def figures(self, confidence: float) -> dict[str, Estimate]:
        sums, counts, burst = self.total(), self._counts, self.loss_burst()
        blocks = counts["decoded"] + counts["lost_blocks"]
        block_burst = max(self._fade_slots * self._blocks_in_a_slot, 1.0)
        shares = {
            "first_bler": (counts["first_error"], counts["first"], block_burst),
            "residual_loss": (counts["lost_blocks"], blocks, block_burst),
            "late": (sums.outages - counts["undecoded"], sums.packets, burst),
            "undecoded": (counts["undecoded"], sums.packets, burst),
            "bit_outage": (*_bits_as_packets(sums), burst),
        }
        if not self.task.queued:
            del shares["late"]
        figures = {
            name: outage_estimate(part, whole, length, confidence)
            for name, (part, whole, length) in shares.items()
            if whole.any()
        }
        idle = sums.slots - counts["sent"]
        figures["silence"] = ratio_estimate(idle, sums.slots, confidence, most=1)
        if counts["first"].any():
            figures["attempts"] = ratio_estimate(counts["sent"], counts["first"], confidence)
        return figures | self._latency(confidence) | self._users(sums.slots, confidence)

    def _latency(self, confidence: float) -> dict[str, Estimate]:
        delivered = self._latencies.sum(axis=0)
        if not delivered.any():
            return {}
        waited = np.arange(len(self._latencies)) @ self._latencies
        figures = {"latency": ratio_estimate(waited, delivered, confidence)}
        slower = delivered - self._latencies.cumsum(axis=0)
        burst = self.loss_burst()

        def least_latency(quantile: float, end: int) -> int:
            """The least that at most 1 - `quantile` of packets exceed, by one end's estimate."""

            def suffices(latency: int) -> bool:
                share = outage_interval(slower[latency], delivered, burst, confidence)
                return bool(share[end] <= 1 - quantile)

            return bisect_left(range(self.task.lifetime), True, lo=1, key=suffices)

        for name, quantile in _LATENCY_QUANTILES.items():
            value, low, high = (least_latency(quantile, end) for end in range(3))
            figures[name] = Estimate(np.array([value, min(low, value), max(high, value)], float))
        return figures

    def histograms(self) -> dict[str, list[Any]]:
        if not self.task.queued:
            return {}
        longest = max(np.flatnonzero(self._user_latencies.any(axis=0)), default=0)
        counts = self._user_latencies[:, : longest + 1]
        return {
            "latency_histogram": counts.sum(axis=0).tolist(),
            "user_latency_histogram": counts.tolist(),
        }

    def _users(self, slots: Floats, confidence: float) -> dict[str, Estimate]:
        def share(user: int, lost: Floats, ended: Floats) -> Estimate:
            if not ended.any():
                return Estimate(np.array([0.0, 0.0, 1.0]), np.zeros(len(slots)))
            return outage_estimate(lost, ended, self._burst(user), confidence)

        users = [(user, self._sums_of(user)) for user in range(self.task.users)]
        outages = [share(user, sums.outages, sums.packets) for user, sums in users]
        throughputs = [ratio_estimate(bits, slots, confidence) for bits in self._user_bits]
        figures = {"user_throughput": by_user(throughputs), "user_outage": by_user(outages)}
        if self.task.user_caps:
            bit_outages = [share(user, *_bits_as_packets(sums)) for user, sums in users]
            figures["user_bit_outage"] = by_user(bit_outages)
        if self._user_bits.any():
            figures["fairness"] = _jain_index(self._user_bits, confidence)
        return figures


def _bits_as_packets(sums: Sums) -> tuple[Floats, Floats]:
    """The bits that were lost and those that were offered, in packets of the mean size."""
    offered_bits = sums.bits + sums.lost_bits
    packet_bits = offered_bits.sum() / (sums.packets.sum() or 1) or 1
    return sums.lost_bits / packet_bits, offered_bits / packet_bits


def _jain_index(bits: Floats, confidence: float) -> Estimate:
    """Jain's index from bits by (user, link), with its interval by the delta method."""
    users = len(bits)
    means = bits.mean(axis=1)
    index = means.sum() ** 2 / (users * (means**2).sum())
    gradient = 2 * index * (1 / means.sum() - means / (means**2).sum())
    link_errors = gradient @ bits  # Their mean is 0, since scaling all bits leaves the index alone.
    return Estimate(mean_interval(index, link_errors, confidence).clip(1 / users, 1), link_errors)
