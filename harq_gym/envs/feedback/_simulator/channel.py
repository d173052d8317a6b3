"""Everything random about a link. It is drawn ahead, so it cannot depend on the actions."""

from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from functools import partial

import numpy as np

from harq_gym._ranges import any_range, draw_uniform
from harq_gym._types import Floats, Ints
from harq_gym.core.backends import Backend
from harq_gym.envs.feedback._simulator.records import Draw
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.fading import Rayleigh
from harq_gym.phy.fading.correlated import JakesRangeStream
from harq_gym.phy.fading.sampling import draw_gains, estimate_gains

#: `Draw._make` without a Python call for each slot, which costs one link 4% of its speed.
_as_draw: Callable[[Iterable[Floats]], Draw] = partial(tuple.__new__, Draw)


class _Source(IntEnum):
    FADING = 0
    ESTIMATE = 1
    FEEDBACK = 2
    DECODER = 3
    MEAN_GAIN = 4
    ESTIMATE_AFTER_RESTART = 5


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
        self._mean_gains = self._draw_mean_gains(backend.links)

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
        self._unscaled = (gains, estimates, usable)
        if impairments.gain_db:  # Last, since `csi_error` is a share of the channel's own power.
            scale = self._mean_gains
            gains, estimates, usable = scale * gains, scale * estimates, scale * usable
        feedback_noise = decoder_noise = mean_gains = gains  # Nothing reads one that is not drawn.
        if any_range(impairments.gain_db):
            mean_gains = np.tile(self._mean_gains, (len(gains), 1))
        if impairments.feedback_error:
            feedback_noise = self._generator(_Source.FEEDBACK).random(gains.shape)
        if impairments.blocklength or impairments.bler:
            decoder_noise = self._generator(_Source.DECODER).random(gains.shape)
        true = rows(gains)
        others = (estimates, usable, feedback_noise, decoder_noise, mean_gains)
        slots = zip(true, *(true if x is gains else rows(x) for x in others), strict=True)
        return list(map(_as_draw, slots))[::-1]

    def redraw(self, links: Ints, ahead: Sequence[Draw]) -> None:
        """Let some links draw from the ranges again. `ahead` is the rest of the block, in order."""
        self._mean_gains[links] = mean_gains = self._draw_mean_gains(len(links))
        if isinstance(self._stream, JakesRangeStream):
            unscaled = self._restart_fading(self._stream, links, len(ahead))
        else:
            unscaled = [part[-len(ahead) :, links] for part in self._unscaled]
        gains, estimates, usable = (mean_gains * part for part in unscaled)
        for slot, draw in enumerate(ahead):
            draw.mean_gain[links] = mean_gains  # First, since it may be the array of the gains.
            draw.gain[links] = gains[slot]
            draw.estimate[links] = estimates[slot]
            draw.decoder_gain[links] = usable[slot]

    def _restart_fading(self, stream: JakesRangeStream, links: Ints, slots: int) -> list[Floats]:
        """The gains, estimates and usable gains of new links, and the past that a delay needs."""
        delay = self._impairments.csi_delay
        stream.restart(links)
        gains = stream.draw(delay + slots, links)
        estimates = self._estimate(gains, _Source.ESTIMATE_AFTER_RESTART)
        usable = estimates if self._decodes_on_estimate else gains
        if self._past is not None:
            self._past[:, links] = usable[slots:]
        return [gains[delay:], estimates[:slots], usable[delay:]]

    def _draw_mean_gains(self, links: int) -> Floats:
        gain_db = self._impairments.gain_db
        if not any_range(gain_db):
            return np.full(links, self._impairments.mean_gain)
        (drawn_db,) = draw_uniform([gain_db], links, self._generator(_Source.MEAN_GAIN))
        return np.asarray(10 ** (drawn_db / 10))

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

    def _estimate(self, gains: Floats, source: _Source = _Source.ESTIMATE) -> Floats:
        if not (error := self._impairments.csi_error):
            return gains
        return estimate_gains(gains, error, self._generator(source))
