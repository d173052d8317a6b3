"""A downlink's keywords, and the physical quantities that follow from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from harq_gym import _checks, limits
from harq_gym._ranges import Range, any_range, middle
from harq_gym._types import Floats, Ints
from harq_gym.core import values
from harq_gym.core.keywords import Derived, Keyword, declared
from harq_gym.core.task import budget_of
from harq_gym.core.values import Values, also, choice, integer, is_list, list_of, number, or_range
from harq_gym.envs.downlink.ids import DEADLINE, SCHEDULER
from harq_gym.envs.downlink.traffic import MAX_DEADLINE as MAX_DEADLINE
from harq_gym.envs.downlink.traffic import Traffic, UserTraffic, shared
from harq_gym.phy import nr
from harq_gym.phy.arrivals import Arrivals
from harq_gym.phy.codes.bler import BlerByRate
from harq_gym.phy.codes.ldpc import LdpcCode
from harq_gym.phy.codes.multirate import Code, IdealCode, MeasuredCode, NrCode
from harq_gym.phy.combining import Combining
from harq_gym.phy.fading import Process
from harq_gym.phy.fading.correlated import doppler_range

MAX_USERS = 64
MAX_ROUND_TRIP = 64
MAX_CQI_SLOTS = 1000  # of the period, and of the delay
NR_CODES = {"nr": NrCode, "nr-ldpc": LdpcCode}


def _per_user(entry: Values) -> Values:
    """One entry for all users, or a list with one for each, which holds None for "no such setting".

    `make_task` checks the length, and which users may lack the setting.
    """
    entries = list_of(also(entry, None), MAX_USERS)

    def check(name: str, value: object) -> Any:
        return entries.check(name, value) if is_list(value) else entry.check(name, value)

    def to_json(kept: object) -> Any:
        kept = values.common(kept)
        if not isinstance(kept, tuple):
            return entry.to_json(kept)
        return [None if each is None else entry.to_json(each) for each in kept]

    return Values(f"{entry.text}, or a list with one for each user", check, to_json)


def _table_or(rates: Values) -> Values:
    """The name of one of NR's MCS tables, or `rates`."""

    def check(name: str, value: object) -> Any:
        if isinstance(value, str):
            return _checks.choice(name, value, nr.MCS_TABLES)
        return rates.check(name, value)

    names = ", ".join(map(values.literal, nr.MCS_TABLES))
    return Values(f"{names} or {rates.text}", check, rates.to_json)


