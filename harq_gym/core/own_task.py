"""A user's own environment as a task."""

from __future__ import annotations

import inspect
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space, iterate

from harq_gym import _checks
from harq_gym._types import Array, RealsT
from harq_gym.core import meter, own_episodes
from harq_gym.core.masks import MaskedLink, MaskWrappers, masks_of
from harq_gym.core.own_info import check_info
from harq_gym.core.own_links import LoopedLinks, NativeLinks
from harq_gym.core.task import BaseTask, as_max_outage

#: The scale of the bits comes from this many slots of random actions.
_PROBED_SLOTS = 200
#: A first guess at what the budget is worth, as a share of a good slot's bits.
_BUDGET_WORTH = 0.25


def attribute_of(env: Any, name: str) -> Any:
    """An attribute of a single or vector environment under its wrappers, or None."""
    base = getattr(env, "unwrapped", env)
    if (value := getattr(base, name, None)) is not None:
        return value
    if hasattr(base, "has_attr"):  # Asking a worker process for what it lacks would end it.
        return base.get_attr(name)[0] if base.has_attr(name) else None
    if hasattr(base, "env_fns"):  # Gymnasium's vector environments, for the same reason.
        return attribute_of(base.envs[0] if hasattr(base, "envs") else base.env_fns[0](), name)
    return None


