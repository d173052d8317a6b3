"""The standard schemes as families of protocols."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.feedback.fitting.drafts import Drafts, Family, margin_of, stretched
from harq_gym.baselines.feedback.fitting.ladders import ladders
from harq_gym.baselines.feedback.fitting.setting import scaled_rate
from harq_gym.baselines.feedback.fitting.trials import Trials
from harq_gym.envs.feedback.receiver import DECODED, NEVER, OPEN, SPENT

#: Longer tables are interpolated between this many parameters.
_ATTEMPT_KNOTS, _LEVEL_KNOTS = 6, 3


def _rate_stride(rate: float, attempts: int) -> float:
    """The log SNR per unit of a rate's parameter. Two units reach `attempts` times the rate."""
    return max(1 + attempts / 2, (attempts - 1) * rate * math.log(2) / 2)


def _power_factor(x: Floats) -> Floats:
    """Like the exponential, except that it comes down to silence."""
    return np.where(x > 0, np.exp(x), np.maximum(1 + x / 2, 0) ** 2)


def ack_nack(trials: Trials) -> Family:
    """Classical HARQ: even symbols ask for more, odd ones acknowledge. A power for each attempt."""
    setting, attempts = trials.setting, trials.setting.task.max_attempts
    guess, knots = trials.guess(False, attempts), min(attempts, _ATTEMPT_KNOTS)
    stride = _rate_stride(guess.rate, attempts)
    acks = np.arange(setting.levels) % 2 == 1
    sending = np.where(acks, 0, np.arange(attempts)[:, None])

    def build(x: Floats) -> Drafts:
        drafts = Drafts.blank(len(x), attempts, setting.levels, tests=0)
        drafts.powers[:] = (
            guess.power * np.exp(x[:, :1] + stretched(x[:, 2:], attempts))[:, sending]
        )
        drafts.rates[:] = scaled_rate(guess.rate, x[:, 0] + stride * x[:, 1])[:, None, None]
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
    quiet: bool = False,
) -> Family:
    """The paper's protocol and its relatives. The state is the attempt, up to `length`.

    The receiver asks for the cheapest ending symbol that decodes, and else for symbol 0, which
    goes on to the next attempt.

    Args:
        first: With ``"wait"``, a packet begins only above some gain, and symbol 0 is silent.
        last: What the last attempt does when no ending symbol decodes. ``"send"`` tries symbol 0.
            ``"spare"`` tries it only if it decodes. ``"replace"`` begins a new packet. With those
            two, the receiver also ends a hopeless packet early, by the cheapest symbol.
        quiet: Start with next to no power for slots that cannot decode, which suits a low SNR.
    """
    setting, levels = trials.setting, trials.setting.levels
    guess = trials.guess(quiet or first == "wait", length)
    rows, columns = min(length, _ATTEMPT_KNOTS), min(levels - 1, _LEVEL_KNOTS)
    falling = np.linspace(0.8, -0.8, levels + 1)[1:-1] * np.log2(levels)
    start = np.tile(np.append(-0.3, falling + 0.3), (length, 1))
    start[-1] = np.append({"send": 0.4, "spare": 0.9, "replace": 0}[last], falling - 0.4)
    thrifty = last != "send"
    if thrifty and length > 2:
        start[-2] = np.append(0.2, falling - 0.5)
    if quiet:
        start[:] = np.append(-1.7, falling / 2)
        if last == "spare":
            start[-1] = np.append(falling / 2 + 0.3, -1.7)
    sizes = [1, 1, rows * (1 + columns), rows, first == "wait", (rows - 1) * thrifty]
    sizes.append((1 + columns) * setting.adapt_rate)

    def by_level(knots: Floats) -> Floats:
        return np.concatenate([knots[..., :1], stretched(knots[..., 1:], levels - 1)], axis=-1)

    def build(x: Floats) -> Drafts:
        scale, rate, powers, margins, floor, hope, rates = np.split(x, np.cumsum(sizes)[:-1], 1)
        drafts = Drafts.blank(len(x), length, levels, tests=levels - 1 + thrifty)
        powers = stretched(powers.reshape(len(x), -1, rows), length).transpose(0, 2, 1)
        drafts.powers[:] = (
            guess.power * np.exp(scale[:, None]) * _power_factor(start + by_level(powers))
        )
        steps = (
            np.zeros_like(drafts.rates) + (scale + _rate_stride(guess.rate, length) * rate)[:, None]
        )
        if setting.adapt_rate:
            rates = 2 * by_level(rates)
            steps += rates[:, None, :1]
            steps[:, 0] += rates - rates[:, :1]
        drafts.rates[:] = scaled_rate(guess.rate, steps)
        drafts.restarts[:, 1:] = False
        drafts.next_states[:, :-1, 0] = np.arange(1, length)
        drafts.symbols[..., 1 - levels :] = np.arange(1, levels)
        drafts.margins[:] = margin_of(stretched(margins, length), setting)[:, :, None, None]
        if thrifty:
            hope = stretched(hope, length - 1)[:, :, None]
            drafts.symbols[:, 1:, :, 0] = levels - 1
            drafts.margins[:, 1:, :, 0] = np.exp(
                3 * hope - 2 * np.arange(length - 1)[::-1, None] - 1
            )
            drafts.margins[:, -1, :, 0] = margin_of(hope[:, -1], setting) * (last == "spare")
        if last == "replace":
            drafts.restarts[:, -1, 0], drafts.next_states[:, -1, 0] = True, 1
            drafts.symbols[:, -1, DECODED] = 0
        if first == "wait":
            drafts.powers[:, 0, 0], drafts.next_states[:, 0, :2] = 0, (0, 1)
            drafts.margins[:, 0, :, 1 - levels] = 0
            drafts.floors[:, 0, :, 1 - levels] = 0.4 * guess.gain * np.exp(2 * floor)
        return drafts

    plain = (first, last) == ("send", "send") and length == setting.task.max_attempts
    name = (
        "threshold" if plain and not setting.adapt_rate else f"chain of {length} ({first}, {last})"
    )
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


#: For each scheme, the starts that are raced.
STANDARD: dict[str, Callable[[Trials], list[Family]]] = {
    "threshold": lambda trials: [
        chain(trials, trials.setting.task.max_attempts, quiet=quiet) for quiet in (False, True)
    ],
    "ack-nack": lambda trials: [ack_nack(trials)],
    "power-ladder": lambda trials: [each.family for each in ladders(trials, adapt_rate=False)],
    "rate-ladder": lambda trials: [each.family for each in ladders(trials, adapt_rate=True)],
    "cqi": lambda trials: [cqi(trials)],
}
ADAPTIVE_SCHEMES = ("rate-ladder", "cqi")
