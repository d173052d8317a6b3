"""Every user's fading on every link, before the mean gains."""

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.envs.downlink._simulator.compiling import Loop
from harq_gym.envs.downlink._simulator.jakes import interpolate_gains
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.fading import Stream
from harq_gym.phy.fading.correlated import JakesRangeStream, JakesStream
from harq_gym.phy.fading.sampling import draw_gains


class Fading:
    """One stream for all users, or one for each.

    A stream for all has the links of user 0, then those of user 1, and so on.
    """

    def __init__(self, task: DownlinkTask, links: int, rng: np.random.Generator) -> None:
        self._links = links
        if isinstance(task.fading, tuple):
            # With a generator each, changing one user's fading leaves the others' gains alone.
            users = zip(task.fading, rng.spawn(task.users), strict=True)
            self._streams = [process.start(own, links) for process, own in users]
        else:
            self._streams = [task.fading.start(rng, task.users * links)]
        self._users_of_a_stream = task.users // len(self._streams)
        self._interpolate_gains = Loop(interpolate_gains)

    def draw(self, slots: int) -> Floats:
        """The next gains, of shape (slot, user, link)."""
        parts = [self._next(stream, slots) for stream in self._streams]
        gains = parts[0] if len(parts) == 1 else np.hstack(parts)
        return gains.reshape(slots, -1, self._links)

    def redraw(self, links: Ints, gains: Floats) -> None:
        """Let some links draw their Dopplers again, and rewrite the `gains` that they have left."""
        users = self._users_of_a_stream
        places = (self._links * np.arange(users)[:, None] + links).ravel()
        by_stream = np.split(gains, len(self._streams), axis=1)
        for stream, own in zip(self._streams, by_stream, strict=True):
            if isinstance(stream, JakesRangeStream):
                stream.restart(places)
                own[:] = stream.draw(len(own), places).reshape(own.shape)

    def _next(self, stream: Stream, slots: int) -> Floats:
        width = self._users_of_a_stream * self._links
        if not isinstance(stream, JakesStream):
            return draw_gains(stream, slots, width)
        samples, times = stream.advance(slots)
        gains = np.zeros((slots, width))
        self._interpolate_gains.run(samples, times, gains)
        return gains
