"""A family of tasks, as the sum of what it offers each level of the package."""

from harq_gym.agents.learning import Learning
from harq_gym.baselines.solving import Solving
from harq_gym.benchmark.judging import Judging
from harq_gym.benchmark.presenting import Presenting
from harq_gym.core.playing import Playing
from harq_gym.core.task import TaskT


class Family(Presenting[TaskT], Judging[TaskT], Learning[TaskT], Solving[TaskT], Playing[TaskT]):
    """Tasks of one kind. It must have `make_task` and `vector`, and the rest is optional.

    Each level of the package declares the part that it uses, and sees that part alone.
    """
