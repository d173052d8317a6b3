"""What the networks read, in torch, so that training, `predict` and an exported graph share it."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from harq_gym._types import Floats
from harq_gym.agents.downlink._scales import MOST_CAPACITY, WIDEST_INPUT, capacity
from harq_gym.envs.downlink.observation import TOP_CQI
from harq_gym.envs.downlink.task import DownlinkTask

#: An input of 1 is a change of this many CQIs.
_CQI_STEPS = 2
#: An input of 1 is a ratio of this many octaves of SNR.
_OCTAVES = 3
#: What a block still needs is interpolated in this many steps of the share that it lacks.
_MISSING_STEPS = 512
_FLOAT32 = np.finfo(np.float32)


class Facts(NamedTuple):
    """A user's first inputs, unscaled. What each rate and power would do follows from them.

    Attributes:
        snr: Linear, at the budget's power: exact, or what the latest CQI stands for.
        ready, waiting: 1 if there is anything to send, and if that is an earlier block.
        need: The `capacity` that decodes that block, or 0.
        bits, age: Of that block, or else of the queue. The age is as the observation shows it.
        user: The user's index, which survives when one user is picked out.
    """

    snr: Any
    ready: Any
    waiting: Any
    need: Any
    bits: Any
    age: Any
    user: Any


FACTS = len(Facts._fields)


class ActorInputs(nn.Module):
    """From a float32 batch of observations to inputs by (link, user, input).

    The inputs are the `Facts`, and then the features: the observation's entries, the channel's
    changes or its margin, its level, and the user's mean gain. In a mixed cell they also tell of
    the user's class. They come from the observation and the task alone, so no weight is stored.
    The observations are not checked.

    Args:
        remembered: How many values a memory adds after the observation. Each user's come last.

    Attributes:
        size: How many inputs a user has.
    """

    _offsets: Tensor
    _users: Tensor
    _descriptions: Tensor
    _block_bits: Tensor
    _packet_sizes: Tensor
    _packet_scales: Tensor

    def __init__(self, task: DownlinkTask, remembered: int = 0) -> None:
        super().__init__()
        self._task = task
        self._remembered = remembered
        self._channel = _ExactChannel(task) if task.cqi == "exact" else _ReportedChannel(task)
        _add_constants(
            self,
            # The other entries are often 0, so only the CQIs are centred.
            _offsets=[-name.startswith("cqi") for name in task.observer.entries],
            _users=np.arange(task.users)[:, None],
            _descriptions=_descriptions(task),
            _block_bits=[max(task.rates), *task.rates],
            _packet_sizes=task.traffic.packet_sizes[:, None],
            _packet_scales=np.reshape(task.observer.packet_scale, (-1, 1)),
        )
        self.size: int = self(torch.zeros(1, len(task.observer.names) + remembered)).shape[-1]

    def forward(self, rows: Tensor) -> Tensor:
        if not self._remembered:
            return self._present(rows)
        task = self._task
        observation, past = torch.split(rows, [len(task.observer.names), self._remembered], 1)
        past = past.reshape(-1, task.users, self._remembered // task.users)
        return torch.cat([self._present(observation), past], -1)

    def _present(self, observation: Tensor) -> Tensor:
        task = self._task
        shown = observation.reshape(-1, task.users, len(task.observer.entries))
        waiting = _entry(task, shown, "waiting")
        block = (_entry(task, shown, "block_mcs") * len(task.rates)).round().long()
        snr, need, channel = self._channel(shown, block)
        zeros = 0 * waiting
        if task.queued:
            ready = _entry(task, shown, "ready")
            bits, age = self._backlog(shown, waiting > 0)
            if not task.traffic.queued.all():
                bits = torch.where(self._packet_sizes > 0, bits, self._block_bits[block])
        else:
            ready = zeros + 1
            bits = self._block_bits[block]
            age = zeros
        facts = Facts(snr, ready, waiting, need, bits, age, zeros + self._users)
        features = torch.cat([2 * shown + self._offsets, *channel, zeros + self._descriptions], -1)
        return torch.cat([*facts, features.clamp(-WIDEST_INPUT, WIDEST_INPUT)], -1)

    def _backlog(self, shown: Tensor, waits: Tensor) -> tuple[Tensor, Tensor]:
        """The bits and the age of the block that waits, or else of the queue."""
        task = self._task

        def either(of_block: str, of_queue: str) -> Tensor:
            return torch.where(waits, _entry(task, shown, of_block), _entry(task, shown, of_queue))

        packets = _unsquash(either("block_packets", "queue"), self._packet_scales).round()
        return packets * self._packet_sizes, either("block_age", "age")


def _descriptions(task: DownlinkTask) -> Floats:
    """By (user, feature): the mean gain, and in a mixed cell what makes the user's class."""
    features = [np.log2(task.mean_gains) / _OCTAVES]
    traffic = task.traffic
    if traffic.is_mixed:
        caps = [task.caps.get(user, 1.0) for user in range(task.users)]
        features += [
            2.0 * traffic.queued - 1,
            -np.log10(caps),
            np.log2(traffic.block_packets.max(axis=1)) / _OCTAVES,
            np.log2(traffic.lifetimes / traffic.lifetimes.min()) / _OCTAVES * traffic.queued,
        ]
    return np.column_stack(features)


