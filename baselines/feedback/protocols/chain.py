"""The paper's protocol and its relatives, whose state is the packet's attempt.

The receiver asks for the cheapest ending symbol that decodes. If none does it sends symbol 0,
which goes on to the next attempt. The ending symbols are 1 and above, in falling order of power.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.feedback.fitting.design import Design
from harq_gym.baselines.feedback.fitting.link import LinkModel, shannon_rate
from harq_gym.baselines.feedback.fitting.scheme import (
    DB,
    STEP,
    STEP_DB,
    Scheme,
    from_db,
    margin,
    offsets_db,
    positive,
    power_and_rate,
    stretched,
)
from harq_gym.envs.feedback.receiver import DECODED_CASE

_GO_ON = 0
_MOST_ATTEMPT_KNOTS, _MOST_ENDING_KNOTS = 6, 3
#: The first codebook, in dB. Its ending powers span this much for each feedback bit.
_ENDING_SPAN_DB = 7.0
# Each pair is the power of symbol 0, and the middle of the ending powers.
_EARLY_DB, _BEFORE_THRIFTY_DB = (-1.3, 1.3), (0.9, -2.2)
_LAST_DB = {"send": (1.7, -1.7), "spare": (3.9, -1.7), "replace": (0.0, -1.7)}
_QUIET_DB = -7.4
#: At first, a packet is hopeless this far below the gain that would decode it now, for each slot
#: that it has left.
_HOPELESS_DB = -8.7


def papers(link: LinkModel) -> list[Scheme]:
    """The paper's protocol, from two starts."""
    return [Chain(link, link.max_attempts, quiet=quiet).scheme() for quiet in (False, True)]


def power_saving(link: LinkModel) -> list[Scheme]:
    """The relatives that spend little on a slot or a packet without hope."""
    attempts = link.max_attempts
    chains = [
        Chain(link, attempts, "send", "spare"),
        Chain(link, attempts, "wait", "spare"),
        Chain(link, attempts, "send", "spare", quiet=True),
    ]
    if attempts > 2:
        chains += [Chain(link, attempts, "wait", "replace"), Chain(link, 2, "send", "spare")]
    return [chain.scheme() for chain in chains if attempts > 1]


