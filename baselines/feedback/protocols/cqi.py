"""Rate adaptation by CQI: constant power, and a rate for each symbol."""

from functools import partial

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.feedback.fitting.design import Design
from harq_gym.baselines.feedback.fitting.link import LinkModel, shannon_rate
from harq_gym.baselines.feedback.fitting.scheme import (
    DESIGN_GAIN,
    STEP_DB,
    Scheme,
    from_db,
    margin,
    offsets_db,
    positive,
    signed,
    stretched,
)
from harq_gym.envs.feedback.receiver import DECODED_CASE, NEVER, OPEN_CASE, SPENT_CASE

_MOST_KNOTS = 4
#: The first table spans this for each feedback bit, up to this many bits.
_SPAN_DB, _MOST_BITS = 5.2, 3


def starts(link: LinkModel) -> list[Scheme]:
    """A table of evenly spaced SNRs, around the one that suits a single rate."""
    start = link.one_slot(False, link.max_attempts)
    span_db = _SPAN_DB * min(np.log2(link.levels), _MOST_BITS)
    table_db = span_db * np.linspace(-0.5, 0.5, min(link.levels, _MOST_KNOTS))
    parameters = [
        positive("power", "linear", start.power),
        positive(DESIGN_GAIN, "linear", start.design_gain),
        signed("table_db", "dB", table_db, 1.5 * STEP_DB),
        offsets_db("margin_db"),
    ]
    return [Scheme("cqi", parameters, partial(build, link), outer_loop=True)]


def build(
    link: LinkModel, power: float, design_gain: float, table_db: Floats, margin_db: float
) -> Design:
    """The receiver names the highest rate that it expects to decode.

    Symbol 0 asks for a retransmission, and has the lowest rate only when no packet can go on.
    """
    levels = link.levels
    design = Design.blank(1, levels, tests=levels - 1)
    design.powers[:] = power
    gains = design_gain * from_db(np.sort(stretched(table_db, levels)))
    design.rates[:] = shannon_rate(power * gains)
    design.restarts[:, 0] = False
    design.symbols[:, [DECODED_CASE, SPENT_CASE]] = np.arange(levels)
    design.symbols[:, DECODED_CASE, 0] = 1
    design.margins[:] = margin(link.exact, margin_db)
    design.floors[:, OPEN_CASE] = NEVER
    return design
