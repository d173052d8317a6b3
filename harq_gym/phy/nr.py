"""The modulation and coding schemes (MCS) and CQI tables of 5G NR, from 3GPP TS 38.214."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

#: A CQI names the highest entry whose first attempt fails at most this often.
CQI_BLER = 0.1
#: CQI 0 means "out of range". It is read as this far below CQI 1.
CQI_ZERO_DB = 2.0
TOP_CQI = 15
#: The default code has this many channel uses in a slot, and falls this far short of capacity.
USUAL_BLOCKLENGTH = 1000
USUAL_GAP_DB = 1.0


class Scheme(NamedTuple):
    """A constellation and a code rate."""

    bits_per_symbol: int
    code_rate: float

    @property
    def rate(self) -> float:
        """Bits per channel use."""
        return self.bits_per_symbol * self.code_rate


def _table(code_rates: Mapping[int, Sequence[float]]) -> tuple[Scheme, ...]:
    """Take each constellation's code rates in 1024ths, as the standard lists them."""
    return tuple(Scheme(bits, rate / 1024) for bits, rates in code_rates.items() for rate in rates)


#: Tables 5.1.3.1-1 and 5.1.3.1-2, from MCS 0.
MCS_TABLES = {
    "nr-64qam": _table(
        {
            2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
            4: (340, 378, 434, 490, 553, 616, 658),
            6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
        }
    ),
    "nr-256qam": _table(
        {
            2: (120, 193, 308, 449, 602),
            4: (378, 434, 490, 553, 616, 658),
            6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
            8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
        }
    ),
}
#: Tables 5.2.2.1-2 and 5.2.2.1-3, from CQI 1.
CQI_TABLES = {
    "nr-64qam": _table(
        {
            2: (78, 120, 193, 308, 449, 602),
            4: (378, 490, 616),
            6: (466, 567, 666, 772, 873, 948),
        }
    ),
    "nr-256qam": _table(
        {
            2: (78, 193, 449),
            4: (378, 490, 616),
            6: (466, 567, 666, 772, 873),
            8: (711, 797, 885, 948),
        }
    ),
}
