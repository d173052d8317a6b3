"""The standard schemes as families of protocols."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.baselines.fitting.drafts import Drafts, Family, margin_of, stretched
from harq_gym.baselines.fitting.setting import scaled_rate
from harq_gym.baselines.fitting.trials import Trials
from harq_gym.receiver import DECODED, NEVER, OPEN, SPENT

MOST_RUNGS = 40
#: Longer tables are interpolated between this many parameters.
_ATTEMPT_KNOTS, _LEVEL_KNOTS = 6, 3


def ack_nack(trials: Trials) -> Family:
    """Classical HARQ: even symbols ask for more, odd ones acknowledge. A power for each attempt."""
    setting, attempts = trials.setting, trials.setting.task.max_attempts
    guess, knots = trials.guess(False, attempts), min(attempts, _ATTEMPT_KNOTS)
    acks = np.arange(setting.levels) % 2 == 1
    sending = np.where(acks, 0, np.arange(attempts)[:, None])

    def build(x: Floats) -> Drafts:
        drafts = Drafts.blank(len(x), attempts, setting.levels, tests=0)
        drafts.powers[:] = (
            guess.power * np.exp(x[:, :1] + stretched(x[:, 2:], attempts))[:, sending]
        )
        drafts.rates[:] = scaled_rate(guess.rate, x[:, 0] + 2 * x[:, 1])[:, None, None]
        drafts.restarts[:] = acks
        drafts.next_states[:] = (sending + 1) % attempts
        drafts.symbols[:, :, [DECODED, SPENT]] = 1
        return drafts

    return Family("ack-nack", 2 + knots, build)


def chain(
    trials: Trials,
    length: int,
    first: Literal["send", "wait"] = "send",
    last: Literal["send", "spare", "replace"] = "send",
    rate_step: float = 0.0,
) -> Family:
    """The paper's protocol and its relatives. The state is the attempt, up to `length`.

    The receiver asks for the cheapest ending symbol that decodes, and else for symbol 0, which
    goes on to the next attempt.

    Args:
        first: With ``"wait"``, a packet begins only above some gain, and symbol 0 is silent.
        last: What the last attempt does when no ending symbol decodes. ``"send"`` tries symbol 0.
            ``"spare"`` tries it only if it decodes. ``"replace"`` begins a new packet.
        rate_step: Starts from a rate whose SNR is higher by this logarithm.
    """
    setting, levels = trials.setting, trials.setting.levels
    guess = trials.guess(length == 1 or first == "wait", length)
    rows, columns = min(length, _ATTEMPT_KNOTS), min(levels - 1, _LEVEL_KNOTS)
    falling = np.linspace(0.8, -0.8, levels + 1)[1:-1] * np.log2(levels)
    start = np.tile(np.append(-0.3, falling + 0.3), (length, 1))
    start[-1] = np.append({"send": 0.4, "spare": 0.9, "replace": 0}[last], falling - 0.4)
    sizes = [1, 1, rows * (1 + columns), rows, (first == "wait") + (last == "spare")]
    sizes.append((1 + columns) * setting.adapt_rate)

    def by_level(knots: Floats) -> Floats:
        return np.concatenate([knots[..., :1], stretched(knots[..., 1:], levels - 1)], axis=-1)

    def build(x: Floats) -> Drafts:
        scale, rate, powers, margins, extra, rates = np.split(x, np.cumsum(sizes)[:-1], axis=1)
        drafts = Drafts.blank(len(x), length, levels, tests=levels - (last != "spare"))
        powers = stretched(powers.reshape(len(x), -1, rows), length).transpose(0, 2, 1)
        drafts.powers[:] = guess.power * np.exp(scale[:, None] + start + by_level(powers))
        steps = np.zeros_like(drafts.rates) + (rate_step + scale + 2 * rate)[:, None]
        if setting.adapt_rate:
            rates = 2 * by_level(rates)
            steps += rates[:, None, :1]
            steps[:, 0] += rates - rates[:, :1]
        drafts.rates[:] = scaled_rate(guess.rate, steps)
        drafts.restarts[:, 1:] = False
        drafts.next_states[:, :-1, 0] = np.arange(1, length)
        drafts.symbols[..., 1 - levels :] = np.arange(1, levels)
        drafts.margins[:] = margin_of(stretched(margins, length), setting)[:, :, None, None]
        if last == "spare":
            drafts.symbols[:, -1, :, 0] = levels - 1
            drafts.margins[:, -1, :, 0] = margin_of(extra[:, -1:], setting)
        elif last == "replace":
            drafts.restarts[:, -1, 0], drafts.next_states[:, -1, 0] = True, 1
        if first == "wait":
            drafts.powers[:, 0, 0], drafts.next_states[:, 0, :2] = 0, (0, min(1, length - 1))
            drafts.margins[:, 0, :, 1 - levels] = 0
            drafts.floors[:, 0, :, 1 - levels] = 0.5 * guess.gain * np.exp(2 * extra[:, :1])
        return drafts

    plain = (first, last) == ("send", "send") and length == setting.task.max_attempts
    name = "threshold" if plain else f"chain of {length} ({first}, {last})"
    return Family(name, sum(sizes), build)


def rung_moves(rungs: Ints, levels: int, reach: Floats) -> Ints:
    """The rung that each symbol leads to, of shape (candidates, most rungs, levels).

    Two symbols step down and up. More spread out to `reach` times their number of steps. Near the
    ends they stay apart, so that with as many rungs as symbols, each symbol names one.
    """
    symbol, top = np.arange(levels), rungs[:, None, None] - 1
    offset = symbol - (levels - 1) / 2
    steps = np.sign(offset) * np.ceil(np.abs(offset))
    steps = (
        np.rint(steps * np.abs(steps) ** (np.log2(reach)[:, None, None])) if levels > 3 else steps
    )
    moved = np.arange(rungs.max())[:, None] + steps.astype(np.int64)
    moves: Ints = np.clip(moved, symbol, top - (levels - 1) + symbol)
    return moves


def ladder(trials: Trials, rungs: int, adapt_rate: bool, bends: int = 0) -> Family:
    """A ladder of about `rungs` rungs, the first one silent, with a new packet in every slot.

    The receiver asks for the highest rung within reach that decodes, and else for the lowest.

    Args:
        adapt_rate: Whether each rung has its own rate.
        bends: The number of knots that let thresholds, powers and margins leave their formulas.
    """
    setting, levels = trials.setting, trials.setting.levels
    guess = trials.guess(True, 1)
    width = min(0.7 * np.log2(rungs), 2.4)
    sizes = [6, 2 * adapt_rate, int(levels > 3), bends, bends, bends * adapt_rate]

    def build(x: Floats) -> Drafts:
        shared, tilt, reach, *knots = np.split(x, np.cumsum(sizes)[:-1], axis=1)
        scale, centre, span, curve, margin, count = shared.T[:, :, None]
        count = np.clip(np.rint(rungs * np.exp(count[:, 0])), levels, MOST_RUNGS).astype(np.int64)
        height = np.clip((np.arange(count.max()) - 0.5) / (count[:, None] - 1), 0, 1)
        near = np.maximum(1 - np.abs(height[..., None] * (bends - 1) - np.arange(bends)), 0)
        bend = [np.einsum("crk,ck->cr", near, k) if k.size else 0 * height for k in knots]
        gain = centre + width * np.exp(span) * (height ** np.exp(curve) - 0.4) + 0.3 * bend[0]
        if adapt_rate:
            shape = tilt[:, :1] * (height - 0.5) - 4 * tilt[:, 1:] * (height - 0.5) ** 2
            powers = guess.power * np.exp(scale + shape + 0.3 * bend[2])
            useful = setting.task.impairments.useful_power(np.minimum(powers, setting.peak_power))
            rates = setting.rate_at(guess.gain * np.exp(gain) * useful)
            rates[:, 0] = rates[:, 1]
        else:
            powers = guess.power * np.exp(scale + centre - gain)
            rates = scaled_rate(guess.rate, scale + centre) + 0 * gain
        powers[:, 0] = 0
        margins = margin_of(margin + bend[1], setting)

        moves = rung_moves(count, levels, 1 + np.exp(reach.sum(axis=1) - 0.5))
        entry = (np.arange(len(x))[:, None, None], moves)
        drafts = Drafts.blank(len(x), count.max(), levels, tests=levels - 1)
        drafts.powers[:], drafts.rates[:], drafts.next_states[:] = (
            powers[entry],
            rates[entry],
            moves,
        )
        drafts.symbols[:] = np.arange(levels)
        drafts.margins[:] = margins[entry][:, :, None, 1:]
        return drafts

    name = ("bent " if bends else "") + ("rate-ladder" if adapt_rate else "power-ladder")
    return Family(name, sum(sizes), build)


def cqi(trials: Trials) -> Family:
    """Constant power, and a rate for each symbol. Symbol 0 also asks for a retransmission."""
    setting, levels = trials.setting, trials.setting.levels
    guess = trials.guess(False, setting.task.max_attempts)
    spread = np.linspace(-0.6, 0.6, levels) * min(np.log2(levels), 3)

    def build(x: Floats) -> Drafts:
        drafts = Drafts.blank(len(x), 1, levels, tests=levels - 1)
        drafts.powers[:] = guess.power * np.exp(x[:, :1, None])
        steps = x[:, :1] + x[:, 1:2] + spread + 1.5 * stretched(x[:, 3:], levels)
        drafts.rates[:, 0] = scaled_rate(guess.rate, np.sort(steps))
        drafts.restarts[..., 0] = False
        drafts.symbols[:, :, [DECODED, SPENT]] = np.arange(levels)
        drafts.symbols[:, :, DECODED, 0] = 1
        drafts.margins[:] = margin_of(2 * x[:, 2], setting)[:, None, None, None]
        drafts.floors[:, :, OPEN] = NEVER
        return drafts

    return Family("cqi", 3 + min(levels, 4), build)


def _ladders(trials: Trials, adapt_rate: bool) -> list[Family]:
    """Fast fading wants a short ladder and slow fading a long one, with a valley between."""
    levels = trials.setting.levels
    return [ladder(trials, rungs, adapt_rate) for rungs in (levels, max(12, levels + 4))]


#: For each scheme, the starts that are raced.
STANDARD: dict[str, Callable[[Trials], list[Family]]] = {
    "threshold": lambda trials: [
        chain(trials, trials.setting.task.max_attempts, rate_step=step) for step in (0, 1.5)
    ],
    "ack-nack": lambda trials: [ack_nack(trials)],
    "power-ladder": lambda trials: _ladders(trials, adapt_rate=False),
    "rate-ladder": lambda trials: _ladders(trials, adapt_rate=True),
    "cqi": lambda trials: [cqi(trials)],
}
ADAPTIVE_SCHEMES = ("rate-ladder", "cqi")
