"""A deep learner's greedy policy as a torch module, which `predict` plays and `export` writes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from harq_gym._types import Array
from harq_gym.agents.learner import Learner

if TYPE_CHECKING:
    from harq_gym.agents._memory import Memory

#: From a power bias to the best action for each row of a batch.
Ranking = Callable[[float], Tensor]


class Greedy(nn.Module, ABC):
    """From a float32 batch of a task's rows, which it does not check, to the best actions.

    It shares the learner's weights. It must be traceable with a free batch size, so it never calls
    `len` on a tensor, branches on a tensor's values, or leaves torch.
    """

    @abstractmethod
    def rank(self, rows: Tensor) -> Ranking:
        """Run the network once, for the actions at any number of power biases."""

    def forward(self, rows: Tensor, bias: float = 0.0) -> Tensor:
        return self.rank(rows)(bias)


class NetworkLearner(Learner):
    """A learner whose policy is a torch module.

    Attributes:
        memory: What stands in front of that module, if the policy remembers.
    """

    memory: "Memory | None" = None

    @property
    @abstractmethod
    def greedy(self) -> Greedy:
        """Its policy. It follows the weights as they are learned."""

    def choose(self, rows: Array, bias: float) -> Array:
        return on_arrays(self.greedy, rows, bias)


def as_batch(rows: Array) -> Tensor:
    """A float32 copy of `rows`, which may be a view that torch could not share."""
    return torch.from_numpy(np.array(rows, np.float32, order="C"))


@contextmanager
def inference() -> Iterator[None]:
    """Play with no gradients, on one thread.

    More gain nothing on networks this small, and on a busy machine they wait for each other.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode():
            yield
    finally:
        torch.set_num_threads(threads)


def on_arrays(module: nn.Module, rows: Array, *arguments: Any) -> Array:
    """Call a module on NumPy rows."""
    with inference():
        result: Array = module(as_batch(rows), *arguments).numpy()
    return result
