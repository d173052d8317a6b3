"""The ways in which a link can depart from the paper's ideal one."""

from dataclasses import dataclass, fields
from typing import Any

from harq_gym import _checks, limits
from harq_gym.codes.bler import BlerTable, as_bler_table
from harq_gym.codes.modulation import MODULATIONS


@dataclass(frozen=True)
class Impairments:
    """Each field is a keyword of ``gym.make``, and is off by default.

    Attributes:
        csi_error: σ² in ĥ = √(1 - σ²) h + σ w. The agent sees |ĥ|², and decoding uses |h|².
        csi_delay: The age of the estimate in slots.
        pilot_fraction: The share of each slot's symbols that carries pilots and no data.
        pilot_power: The linear power of pilot symbols. The default is the budget.
        feedback_error: The probability that the transmitter receives another symbol.
        blocklength: Channel uses per slot, for decoding by the normal approximation.
        modulation: ``"gaussian"``, ``"qpsk"``, ``"16qam"`` or ``"64qam"``.
        bler: The code's measured block error rate against SNR.
    """

    csi_error: float = 0.0
    csi_delay: int = 0
    pilot_fraction: float = 0.0
    pilot_power: float | None = None
    feedback_error: float = 0.0
    blocklength: int | None = None
    modulation: str = "gaussian"
    bler: BlerTable | None = None

    def __post_init__(self) -> None:
        modulation = str(self.modulation).replace("-", "")
        checked: dict[str, Any] = {
            "csi_error": _checks.number("csi_error", self.csi_error, 0, 1),
            "csi_delay": _checks.integer("csi_delay", self.csi_delay, 0, limits.MAX_CSI_DELAY),
            "pilot_fraction": _checks.number(
                "pilot_fraction", self.pilot_fraction, 0, 1, below=True
            ),
            "feedback_error": _checks.number("feedback_error", self.feedback_error, 0, 1),
            "modulation": _checks.choice("modulation", modulation, MODULATIONS),
        }
        if self.pilot_power is not None:
            checked["pilot_power"] = _checks.number("pilot_power", self.pilot_power, 0)
            if not self.pilot_fraction:
                raise ValueError("pilot_power has no effect unless pilot_fraction is above 0")
        if self.blocklength is not None:
            checked["blocklength"] = _checks.integer("blocklength", self.blocklength, 1)
        if self.bler is not None:
            checked["bler"] = as_bler_table(self.bler)
            if self.blocklength is not None:
                raise ValueError("bler and blocklength both set the error rate; give one of them")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def ideal_code(self) -> bool:
        """Whether a packet decodes exactly when its Gaussian capacity reaches the rate."""
        return self.modulation == "gaussian" and self.blocklength is None and self.bler is None

    def pilot_cost(self, budget: float) -> float:
        """What pilots add to the power of every slot."""
        return self.pilot_fraction * (budget if self.pilot_power is None else self.pilot_power)

    def kwargs(self) -> dict[str, Any]:
        """The keywords that are on, as JSON values."""
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        active = {f.name: values[f.name] for f in fields(self) if values[f.name] != f.default}
        return active if self.bler is None else {**active, "bler": self.bler.pairs()}