@dataclass(frozen=True)
class Settings:
    """What describes a downlink.

    The fields are the keywords of ``gym.make``. One that has no meaning beside the others is None.
    `gain_db` and `load` have an entry for each user, which is a number or a range. `fading`,
    `arrivals`, `packet_size` and `deadline` are tuples only where the users differ. `fadings`,
    `mean_gains`, `mean_loads` and `traffic` are always by user.

    Attributes:
        rates: In the order of the action. An index into them is an MCS.
        mcs_table: The name of the NR table that they come from, if any. With curves for only
            some of its MCSs, `rates` has those alone.
        code: None with `bler`.
        bler: A table for each of `rates`, in their order.
        user_caps: ``max_outage`` if it was a list. The field `max_outage` is then None.
    """

    env_id: str
    snr_db: Annotated[
        float,
        Keyword(
            "The budget on mean power, in dB over unit noise.",
            values.SNR_DB,
            default=15.0,
            by_id={DEADLINE: 6.0},
        ),
    ]
    fading: Annotated[
        Process | tuple[Process, ...],
        Keyword(
            "How the gain varies, independently for each user.",
            _per_user(values.FADING),
            default="jakes:0.01",
            by_id={DEADLINE: "rayleigh"},
        ),
    ]
    users: Annotated[
        int,
        Keyword(
            "How many users share the slots.",
            integer(1, MAX_USERS),
            default=1,
            by_id={SCHEDULER: 4},
        ),
    ]
    gain_db: Annotated[
        tuple[float | Range, ...],
        Keyword(
            "The mean gain.",
            _per_user(values.GAIN_DB),
            default=Derived("0"),
            by_id={SCHEDULER: Derived("evenly from -6 to 6")},
        ),
    ]
    rates: Annotated[
        tuple[float, ...],
        Keyword(
            "The rates to pick from, in bits per channel use.",
            _table_or(list_of(values.RATE, limits.MAX_LEVELS)),
            default="nr-64qam",
            by_id={DEADLINE: [4]},
        ),
    ]
    mcs_table: str | None
    powers: Annotated[
        tuple[float, ...],
        Keyword(
            "The linear powers to pick from.",
            list_of(number(0, limits.MAX_POWER), limits.MAX_LEVELS),
            default=Derived("the budget"),
            by_id={DEADLINE: Derived("0, and 31 from 0.18 to 32 times the budget")},
        ),
    ]
    code: Annotated[
        str | None,
        Keyword(
            "[How a block decodes](downlink.md#codes-and-cqi).",
            choice(*NR_CODES, "ideal"),
            default="nr",
            by_id={DEADLINE: "ideal"},
        ),
    ]
    blocklength: Annotated[
        int | None,
        Keyword(
            "Channel uses in a slot, for the two NR codes.",
            integer(1),
            default=nr.USUAL_BLOCKLENGTH,
        ),
    ]
    code_gap_db: Annotated[
        float | None,
        Keyword(
            "How much the two NR codes lower the SNR.",
            number(0, limits.MAX_GAIN_DB),
            default=nr.USUAL_GAP_DB,
        ),
    ]
    bler: Annotated[
        BlerByRate | None,
        Keyword("Measured block error rates against SNR, in place of `code`.", values.BLER_BY_MCS),
    ]
    combining: Annotated[
        Combining,
        Keyword(
            "The [combining rule](concepts.md#a-packet-over-its-slots).",
            values.COMBINING,
            default="inr",
        ),
    ]
    max_attempts: Annotated[
        int, Keyword("The most slots for a block.", integer(1, limits.MAX_ATTEMPTS), default=4)
    ]
    round_trip: Annotated[
        int,
        Keyword(
            "Slots until an ACK is known, and so a user's HARQ processes.",
            integer(1, MAX_ROUND_TRIP),
            default=4,
            by_id={DEADLINE: 1},
        ),
    ]
    feedback_error: Annotated[
        float, Keyword("The chance that an ACK or NACK is flipped.", number(0, 1), default=0.0)
    ]
    cqi: Annotated[
        str,
        Keyword(
            "What is reported: NR's CQI, or this slot's exact gain.",
            choice("nr", "exact"),
            default="nr",
            by_id={DEADLINE: "exact"},
        ),
    ]
    cqi_period: Annotated[
        int | None, Keyword("Slots between measurements.", integer(1, MAX_CQI_SLOTS), default=5)
    ]
    cqi_delay: Annotated[
        int | None,
        Keyword("Slots until a measurement is known.", integer(0, MAX_CQI_SLOTS), default=4),
    ]
    cqi_history: Annotated[
        int | None,
        Keyword("How many reports are shown.", integer(1, limits.MAX_HISTORY), default=4),
    ]
    csi_error: Annotated[
        float,
        Keyword(
            "[Noise](links.md#channel-knowledge) on the reported gain.", number(0, 1), default=0.0
        ),
    ]
    arrivals: Annotated[
        Arrivals | tuple[Arrivals, ...],
        Keyword(
            "A buffer that is always full, or [how packets arrive](cell.md#traffic).",
            _per_user(values.ARRIVALS),
            default="full",
            by_id={DEADLINE: "bernoulli", SCHEDULER: "poisson"},
        ),
    ]
    load: Annotated[
        tuple[float | Range | None, ...] | None,
        Keyword(
            "Mean packets a slot for each user.",
            _per_user(or_range(number(0, limits.MAX_LOAD))),
            by_id={DEADLINE: 0.4, SCHEDULER: 2.5},
        ),
    ]
    packet_size: Annotated[
        float | tuple[float | None, ...] | None,
        Keyword(
            "A packet's bits, in the units of a rate.",
            _per_user(number(limits.MIN_RATE)),
            by_id={DEADLINE: 4.0, SCHEDULER: 0.25},
        ),
    ]
    deadline: Annotated[
        int | tuple[int | None, ...] | None,
        Keyword(
            "The slots that a packet has to be delivered in.",
            _per_user(also(integer(1, MAX_DEADLINE), None)),
            by_id={DEADLINE: 4, SCHEDULER: 20},
        ),
    ]
    price: Annotated[float, Keyword("The reward's charge for power.", number(0), default=Derived())]
    max_outage: Annotated[
        float | None,
        Keyword(
            "A cap on the share of packets lost, by the cell or by [each user](cell.md#caps).",
            _per_user(values.MAX_OUTAGE),
        ),
    ]
    user_caps: tuple[float | None, ...] = ()

    @cached_property
    def budget(self) -> float:
        return budget_of(self.snr_db)

    @cached_property
    def traffic(self) -> Traffic:
        """The traffic of each user."""
        settings = (
            self.arrivals,
            self.load,
            self.packet_size,
            self.deadline,
            self.user_caps or None,
        )
        by_user = zip(*map(self._by_user, settings), strict=True)
        return Traffic([UserTraffic(*user) for user in by_user], self.rates)

    def _by_user(self, setting: Any) -> tuple[Any, ...]:
        return setting if isinstance(setting, tuple) else (setting,) * self.users

    @property
    def queued(self) -> bool:
        """Whether packets arrive and wait for any user, as opposed to buffers that are all full."""
        return self.arrivals != "full"

    @cached_property
    def lifetime(self) -> int:
        """The most slots for which any packet is kept: a deadline, or else `MAX_DEADLINE`."""
        return int(max(self.traffic.lifetimes[self.traffic.queued], default=MAX_DEADLINE))

    @property
    def fadings(self) -> tuple[Process, ...]:
        """`fading` for each user."""
        return self._by_user(self.fading)

    @cached_property
    def mean_gains(self) -> Floats:
        """`gain_db` as a linear gain for each user. A range counts as its middle in dB."""
        return np.array([10 ** (middle(gain_db) / 10) for gain_db in self.gain_db])

    @cached_property
    def mean_loads(self) -> tuple[float, ...]:
        """`Traffic.loads`, or nothing if all buffers are full. A range counts as its middle."""
        return tuple(map(middle, self.traffic.loads)) if self.queued else ()

    @cached_property
    def has_ranges(self) -> bool:
        """Whether a link draws any of its settings at each reset."""
        return any_range(*self.gain_db, *(self.load or ()), *map(doppler_range, self.fadings))

    @cached_property
    def block_packets(self) -> Ints:
        """The most packets in a block: by rate, or by (user, rate) where the users differ."""
        packets: Ints = shared(self.traffic.block_packets)
        return packets

    @cached_property
    def error_model(self) -> Code:
        """The code: each rate's chance of failing at an SNR, and the SNR that it needs."""
        if self.bler:
            return MeasuredCode(self.rates, [table for _, table in self.bler])
        if self.code and self.mcs_table and self.blocklength:
            schemes = nr.MCS_TABLES[self.mcs_table]
            return NR_CODES[self.code](schemes, self.blocklength, self.code_gap_db or 0.0)
        return IdealCode(self.rates)

    @cached_property
    def cqi_snrs(self) -> Floats:
        """The linear SNR, at the budget's power, that each CQI from 0 to 15 stands for.

        That is the least at which it is reported. CQI 0 stands for 2 dB below CQI 1.
        """
        return self.error_model.cqi_snrs(nr.CQI_TABLES[self.mcs_table or "nr-64qam"])


KEYWORDS = declared(Settings)
