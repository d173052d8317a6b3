"""Play candidates on common channels, and count what they deliver, spend and lose."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from harq_gym import _checks
from harq_gym._progress import activity, progress_bar
from harq_gym._types import Bools, Floats, Ints
from harq_gym.baselines.feedback.fitting.design import Design, assemble
from harq_gym.baselines.feedback.fitting.link import LinkModel
from harq_gym.baselines.search import Tally, fresh_seed
from harq_gym.core.rollout import stream_seed
from harq_gym.envs.feedback.keywords import LinkSettings
from harq_gym.envs.feedback.population import Population
from harq_gym.envs.feedback.protocol import ProtocolStack
from harq_gym.envs.feedback.receiver import OuterLoop, Receiver
from harq_gym.phy.fading import Law, Process, Stream

#: Scores are those of an episode of this many slots, with the start-up that it includes.
EPISODE = 1000
#: A short run stands for the episode. Its start counts once, and its rest is repeated.
_START, _REST = 32, 96
#: With a hidden state, a run is this much longer, since the ends lose and regain sync slowly.
_HIDDEN_STATE_FACTOR = 3
#: Arrays of more entries than this fall out of the processor's cache.
_MOST_ENTRIES = 8192
_MOST_DRAWN_LINKS = 16_384
#: Under a lower cap than this, deep fades are oversampled so that there are losses to count.
_COUNTABLE_LOSS = 0.003


class Trials:
    """The channels that a search plays on.

    Args:
        keywords, adapt_rate: As for a `LinkModel`.
        seed: Picks the channels, from a stream that evaluation never uses.
        effort: Scales the number of links in a trial, and the number of trials, by its root each.

    Attributes:
        slots: How many have been played.
    """

    def __init__(
        self, keywords: LinkSettings, adapt_rate: bool, seed: object, effort: object
    ) -> None:
        self.link = LinkModel(keywords, adapt_rate, _checks.integer("seed", seed, 0))
        self.effort = _checks.number("effort", effort, 0.001, 1000)
        self.rng = np.random.default_rng(stream_seed(self.link.seed, "tuning"))
        self.slots = 0
        self._advance: Callable[[float], None] = lambda slots: None
        self._oversampling = math.ceil(_COUNTABLE_LOSS / (self.link.limits.max_outage or 1))
        self._lengthening = _HIDDEN_STATE_FACTOR if self.link.task.impairments.hidden_state else 1

    @contextmanager
    def shown(self, title: str, slots: float, progress: bool | None) -> Iterator[None]:
        """Show a bar for about `slots` slots at an effort of 1. If unasked, only on a terminal."""
        total = slots * self.effort * math.sqrt(self._lengthening)
        if progress is None:
            bar = activity(title, total)
        else:
            bar = progress_bar(title if _checks.flag("progress", progress) else None, total)
        with bar as self._advance:
            yield
            self._advance(max(total - self.slots, 0))

    def scaled(self, count: int) -> int:
        """A number of links or generations at this effort."""
        return math.ceil(count * math.sqrt(self.effort))

    def play(
        self, designs: Sequence[Design], links: int, seed: int, loop: OuterLoop | None = None
    ) -> Tally:
        """Play every candidate on the same links, which `seed` picks."""
        rng = np.random.default_rng(seed)
        protocols, receiver = assemble(designs, self.link, loop)
        links = math.ceil(links / math.sqrt(self._lengthening))
        most = min(_MOST_ENTRIES // len(designs), _MOST_DRAWN_LINKS // self._oversampling)
        passes = math.ceil(links / most)
        parts = [
            self._pass(protocols, receiver, math.ceil(links / passes), rng) for _ in range(passes)
        ]
        return Tally._make(np.concatenate(parts, axis=2))

    def first_attempt_errors(self, design: Design, links: int) -> float:
        """The share of first attempts that fail."""
        protocols, receiver = assemble([design], self.link)
        population = Population(self.link.task, protocols, links, fresh_seed(self.rng))
        attempts = errors = 0
        for symbols in self._symbols(population, protocols, receiver, _START + _REST):
            population.step(symbols)
            first: Bools = population.attempt == 1
            attempts += int(first.sum())
            errors += int(np.sum(first & ~population.decoded))
        return errors / attempts

    def _pass(
        self, protocols: ProtocolStack, receiver: Receiver, links: int, rng: np.random.Generator
    ) -> Floats:
        """The fields of a `Tally`, as one array."""
        task = self.link.task
        start = max(_START * self._lengthening, 2 * task.max_attempts)
        rest = max(_REST * self._lengthening, 12 * task.max_attempts)
        if receiver.loop:
            rest = EPISODE - start
        weights = np.ones(links)
        if self._oversampling > 1:
            window = 1 if protocols.restarts.all() else task.max_attempts
            slots = start + rest + task.impairments.csi_delay
            fading, weights = stratified(task.fading, rng, slots, links, self._oversampling, window)
            task = replace(task, fading=fading)
        population = Population(task, protocols, links, fresh_seed(rng))
        one_rate = np.all(protocols.rates == protocols.rates[:, :1, :1])
        # The first axis is for the start and the rest.
        shape = (2, len(protocols.powers), links)
        bits, energy, lost_rates = np.zeros((3, *shape))
        packets, lost_packets = np.zeros((2, *shape), np.uint16)
        for slot, symbols in enumerate(
            self._symbols(population, protocols, receiver, start + rest)
        ):
            part, rate = int(slot >= start), None if one_rate else population.rate
            info = population.step(symbols)
            bits[part] += info["bits"]
            energy[part] += info["cost"]
            packets[part] += info["packet_done"]
            lost_packets[part] += info["outage"]
            if rate is not None:
                lost_rates[part] += info["outage"] * rate
        if one_rate:
            lost_rates = lost_packets * protocols.rates[:, 0, :1]
        lost_bits = lost_rates * (1 - task.impairments.pilot_fraction)
        early, late = np.stack([bits, energy, packets, lost_packets, lost_bits], axis=1)
        means: Floats = (early + late * (EPISODE - start) / rest) * weights / EPISODE
        return means

    def _symbols(
        self, population: Population, protocols: ProtocolStack, receiver: Receiver, slots: int
    ) -> Iterator[Ints]:
        """Yield the receivers' symbols for each slot, which the caller then plays."""
        count, states, _ = protocols.powers.shape
        first_states = states * np.arange(count)[:, None]
        margin = np.zeros(population.state.shape)
        for _ in range(slots):
            gain, attempt, decoded = population.gain, population.attempt, population.decoded
            if receiver.loop:
                margin = receiver.loop.moved(margin, attempt, decoded)
                gain = gain * np.exp(-margin)
            state = first_states + population.state
            row = receiver.row(state, attempt, decoded, self.link.max_attempts)
            yield receiver.symbols.take(receiver.choose(row, gain, population.missing_snr))
        self.slots += margin.size * slots
        self._advance(margin.size * slots)


