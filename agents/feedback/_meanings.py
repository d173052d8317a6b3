"""What the feedback family's observations and actions mean."""

from typing import Any

from harq_gym.agents._meanings import Meanings, meanings
from harq_gym.agents.feedback._tables import state_entry
from harq_gym.envs.feedback.task import Task

_LEVEL = (
    "Action i is feedback symbol i. The transmitter then sends with the linear power[i][s], where "
    "s is the bin of the entry '{state}'. Its other tables are in env_kwargs."
)
_AMPLITUDE = "Action a, from -1 to 1, sends the linear power peak_power * ((a + 1) / 2) ** 2."


@meanings.register
def _of_feedback(task: Task) -> Meanings:
    actions: dict[str, Any] = {"meaning": _AMPLITUDE, "peak_power": task.max_power}
    if task.actions.discrete:
        state = task.observer.names[state_entry(task)]
        actions = {"meaning": _LEVEL.format(state=state), "power": task.actions.powers.T.tolist()}
    return Meanings(list(task.observer.names), actions)
