"""A downlink's settings, and the physical quantities that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.core.task import budget_of
from harq_gym.phy import nr
from harq_gym.phy.codes.bler import BlerByRate
from harq_gym.phy.codes.multirate import Code, IdealCode, MeasuredCode, NrCode
from harq_gym.phy.combining import Combining
from harq_gym.phy.fading import Process

#: With no deadline, a packet is still dropped at this age, so that memory stays bounded.
MAX_DEADLINE = 2000
#: So that a rate of 0.3 holds three packets of 0.1.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Settings:
    """What describes a downlink.

    The fields are the keywords of ``gym.make``. One that has no
    meaning beside the others is None. `gain_db` and `load` have an entry for each user.

    Attributes:
        rates: Bits per channel use, in the order of the action. An index into them is an MCS.
        mcs_table: The name of the NR table that they come from, if any.
        code: ``"nr"`` or ``"ideal"``, or None with `bler`.
        bler: A table for each of `rates`, in their order.
    """

    env_id: str
    snr_db: float
    fading: Process
    users: int
    gain_db: tuple[float, ...]
    rates: tuple[float, ...]
    mcs_table: str | None
    powers: tuple[float, ...]
    code: str | None
    blocklength: int | None
    code_gap_db: float | None
    bler: BlerByRate | None
    combining: Combining
    max_attempts: int
    round_trip: int
    feedback_error: float
    cqi: str
    cqi_period: int | None
    cqi_delay: int | None
    cqi_history: int | None
    csi_error: float
    arrivals: str
    load: tuple[float, ...] | None
    packet_size: float | None
    deadline: int | None
    price: float
    max_outage: float | None

    @cached_property
    def budget(self) -> float:
        return budget_of(self.snr_db)

    @property
    def queued(self) -> bool:
        """Whether packets arrive and wait, as opposed to a buffer that is always full."""
        return self.arrivals != "full"

    @property
    def lifetime(self) -> int:
        """The most slots for which a packet is kept: the deadline, or else `MAX_DEADLINE`."""
        return self.deadline or MAX_DEADLINE

    @cached_property
    def mean_gains(self) -> Floats:
        """`gain_db` as linear gains."""
        return np.array([10 ** (gain_db / 10) for gain_db in self.gain_db])

    @cached_property
    def block_packets(self) -> Ints:
        """The most packets in a block, at each rate. With a full buffer, a block is one packet."""
        rates = np.array(self.rates)
        fits: Floats = rates / (self.packet_size or rates) + _ROUNDING
        return fits.astype(np.int64)

    @cached_property
    def error_model(self) -> Code:
        """The code: each rate's chance of failing at an SNR, and the SNR that it needs."""
        if self.bler:
            return MeasuredCode(self.rates, [table for _, table in self.bler])
        if self.mcs_table and self.blocklength:
            return NrCode(nr.MCS_TABLES[self.mcs_table], self.blocklength, self.code_gap_db or 0.0)
        return IdealCode(self.rates)

    @cached_property
    def cqi_snrs(self) -> Floats:
        """The linear SNR, at the budget's power, that each CQI from 0 to 15 stands for.

        That is the least at which it is reported. CQI 0 stands for 2 dB below CQI 1.
        """
        needed = self.error_model.cqi_thresholds(nr.CQI_TABLES[self.mcs_table or "nr-64qam"])
        least = np.minimum.accumulate(needed[::-1])[::-1]  # The highest entry that fits is sent.
        return np.append(least[0] / 10 ** (nr.CQI_ZERO_DB / 10), least)
