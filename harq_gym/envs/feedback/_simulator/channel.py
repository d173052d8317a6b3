"""Everything random about a link. It is drawn ahead, so it cannot depend on the actions."""

from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import partial

import numpy as np

from harq_gym._types import Floats
from harq_gym.core.backends import Backend
from harq_gym.envs.feedback._simulator.records import Draw
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.fading import Rayleigh
from harq_gym.phy.fading.sampling import draw_gains, estimate_gains

#: `Draw._make` without a Python call for each slot, which costs one link 4% of its speed.
_as_draw: Callable[[Iterable[Floats]], Draw] = partial(tuple.__new__, Draw)


class _Source(IntEnum):
    FADING = 0
    ESTIMATE = 1
    FEEDBACK = 2
    DECODER = 3


class Channel:
    """Each source has its own generator, so that an option leaves the others' draws alone."""

    def __init__(self, task: Task, backend: Backend, rng: np.random.Generator) -> None:
        self._backend = backend
        self._impairments = task.impairments
        self._entropy = rng.integers(2**63, size=2).tolist()
        self._generators: dict[_Source, np.random.Generator] = {}
        self._stream = task.fading.start(self._generator(_Source.FADING), backend.links)
        # Only on Rayleigh fading is the estimation error independent of the estimate.
        self._decodes_on_estimate = task.impairments.estimation_noise and isinstance(
            task.fading.marginal, Rayleigh
        )
        self._past: Floats | None = None
        if delay := task.impairments.csi_delay:
            past = self._gains(delay)
            self._past = self._estimate(past) if self._decodes_on_estimate else past

    def draw(self) -> list[Draw]:
        """Return the next block of slots, the latest first."""
        impairments = self._impairments
        rows = self._backend.rows
        gains = self._gains(self._backend.block)
        if self._decodes_on_estimate:
            usable = self._estimate(gains)
            estimates = self._delayed(usable)
        else:
            usable = gains
            estimates = self._estimate(self._delayed(gains))
        if impairments.gain_db:  # Last, since `csi_error` is a share of the channel's own power.
            scale = impairments.mean_gain
            gains, estimates, usable = scale * gains, scale * estimates, scale * usable
        feedback_noise = decoder_noise = gains  # which nothing reads unless they are drawn
        if impairments.feedback_error:
            feedback_noise = self._generator(_Source.FEEDBACK).random(gains.shape)
        if impairments.blocklength or impairments.bler:
            decoder_noise = self._generator(_Source.DECODER).random(gains.shape)
        true = rows(gains)
        others = (estimates, usable, feedback_noise, decoder_noise)
        slots = zip(true, *(true if x is gains else rows(x) for x in others), strict=True)
        return list(map(_as_draw, slots))[::-1]

    def _generator(self, source: _Source) -> np.random.Generator:
        if source not in self._generators:
            self._generators[source] = np.random.default_rng([*self._entropy, int(source)])
        return self._generators[source]

    def _gains(self, slots: int) -> Floats:
        return draw_gains(self._stream, slots, self._backend.links)

    def _delayed(self, gains: Floats) -> Floats:
        if self._past is None:
            return gains
        joined = np.concatenate([self._past, gains])
        self._past = joined[len(gains) :]
        return joined[: len(gains)]

    def _estimate(self, gains: Floats) -> Floats:
        if not (error := self._impairments.csi_error):
            return gains
        return estimate_gains(gains, error, self._generator(_Source.ESTIMATE))
