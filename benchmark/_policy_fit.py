"""Find the task on which a policy is to be scored, and refuse one that it does not fit."""

import math
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from harq_gym.baselines import make_task
from harq_gym.core.policy import Policy
from harq_gym.envs.feedback.task import Task, as_env_id

#: The settings that give observations and actions their meaning, beside the transmitter's tables.
_LAYOUT = (
    "env_id",
    "combining",
    "max_attempts",
    "levels",
    "fading_bins",
    "info_bins",
    "history",
    "observation",
)
_LINK = ("fading", "impairments", "max_outage")


def fit(
    policy: Policy, env_id: str | None, env_kwargs: Mapping[str, Any] | None
) -> tuple[Policy, Task]:
    """Return what to play and where. The arguments are those of `evaluate`."""
    if not callable(getattr(policy, "predict", None)):
        raise ValueError(f"policy must have a predict method; got {policy!r:.60}")
    # There can be no such model unless the library is loaded, and loading it takes seconds.
    sb3 = sys.modules.get("stable_baselines3.common.base_class")
    model = policy if sb3 and isinstance(policy, sb3.BaseAlgorithm) else None
    own = getattr(policy, "task", None)
    binding = isinstance(own, Task)
    if model is not None:
        from harq_gym.benchmark import _sb3_models

        own = own if binding else _sb3_models.training_task(model)
    elif not binding:
        own = _declared_task(policy)

    if env_id is not None:
        task = make_task(env_id, **(env_kwargs or {}))
    elif own is not None:
        task = make_task(own.env_id, **{**own.kwargs(spelled=False), **(env_kwargs or {})})
    else:
        raise ValueError("env_id must be given for a policy that does not know its task")

    if model is not None:
        policy = _sb3_models.with_wrappers(model, task)
    if not binding:
        _check_spaces(policy, task)
    if own is not None:
        _check_meaning(own, task, None if binding else env_kwargs)
        if env_id is not None and env_kwargs is None and as_env_id(env_id) == own.env_id:
            _warn_of_a_default_link(own, task)
    return policy, task


def _declared_task(policy: object) -> Task | None:
    env_id, kwargs = getattr(policy, "env_id", None), getattr(policy, "env_kwargs", None)
    return make_task(env_id, **kwargs) if isinstance(env_id, str) and kwargs is not None else None


def _check_spaces(policy: object, task: Task) -> None:
    for name, space in (("observation", task.observer.space()), ("action", task.action_space())):
        theirs = getattr(policy, f"{name}_space", None)
        if theirs is not None and theirs != space:
            raise ValueError(
                f"the policy does not fit this task: its {name} space is {theirs}, "
                f"and the task's is {space}"
            )


def _check_meaning(own: Task, task: Task, deliberate: Mapping[str, Any] | None) -> None:
    """Refuse a task on which the policy's observations or actions would mean something else.

    A model from elsewhere may be tried on any task that its spaces fit, so the settings named in
    `deliberate` may differ, and so may the transmitter that is derived from them.
    """
    named = deliberate or {}
    different = [n for n in _LAYOUT if n not in named and getattr(own, n) != getattr(task, n)]
    other_snr = own.snr_db != task.snr_db and "snr_db" not in named
    if not different and not _same_transmitter(own, task):
        if named and not other_snr:
            warnings.warn(
                "the policy is scored with other rates or powers than it was trained with; "
                "leave out env_id to keep its own",
                stacklevel=4,
            )
            return
        different = ["rate and powers" + " (derived from snr_db)" * other_snr]
    if different:
        raise ValueError(
            f"the policy does not fit this task: they differ in {', '.join(different)}. It "
            f"plays {own.env_id} at {own.snr_db:g} dB; leave out env_id to use its own task"
        )


def _warn_of_a_default_link(own: Task, task: Task) -> None:
    if different := [name for name in _LINK if getattr(own, name) != getattr(task, name)]:
        warnings.warn(
            f"the policy is scored with the default {' and '.join(different)} of {task.env_id}, "
            "and not its own; leave out env_id to use its own task",
            stacklevel=4,
        )


def _same_transmitter(a: Task, b: Task) -> bool:
    """Compare to a tolerance, since derived values can differ a little between machines."""
    if a.protocol and b.protocol:
        ours, theirs = (np.array([*t.to_dict().values()]) for t in (a.protocol, b.protocol))
        return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-4, 0)
    if a.codebook and b.codebook:
        same = a.codebook.ends == b.codebook.ends and np.allclose(
            a.codebook.powers, b.codebook.powers, 1e-3, 0
        )
    else:
        same = math.isclose(a.max_power, b.max_power, rel_tol=1e-3)
    return same and math.isclose(a.rate, b.rate, rel_tol=1e-3)
