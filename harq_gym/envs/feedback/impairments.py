"""The ways in which a link can depart from the paper's ideal one."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from harq_gym import limits
from harq_gym._ranges import Range, middle
from harq_gym._types import Floats
from harq_gym.core.keywords import json_values
from harq_gym.envs.feedback.keywords import DEFAULTS, KEYWORDS
from harq_gym.phy.codes.bler import BlerByRate, BlerTable
from harq_gym.phy.combining import required_snr


@dataclass(frozen=True)
class Impairments:
    """Each field is a keyword of ``gym.make``, and is off by default.

    `harq_gym.envs.feedback.keywords.TaskSettings` declares them, and their formulas are below.

    Each has its own random stream, so turning one on leaves a seed's gains as they were. Only
    `csi_delay` and ``history`` start that many slots into them.

    With a practical code, a packet keeps one random draw for all its attempts. The chance of
    failing them all is then the last error probability, and not the product. ALO discards each
    attempt, and draws afresh.

    Attributes:
        csi_error: σ² in ĥ = √(1 - σ²) h + σ w, with w complex Gaussian. The agent sees |ĥ|². The
            decoder is taken to have a good estimate by the end of the slot.
        csi_delay: It delays the gain alone. What a packet still lacks is always current.
        pilot_fraction: With a share α of pilots, a packet pays (1 - α) × rate bits, and a slot
            costs (1 - α) × power + α × `pilot_power`.
        feedback_error: Each other symbol is equally likely. A corrupted continuous action is
            uniform on [-1, 1]. A "continue" that arrives as "end" loses the packet unless that
            slot decodes it. An "end" that arrives as "continue" spends another slot. A packet
            never pays twice.
        blocklength: Of these channel uses, n carry data. A packet decodes when I + Z √(V / n)
            reaches the rate. I and V are the accumulated information and dispersion, and Z is
            standard normal.
        modulation: A derived rate is at most 0.8 × the constellation's bits per symbol.
        bler: For INR it is read at the one-slot SNR with the same accumulated information. It
            excludes `blocklength`.
        log_term: The term is log₂(2kn) / (2n) for a codeword over k slots, and never more than I.
            QPSK with n = 500 and a rate of 1 then fails 10% of the time at 0.5519 dB and 1% at
            0.893 dB, as in the SPECTRE toolbox of Polyanskiy and others. Without the term the
            second figure is 1.67%.
        estimation_noise: Power P does the work of (1 - σ²) P / (1 + σ² P). With σ² = 0.01 that is
            a loss of 0.46 dB at 10 dB, and 6.2 dB at 25 dB. Decoding uses the estimated gain on
            Rayleigh fading, correlated or not, and the true one on other fading.
        code_deficit: With a practical code, what a packet lacks is the SNR that would give it an
            even chance, as a share of what a new packet needs. Decoding is the same either way.
            It is off by default because stored policies were trained without it, and always on
            for ``Protocol-v0``.
        shared_state: Without it, the receiver follows the state from the symbols that it sent, and
            a feedback error can part the two.
        gain_db: The budget, the derived tables and the observation's bins stay those of 0 dB.
            With a range, each link draws it at each reset, and is not told the draw.
    """

    csi_error: float = DEFAULTS["csi_error"]
    csi_delay: int = DEFAULTS["csi_delay"]
    pilot_fraction: float = DEFAULTS["pilot_fraction"]
    pilot_power: float | None = DEFAULTS["pilot_power"]
    feedback_error: float = DEFAULTS["feedback_error"]
    blocklength: int | None = DEFAULTS["blocklength"]
    modulation: str = DEFAULTS["modulation"]
    bler: BlerTable | BlerByRate | None = DEFAULTS["bler"]
    log_term: bool = DEFAULTS["log_term"]
    estimation_noise: bool = DEFAULTS["estimation_noise"]
    code_deficit: bool = DEFAULTS["code_deficit"]
    shared_state: bool = DEFAULTS["shared_state"]
    gain_db: float | Range = DEFAULTS["gain_db"]

    def __post_init__(self) -> None:
        for field in fields(self):
            value = KEYWORDS[field.name].check(field.name, getattr(self, field.name))
            object.__setattr__(self, field.name, value)
        if self.pilot_power is not None and not self.pilot_fraction:
            raise ValueError("pilot_power has no effect unless pilot_fraction is above 0")
        if self.bler is not None and self.blocklength is not None:
            raise ValueError("bler and blocklength both set the error rate; give one of them")
        for name, needs, met in (
            ("log_term", "blocklength is given", self.blocklength is not None),
            ("estimation_noise", "csi_error is above 0", self.csi_error > 0),
            ("code_deficit", "modulation, blocklength or bler is given", not self.ideal_code),
        ):
            if getattr(self, name) and not met:
                raise ValueError(f"{name} has no effect unless {needs}")

    @property
    def ideal_code(self) -> bool:
        """Whether a packet decodes exactly when its Gaussian capacity reaches the rate."""
        return self.modulation == "gaussian" and self.blocklength is None and self.bler is None

    @property
    def mean_gain(self) -> float:
        """`gain_db` as a linear factor. A range counts as its middle in dB."""
        return float(10 ** (middle(self.gain_db) / 10))

    @property
    def hidden_state(self) -> bool:
        """Whether the receiver can be wrong about a state that its symbols move."""
        return self.feedback_error > 0 and not self.shared_state

    can_part = hidden_state  # its released name

    def pilot_cost(self, budget: float) -> float:
        """What pilots add to the power of every slot."""
        return self.pilot_fraction * (budget if self.pilot_power is None else self.pilot_power)

    def useful_power(self, power: Floats) -> Floats:
        """The power that would give the same SNR with no `estimation_noise`."""
        if not self.estimation_noise:
            return power
        return (1 - self.csi_error) * power / (1 + self.csi_error * self.mean_gain * power)

    def useful_ratio(self, power: Floats, mean_gain: Floats) -> Floats:
        """The useful power of a link that drew `mean_gain`, over what `useful_power` gives."""
        noise = self.csi_error * power
        return (1 + noise * self.mean_gain) / (1 + noise * mean_gain)

    def thresholds(self, rates: float | Floats, powers: Floats) -> Floats:
        """The least gain at which one slot carries each rate, by Shannon. Infinite if silent."""
        required = np.reshape([required_snr(rate) for rate in np.ravel(rates)], np.shape(rates))
        useful = self.useful_power(powers)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return np.where(useful > 0, required / useful, np.inf)

    @property
    def bler_rates(self) -> tuple[float, ...]:
        """The rates that `bler` has tables for. It is empty unless `bler` was a dict."""
        return tuple(rate for rate, _ in self.bler) if isinstance(self.bler, tuple) else ()

    def bler_table(self, rate: float) -> BlerTable:
        """The error curve of packets of this rate."""
        if isinstance(self.bler, BlerTable):
            return self.bler
        for known, table in self.bler or ():
            # A packet of rate 0 pays nothing, so any curve serves.
            if math.isclose(known, rate, rel_tol=1e-6) or rate < limits.MIN_RATE:
                return table
        listed = ", ".join(f"{known:g}" for known in self.bler_rates) or "none"
        raise ValueError(f"bler has no table for rate {rate:g}; its rates are {listed}")

    def kwargs(self) -> dict[str, Any]:
        """The keywords that are on, as JSON values."""
        values = json_values(self, KEYWORDS)
        return {name: value for name, value in values.items() if value != DEFAULTS[name]}
