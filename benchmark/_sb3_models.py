"""Score a Stable-Baselines3 model on the observations that it was trained on.

Import this only for such a model, since it imports torch.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecFrameStack, VecNormalize
from stable_baselines3.common.vec_env.stacked_observations import StackedObservations

from harq_gym._types import Array, Bools
from harq_gym.envs.feedback.task import Task

#: Wrappers that change neither observations nor actions, unless they change a space too.
_TRANSPARENT = re.compile(
    r"(Vec)?(Monitor|Budget|CheckNan|VideoRecorder|TimeLimit|OrderEnforcing|PassiveEnvChecker"
    r"|Autoreset|Record\w+|\w*Render\w*|\w+Reward|FlattenObservation|(Clip|Rescale)Action)"
)
_OWN_PREDICT = "evaluate an object of your own whose predict does the same and calls the model"


def training_task(model: BaseAlgorithm) -> Task | None:
    """The task of the model's environment, if that is still open and all its links share one."""
    env = _open_base(model)
    if env is None or not env.has_attr("task"):
        return None
    first, *others = env.get_attr("task")
    return first if isinstance(first, Task) and all(task == first for task in others) else None


@dataclass
class WrappedModel:
    """A model behind the `VecNormalize` and `VecFrameStack` of its environment, innermost first.

    The statistics are applied as they stand, and never updated.
    """

    model: BaseAlgorithm
    wrappers: list[VecNormalize | VecFrameStack]

    @property
    def observation_space(self) -> gym.Space[Any]:
        return (self.wrappers[0].venv if self.wrappers else self.model).observation_space

    @property
    def action_space(self) -> gym.Space[Any]:
        return self.model.action_space

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Bools | None = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """Act on a batch in which no link is reset after the first call."""
        stacks: dict[int, StackedObservations[Array]] = state[0] if state else {}
        memory = state[1] if state else None
        links = len(observation)
        for place, wrapper in enumerate(self.wrappers):
            if isinstance(wrapper, VecNormalize):
                observation = wrapper.normalize_obs(observation)
            elif place in stacks:
                observation, _ = stacks[place].update(observation, np.zeros(links, bool), [])
            else:
                frames = wrapper.stacked_obs
                stacks[place] = StackedObservations(links, frames.n_stack, frames.observation_space)
                observation = stacks[place].reset(observation)
        actions, memory = self.model.predict(observation, memory, episode_start, deterministic)
        return actions, (stacks, memory)


def with_wrappers(model: BaseAlgorithm, task: Task) -> WrappedModel:
    """Put back the wrappers that can be applied, and refuse a model that needs any other."""
    applied: list[VecNormalize | VecFrameStack] = []
    others = []
    for wrapper in _vector_wrappers(model):
        if isinstance(wrapper, VecNormalize | VecFrameStack):
            applied.insert(0, wrapper)
        else:
            others.append(type(wrapper).__name__)
    base = _open_base(model)
    if base is not None and base.has_attr("env"):  # Each link has Gymnasium wrappers of its own.
        others += re.findall(r"<(\w+)(?=<)", base.env_method("__str__", indices=0)[0])[:-1]
    unknown = ", ".join(name for name in others if not _TRANSPARENT.fullmatch(name))
    kinds = (gym.ObservationWrapper, gym.ActionWrapper, gym.wrappers.FrameStackObservation)
    if unknown and base is not None and any(any(base.env_is_wrapped(kind)) for kind in kinds):
        raise ValueError(
            f"the model was trained under {unknown}, which changes observations or actions "
            f"in a way that evaluate cannot repeat; {_OWN_PREDICT}"
        )
    if not applied and _saw_changed_observations(model, task):
        raise ValueError(
            "the model was trained on changed observations, as under VecNormalize, and has no "
            "statistics at hand. Load it with env=VecNormalize.load(path, env); "
            f"for another wrapper, {_OWN_PREDICT}"
        )
    if unknown:
        warnings.warn(
            f"the model was trained under {unknown}, and is scored without it. "
            f"If that changes observations or actions, {_OWN_PREDICT}",
            stacklevel=4,
        )
    return WrappedModel(model, applied)


def _vector_wrappers(model: BaseAlgorithm) -> Iterator[VecEnvWrapper]:
    env = model.get_env()
    while isinstance(env, VecEnvWrapper):
        yield env
        env = env.venv


def _open_base(model: BaseAlgorithm) -> VecEnv | None:
    """The innermost vector environment, unless its worker processes have gone."""
    env = model.get_env()
    base = None if env is None else env.unwrapped
    return None if getattr(base, "closed", False) is True else base


def _saw_changed_observations(model: BaseAlgorithm, task: Task) -> bool:
    """Judge by the last observations of training, which a saved model keeps too."""
    last, original = model._last_obs, model._last_original_obs
    if last is None:
        # Loading with an environment drops those, but keeps the ones that VecNormalize was given.
        # An off-policy model has these with or without it, so there is no telling.
        return isinstance(model, OnPolicyAlgorithm) and original is not None
    if model.observation_space != task.observer.space():
        return False  # The check of spaces names this better.
    rows = np.asarray(last)
    if original is not None and not np.array_equal(rows, np.asarray(original)):
        try:  # Normalized entries may be in range, but they lie between the bins.
            for entry in range(rows.shape[1]):
                task.observer.read(rows, entry)
        except ValueError:
            return True
    return not all(model.observation_space.contains(row) for row in rows)