@dataclass(frozen=True)
class OwnTask(BaseTask):
    """A registered environment with the task interface, and nothing more.

    Its reward is never read: a slot is worth its ``bits``.

    Attributes:
        keywords: Those of ``gym.make``, and `max_outage` even if the environment does not take it.
        limit: The environment's `budget`.
        spaces: Of its observations and its actions.
    """

    env_id: str
    keywords: dict[str, Any] = field(hash=False)
    limit: float
    spaces: tuple[gym.Space[Any], gym.Space[Any]] = field(compare=False)
    max_outage: float | None = None
    price: float = 0.0

    family_path = "harq_gym.families.own:FAMILY"

    @classmethod
    def of(cls, env: Any) -> OwnTask:
        """The task of a running environment of any form. It is not stepped."""
        budget, cap, spec = (attribute_of(env, name) for name in ("budget", "max_outage", "spec"))
        if budget is None:
            raise ValueError(
                "env must be a harq-gym environment, or have an attribute 'budget', the limit on "
                f"the mean cost of a slot; got {env!r:.80}"
            )
        vector = "single_" if isinstance(env, VectorEnv) else ""
        keywords = dict(spec.kwargs) if spec else {}
        for key in ("render_mode", "num_envs", "vectorization_mode", "vector_kwargs", "wrappers"):
            keywords.pop(key, None)
        return cls(
            spec.id if spec else type(env.unwrapped).__name__,
            keywords,
            _checks.number("the environment's budget", budget, 0, above=True),
            (getattr(env, f"{vector}observation_space"), getattr(env, f"{vector}action_space")),
            None if cap is None else as_max_outage(cap),
        )

    @classmethod
    def make(cls, env_id: str, keywords: dict[str, Any]) -> OwnTask:
        """The task of ``gym.make(env_id, **keywords)``, checked by one step."""
        try:
            env = gym.make(_registered(env_id), **_taken(env_id, keywords))
        except TypeError as error:
            raise _checks.UnknownSettingError(str(error)) from error
        with env:
            task = replace(cls.of(env), env_id=env_id, keywords=keywords)
            if keywords.get("max_outage") is not None:
                task = replace(task, max_outage=as_max_outage(keywords["max_outage"]))
            env.reset(seed=0)
            env.action_space.seed(0)
            check_info(env.step(env.action_space.sample())[4], task.max_outage)
        return task

    @property
    def has_vector_form(self) -> bool:
        return gym.spec(_registered(self.env_id)).vector_entry_point is not None

    def vector(self, links: int) -> VectorEnv[Any, Any, Any]:
        """`links` links, in the environment's own vector form if it has one that resets itself."""
        if self.has_vector_form:
            keywords = _taken(self.env_id, self.keywords)
            env = gym.make_vec(_registered(self.env_id), links, **keywords)
            if env.metadata.get("autoreset_mode") != AutoresetMode.DISABLED:
                return NativeLinks(env, self.max_outage)
        return LoopedLinks(self.single, links, self.max_outage)

    def masked_vector(self, links: int, wrappers: MaskWrappers | None) -> VectorEnv[Any, Any, Any]:
        """`vector`, or single environments where the masks need them."""
        if wrappers:
            return LoopedLinks(lambda: MaskedLink(self.single(), wrappers), links, self.max_outage)
        env = self.vector(links)
        with self.single() as single:
            if masks_of(env) or not single.has_wrapper_attr("action_masks"):
                return env
        env.close()
        return LoopedLinks(self.single, links, self.max_outage)

    def single(self) -> gym.Env[Any, Any]:
        """One link. `make` has run Gymnasium's checks once, which is enough."""
        options = {**_taken(self.env_id, self.keywords), "disable_env_checker": True}
        return gym.make(_registered(self.env_id), **options)

    @property
    def budget(self) -> float:
        return self.limit

    @cached_property
    def bits_scale(self) -> float:
        """The mean bits of a slot that has any, under random actions. 1 if that is not known."""
        if _registered(self.env_id) not in gym.registry:
            return 1.0
        env = self.vector(1)
        env.reset(seed=0)
        env.action_space.seed(0)
        bits = np.array(
            [env.step(env.action_space.sample())[4]["bits"] for _ in range(_PROBED_SLOTS)]
        )
        env.close()
        return float(bits[bits > 0].mean()) if bits.any() else 1.0

    @cached_property
    def episode_slots(self) -> int:
        with meter.monitoring():  # The length of an episode is the task's, and no policy's.
            return own_episodes.episode_slots(self.masked_vector(1, None))

    @property
    def time_limit(self) -> int | None:
        """The slots after which ``gym.make`` cuts an episode, if it does."""
        registered = gym.spec(_registered(self.env_id)).max_episode_steps
        limit = self.keywords.get("max_episode_steps") or registered
        return None if limit == -1 else limit

    @property
    def first_price(self) -> float:
        return _BUDGET_WORTH * self.bits_scale / self.budget

    def priced_reward(self, reward: RealsT, bits: RealsT) -> RealsT:
        return bits

    def kwargs(self, spelled: bool = True) -> dict[str, Any]:
        return dict(self.keywords)

    def observation_space(self) -> gym.Space[Any]:
        return deepcopy(self.spaces[0])

    def action_space(self) -> gym.Space[Any]:
        return deepcopy(self.spaces[1])

    @property
    def action_shape(self) -> tuple[int, ...]:
        return self.spaces[1].shape or ()

    def batch_shape(self, observation: Any) -> tuple[int, ...]:
        space = self.spaces[0]
        while isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
            first: Any = next(iter(space.keys())) if isinstance(space, gym.spaces.Dict) else 0
            space = space[first]
            observation = observation[first]
        shape = np.shape(observation)
        own = space.shape or ()
        if own not in (shape, shape[1:]):
            raise ValueError(f"observation must have shape {own}, or be a batch; got {shape}")
        return tuple(shape[: len(shape) - len(own)])

    def rows(self, observation: Any) -> Array:
        """Each observation flattened, with a discrete entry as a one-hot vector."""
        space = self.spaces[0]
        batch = self.batch_shape(observation)
        if isinstance(space, gym.spaces.Box):
            return np.asarray(observation, np.float32).reshape(-1, gym.spaces.flatdim(space))
        if isinstance(space, gym.spaces.Discrete):
            states = space.start + np.arange(space.n)
            return np.asarray(np.reshape(observation, (-1, 1)) == states, np.float32)
        each = iterate(batch_space(space, batch[0]), observation) if batch else [observation]
        return np.array([gym.spaces.flatten(space, one) for one in each], np.float32)


def _registered(env_id: str) -> str:
    """The id without its module, which has been imported."""
    return env_id.rpartition(":")[2]


def _taken(env_id: str, keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords for the environment. A cap is for the score, so it need not take that."""
    creator: Any = gym.spec(_registered(env_id)).entry_point
    creator = load_env_creator(creator) if isinstance(creator, str) else creator
    takes_cap = "max_outage" in keywords and "max_outage" in inspect.signature(creator).parameters
    return {key: value for key, value in keywords.items() if key != "max_outage" or takes_cap}
