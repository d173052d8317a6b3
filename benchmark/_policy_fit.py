"""Find the task on which a policy is to be scored, and refuse one that it does not fit."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

from harq_gym.benchmark.judging import judging
from harq_gym.core.lookup import find_task
from harq_gym.core.policy import Policy
from harq_gym.core.task import BaseTask


def fit(
    policy: Policy, env_id: str | None, env_kwargs: Mapping[str, Any] | None
) -> tuple[Policy, BaseTask]:
    """Return what to play and where. The arguments are those of `evaluate`."""
    if not callable(getattr(policy, "predict", None)):
        raise ValueError(f"policy must have a predict method; got {policy!r:.60}")
    model = as_model(policy)
    own = getattr(policy, "task", None)
    binding = isinstance(own, BaseTask)
    if model is not None:
        from harq_gym.benchmark import _sb3_models

        own = own if binding else _sb3_models.training_task(model)
    elif not binding:
        own = _declared_task(policy)

    if env_id is not None:
        task = find_task(env_id, **(env_kwargs or {}))
    elif own is not None:
        task = find_task(own.env_id, **{**own.kwargs(spelled=False), **(env_kwargs or {})})
    else:
        raise ValueError("env_id must be given for a policy that does not know its task")

    if model is not None:
        policy = _sb3_models.with_wrappers(model, task)
    if not binding:
        _check_spaces(policy, task)
    if own is not None:
        if own.family is not task.family:
            raise ValueError(f"the policy plays {own}, and does not fit {task.env_id}")
        judging(task).check_meaning(own, task, None if binding else env_kwargs)
        if env_id is not None and env_kwargs is None and task.env_id == own.env_id:
            _warn_of_a_default_link(own, task)
    if binding and own != task and hasattr(policy, "transferred"):
        policy = policy.transferred(judging(task).as_told(own, task))
    return policy, task


def as_model(policy: object) -> Any:
    """`policy` if it is a Stable-Baselines3 model, and otherwise None."""
    # There can be no such model unless the library is loaded, and loading it takes seconds.
    sb3 = sys.modules.get("stable_baselines3.common.base_class")
    return policy if sb3 and isinstance(policy, sb3.BaseAlgorithm) else None


def declared(policy: object) -> tuple[str | None, Mapping[str, Any]]:
    """The id and keywords that a policy names, or else those that a model was trained with."""
    task = getattr(policy, "task", None)
    if (model := as_model(policy)) is not None and not hasattr(policy, "env_kwargs"):
        from harq_gym.benchmark._sb3_models import training_task

        task = training_task(model)
    if isinstance(task, BaseTask):
        return task.env_id, task.kwargs(spelled=False)  # A worker may not have a trace's file.
    own = getattr(policy, "env_kwargs", None)
    if not isinstance(own, Mapping | None):
        raise ValueError(f"a policy's env_kwargs must be a dict; got {own!r:.80}")
    return getattr(policy, "env_id", None), own or {}


def _declared_task(policy: object) -> BaseTask | None:
    env_id, kwargs = getattr(policy, "env_id", None), getattr(policy, "env_kwargs", None)
    return find_task(env_id, **kwargs) if isinstance(env_id, str) and kwargs is not None else None


def _check_spaces(policy: object, task: BaseTask) -> None:
    for name, space in (("observation", task.observation_space()), ("action", task.action_space())):
        theirs = getattr(policy, f"{name}_space", None)
        if theirs is not None and theirs != space:
            raise ValueError(
                f"the policy does not fit this task: its {name} space is {theirs}, "
                f"and the task's is {space}"
            )


def _warn_of_a_default_link(own: BaseTask, task: BaseTask) -> None:
    if different := judging(task).differences(own, task):
        warnings.warn(
            f"the policy is scored with the default {' and '.join(different)} of {task.env_id}, "
            "and not its own; leave out env_id to use its own task",
            stacklevel=4,
        )