@dataclass(frozen=True)
class Chain:
    """One form of chain.

    Attributes:
        length: The most slots that a packet gets.
        first: With ``"wait"``, a packet begins only above some gain, and symbol 0 is silent.
        last: What the last attempt does when no ending symbol decodes. ``"send"`` tries symbol 0.
            ``"spare"`` tries it only if it decodes. ``"replace"`` begins a new packet. With those
            two, the receiver also ends a hopeless packet early, by the cheapest symbol.
        quiet: Start with next to no power for slots that cannot decode, which suits a low SNR.
    """

    link: LinkModel
    length: int
    first: Literal["send", "wait"] = "send"
    last: Literal["send", "spare", "replace"] = "send"
    quiet: bool = False

    def scheme(self) -> Scheme:
        """Its parameters. A table has a row for each attempt, and a column for each symbol."""
        link, waits = self.link, self.first == "wait"
        start = link.one_slot(self.quiet or waits, self.length)
        attempts = min(self.length, _MOST_ATTEMPT_KNOTS)
        symbols = 1 + min(link.levels - 1, _MOST_ENDING_KNOTS)
        parameters = [
            *power_and_rate(start, self.length),
            offsets_db("codebook_db", attempts, symbols),
            offsets_db("margin_db", attempts, step=STEP_DB / 2),
        ]
        if waits:
            parameters.append(positive("least_gain", "linear", 0.4 * start.gain, 2 * STEP))
        if self.last != "send" and self.length > 2:
            parameters.append(offsets_db("hope_db", attempts - 2, step=3 * STEP_DB))
        if self.last == "spare":
            parameters.append(offsets_db("spare_margin_db", step=STEP_DB / 2))
        if link.adapt_rate:
            parameters.append(offsets_db("rate_db", symbols, step=2 * STEP_DB))
        name = f"chain of {self.length} ({self.first}, {self.last})"
        if self.last == "send" and not link.adapt_rate:
            name = "threshold"
        return Scheme(name, parameters, self.build)

    def build(
        self,
        power: float,
        design_gain: float,
        codebook_db: Floats,
        margin_db: Floats,
        least_gain: float | None = None,
        hope_db: Floats | None = None,
        spare_margin_db: float | None = None,
        rate_db: Floats | None = None,
    ) -> Design:
        """One protocol. `codebook_db` and `hope_db` are changes from the first values."""
        link, length, levels = self.link, self.length, self.link.levels
        endings, gives_up = np.arange(1, levels), self.last != "send"
        design = Design.blank(length, levels, tests=gives_up + len(endings))
        changes_db = self._by_symbol(stretched(codebook_db.T, length).T)
        design.powers[:] = power * _down_to_silence(self._first_codebook_db() + changes_db)
        design.rates[:] = shannon_rate(power * design_gain)
        if rate_db is not None:
            rates = shannon_rate(power * design_gain * from_db(self._by_symbol(rate_db)))
            design.rates[0], design.rates[1:] = rates, rates[_GO_ON]
        design.restarts[1:] = False
        design.next_states[:-1, _GO_ON] = np.arange(1, length)
        design.symbols[..., -len(endings) :] = endings
        design.margins[:] = margin(link.exact, stretched(margin_db, length))[:, None, None]

        if gives_up:  # The first test now guards symbol 0, and the cheapest symbol is the default.
            design.symbols[1:, :, 0] = endings[-1]
        if hope_db is not None:
            slots_left = np.arange(length - 2, 0, -1)
            hopeless_db = _HOPELESS_DB * (slots_left + 0.5) + stretched(hope_db, length - 2)
            design.margins[1:-1, :, 0] = from_db(hopeless_db)[:, None]
        if spare_margin_db is not None:
            design.margins[-1, :, 0] = margin(link.exact, spare_margin_db)
        if self.last == "replace":
            design.restarts[-1, _GO_ON], design.next_states[-1, _GO_ON] = True, 1
            design.symbols[-1, DECODED_CASE], design.margins[-1, :, 0] = _GO_ON, 0
        if least_gain is not None:  # Symbol 0 waits, and symbol 1 takes over its job.
            design.powers[0, 0], design.next_states[0, :2] = 0, (0, 1)
            design.margins[0, :, -len(endings)] = 0
            design.floors[0, :, -len(endings)] = least_gain
        return design

    def _by_symbol(self, knots: Floats) -> Floats:
        """Symbol 0 has a column of its own, and the ending symbols share the others."""
        endings = stretched(knots[..., 1:], self.link.levels - 1)
        return np.concatenate([knots[..., :1], endings], axis=-1)

    def _first_codebook_db(self) -> Floats:
        levels = self.link.levels
        endings = _ENDING_SPAN_DB * np.log2(levels) * (0.5 - np.arange(1, levels) / levels)
        if self.quiet:
            table = np.tile(np.append(_QUIET_DB, endings / 2), (self.length, 1))
            if self.last == "spare":
                table[-1] = np.append(endings / 2 + STEP_DB, _QUIET_DB)
            return table
        rows = np.array([*[_EARLY_DB] * (self.length - 1), _LAST_DB[self.last]])
        if self.last != "send" and self.length > 2:
            rows[-2] = _BEFORE_THRIFTY_DB
        return np.hstack([rows[:, :1], rows[:, 1:] + endings])


def _down_to_silence(db: Floats) -> Floats:
    """Like `from_db`, but below 0 dB the amplitude falls in a line, and reaches 0 at -8.7 dB."""
    return np.where(db > 0, from_db(db), np.maximum(1 + db / (2 * DB), 0) ** 2)
