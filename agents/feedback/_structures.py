"""Forms of protocol beyond the standard schemes, for `discover` to try."""

from __future__ import annotations

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.feedback.fitting.drafts import Drafts, Family, stretched
from harq_gym.baselines.feedback.fitting.families import ack_nack
from harq_gym.baselines.feedback.fitting.ladders import MOST_RUNGS, Ladder
from harq_gym.baselines.feedback.fitting.setting import scaled_rate
from harq_gym.baselines.feedback.fitting.trials import Trials
from harq_gym.envs.feedback.receiver import DECODED, OPEN, SPENT


def informed_ack_nack(trials: Trials, wait: bool) -> Family:
    """ACK/NACK whose receiver also uses the gain.

    It gives up a packet that another slot is unlikely to save. When no packet can go on, the
    symbol is free, and picks one of two ways to begin the next. With `wait`, one is silence.
    """
    plain, setting = ack_nack(trials), trials.setting
    gain = trials.guess(True, 1).gain

    def build(x: Floats) -> Drafts:
        floor, margin, power, rate, other_power, other_rate = x[:, -6:].T
        base = plain.build(x[:, :-6])
        count, states, levels = base.powers.shape
        drafts = Drafts.blank(count, states, levels, tests=1)._replace(
            powers=base.powers,
            rates=base.rates,
            restarts=base.restarts,
            next_states=base.next_states,
        )
        drafts.restarts[:, 0] = True
        drafts.symbols[:, 1:, OPEN], drafts.symbols[:, 1:, [DECODED, SPENT]] = (1, 0), 1
        drafts.margins[:, 1:] = np.exp(2 * margin - 1.5)[:, None, None, None]
        drafts.symbols[:, 0], drafts.margins[:, 0] = (0, 1), 0
        drafts.floors[:, 0] = (0.4 * gain * np.exp(2 * floor))[:, None, None]
        drafts.powers[:, 0, 1] *= np.exp(power)
        drafts.powers[:, 0, 0] *= 0 if wait else np.exp(other_power)
        if wait:
            drafts.next_states[:, 0, 0] = 0
        if setting.adapt_rate:
            steps = np.column_stack([2 * other_rate - 0.5, 2 * rate])
            drafts.rates[:, 0, :2] = scaled_rate(drafts.rates[:, 0, :2], steps)
        return drafts

    return Family("informed ack-nack" + " (wait)" * wait, 6 + plain.size, build)


def remembering(ladder: Ladder, rungs: int, memory: int, retransmit: bool = False) -> Family:
    """A ladder that also remembers whether each of its last `memory` symbols was high or low.

    Each history has its own steps, powers, rates and margin, so the ladder can follow a trend.
    The parameters of the plain ladder, and then those of a shorter memory, come first.

    Args:
        rungs: The plain ladder's number of rungs, which sets the size of a step.
        retransmit: Whether symbol 0, besides stepping down, asks for a retransmission.
    """
    levels, histories = ladder.setting.levels, 2**memory
    knots, kinds = min(levels, 3), 2 + ladder.adapt_rate
    sizes = [ladder.family.size, 2, *((kinds * knots + 1) * 2**age for age in range(1, memory + 1))]
    top = min(max(2 * rungs, 10), MOST_RUNGS) - 1
    # The rungs are numbered from the middle, so that a link starts there.
    rung = np.roll(np.arange(top + 1), -(top // 2))
    height, numbers = rung[:, None, None] / top - 0.5, np.argsort(rung)
    history, symbol = np.indices((histories, levels))
    usual_steps = 0.7 * (2 * symbol - levels + 1) + 0.5 * (2 * (history % 2) - 1)
    next_history = (2 * history + (symbol >= levels / 2)) % histories

    def build(x: Floats) -> Drafts:
        _, shared, *blocks = np.split(x, np.cumsum(sizes)[:-1], axis=1)
        pull, silence = shared.T[:, :, None, None, None]
        table = np.zeros((len(x), histories, kinds * knots + 1))
        for age, block in enumerate(blocks, 1):
            table += np.tile(block.reshape(len(x), 2**age, -1), (1, histories // 2**age, 1))
        changes = stretched(table[..., 1:].reshape(len(x), 1, histories, kinds, knots), levels)
        pace = rungs / ladder.rungs(x)[:, None, None, None] / max(rungs, 3)
        steps = pace * (usual_steps + 2 * changes[..., 0, :] - 4 * pull * height)
        target = np.clip(0.5 + height + steps, 0, 1)
        powers, rates = (
            each.reshape(target.shape) for each in ladder.at(x, target.reshape(len(x), -1))
        )
        powers = powers * np.exp(0.3 * changes[..., 1, :])
        powers *= (symbol > 0) | (target > 0.2 * silence + 0.02 - 0.3 * retransmit)
        if ladder.adapt_rate:
            rates = scaled_rate(rates, 0.3 * (changes[..., 1, :] + changes[..., 2, :]))

        following = numbers[np.rint(target * top).astype(np.int64)]
        drafts = Drafts.blank(len(x), (top + 1) * histories, levels, tests=levels - 1)
        shape = drafts.powers.shape
        drafts.powers[:], drafts.rates[:] = powers.reshape(shape), rates.reshape(shape)
        drafts.next_states[:] = (following * histories + next_history).reshape(shape)
        drafts.symbols[:] = np.arange(levels)
        drafts.margins[:] = np.tile(ladder.margins(x, table[..., 0]), top + 1)[:, :, None, None]
        if retransmit:
            drafts.restarts[..., 0] = False
            drafts.symbols[:, :, OPEN], drafts.symbols[:, :, DECODED, 0] = 0, 1
        return drafts

    extras = " and retransmissions" * retransmit
    return Family(f"{ladder.family.name} with a memory of {memory}{extras}", sum(sizes), build)