class _ReportedChannel(nn.Module):
    """With ``cqi="nr"``: the SNR, the block's need, and the CQI's changes and level.

    `block` is the MCS of the block that waits plus 1, or 0 if there is none.
    """

    _snrs: Tensor
    _levels: Tensor
    _needs: Tensor
    _changes: Tensor

    def __init__(self, task: DownlinkTask) -> None:
        super().__init__()
        self._reports = task.cqi_history or 1
        _add_constants(
            self,
            _snrs=task.cqi_snrs,
            _levels=2 * capacity(task.cqi_snrs) / max(task.rates) - 1,
            _needs=[0, *capacity(task.observer.even_snrs)],
            _changes=-np.diff(np.eye(self._reports)) / _CQI_STEPS,
        )

    def forward(self, shown: Tensor, block: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        cqis = (shown[..., : self._reports] * TOP_CQI).round()
        latest = cqis[..., :1].long()
        changes = [cqis @ self._changes] if self._reports > 1 else []
        features = [*changes, self._levels[latest]]
        return self._snrs[latest], self._needs[block], features


class _ExactChannel(nn.Module):
    """The same with ``cqi="exact"``, where the margin over the needed SNR replaces the changes."""

    _enough: Tensor
    _needs: Tensor

    def __init__(self, task: DownlinkTask) -> None:
        super().__init__()
        self._task = task
        self._adds_information = task.combining.accumulates == "information"
        # With no block, the margin is for a new one of the first rate.
        mcs = np.array([0, *range(len(task.rates))])
        if self._adds_information:
            enough = task.observer.enough[mcs, None].clip(max=MOST_CAPACITY)
            lacking = enough * np.linspace(0, 1, _MISSING_STEPS + 1)
            needs = capacity(task.error_model.snr_for(lacking, mcs[:, None]))
            _add_constants(self, _needs=needs.ravel())
        else:
            _add_constants(self, _enough=task.observer.enough[mcs].clip(max=2**MOST_CAPACITY))

    def forward(self, shown: Tensor, block: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        task = self._task
        top_rate = max(task.rates)
        supported = _unsquash(_entry(task, shown, "gain"), top_rate).clamp(max=MOST_CAPACITY)
        snr = _snr_for(supported)
        missing = _entry(task, shown, "missing")
        if self._adds_information:
            need = self._interpolated_need(missing, block)
            needed_snr = _snr_for(need)
        else:
            needed_snr = missing * self._enough[block]
            need = torch.log2(1 + needed_snr)
        tiny = float(_FLOAT32.tiny)
        margin = (snr.clamp(min=tiny) / needed_snr.clamp(min=tiny)).log2() / _OCTAVES
        level = supported * (2 / top_rate) - 1
        return snr, need * _entry(task, shown, "waiting"), [margin, level]

    def _interpolated_need(self, missing: Tensor, block: Tensor) -> Tensor:
        """A table serves any code. It is exact where information is Gaussian capacity."""
        place = missing * _MISSING_STEPS
        step = place.floor().clamp(max=_MISSING_STEPS - 1)
        index = block * (_MISSING_STEPS + 1) + step.long()
        below = self._needs[index]
        above = self._needs[index + 1]
        return below + (place - step) * (above - below)


def _add_constants(module: nn.Module, **constants: ArrayLike) -> None:
    for name, values in constants.items():
        tensor = torch.tensor(np.asarray(values), dtype=torch.float32)
        module.register_buffer(name, tensor, persistent=False)


def _entry(task: DownlinkTask, shown: Tensor, name: str) -> Tensor:
    """One entry of each user, with a last axis of length 1."""
    index = task.observer.entries.index(name)
    return shown[..., index : index + 1]


def _snr_for(bits: Tensor) -> Tensor:
    """The inverse of `capacity`."""
    return torch.expm1(bits * math.log(2))


def _unsquash(shown: Tensor, scale: float | Tensor) -> Tensor:
    """The x that shows as x / (x + `scale`)."""
    return scale * shown / (1 - shown).clamp(min=float(_FLOAT32.epsneg))
