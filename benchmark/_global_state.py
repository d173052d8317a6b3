"""Make the play of a policy that draws from global generators repeatable."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from harq_gym.core.rollout import stream_seed


def seed_globally(seed: int) -> None:
    """Seed the global generators of Python, NumPy and, if it is imported, torch."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)


@contextmanager
def repeatable(seed: int) -> Iterator[None]:
    """Seed them for the block, as Stable-Baselines3's sampling needs, and then hand them back."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.enter_context(torch.random.fork_rng(devices=[]))
        seed_globally(stream_seed(seed, "evaluation", stage=1))
        yield