def stratified(
    fading: Process, rng: np.random.Generator, slots: int, links: int, factor: int, window: int
) -> tuple[Process, Floats]:
    """Draw `factor` times too many links, and keep mostly those with the deepest fades.

    The links are ranked by their least total gain over `window` slots and cut into strata, narrow
    at the bad end. One is kept from each, so weighted means are unbiased for any process, and a
    short trial has rare losses to count.

    Returns:
        A process that replays the kept gains, and each link's weight. The weights' mean is 1.
    """
    gains = np.asarray(fading.start(rng, links * factor).draw(slots))
    totals = gains[window - 1 :].copy()
    for lag in range(1, window):
        totals += gains[window - 1 - lag : -lag]
    ranks = np.arange(links + 1)
    edges = ranks + np.rint(links * (factor - 1) * (ranks / links) ** 4).astype(int)
    kept = np.argsort(totals.min(axis=0))[rng.integers(edges[:-1], edges[1:])]
    return _Replay(fading, gains[:, kept]), np.diff(edges) / factor


@dataclass(eq=False)
class _Replay(Process):
    """Recorded gains, which are also their own stream. They can be played once."""

    source: Process
    gains: Floats
    position: int = 0

    def start(self, rng: np.random.Generator, links: int) -> Stream:
        return self

    def draw(self, slots: int) -> Floats:
        self.position += slots
        return self.gains.take(range(self.position - slots, self.position), axis=0, mode="wrap")

    @property
    def marginal(self) -> Law | None:
        return self.source.marginal
