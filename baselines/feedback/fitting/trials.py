"""Play candidates on common channels, and count what they deliver, spend and lose."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from harq_gym import _checks
from harq_gym._progress import activity, progress_bar
from harq_gym._types import Floats
from harq_gym.baselines.feedback.fitting.drafts import Drafts
from harq_gym.baselines.feedback.fitting.setting import Setting, shannon_snr
from harq_gym.baselines.feedback.fitting.strata import stratified
from harq_gym.core.rollout import stream_seed
from harq_gym.envs.feedback.population import Population
from harq_gym.envs.feedback.protocol import ProtocolStack
from harq_gym.envs.feedback.receiver import OuterLoop

#: Scores are those of an episode of this many slots, with the start-up that it includes.
EPISODE = 1000
#: Arrays of more entries than this fall out of the processor's cache.
_MOST_ENTRIES = 8192
_MOST_DRAWN_LINKS = 16_384


class Tally(NamedTuple):
    """Means per slot, of shape (candidates, links). Each link is one weighted sample."""

    bits: Floats
    energy: Floats
    packets: Floats
    losses: Floats
    first_errors: Floats

    @property
    def throughput(self) -> Floats:
        """Bits per channel use, by candidate."""
        return np.asarray(self.bits.mean(axis=1))

    @property
    def power(self) -> Floats:
        """Mean linear power, pilots included."""
        return np.asarray(self.energy.mean(axis=1))

    @property
    def outage(self) -> Floats:
        """The share of packets that are lost."""
        return np.asarray(self.losses.sum(axis=1) / self.packets.sum(axis=1))

    @property
    def outage_error(self) -> Floats:
        """The standard error of `outage`."""
        residuals = self.losses - self.outage[:, None] * self.packets
        return np.asarray(np.linalg.norm(residuals, axis=1) / self.packets.sum(axis=1))


class Guess(NamedTuple):
    """A power and a rate that suit single slots, and the gain at which they decode."""

    power: float
    rate: float
    gain: float


@dataclass
class Trials:
    """The only access that a search has to the channel.

    Attributes:
        seed: Picks the channels, from a stream that evaluation never uses.
        effort: Scales the number of links in a trial, and the number of trials, by its root each.
        advance: Told the number of slots after each pass.
        slots: How many have been played.
    """

    setting: Setting
    seed: int
    effort: float
    advance: Callable[[float], None] = lambda slots: None
    slots: int = 0
    _stage: int = 0

    @classmethod
    def checked(cls, setting: Setting, seed: object, effort: object) -> Trials:
        """Make them from a user's arguments."""
        effort = _checks.number("effort", effort, 0.001, 1000)
        return cls(setting, _checks.integer("seed", seed, 0), effort)

    @contextmanager
    def shown(self, title: str, slots: float, progress: bool | None) -> Iterator[None]:
        """Show a bar for about `slots` slots at an effort of 1. If unasked, only on a terminal."""
        total = slots * self.effort
        if progress is None:
            bar = activity(title, total)
        else:
            bar = progress_bar(title if _checks.flag("progress", progress) else None, total)
        with bar as self.advance:
            yield
            self.advance(max(total - self.slots, 0))

    def scaled(self, count: int) -> int:
        """A number of links or generations at this effort."""
        return math.ceil(count * math.sqrt(self.effort))

    def fresh_seed(self) -> int:
        """The seed of channels that have not been played yet."""
        self._stage += 1
        return stream_seed(self.seed, "tuning", self._stage)

    def play(
        self, drafts: Drafts, links: int, seed: int | None = None, loop: OuterLoop | None = None
    ) -> Tally:
        """Play every candidate on the same links. Those are new ones, unless `seed` is given."""
        rng = np.random.default_rng(self.fresh_seed() if seed is None else seed)
        most = min(_MOST_ENTRIES // len(drafts.powers), _MOST_DRAWN_LINKS // self._oversampling)
        passes = math.ceil(links / most)
        tallies = [self._pass(drafts, math.ceil(links / passes), rng, loop) for _ in range(passes)]
        return Tally._make(np.concatenate(tallies, axis=2))

    def guess(self, silence: bool, attempts: int) -> Guess:
        """Where to start, going by the gains that a receiver sees.

        Args:
            silence: Whether the scheme can save its power in a fade.
            attempts: How many slots it has to keep a packet within the cap on outage.
        """
        setting, task = self.setting, self.setting.task
        assert task.protocol is not None
        seed = stream_seed(self.seed, "tuning")
        gains = np.sort(Population(task, [task.protocol], 8192, seed).gain)
        rates = setting.nearest_rate(setting.rate_at(setting.budget * np.geomspace(1e-6, 1e3, 200)))
        highest = 1e4 * max(setting.budget, shannon_snr(np.array(setting.rates)).max(initial=0))
        powers = np.minimum(np.geomspace(setting.budget, highest, 200), setting.peak_power)[:, None]
        needed = setting.snr_for(rates) / task.impairments.useful_power(powers)
        # The very best gains are too rare to build on.
        success = 1 - np.searchsorted(gains[:-40], needed) / (len(gains) - 40) + 1e-9 / (1 + needed)
        spent = powers * (success if silence else 1)
        scores = rates * success * np.minimum(1, setting.budget / spent)
        if task.max_outage:
            scores /= np.maximum((1 - success) / task.max_outage ** (1 / attempts), 1) ** 2
        row, column = np.unravel_index(scores.argmax(), scores.shape)
        return Guess(powers.item(row), rates.item(column), needed.item(row, column))

    @property
    def _oversampling(self) -> int:
        """Links drawn for each one played, so that a trial holds enough losses to count."""
        return math.ceil(0.003 / (self.setting.task.max_outage or 1))

    def _pass(
        self, drafts: Drafts, links: int, rng: np.random.Generator, loop: OuterLoop | None
    ) -> Floats:
        task, (count, states, _) = self.setting.task, drafts.powers.shape
        # A short run stands for the episode: its start counts once, and its rest is repeated.
        start = max(32, 2 * task.max_attempts)
        rest = EPISODE - start if loop else max(96, 12 * task.max_attempts)
        weights = np.ones(links)
        if self._oversampling > 1:
            window = 1 if drafts.restarts.all() else task.max_attempts
            slots = start + rest + task.impairments.csi_delay
            fading, weights = stratified(task.fading, rng, slots, links, self._oversampling, window)
            task = replace(task, fading=fading)
        population = Population(task, ProtocolStack(*drafts[:4]), links, int(rng.integers(2**63)))
        receiver, first_states = drafts.receiver(self.setting), states * np.arange(count)[:, None]
        margin = np.zeros((count, links))
        amounts, events = np.zeros((2, 2, count, links)), np.zeros((2, 3, count, links), np.uint16)
        for slot in range(start + rest):
            gain, attempt, decoded = population.gain, population.attempt, population.decoded
            if loop:
                margin = loop.moved(margin, attempt, decoded)
                gain = gain * np.exp(-margin)
            row = receiver.row(first_states + population.state, attempt, decoded, task.max_attempts)
            choice = receiver.choose(row, gain, population.missing_snr)
            info = population.step(receiver.symbols.take(choice))
            part = int(slot >= start)
            amounts[part, 0] += info["bits"]
            amounts[part, 1] += info["cost"]
            events[part, 0] += info["packet_done"]
            events[part, 1] += info["outage"]
            events[part, 2] += (attempt == 1) & ~decoded
        played = count * links * (start + rest)
        self.slots += played
        self.advance(played)
        early, late = np.concatenate([amounts, events], axis=1)
        means: Floats = (early + late * (EPISODE - start) / rest) * weights / EPISODE
        return means
