"""The Gymnasium environment for one link."""

from typing import Any

from harq_gym.core.actions import ActionSet
from harq_gym.core.backends import Backend
from harq_gym.core.env import LinkEnv, Simulated, refuse_settings
from harq_gym.envs.feedback._simulator.link import LinkSimulator
from harq_gym.envs.feedback.keywords import TaskSettings
from harq_gym.envs.feedback.rendering import render_link
from harq_gym.envs.feedback.task import Task


class FeedbackLinks(Simulated[Task, LinkSimulator]):
    """The simulator, actions and pictures of the single and the vector environment."""

    def _simulator(self, backend: Backend, record: bool) -> LinkSimulator:
        return LinkSimulator(self.task, backend, record)

    def _action_set(self) -> ActionSet:
        return self.task.actions

    def _frame(self, link: int, render_mode: str) -> Any:
        return render_link(self.task, self._link.recent, link, render_mode)


refuse_settings(FeedbackLinks, TaskSettings.__annotations__)


class HarqEnv(FeedbackLinks, LinkEnv[Task, LinkSimulator]):
    """A HARQ link over block fading, controlled from the receiver. One step is one slot.

    ## Action
    The feedback symbol: a level, which the transmitter looks up in the task's codebook or
    protocol. On ``PowerContinuous-v0`` it is a number a in [-1, 1], which sends
    ``peak_power * ((a + 1) / 2) ** 2``.

    ## Observation
    (attempt, bin of the scaled gain γ/ξ, bin of the accumulated information), as float32 scaled
    to [0, 1] or as a ``MultiDiscrete``. The last information bin means already decoded.
    ``Protocol-v0`` shows γ itself, and three more entries. ``task.observer.names`` lists them.

    ## Reward
    ``bits - price * (power - budget)``. `bits` is the rate in the slot where the packet first
    becomes decodable, and otherwise 0. When the budget is met, mean reward is throughput.

    ## Info
    The slot's linear power as ``cost``, its ``bits``, true ``gain`` and ``attempt``, and whether
    a packet ended (``packet_done``) or was lost (``outage``).

    ## Arguments
    ``gym.make`` takes the keywords of `harq_gym.baselines.make_task`, and derives the rest.

    ## Episode
    The task is continuing and never terminates. ``gym.make`` truncates it after 1,000 slots.

    >>> import gymnasium as gym
    >>> env = gym.make("HarqGym/Feedback-v0", snr_db=10)
    >>> observation, _ = env.reset(seed=0)
    >>> list(env.step(1)[4])
    ['cost', 'bits', 'gain', 'attempt', 'packet_done', 'outage']
    """
