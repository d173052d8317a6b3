"""Play a rule's candidates side by side on the same links, for a search."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Any

import numpy as np

from harq_gym._types import Bools
from harq_gym.baselines import search
from harq_gym.baselines.downlink._user_losses import UserLosses
from harq_gym.baselines.downlink.rule import Rule
from harq_gym.core import meter
from harq_gym.core.backends import Batch
from harq_gym.core.intervals import drifts
from harq_gym.envs.downlink.env import Downlink
from harq_gym.envs.downlink.task import DownlinkTask

LEAST_LINKS = 8
#: How many times longer a trial becomes if a rule's memory has not settled in it.
STRETCH = 4
#: The keys of `info` behind the fields of a `search.Tally`.
_TALLIED = ("bits", "cost", "packet_done", "outage", "lost_bits")
#: Why a rule that plays well by itself may fail in a search, at an ``if`` or a ``math.exp``.
_COLUMNS_NOTE = "While a rule is tuned, each of its parameters is an array of shape (links, 1)."


@dataclass(frozen=True)
class Trials:
    """How the candidates for a rule are played.

    Attributes:
        warmup, counted: The slots of each link.
        links, final_links: The links of a generation, and of the last trial.
    """

    kind: type[Rule]
    task: DownlinkTask
    warmup: int
    counted: int
    links: int
    final_links: int

    def stretched(self) -> Trials:
        """About as many slots, on fewer and longer links."""
        return replace(
            self,
            warmup=STRETCH * self.warmup,
            counted=STRETCH * self.counted,
            links=max(math.ceil(self.links / STRETCH), LEAST_LINKS),
            final_links=max(math.ceil(self.final_links / STRETCH), LEAST_LINKS),
        )

    def play(self, candidates: Sequence[search.Values], links: int, seed: int) -> search.Tally:
        """What each candidate does in the counted slots, on the links that `seed` picks."""
        infos = self._infos(candidates, links, seed)
        return self._tally(islice(infos, self.warmup, None), len(candidates), links)

    def has_settled(self, values: search.Values, links: int, seed: int) -> bool:
        """Whether the rule's memory has forgotten its start by the end of the warm-up.

        Two copies play the same links. One forgets all just before the warm-up, so the other has
        a far longer past. If they then play alike, the warm-up is long enough.
        """
        if not set(self.kind(self.task, values).first_memory()) - {"unserved_slots"}:
            return True
        lead = (STRETCH - 1) * (self.warmup + self.counted)
        first_copy = np.arange(2 * links) < links
        infos = self._infos([values, values], links, seed, forgetting={lead: first_copy})
        tally = self._tally(islice(infos, lead + self.warmup, None), 2, links)
        return not drifts(*tally.bits) and not drifts(*tally.energy)

    def _infos(
        self,
        candidates: Sequence[search.Values],
        links: int,
        seed: int,
        forgetting: dict[int, Bools] | None = None,
    ) -> Iterator[dict[str, Any]]:
        """Each slot's info. The candidates are one rule, with a column for each parameter.

        Args:
            forgetting: For some slots, the rows whose memory begins afresh there.
        """
        stacked = search.stacked(candidates)
        columns = {name: values.repeat(links)[:, None] for name, values in stacked.items()}
        rule = self.kind(self.task, columns)
        rule.seed(seed)
        downlink = Downlink(self.task, Batch(links, len(candidates)))
        downlink.start(np.random.default_rng(seed))
        memory = None
        for slot in count():
            starts = (forgetting or {}).get(slot)
            try:
                actions, memory = rule.predict(downlink.observe(), memory, starts)
            except (TypeError, ValueError) as error:
                error.add_note(_COLUMNS_NOTE)
                raise
            _, info = downlink.step(actions)
            if meter.running:
                meter.count(len(actions))
            yield info

    def _tally(self, infos: Iterator[dict[str, Any]], candidates: int, links: int) -> search.Tally:
        totals = np.zeros((len(_TALLIED), candidates * links))
        losses = UserLosses(self.task, candidates, links) if self.task.user_caps else None
        for info in islice(infos, self.counted):
            for total, key in zip(totals, _TALLIED, strict=True):
                total += info[key]
            if losses:
                losses.add(info)
        tally = search.Tally(*totals.reshape(-1, candidates, links) / self.counted)
        return losses.with_binding_cap(tally, self.counted) if losses else tally
