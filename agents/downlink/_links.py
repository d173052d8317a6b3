"""The links on which the downlink's deep learners learn."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from harq_gym._types import Array, Floats
from harq_gym.agents._inference import on_arrays
from harq_gym.agents._memory import Memory
from harq_gym.agents._training_links import RewardFunction, TrainingLinks
from harq_gym.agents.downlink._inputs import FACTS, ActorInputs, Facts
from harq_gym.agents.downlink._range_ends import GroupedLinks, link_groups
from harq_gym.agents.downlink._unfinished import UNFINISHED_INPUTS, unfinished_work
from harq_gym.agents.downlink.hindsight import Hindsight
from harq_gym.envs.downlink.task import DownlinkTask

#: About how many slots a link's usual reward and bits are averaged over.
_USUAL_SPAN = 1000
#: A link that carries nothing counts as carrying this share of the mean link's bits.
_LEAST_SHARE = 0.1


class _UsualRewards:
    """Puts links that drew differently from the ranges on one scale, so weak ones count too."""

    def __init__(self, links: int) -> None:
        self._slots = 0
        self._rewards = np.zeros(links)
        self._bits = np.zeros(links)

    def relative(self, rewards: Array, bits: Floats) -> Array:
        """Each reward less its link's usual one, over the link's share of the mean bits."""
        self._slots += 1
        weight = 1 / min(self._slots, _USUAL_SPAN)
        self._rewards += weight * (rewards - self._rewards)
        self._bits += weight * (bits - self._bits)
        scales = _LEAST_SHARE + self._bits / (self._bits.mean() or 1)
        return np.asarray((rewards - self._rewards) / scales, np.float32)


def hindsight_size(task: DownlinkTask, memory: Memory | None) -> int:
    """How many of a user's inputs are for the critic alone."""
    return Hindsight.SIZE + (UNFINISHED_INPUTS if memory and task.queued else 0)


class TrainingDownlinks(TrainingLinks):
    """Its observations are the critic's inputs, and its rewards are less a control variate.

    Args:
        end_share: The share of the links on which each range is at one of its ends.
    """

    task: DownlinkTask

    def __init__(
        self,
        task: DownlinkTask,
        links: int,
        reward_function: RewardFunction | None,
        memory: Memory | None = None,
        end_share: float = 0.0,
    ) -> None:
        self._end_share = end_share
        actor_inputs = ActorInputs(task, memory.added if memory else 0)
        inputs = gym.spaces.Box(
            -np.inf, np.inf, (task.users, actor_inputs.size + hindsight_size(task, memory))
        )
        spaces = inputs, task.action_space()
        self._actor_inputs = partial(on_arrays, actor_inputs)
        super().__init__(task, links, spaces, self._critic_inputs, reward_function, memory)

    def _new_links(self, links: int) -> Any:
        if not self._end_share:
            return super()._new_links(links)
        return GroupedLinks(link_groups(self.task, links, self._end_share))

    def _critic_inputs(self, rows: Array) -> Array:
        inputs = self._actor_inputs(rows)
        facts = Facts(*inputs[..., :FACTS].transpose(2, 0, 1))
        self._hindsight.see(facts.bits, facts.age)
        inputs = self._hindsight.after(inputs)
        if not (self._recall and self.task.queued):
            return inputs
        observations = rows[:, : len(self.task.observer.names)]
        work = unfinished_work(self.task, self._env.undecoded_blocks(), observations)
        return np.concatenate([inputs, work], axis=2)

    def reset(self) -> Array:
        self._hindsight = Hindsight(self.task, self.num_envs)
        self._usual = _UsualRewards(self.num_envs)
        return super().reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, _, info = self._env.step(self._actions)
        self._hindsight.add(info)
        if self._reward_function:
            rewards = rewards - self._hindsight.control_variate(info)
            rewards = self._reward_function(self._actions, rewards, info)
            if self.task.has_ranges and not (self.task.queued or self.task.user_caps):
                rewards = self._usual.relative(rewards, info["bits"])
            else:  # With no mean, values stay small although the discount is close to 1.
                rewards = rewards - rewards.mean() * (self.num_envs > 1)
        return self._shown(observations, ended), rewards, ended, [{}] * self.num_envs
