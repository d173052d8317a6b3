"""Count the play of a user's environment by whole episodes.

An episode may change as it goes on, as when a battery drains. Its start is then no sample of it.
"""

import random
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import pairwise
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from harq_gym._types import Bools
from harq_gym.core.intervals import Estimate, outage_estimate
from harq_gym.core.tally import Sums, Tally
from harq_gym.core.task import BaseTask

#: An environment that plays this many slots without an end is taken never to end.
LONGEST_EPISODE = 100_000
#: The lengths of episodes are judged from at least this many slots, and this many episodes.
_PROBED_SLOTS = 1000
_PROBED_EPISODES = 2
#: Where lengths differ, a link must play about this many episodes to show a fair sample.
_UNEQUAL_EPISODES = 4
#: A link waits for its episode's end for this many times its share of the run, or its usual length.
_PATIENCE = 10


def episode_slots(link: VectorEnv[Any, Any, Any]) -> int:
    """`BaseTask.episode_slots`, from random actions on one `link`, which is then closed."""
    with _kept_generators(), closing(link):
        lengths = np.array(_episode_lengths(link))
    if not lengths.size:
        return 0
    if lengths.min() == lengths.max():
        return int(lengths[0])
    # Weighting by length gives the length of the episode that the average slot is in.
    return round(_UNEQUAL_EPISODES * float(np.average(lengths, weights=lengths)))


def _episode_lengths(link: VectorEnv[Any, Any, Any]) -> list[int]:
    link.reset(seed=0)
    link.action_space.seed(0)
    link.single_action_space.seed(0)
    lengths: list[int] = []
    length = 0
    for slot in range(1, LONGEST_EPISODE + 1):
        info = link.step(_random_action(link))[4]
        length += int(np.sum(info.get("played", 1)))
        if info["episode_done"][0]:
            lengths.append(length)
            length = 0
            if slot >= _PROBED_SLOTS and len(lengths) >= _PROBED_EPISODES:
                break
    return lengths


def _random_action(link: VectorEnv[Any, Any, Any]) -> Any:
    """An environment with masks may refuse an action that they rule out."""
    space = link.single_action_space
    action_masks = getattr(link, "action_masks", None)
    if action_masks and isinstance(space, gym.spaces.Discrete):
        return np.array([space.sample(np.asarray(action_masks()[0], np.int8))])
    if action_masks and isinstance(space, gym.spaces.MultiDiscrete) and space.nvec.ndim == 1:
        masks = np.asarray(np.hstack(action_masks()[0]), np.int8)
        return np.array([space.sample(tuple(np.split(masks, space.nvec.cumsum()[:-1])))])
    return link.action_space.sample()


@contextmanager
def _kept_generators() -> Iterator[None]:
    """An environment may draw from the global generators, which a score has seeded."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


class EpisodeTally(Tally):
    """Moves each mark on to the link's next start of an episode, so that whole ones are counted.

    Every episode that begins before the last mark is played out. To drop the unfinished ones would
    favour short episodes. Each stretch holds at least one. While no episode is known to end, the
    marks stay where they are.

    Args:
        time_limit: The registered limit on an episode's slots, if there is one.
    """

    def __init__(
        self, task: BaseTask, links: int, marks: Sequence[int], time_limit: int | None
    ) -> None:
        super().__init__(task, links, marks)
        self._time_limit = time_limit or 0
        self._episodes_end = task.episode_slots > 0
        self._patience = _PATIENCE * max(marks[-1], task.episode_slots, _PROBED_SLOTS)
        if self._time_limit <= LONGEST_EPISODE:
            self._patience = max(self._patience, self._time_limit)
        self._running = np.zeros((len(Sums._fields), links))
        # For each mark: the totals when each link passed it.
        self._readings = np.zeros((len(marks), *self._running.shape))
        # For each link: how many marks it has passed, and the slot from which it may pass the next.
        self._passed = np.zeros(links, dtype=int)
        self._due = np.full(links, float(marks[0]))
        self._was_cut = np.zeros(links, dtype=bool)
        self._pass_marks(0, np.ones(links, dtype=bool))

    def add(self, slot: int, info: Mapping[str, Any]) -> None:
        Sums(*self._running).add(info)
        self._episodes_end |= bool(info["episode_done"].any())
        self._pass_marks(slot + 1, info["episode_done"])

    def _pass_marks(self, slot: int, starts: Bools) -> None:
        passing = slot >= self._due
        if self._episodes_end:
            passing &= starts | (slot >= self._due + self._patience)
            self._was_cut |= passing & ~starts
        if not passing.any():
            return
        self._readings[self._passed[passing], :, passing] = self._running[:, passing].T
        self._passed += passing
        next_marks = np.array([*self.marks, np.inf])[self._passed[passing]]
        self._due[passing] = np.maximum(next_marks, slot + 1)

    @property
    def awaits_episodes(self) -> bool:
        return bool(self._passed.min() < len(self.marks))

    def stretches(self) -> list[Sums]:
        """A link that was stopped short of a mark is counted up to where it stopped."""
        readings = [
            np.where(self._passed > mark, reading, self._running)
            for mark, reading in enumerate(self._readings)
        ]
        return [Sums(*(after - before)) for before, after in pairwise(readings)]

    def figures(self, confidence: float) -> dict[str, Estimate]:
        sums = self.total()
        self._warn_of_gaps(sums)
        if not (sums.lost_bits.any() and sums.packets.any()):
            return {}
        offered_bits = sums.bits + sums.lost_bits
        packet_bits = offered_bits.sum() / sums.packets.sum()
        lost = sums.lost_bits / packet_bits
        offered = offered_bits / packet_bits
        return {"bit_outage": outage_estimate(lost, offered, self.loss_burst(), confidence)}

    def _warn_of_gaps(self, sums: Sums) -> None:
        """Say what the score does not cover."""
        gaps = []
        if self._was_cut.any():
            gaps.append(
                f"on {self._was_cut.sum():,} of {len(self._was_cut):,} links an episode had not "
                f"ended after {self._patience:,} more slots, so the score covers only its start. "
                "Give more slots, or give the environment a max_episode_steps"
            )
        if self._time_limit > LONGEST_EPISODE and not self._episodes_end:
            gaps.append(
                f"the score covers only the first {self.marks[-1]:,} slots of episodes that last "
                f"up to {self._time_limit:,}. For whole ones, give that many slots for each link"
            )
        if self.task.max_outage is not None and not sums.packets.any():
            gaps.append("packet_done was 0 in every slot, so max_outage could not be checked")
        for gap in gaps:
            warnings.warn(gap, stacklevel=6)
