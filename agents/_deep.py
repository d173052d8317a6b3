"""The learners that run on Stable-Baselines3."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from harq_gym import _extras
from harq_gym._types import Array
from harq_gym.agents.learner import Meter, Preferences
from harq_gym.agents.settings import default_settings
from harq_gym.core.budget import BudgetController
from harq_gym.envs.feedback.task import Task

with _extras.needs("train", "Training or running a ppo, dqn, a2c or sac model"):
    import torch
    from stable_baselines3 import A2C, DQN, PPO, SAC
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

    from harq_gym.agents.feedback._features import HatFeatures
    from harq_gym.agents.feedback._heads import BoundedGaussianPolicy, GainRelativePolicy
    from harq_gym.sb3 import HarqVecEnv, VecBudget

_ALGORITHMS: dict[str, Any] = {"ppo": PPO, "dqn": DQN, "a2c": A2C, "sac": SAC}
#: The largest log standard deviation of a Gaussian policy. Its entropy has no maximum, so the
#: bonus would widen it until every action is clipped and the mean no longer learns.
_WIDEST = -0.7
_GLOBAL_STATE = threading.RLock()


@contextmanager
def _borrowed_globals() -> Iterator[None]:
    """Stable-Baselines3 draws from global generators, so hold them alone and hand them back.

    One thread is fastest for networks this small, and makes results repeatable.
    """
    with _GLOBAL_STATE, torch.random.fork_rng(devices=[]):
        threads, states = torch.get_num_threads(), (random.getstate(), np.random.get_state())  # noqa: NPY002
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002


class _Metered(VecEnvWrapper):
    """Reports each step, and gives rewards in units of the rate."""

    def __init__(self, venv: VecEnv, rate: float, meter: Meter) -> None:
        super().__init__(venv)
        self._rate, self._meter = rate, meter
        self.done = 0.0

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        bits, energy = (sum([info[key] for info in infos]) for key in ("bits", "cost"))
        self.done = self._meter(len(infos), bits, energy)
        return observations, rewards / self._rate, dones, infos


def _actor(algo: str, task: Task, weights: dict[str, Array] | None) -> tuple[Any, dict[str, Any]]:
    """The class of the policy network, and its own arguments."""
    if task.actions.discrete or algo == "sac":
        return "MlpPolicy", {}
    if weights and "log_std" in weights:
        return BoundedGaussianPolicy, {}
    edges = task.observer.fading_edges
    return GainRelativePolicy, {
        "peak_gain": task.theta / task.max_power,
        "fading_edges": None if edges is None else edges.tolist(),
    }


class DeepLearner:
    """A Stable-Baselines3 model. It always learns on the ``"box"`` form of the observation."""

    def __init__(
        self,
        algo: str,
        task: Task,
        settings: dict[str, Any],
        seed: int,
        weights: dict[str, Array] | None,
    ) -> None:
        self._algo, self._settings, self._seed = algo, settings, seed
        self._task, self._box = task, replace(task, observation="box")
        ours = {"hidden", "learning_rate", "total_slots", *default_settings("tabular")}
        options = {name: value for name, value in settings.items() if name not in ours}
        if "buffer_size" in options:
            options["buffer_size"] = max(
                min(options["buffer_size"], settings["slots"]), settings["links"]
            )
        rate = settings["learning_rate"]
        actor, actor_options = _actor(algo, task, weights)
        with _borrowed_globals():
            self.model = _ALGORITHMS[algo](
                actor,
                self._links(),
                learning_rate=lambda remaining: rate * max(remaining, 0),
                policy_kwargs={
                    "net_arch": list(settings["hidden"]),
                    "activation_fn": torch.nn.ReLU,
                    "features_extractor_class": HatFeatures,
                    "features_extractor_kwargs": {
                        "sizes": task.observer.sizes,
                        "history": task.history,
                    },
                    **actor_options,
                },
                seed=seed,
                device="cpu",
                **options,
            )
        self.model.set_logger(Logger(None, []))  # The default one leaves a folder behind.
        if weights:
            self.model.policy.load_state_dict(
                {name: torch.tensor(value) for name, value in weights.items()}
            )

    @property
    def choices(self) -> int:
        return len(self.preferences(np.zeros((1, len(self._box.observer.sizes)))).scores[0])

    def _links(self) -> HarqVecEnv:
        task = self._box
        return HarqVecEnv(
            task.env_id, self._settings["links"], max_episode_steps=-1, **task.kwargs(spelled=False)
        )

    def learn(self, controller: BudgetController, meter: Meter, played: int) -> None:
        env = _Metered(VecBudget(self._links(), controller), self._task.rate, meter)

        def anneal_entropy(*_: object) -> bool:
            if self._algo == "sac":  # A continuous policy needs a little entropy to the end.
                self.model.ent_coef_tensor.fill_(self._settings["ent_coef"] * 0.02**env.done)
            elif self._algo != "dqn":
                self.model.ent_coef = self._settings["ent_coef"] * max(1 - env.done / 0.8, 0)
                if isinstance(self.model.policy, BoundedGaussianPolicy):
                    self.model.policy.log_std.data.clamp_(max=_WIDEST)
            return True

        with _borrowed_globals():
            self.model.set_env(env)
            self.model.set_random_seed(self._seed)
            self.model.num_timesteps = played  # Its own schedules go on from here.
            remaining = self._settings["slots"] - played
            self.model.learn(remaining, callback=anneal_entropy, reset_num_timesteps=False)
        # The model outlives training, so it lets go of the meter and of the replay memory.
        self.model.set_env(self._links())
        self.model.replay_buffer = None

    def preferences(self, rows: Array) -> Preferences:
        if rows.dtype.kind != "f" or self._task.observer.discrete:
            rows = self._box.observer.observations(rows)
        policy, observations = self.model.policy, torch.tensor(rows, dtype=torch.float32)
        with torch.no_grad():
            if self._algo == "dqn":
                return Preferences(policy.q_net(observations).double().numpy())
            if self._algo == "sac" or isinstance(policy, BoundedGaussianPolicy):
                actions = policy._predict(observations, deterministic=True).clamp(-1, 1)
                return Preferences(np.zeros(actions.shape), actions.double().numpy())
            logits = policy.get_distribution(observations).distribution.logits.double().numpy()
            if isinstance(policy, GainRelativePolicy):
                return Preferences(logits, policy.candidates(observations).numpy())
            return Preferences(logits)

    def weights(self) -> dict[str, Array]:
        return {
            name: value.numpy().copy() for name, value in self.model.policy.state_dict().items()
        }
