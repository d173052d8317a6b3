"""Score a Stable-Baselines3 model on the observations that it was trained on.

Import this only for such a model, since it imports torch.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecFrameStack, VecNormalize
from stable_baselines3.common.vec_env.stacked_observations import StackedObservations

from harq_gym._types import Array, Bools
from harq_gym.agents.vec_memory import VecMemory
from harq_gym.benchmark._sb3_masks import mask_wrappers
from harq_gym.benchmark._sb3_wrappers import Changing, Doubtful, harmless_names, is_harmless
from harq_gym.core.lookup import find_task
from harq_gym.core.masks import MaskWrappers, cannot_repeat, masks_of
from harq_gym.core.own_task import OwnTask
from harq_gym.core.playing import playing
from harq_gym.core.rollout import takes_masks
from harq_gym.core.task import BaseTask

#: The wrappers that a score puts back.
_Applied = VecNormalize | VecFrameStack | VecMemory
_WITH_STATISTICS = "Load it with env=VecNormalize.load(path, env)"
_WITH_MASKS = "Load it with env= an environment that is wrapped as in training, and keep that open"
_OWN_PREDICT = "evaluate an object of your own whose predict does the same and calls the model"


def training_task(model: BaseAlgorithm) -> BaseTask | None:
    """The task of the model's environment, if that is still open and all its links share one."""
    env = _open_base(model)
    if env is None:
        return None
    if env.has_attr("task") and isinstance(first := env.get_attr("task")[0], BaseTask):
        return first if all(task == first for task in env.get_attr("task")) else None
    try:
        own = OwnTask.of(env)
        return find_task(own.env_id, **own.kwargs())
    except ValueError:  # It is no task, or was not made from a registered id.
        return None


@dataclass
class WrappedModel:
    """A model behind the `VecNormalize` and `VecFrameStack` of its environment, innermost first.

    The statistics are applied as they stand, and never updated.
    """

    model: BaseAlgorithm
    wrappers: list[_Applied]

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
        **options: Any,
    ) -> tuple[Array, Any]:
        """Act on a batch. The `options` reach the model."""
        stacks: dict[int, Any] = state[0] if state else {}  # each wrapper's frames or memory
        memory = state[1] if state else None
        links = len(observation if episode_start is None else episode_start)
        for place, wrapper in enumerate(self.wrappers):
            if isinstance(wrapper, VecNormalize):
                observation = wrapper.normalize_obs(observation)
            elif isinstance(wrapper, VecMemory):
                remembered = stacks.get(place)
                observation, stacks[place] = wrapper.advance(observation, remembered, episode_start)
            elif place in stacks:
                if episode_start is not None:
                    stacks[place].stacked_obs[episode_start] = 0
                observation, _ = stacks[place].update(observation, np.zeros(links, bool), [])
            else:
                frames = wrapper.stacked_obs
                stacks[place] = StackedObservations(links, frames.n_stack, frames.observation_space)
                observation = stacks[place].reset(observation)
        actions, memory = self.model.predict(
            observation, memory, episode_start, deterministic, **options
        )
        return actions, (stacks, memory)


@dataclass
class MaskedModel(WrappedModel):
    """One that takes action masks: those of `mask_wrappers`, or for None the task's own."""

    mask_wrappers: MaskWrappers | None

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Bools | None = None,
        deterministic: bool = False,
        action_masks: Bools | None = None,
        **options: Any,
    ) -> tuple[Array, Any]:
        return super().predict(
            observation, state, episode_start, deterministic, action_masks=action_masks, **options
        )


def with_wrappers(model: BaseAlgorithm, task: BaseTask) -> WrappedModel:
    """Put back the wrappers that can be applied, and refuse a model that needs any other."""
    applied: list[_Applied] = []
    others = []
    for wrapper in _vector_wrappers(model):
        if isinstance(wrapper, _Applied):
            applied.insert(0, wrapper)
        elif not is_harmless(wrapper):
            others.append(type(wrapper).__name__)
    base = _open_base(model)
    is_changed = base is not None and any(base.env_is_wrapped(Changing))
    masking = _training_masks(model, task) if takes_masks(model) and not is_changed else None
    if base is not None and any(base.env_is_wrapped(Doubtful)):
        names = re.findall(r"<(\w+)(?=<(?![^<]+-v\d+>))", base.env_method("__str__", indices=0)[0])
        doubtful = [name for name in names if name not in harmless_names()] or ["a wrapper"]
        # The copies of the masking wrappers are checked as they play.
        others += [name for name in doubtful if not masking or name not in masking.names]
    unknown = ", ".join(others)
    if is_changed:
        raise ValueError(
            f"the model was trained under {unknown}, which changes observations or actions "
            f"in a way that evaluate cannot repeat; {_OWN_PREDICT}"
        )
    if not applied and _saw_changed_observations(model, task):
        raise ValueError(
            "the model was trained on changed observations, as under VecNormalize, and has no "
            f"statistics at hand. {_WITH_STATISTICS}; for another wrapper, {_OWN_PREDICT}"
        )
    if not applied and _may_have_been_normalized(model):
        warnings.warn(
            "loading the model with an environment dropped the only record of whether VecNormalize "
            f"changed its observations. If it did, this score is wrong: {_WITH_STATISTICS}. "
            "To have that checked, load it with no environment",
            stacklevel=4,
        )
    if unknown:
        warnings.warn(
            f"the model was trained under {unknown}, and is scored without it. "
            f"If that changes observations or actions, {_OWN_PREDICT}",
            stacklevel=4,
        )
    if takes_masks(model):
        return MaskedModel(model, applied, masking)
    return WrappedModel(model, applied)


def _training_masks(model: BaseAlgorithm, task: BaseTask) -> MaskWrappers | None:
    """The wrappers that gave the model its masks, or None for the task's own."""
    for wrapper in _vector_wrappers(model):
        if type(wrapper).env_method is not VecEnvWrapper.env_method:
            raise cannot_repeat(type(wrapper).__name__, "it has its own env_method")
    if (base := _open_base(model)) is not None:
        return mask_wrappers(base, task)
    with closing(playing(task).masked_vector(task, 1, None)) as env:
        if masks_of(env) is None:
            raise ValueError(
                f"the model takes action masks, but {task.env_id} has none, and the model has no "
                f"open environment that could show its own. {_WITH_MASKS}"
            )
    warnings.warn(
        "the model has no open environment, so it is scored with the task's own action masks. If "
        f"it was trained under others, as with ActionMasker, this score is wrong. {_WITH_MASKS}",
        stacklevel=5,
    )
    return None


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


def _may_have_been_normalized(model: BaseAlgorithm) -> bool:
    """Loading with an environment drops the last observations, but keeps their raw form.

    An on-policy model has that only under VecNormalize, even one that left observations alone.
    An off-policy model always has it.
    """
    learned = isinstance(model, OnPolicyAlgorithm) or model._n_updates > 0
    return learned and model._last_obs is None and model._last_original_obs is not None


def _saw_changed_observations(model: BaseAlgorithm, task: BaseTask) -> bool:
    """Judge by the last observations of training, which a saved model keeps too."""
    last, original, space = model._last_obs, model._last_original_obs, model.observation_space
    if not isinstance(last, np.ndarray) or space != task.observation_space():
        return False  # The check of spaces names the second better.
    if original is not None and not np.array_equal(last, np.asarray(original)):
        return not task.could_show(last)
    return not all(space.contains(row) for row in last)
