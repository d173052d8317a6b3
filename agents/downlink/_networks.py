"""The actor and the critic. No weight's shape depends on the number of users."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from harq_gym.agents._greedy import Greedy, Ranking
from harq_gym.agents.downlink._inputs import FACTS, ActorInputs, Facts
from harq_gym.agents.downlink._scales import capacity
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.envs.downlink.traffic import shared

#: The score of an action that the masks forbid.
_FORBIDDEN = -1e9
#: How many `Actor._effects` there are.
_EFFECTS = 5
#: How many bumps cover the range of rates.
_BUMPS = 8
#: An actor with memory has this many gated units, and a bonus for each of at most so many rates.
_GATED_UNITS = 16
_MOST_SINGLED_OUT = 32
#: Outputs are multiplied by this, so that small weights can make a sharp choice.
_OUTPUT_GAIN = 3
#: How sharply the preferred margin is preferred at first.
_FIRST_SHARPNESS = 2
#: The logarithm of how much that can grow.
_MOST_SHARPENING = 6


class Actor(nn.Module):
    """One network, shared among the users, scores each user and that user's choices.

    A choice is a rate and a power. Its score is smooth in both, so what is learned of one choice
    carries over to its neighbours. For each user, the network gives:

    - the margin that it prefers between the known channel and what a block needs, and how sharply;
    - a weight for each effect of a choice, such as its power and the bits that it carries;
    - a bonus for each range of rates.

    Args:
        remembers: Whether its inputs hold a memory. It then has `_Gated` units. It also has a
            bonus for each single rate, if one user has them all, since the last rate of a
            constellation is often far better than the next for a block of several attempts.

    Attributes:
        powers: Each choice's power, as a multiple of the budget.
    """

    powers: Tensor
    _needs: Tensor
    _block_bits: Tensor
    _bumps: Tensor
    _first_rate_only: Tensor

    def __init__(
        self, task: DownlinkTask, inputs: int, hidden: Sequence[int], remembers: bool = False
    ) -> None:
        super().__init__()
        mcs, power = np.indices(task.action_counts[1:]).reshape(2, -1)
        self._top_rate = max(task.rates)
        places = np.array(task.rates)[mcs] / self._top_rate * (_BUMPS - 1)
        # Their tails are rounded off, since subnormal floats are slow.
        bumps = np.exp(-((places - np.arange(_BUMPS)[:, None]) ** 2)).round(6)
        if remembers and task.users == 1 and len(task.rates) <= _MOST_SINGLED_OUT:
            bumps = np.vstack([bumps, mcs == np.arange(len(task.rates))[:, None]])

        self._features = slice(FACTS, inputs)
        self._outputs = [1, 1, _EFFECTS, len(bumps)]
        widths = [inputs - FACTS, *hidden]
        last = nn.Linear(widths[-1] + _GATED_UNITS * remembers, 1 + sum(self._outputs))
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        layers = [_Gated(widths)] if remembers else _layers(widths)
        self.network = nn.Sequential(*layers, last)

        by_choice = {
            "powers": np.array(task.powers)[power] / task.budget,
            "_needs": capacity(task.observer.even_snrs)[mcs],
            "_block_bits": shared(task.traffic.block_bits)[..., mcs],
            "_bumps": bumps,
            "_first_rate_only": _FORBIDDEN * (mcs > 0),
        }
        for name, values in by_choice.items():  # They follow from the task, so none is stored.
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The score of each user, and the outputs from which `choice_scores` follow."""
        outputs = self.network(inputs[..., self._features])
        return _OUTPUT_GAIN * outputs[..., 0], outputs[..., 1:]

    def choice_scores(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """The score of each choice, along a last axis. One that leaves the slot idle scores 0."""
        facts = _facts(inputs)
        new = 1 - facts.waiting  # A block that waits keeps its rate.
        brought = torch.log2(1 + facts.snr * self.powers)
        need = facts.need + new * self._needs
        bits = torch.minimum(facts.bits, self._room(facts) + facts.waiting * facts.bits)
        margin, sharpening, weights, bonuses = torch.split(outputs, self._outputs, -1)
        effects = self._effects(bits / self._top_rate, brought / need.clamp(min=1e-6))
        scores = _OUTPUT_GAIN * (weights[..., None] * effects).sum(-2) + new * bonuses @ self._bumps
        sharpness = _FIRST_SHARPNESS * sharpening.clamp(max=_MOST_SHARPENING).exp()
        # The logarithm keeps far margins in play, since a block may be meant for several attempts.
        scores = scores - sharpness * torch.log(1 + (brought - need - margin) ** 2)
        return torch.as_tensor(scores * ((bits > 0) & (self.powers > 0)))

    def _room(self, facts: Facts) -> Tensor:
        """The most bits in a new block of each choice, which follow from the packets' size."""
        if self._block_bits.ndim == 1:
            return self._block_bits
        return self._block_bits[facts.user[..., 0].long()]

    def _effects(self, bits: Tensor, progress: Tensor) -> Tensor:
        """Sending at all, the power, the bits, the bits if they decode, and the part that does."""
        sending = torch.ones_like(bits)
        power = self.powers.expand_as(bits) / 2
        decoded = bits * (progress >= 1)
        part = bits * progress.clamp(max=1)
        return torch.stack([sending, power, bits, decoded, part], -2)

    def masked_users(self, inputs: Tensor, scores: Tensor) -> Tensor:
        """Forbid the users with nothing to send. If that is all of them, they tie."""
        return scores.masked_fill(_facts(inputs).ready[..., 0] == 0, _FORBIDDEN)

    def masked_choices(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """`choice_scores`, with a new block forbidden the rates that hold no packet."""
        facts = _facts(inputs)
        empty = facts.waiting + self._room(facts) == 0
        return self.choice_scores(inputs, outputs).masked_fill(empty, _FORBIDDEN)

    def rank(self, inputs: Tensor) -> Ranking:
        """The best allowed action, once each budget's worth of power is charged a bias."""
        scores, outputs = self(inputs)
        if inputs.shape[1] == 1:  # With no user to pick, an exported graph is much shorter.
            choices = self._distinct_choices(inputs[:, 0], outputs[:, 0])
            return lambda bias: (choices - bias * self.powers).argmax(1)
        users = self.masked_users(inputs, scores).argmax(1)
        choices = self._distinct_choices(pick(inputs, users), pick(outputs, users))
        return lambda bias: users * len(self.powers) + (choices - bias * self.powers).argmax(1)

    def _distinct_choices(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """For a block that waits every rate is the same, and rounding must not pick among them."""
        waiting: Tensor = _facts(inputs).waiting
        return self.masked_choices(inputs, outputs) + waiting * self._first_rate_only

    def best(self, inputs: Tensor) -> Tensor:
        """The best allowed action, with no power bias."""
        return self.rank(inputs)(0.0)


class _Gated(nn.Module):
    """Hidden layers, and beside them linear functions of the inputs that those layers turn up.

    How far to trust a report depends on the speed of fading. That is a product, which plain layers
    learn slowly.
    """

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.hidden = nn.Sequential(*_layers(widths))
        self.gates = nn.Linear(widths[-1], _GATED_UNITS)
        self.values = nn.Linear(widths[0], _GATED_UNITS)

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = self.hidden(inputs)
        return torch.cat([hidden, 2 * self.gates(hidden).sigmoid() * self.values(inputs)], -1)


class GreedyActor(Greedy):
    """An `Actor` on the task's own observations, to which a memory adds `remembered` values."""

    def __init__(self, task: DownlinkTask, actor: Actor, remembered: int) -> None:
        super().__init__()
        self.inputs = ActorInputs(task, remembered)
        self.actor = actor

    def rank(self, rows: Tensor) -> Ranking:
        return self.actor.rank(self.inputs(rows))


class Critic(nn.Module):
    """The first layer reads each user alike, and the others read its mean over the users."""

    def __init__(self, inputs: int, hidden: Sequence[int]) -> None:
        super().__init__()
        widths = [inputs - FACTS, *hidden]
        self.each = nn.Sequential(*_layers(widths[:2]))
        self.together = nn.Sequential(*_layers(widths[1:]), nn.Linear(widths[-1], 1))

    def forward(self, inputs: Tensor) -> Tensor:
        """A column of values."""
        values: Tensor = self.together(self.each(inputs[..., FACTS:]).mean(1))
        return values


def pick(values: Tensor, columns: Tensor) -> Tensor:
    """From each row of `values`, what is in its own column."""
    return values[torch.arange(columns.shape[0]), columns]


def below_best(scores: Tensor) -> Tensor:
    """Each score less the highest along the last axis."""
    return scores - scores.amax(-1, keepdim=True)


def _facts(inputs: Tensor) -> Facts:
    """Each with a last axis of length 1, which broadcasts against the choices."""
    return Facts(*torch.split(inputs[..., :FACTS], 1, -1))


def _layers(widths: Sequence[int]) -> list[nn.Module]:
    return [part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.ReLU(inplace=True))]
