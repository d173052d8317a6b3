"""A deep learner's greedy policy as a torch module, which `predict` plays and `export` writes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor, nn

from harq_gym._types import Array
from harq_gym.agents._inference import on_arrays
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
