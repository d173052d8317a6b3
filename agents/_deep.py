"""The learners that run on Stable-Baselines3."""

import inspect
import math
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym import _extras
from harq_gym._types import Array, Floats
from harq_gym.agents.learner import Meter, Policies
from harq_gym.agents.learning import learning
from harq_gym.agents.settings import PPO_MEMORY
from harq_gym.core.budget import BudgetController
from harq_gym.core.rollout import stream_seed
from harq_gym.core.task import BaseTask

with _extras.needs("train", "Training or running a ppo, dqn, a2c or sac model"):
    import torch
    from stable_baselines3 import A2C, DQN, PPO, SAC
    from stable_baselines3.common.logger import Logger

    from harq_gym.agents._greedy import NetworkLearner
    from harq_gym.agents._memory import MOST_PROBED_SLOTS, Memory, Probed, fit_by_play
    from harq_gym.agents._remembering import RememberingPolicies
    from harq_gym.agents._training_links import RewardFunction, TrainingLinks

_ALGORITHMS: dict[str, Any] = {"ppo": PPO, "dqn": DQN, "a2c": A2C, "sac": SAC, PPO_MEMORY: PPO}
#: The share of a run after which there is no entropy bonus.
_ENTROPY_ENDS = 0.8
#: The share of its bonus that SAC keeps to the end.
_LAST_SAC_ENTROPY = 0.02
#: The most of a run that goes to fitting a memory's whitening.
_PROBED_SHARE = 0.05
#: What the names of a memory's arrays begin with, among the weights.
_MEMORY = "memory."
_GLOBAL_STATE = threading.RLock()


@contextmanager
def borrowed_globals() -> Iterator[None]:
    """Stable-Baselines3 draws from global generators, so hold them alone and hand them back.

    One thread is fastest for networks this small, and makes results repeatable.
    """
    with _GLOBAL_STATE, torch.random.fork_rng(devices=[]):
        threads = torch.get_num_threads()
        python_state = random.getstate()
        numpy_state = np.random.get_state()  # noqa: NPY002
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002


def weights_of(model: Any) -> dict[str, Array]:
    """A copy of a model's weights, by name."""
    return {name: value.numpy().copy() for name, value in model.policy.state_dict().items()}


def load_weights(model: Any, weights: dict[str, Array]) -> None:
    """The inverse of `weights_of`."""
    model.policy.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})


class DeepLearner(NetworkLearner):
    """A Stable-Baselines3 model. A subclass supplies `greedy`, and may supply its own network.

    With a `memory`, the rows that a subclass is given are that memory's longer ones.
    """

    def __init__(
        self,
        algo: str,
        task: BaseTask,
        settings: dict[str, Any],
        seed: int,
        weights: dict[str, Array] | None,
    ) -> None:
        self.task = task
        self._algo = algo
        self._settings = settings
        self._seed = seed
        self._probed: Probed | None = None
        weights = dict(weights or {})
        if algo == PPO_MEMORY:
            self.memory = self._new_memory(weights)
        taken = inspect.signature(_ALGORITHMS[algo]).parameters
        options = {name: value for name, value in settings.items() if name in taken}
        if "buffer_size" in options:
            options["buffer_size"] = max(
                min(options["buffer_size"], settings["slots"]), settings["links"]
            )
        rate = options.pop("learning_rate")
        network, network_options = self._network(weights)
        with borrowed_globals():
            self.model = _ALGORITHMS[algo](
                network,
                self._links(),
                learning_rate=lambda remaining: rate * max(remaining, 0),
                policy_kwargs={
                    "net_arch": list(settings["hidden"]),
                    "activation_fn": torch.nn.ReLU,
                    **network_options,
                },
                seed=seed,
                device="cpu",
                **options | self._options(),
            )
        self.model.set_logger(Logger(None, []))  # The default one leaves a folder behind.
        if weights:
            load_weights(self.model, weights)

    def _new_memory(self, weights: dict[str, Array]) -> Memory:
        """One whose arrays are taken out of `weights`, or else fitted by play."""
        memory = Memory(learning(self.task).signals(self.task))
        if weights:
            stored = {name: weights.pop(_MEMORY + name) for name in memory.state_dict()}
            memory.load_state_dict({name: torch.tensor(value) for name, value in stored.items()})
        else:
            slots = min(math.ceil(_PROBED_SHARE * self._settings["slots"]), MOST_PROBED_SLOTS)
            seed = stream_seed(self._seed, "training")
            self._probed = fit_by_play(memory, self.task, seed, slots)
        return memory

    @property
    def _remembered(self) -> int:
        """How many values the memory adds to a row."""
        return self.memory.added if self.memory else 0

    def policies(self) -> Policies:
        return RememberingPolicies(self, self.memory) if self.memory else super().policies()

    def _network(self, weights: dict[str, Array] | None) -> tuple[Any, dict[str, Any]]:
        """The class of the policy network, and its own arguments."""
        return "MlpPolicy", {}

    def _options(self) -> dict[str, Any]:
        """Arguments of the model beside those in the settings."""
        return {}

    def _spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        """The model's observation space and action space."""
        return self.task.observation_space(), self.task.action_space()

    def _inputs(self, rows: Array) -> Array:
        """What the model sees of a batch of rows."""
        return rows

    def _links(self, reward_function: RewardFunction | None = None) -> TrainingLinks:
        links = self._settings["links"]
        return TrainingLinks(
            self.task, links, self._spaces(), self._inputs, reward_function, self.memory
        )

    def _reprice(self, controller: BudgetController, costs: Floats) -> Floats:
        """Count a step's costs, and return what brings its rewards to the current price."""
        return controller.reprice(costs, self.task.price)

    def _record_costs(self, actions: Array, costs: Floats) -> None:
        """Called with each step of learning."""

    def _anneal(self, done: float) -> None:
        """Lower the entropy bonus, when the share `done` of the run has been played."""
        start = self._settings.get("ent_coef")
        if self._algo == "sac":  # A continuous policy needs a little entropy to the end.
            self.model.ent_coef_tensor.fill_(start * _LAST_SAC_ENTROPY**done)
        elif start is not None:
            self.model.ent_coef = start * max(1 - done / _ENTROPY_ENDS, 0)

    def learn(self, controller: BudgetController, meter: Meter, played: int) -> None:
        task = self.task
        done = 0.0

        def reward_function(actions: Array, rewards: Floats, info: dict[str, Any]) -> Array:
            nonlocal done
            change = self._reprice(controller, info["cost"]) + controller.reprice_losses(info)
            self._record_costs(actions, info["cost"])
            done = meter(len(rewards), info["bits"].sum(), info["cost"].sum())
            return np.asarray(rewards + change, np.float32) / task.bits_scale

        def after_a_step(*_: object) -> bool:
            self._anneal(done)
            return True

        if self._probed:
            meter(*self._probed)
            played += self._probed.slots
        with borrowed_globals():
            self.model.set_env(self._links(reward_function))
            self.model.set_random_seed(self._seed)
            self.model.num_timesteps = played  # Its own schedules go on from here.
            remaining = self._settings["slots"] - played
            self.model.learn(remaining, callback=after_a_step, reset_num_timesteps=False)
        # The model outlives training, so it lets go of the meter and of the replay memory.
        self.model.set_env(self._links())
        self.model.replay_buffer = None

    def weights(self) -> dict[str, Array]:
        remembered = self.memory.state_dict(prefix=_MEMORY) if self.memory else {}
        return weights_of(self.model) | {name: each.numpy() for name, each in remembered.items()}
