"""Up/down control of power or rate. The state is a rung, which the symbols move with the gain.

Every slot has a new packet, and the lowest rung is silent. The receiver asks for the highest rung
within reach that decodes, and else for the lowest.
"""

import math
from functools import partial

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.baselines.feedback.fitting.design import Design
from harq_gym.baselines.feedback.fitting.link import LinkModel, shannon_rate
from harq_gym.baselines.feedback.fitting.scheme import (
    DESIGN_GAIN,
    STEP,
    STEP_DB,
    Scheme,
    from_db,
    margin,
    offsets_db,
    positive,
)
from harq_gym.baselines.search import Parameter

MOST_RUNGS = 40
_LONG = 12
#: At first the rungs span this much for each doubling of their number, up to the second figure.
_SPAN_DB, _WIDEST_SPAN_DB = 3.0, 10.4
#: The height, from 0 to 1, of the rung that has the design gain.
_DESIGN_HEIGHT = 0.4


def power_ladders(link: LinkModel) -> list[Scheme]:
    """Ladders of one rate, whose power falls as the gain rises."""
    return _starts(link, adapt_rate=False)


def rate_ladders(link: LinkModel) -> list[Scheme]:
    """Ladders whose rate rises with the gain."""
    return _starts(link, adapt_rate=True)


def _starts(link: LinkModel, adapt_rate: bool) -> list[Scheme]:
    """Fast fading wants a short ladder and slow fading a long one. A hidden state wants a leak."""
    start, levels = link.one_slot(True, 1), link.levels
    shared = [
        positive("power", "linear", start.power),
        positive(DESIGN_GAIN, "linear", start.gain if adapt_rate else start.design_gain),
        positive("bend", "exponent of the height", 1.0),
        offsets_db("margin_db", step=STEP_DB / 2),
    ]
    if adapt_rate:
        shared += [offsets_db("tilt_db"), offsets_db("arch_db")]
    if levels > 3:
        shared.append(Parameter("reach", "exponent of a step", 1.7, 1.0, 6.0, STEP / 3, log=True))

    def scheme(rungs: int, *more: Parameter) -> Scheme:
        span_db = min(_SPAN_DB * math.log2(rungs), _WIDEST_SPAN_DB)
        size = [
            Parameter("rungs", "", rungs, levels, MOST_RUNGS, STEP, log=True, integer=True),
            positive("span_db", "dB", span_db),
        ]
        name = "rate-ladder" if adapt_rate else "power-ladder"
        return Scheme(name, [*shared, *size, *more], partial(build, link, adapt_rate))

    schemes = [scheme(levels), scheme(max(_LONG, levels + 4))]
    if link.task.impairments.hidden_state:
        stride = Parameter("stride", "rungs", 4.0, 1.0, 12.0, STEP, log=True)
        leak = Parameter("leak", "share of the way to the middle", 0.1, 0.005, 0.9, STEP, log=True)
        schemes.append(scheme(MOST_RUNGS, stride, leak))
    return schemes


def build(
    link: LinkModel,
    adapt_rate: bool,
    power: float,
    design_gain: float,
    rungs: int,
    span_db: float,
    bend: float,
    margin_db: float,
    tilt_db: float = 0.0,
    arch_db: float = 0.0,
    reach: float = 1.0,
    stride: float = 1.0,
    leak: float = 0.0,
) -> Design:
    """One ladder.

    Args:
        span_db, bend: The range of the gains that the rungs are for, and how they crowd in it.
        tilt_db, arch_db: A rate ladder's power from bottom to top, and at its middle over its ends.
        reach, stride, leak: See `_moves`.
    """
    silent = min(round(stride), rungs - link.levels + 1)
    height = (np.maximum(np.arange(rungs), silent) - silent + 0.5) / (rungs - silent)
    rise = from_db(span_db * (height**bend - _DESIGN_HEIGHT))
    if adapt_rate:
        shape_db = tilt_db * (height - 0.5) - arch_db * (2 * height - 1) ** 2
        powers = np.minimum(power * from_db(shape_db), link.peak_power)
        rates = link.rate_at(design_gain * rise * link.useful_power(powers))
    else:
        powers, rates = power / rise, np.full(rungs, shannon_rate(power * design_gain))
    powers[:silent] = 0

    design = Design.blank(rungs, link.levels, tests=link.levels - 1)
    moves = _moves(rungs, link.levels, reach, stride, leak)
    moves[:, 1:] = np.maximum(moves[:, 1:], silent)
    design.next_states[:], design.powers[:], design.rates[:] = moves, powers[moves], rates[moves]
    design.symbols[:] = np.arange(link.levels)
    design.margins[:] = margin(link.exact, margin_db)
    return design


def _moves(rungs: int, levels: int, reach: float, stride: float, leak: float) -> Ints:
    """The rung that each symbol leads to, by (rung, symbol).

    The middle symbols step `stride` rungs down and up, and the nth from the middle steps
    ``n ** reach`` times as far. Near the ends they stay apart, so that with as many rungs as
    symbols, each symbol names one. A `leak` pulls every rung toward the middle, so that two ends
    which a feedback error has parted come back into step.
    """
    rung, symbol = np.arange(rungs)[:, None], np.arange(levels)
    offset = symbol - (levels - 1) / 2
    steps: Floats = stride * np.sign(offset) * np.ceil(np.abs(offset)) ** reach
    moved = np.rint(rung + steps + leak * ((rungs - 1) / 2 - rung))
    return np.asarray(np.clip(moved, symbol, rungs - levels + symbol), dtype=np.int64)
