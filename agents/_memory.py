"""A policy's memory of its own observations: a window of the latest ones, and running averages.

Nothing in it is learned by gradient, so the network behind it needs no recurrence. The past of a
smooth channel is nearly collinear, and what predicts the channel lies in the small directions.
Whitening gives those the same size as the others.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from harq_gym._types import Array, Bools
from harq_gym.agents._inference import as_batch, inference
from harq_gym.core.playing import playing
from harq_gym.core.task import BaseTask

#: The random play that fits the whitening lasts at most this long, on links of about this length.
MOST_PROBED_SLOTS = 100_000
_PROBED_LINK_SLOTS = 500
#: Of those slots, about this many are samples for the fit.
_SAMPLES = 20_000
#: A whitened value has this standard deviation, and is cut off at this size.
_SPREAD = 0.5
_WIDEST = 3.0
#: Above this many values a matrix would be too large, so each is only scaled.
_MOST_WHITENED = 2048
#: What a task with no signals of its own keeps: about this many values, in a window this long.
_PLAIN_VALUES = 128
_PLAIN_WINDOWS = (2, 16)


class Signals(nn.Module):
    """What is remembered of a task's rows. By default, every entry and the size of its changes.

    Args:
        entries: How many a row has.

    Attributes:
        users: How many parts of a row are remembered apart, and alike.
        window: For how many slots each signal is kept.
        spans: About how many slots each running average covers.
        lead: The slots at an episode's start that the averages leave out.
        settling_slots: After these, the memory is about as good as it gets.
        ridge: A direction with less variance than this, where each value has 1, is not magnified.
    """

    users = 1
    spans: Sequence[int] = (16, 128)
    lead = 0
    settling_slots = 64
    ridge = 1e-4

    def __init__(self, entries: int) -> None:
        super().__init__()
        self.entries = entries
        self.window = int(np.clip(_PLAIN_VALUES // entries, *_PLAIN_WINDOWS))

    def forward(self, rows: Tensor) -> Tensor:
        """The present signals, by (link, user, signal)."""
        return rows[:, None]

    def statistics(self, rows: Tensor, recent: Tensor) -> Tensor:
        """What is averaged, from the signals by (link, user, slot, signal), the present first."""
        present = recent[:, :, 0]
        return torch.cat([present, (present - recent[:, :, 1]).abs()], -1)


class Memory(nn.Module):
    """From a float32 batch of rows and a state, to longer rows and the next state.

    A longer row is the row itself, and then `size` values for each user. A state of zeros begins
    an episode. It holds each user's count of slots, window and averages, as they are before
    whitening. It must be traceable, as a `Greedy` is.

    Attributes:
        size: How many values it adds for each user.
        state_size: The length of a link's state.
        mean, whitening: From `fit`. The latter is a matrix, or a factor for each value.
    """

    mean: Tensor
    whitening: Tensor
    _least_weights: Tensor

    def __init__(self, signals: Signals) -> None:
        super().__init__()
        self.signals = signals
        blank = torch.zeros(1, signals.entries)
        present = signals(blank)
        recent = present[:, :, None].expand(-1, -1, signals.window, -1)
        self._signal_count = present.shape[-1]
        self._averaged = signals.statistics(blank, recent).shape[-1]
        self._parts = [1, signals.window * self._signal_count, len(signals.spans) * self._averaged]

        values = sum(self._parts[1:])
        self.size = values + 1
        self.state_size = signals.users * sum(self._parts)
        whitening = torch.eye(values) if values <= _MOST_WHITENED else torch.ones(values)
        self.register_buffer("mean", torch.zeros(values))
        self.register_buffer("whitening", whitening)
        least_weights = 1 / torch.tensor(signals.spans).repeat_interleave(self._averaged)
        self.register_buffer("_least_weights", least_weights, persistent=False)

    @property
    def added(self) -> int:
        """How many values it adds to a row."""
        return self.signals.users * self.size

    def forward(self, rows: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        signals = self.signals
        by_user = state.reshape(-1, signals.users, sum(self._parts))
        slots, window, averages = torch.split(by_user, self._parts, -1)

        # In an episode's first slot, the present stands in for all of the past.
        present = signals(rows)
        moved_on = torch.cat([present, window[..., : -self._signal_count]], -1)
        window = torch.where(slots > 0, moved_on, present.repeat(1, 1, signals.window))
        slots = (slots + 1).clamp(max=signals.lead + max(signals.spans))

        # An average is the plain mean until its span has passed, and exponential after that.
        recent = window.reshape(-1, signals.users, signals.window, self._signal_count)
        statistics = signals.statistics(rows, recent).repeat(1, 1, len(signals.spans))
        mean_weight = 1 / (slots - signals.lead).clamp(min=1)
        averages = averages + mean_weight.maximum(self._least_weights) * (statistics - averages)

        values = torch.cat([window, averages], -1)
        doubt = mean_weight.sqrt()  # It tells the network how young the averages are.
        remembered = torch.cat([self._whitened(values), doubt], -1)
        next_state = torch.cat([slots, values], -1)
        return torch.cat([rows, remembered.flatten(1)], 1), next_state.flatten(1)

    def _whitened(self, values: Tensor) -> Tensor:
        centred = values - self.mean
        is_matrix = self.whitening.ndim == 2
        white = centred @ self.whitening if is_matrix else centred * self.whitening
        return white.clamp(-_WIDEST, _WIDEST)

    def fit(self, states: Array) -> None:
        """Whiten what is in these states, leaving out those whose window is not full yet.

        With the values' deviations D and correlations V Λ Vᵀ, the matrix is D⁻¹ V Λ^(-1/2) Vᵀ. Of
        all that whiten, it changes the scaled values least.
        """
        by_user = states.reshape(-1, sum(self._parts)).astype(float)
        is_full = by_user[:, 0] >= min(self.signals.window + self.signals.lead, by_user[:, 0].max())
        values = by_user[is_full, 1:]
        mean = values.mean(axis=0)
        deviations = values.std(axis=0)
        deviations[deviations <= np.finfo(np.float32).eps * np.abs(mean)] = 1
        whitening = _SPREAD / deviations
        if self.whitening.ndim == 2:
            scaled = (values - mean) / deviations
            variances, directions = np.linalg.eigh(scaled.T @ scaled / len(scaled))
            root = directions / np.sqrt(variances.clip(min=0) + self.signals.ridge) @ directions.T
            whitening = whitening[:, None] * root
        self.mean.copy_(torch.from_numpy(mean))
        self.whitening.copy_(torch.from_numpy(whitening))

    def advance(self, rows: Array, state: Any, starts: Bools | None) -> tuple[Array, Array]:
        """`forward` on arrays. No `state` begins afresh, and so do the links in `starts`."""
        shape = (len(rows), self.state_size)
        if state is None:
            state = np.zeros(shape, np.float32)
        if not isinstance(state, np.ndarray) or state.shape != shape:
            raise ValueError(
                f"state must be None, or what this policy's predict returned for {len(rows)} links"
            )
        if starts is not None and np.any(starts):
            state = np.where(np.reshape(starts, (-1, 1)), 0, state)
        with inference():
            longer, next_state = self(as_batch(rows), torch.as_tensor(state, dtype=torch.float32))
        return longer.numpy(), next_state.numpy()


class Probed(NamedTuple):
    """The totals of the random play that fitted a memory."""

    slots: int
    bits: float
    energy: float


def fit_by_play(memory: Memory, task: BaseTask, seed: int, slots: int) -> Probed:
    """Fit the whitening on at most `slots` of random actions."""
    links = max(slots // _PROBED_LINK_SLOTS, 1)
    steps = slots // links
    env = playing(task).vector(task, links)
    observations, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    rng = np.random.default_rng(seed)
    state = None
    starts = None
    states = []
    bits = 0.0
    energy = 0.0
    for _ in range(steps):
        _, state = memory.advance(task.rows(observations), state, starts)
        states.append(state[rng.random(links) < _SAMPLES / slots])
        observations, _, terminated, truncated, info = env.step(env.action_space.sample())
        starts = terminated | truncated
        bits += info["bits"].sum()
        energy += info["cost"].sum()
    env.close()
    memory.fit(np.concatenate(states))
    return Probed(links * steps, bits, energy)


class Recall:
    """The memories of running links.

    Args:
        lifetime: If given, the links take turns to forget, each after this many slots. On links
            that never end, a learner would otherwise not learn how to begin an episode.
    """

    def __init__(self, memory: Memory, links: int, lifetime: int | None = None) -> None:
        self._memory = memory
        self._lifetime = lifetime
        self._ages = np.arange(links) * (lifetime or 0) // links
        self._state: Array | None = None

    def advance(self, rows: Array, starts: Bools) -> Array:
        """Take in a row of each link, and return the longer rows."""
        if self._lifetime:
            self._ages += 1
            starts = starts | (self._ages % self._lifetime == 0)
        longer, self._state = self._memory.advance(rows, self._state, starts)
        return longer

    def ending(self, link: int, rows: Array) -> Array:
        """The longer row for the last observation of a link's episode. Call it before `advance`."""
        assert self._state is not None
        return self._memory.advance(rows, self._state[link : link + 1], None)[0]
